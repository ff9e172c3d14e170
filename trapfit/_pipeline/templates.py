"""Template spectra from text files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._base import Array, InputError
from .._formats.columns import Column
from .._formats.headings import is_known, is_named_otherwise
from .._formats.spelling import words
from .._formats.text_tables import read_table
from .._formats.values import MICRONS_PER

_WAVELENGTH = {"wavelength", "wavelengths", "wave", "lambda", "wl"}
_ERRORS = {"err", "error", "sigma"}
_ROUNDING = 1e-3  # how far a channel may lie past a template's end, as a share of its wavelength


def read_templates(paths: Sequence[str], wavelengths_um: Array | None) -> dict[str, tuple[float, ...]]:
    """Each file's contrast at the channels' wavelengths, under the file's name."""
    if wavelengths_um is None:
        raise InputError("--template needs a cube with several channels. Give their --wavelengths.")
    templates = {}
    for path in map(Path, paths):
        if path.stem in templates:
            raise InputError(f"Two templates are named {path.stem}. Rename one of the files.")
        templates[path.stem] = _sampled(path, wavelengths_um)
    return templates


def _sampled(path: Path, wavelengths_um: Array) -> tuple[float, ...]:
    microns, contrast = _read(path)
    low = wavelengths_um.min()
    high = wavelengths_um.max()
    if microns[0] > low * (1 + _ROUNDING) or microns[-1] < high * (1 - _ROUNDING):
        raise InputError(
            f"The template {path} runs from {microns[0]:g} to {microns[-1]:g} um, and the channels from "
            f"{low:g} to {high:g}. Extend it, select --channels, or name its unit, as in wavelength_nm."
        )
    sampled = np.interp(wavelengths_um, microns, contrast)
    if sampled.min() < 0 or sampled.max() == 0:
        raise InputError(f"The template {path} is negative, or all zero. Give the planet's contrast.")
    return tuple(sampled.tolist())


def _read(path: Path) -> tuple[Array, Array]:
    columns = [column for column in read_table(path, is_known, least_columns=2) if column.is_numeric]
    chosen = _chosen(columns, path)
    wavelength, contrast = (column.numbers() for column in chosen)
    if not np.isfinite([wavelength, contrast]).all():
        raise InputError(f"The template {path} has a cell that is empty or not finite. Remove its row.")
    unit = chosen[0].unit or "um"
    if unit not in MICRONS_PER:
        raise InputError(f"The wavelengths of the template {path} are in {unit}. Give microns.")
    order = np.argsort(wavelength)
    if np.any(np.diff(wavelength[order]) == 0):
        raise InputError(f"The template {path} gives one wavelength twice. Keep one row for each.")
    return wavelength[order] * MICRONS_PER[unit], contrast[order]


def _chosen(columns: list[Column], path: Path) -> tuple[Column, Column]:
    labels = {column: set(words(column.name)) for column in columns}
    wavelength, contrast = (
        [column for column, label in labels.items() if label & names and not label & _ERRORS]
        for names in (_WAVELENGTH, {"contrast"})
    )
    if len(wavelength) == len(contrast) == 1 and wavelength != contrast:
        return wavelength[0], contrast[0]
    # A column under another heading may well be the planet's own flux, which is not its contrast.
    if len(columns) == 2 and not (wavelength or contrast or any(is_named_otherwise(c.name) for c in columns)):
        return columns[0], columns[1]
    raise InputError(
        f"It is unclear which columns of the template {path} to use. Head one 'wavelength' and one "
        "'contrast', which is the planet's flux over the star's."
    )
