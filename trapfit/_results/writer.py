"""The one writer: which files a result has, and what is in them."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from .._base import Array, InputError, PathLike
from .._base.files import atomic_write
from .._version import __version__
from . import tables
from .archives import FORMAT_VERSION, Extensions, archive, for_json, header_text, primary_header
from .pages import report_files
from .physical import mass_map_columns
from .swap import files_in, manifest_of, replacing, require_folder
from .text import PSF_MULTIPLES, amplitude_unit

if TYPE_CHECKING:
    from .disk import Disk
    from .fit import Fit, Measurement
    from .run import Run
    from .search import Search

DETECTION = "detection.fits"
POSTERIOR = "posterior.fits"
DISK = "disk/disk.fits"

# Each file's path in the folder, and its content as `write_file` takes it.
Files = Iterable[tuple[str, Any]]

_MAPS = "contrast raw_sigma sigma snr any_spectrum_snr channel_contrast channel_sigma derotated"
_IN_CONTRAST = ("contrast", "raw_sigma", "sigma", "channel_contrast", "channel_sigma", "sky")
_LIBRARIES = ("numpy", "scipy", "numba", "astropy", "emcee", "dynesty", "matplotlib")
_DIAGNOSTIC_CARDS = {
    "autocorrelation_time": ("TAU", "autocorrelation time, in steps"),
    "effective_samples": ("NEFF", "effective samples"),
    "ln_z": ("LNZ", "log evidence, relative to no planet"),
    "ln_z_err": ("LNZERR", "its error"),
}


def save(folder: PathLike, kind: str, files: Files, description: Mapping[str, Any], overwrite: bool) -> None:
    """Make these files the folder's result. If that fails, the result that was there stays whole."""
    with replacing(Path(folder), kind, overwrite) as staging:
        for name, content in files:
            write_file(staging / name, content)
        manifest = {"format_version": FORMAT_VERSION, "kind": kind, **description, "files": files_in(staging)}
        write_file(staging / manifest_of(kind), json.dumps(manifest, indent=2) + "\n")


def save_run(run: Run, folder: PathLike, kind: str, overwrite: bool, figures: bool) -> None:
    """`kind` is what `load` is to give back: ``run``, ``search`` or ``fit``."""
    save(folder, kind, run_files(run, figures), describe(run), overwrite)


def export(path: PathLike, content: Any, overwrite: bool) -> None:
    """Write one file that stands alone."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or replace it with overwrite=True.")
    require_folder(path.parent)
    write_file(path, content)


def write_file(path: Path, content: Any) -> None:
    """Write HDUs, the columns of a table, text or bytes, atomically. A function writes the path itself."""
    if callable(content):
        return content(path)
    if isinstance(content, Mapping):
        content = tables.as_ecsv(content)
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        if isinstance(content, fits.HDUList):
            content.writeto(file)
        else:
            file.write(content.encode() if isinstance(content, str) else content)


def described(name: str | None, **entries: Any) -> dict[str, Any]:
    """The entries of a manifest as strict JSON holds them, which has no NaN or infinity."""
    versions = {"trapfit": __version__, "python": platform.python_version()}
    versions |= {library: metadata.version(library) for library in _LIBRARIES}
    text = json.dumps({"name": name, "versions": versions, **entries}, default=for_json)
    return json.loads(text, parse_constant=str)


def describe(run: Run) -> dict[str, Any]:
    first = run._first
    seeds = {fit.seed for fit in run.fits}
    of_each_fit = ("id", "seed", "prior", "uncertainties", "settings")
    return described(
        run.name,
        settings=first.settings,
        fwhm_px=first.fwhm_px,
        pixel_scale_mas=first.pixel_scale_mas,
        contrast_unit=amplitude_unit(first) or PSF_MULTIPLES,
        n_references=first._n_references,
        seed=seeds.pop() if len(seeds) == 1 else None,
        fits=[{key: getattr(f, key) for key in of_each_fit} | {"samplers": list(f.chains)} for f in run.fits],
        provenance=run.provenance,
        host=run.host,
    )


def run_files(run: Run, figures: bool) -> Files:
    search = run.search
    if search is not None:
        yield DETECTION, _search_archive(search)
        yield "candidates.ecsv", tables.candidate_columns(search, search.candidates)
        yield "contrast_curve.ecsv", run._limit_columns
        if search.negative_sources:
            yield "negative_sources.ecsv", tables.candidate_columns(search, search.negative_sources)
        if search._set_aside is not None:
            names = ("x", "y", "bad_channels", "samples")
            yield "set_aside.ecsv", {name: getattr(search._set_aside, name).astype(int) for name in names}
    for fit in run.fits:
        yield from ((f"candidate_{fit.id}/{name}", content) for name, content in _fit_files(fit))
    if run.disk is not None:
        maps = _maps(run.disk, {**run.disk.snr_maps, "sky": run.disk.image})
        yield DISK, archive(run.disk, maps | _samples(run.disk))
        yield "disk/parameters.ecsv", dict(run.disk.table)
    # An empty table says that nothing was found, which is untrue of candidates that were not fitted.
    if run.fits or not run.candidates:
        yield "companions.ecsv", run._companion_columns
    if run._completeness is not None:
        yield "completeness.ecsv", mass_map_columns(run._completeness)
    if figures:
        yield from report_files(run, describe(run)).items()


def _fit_files(fit: Fit) -> Files:
    yield POSTERIOR, archive(fit, _samples(fit))
    if fit.extent is not None:
        row = {name: np.array([value]) for name, value in fit.extent.items()}
        yield "extent.ecsv", tables.with_contrast_unit(row, amplitude_unit(fit))
    if fit.spectrum is not None:
        yield "spectrum.ecsv", dict(fit.spectrum.table)
        hdus = [
            fits.PrimaryHDU(np.array(fit.spectrum.covariance), primary_header(fit)),
            fits.ImageHDU(np.array(fit.spectrum.statistical_covariance), name="STATISTICAL"),
            fits.ImageHDU(np.array(fit.spectrum.wavelength_um), fits.Header({"BUNIT": "um"}), "WAVELENGTH"),
        ]
        yield "spectrum_covariance.fits", fits.HDUList(hdus)


def write_search(search: Search, folder: PathLike) -> None:
    """Write ``detection.fits`` alone, as a checkpoint."""
    write_file(Path(folder) / DETECTION, _search_archive(search))


def write_fit(fit: Fit, folder: PathLike) -> None:
    """Write ``posterior.fits`` alone, as a checkpoint."""
    write_file(Path(folder) / POSTERIOR, archive(fit, _samples(fit)))


def _search_archive(search: Search) -> fits.HDUList:
    extensions = _maps(search, {name: getattr(search, name) for name in _MAPS.split()})
    if search.wavelengths_um is not None:
        extensions["WAVELENGTH"] = (search.wavelengths_um, {"BUNIT": "um"})
    for number, (template, image) in enumerate(search.template_snr.items(), start=1):
        extensions |= _maps(search, {f"TEMPLATE_SNR_{number}": image}, TEMPLATE=header_text(template))
    return archive(search, extensions)


def _maps(result: Search | Disk, images: Mapping[str, Array | None], **cards: Any) -> Extensions:
    """The images that there are, with offsets from the star as their WCS: in mas, or else in pixels."""
    scale = result.pixel_scale_mas
    axes = [("XOFFSET", 1.0), ("YOFFSET", 1.0)] if scale is None else [("RAOFF", -scale), ("DECOFF", scale)]
    cards["FWHM"] = (float(result.fwhm_px), "of the PSF, in pixels")
    for axis, (name, step) in enumerate(axes, start=1):
        cards[f"CTYPE{axis}"] = name
        cards[f"CUNIT{axis}"] = "pixel" if scale is None else "mas"
        cards[f"CRVAL{axis}"] = 0.0
        cards[f"CDELT{axis}"] = float(step)
    header = result._header
    known = {"FILTER": header.filter, "MJD-AVG": header.mjd, "JYPERC": header.jansky}
    cards |= {key: header_text(v) if isinstance(v, str) else v for key, v in known.items() if v is not None}
    extensions: Extensions = {}
    for name, image in images.items():
        if image is not None:
            star = (image.shape[-1] // 2 + 1.0, "the star; FITS counts from 1")
            in_counts = name == "derotated" or (amplitude_unit(result) and name in _IN_CONTRAST)
            unit = {"BUNIT": header_text(header.unit)} if in_counts and header.unit else {}
            extensions[name.upper()] = (image, cards | unit | {"CRPIX1": star, "CRPIX2": star})
    return extensions


def _samples(result: Measurement) -> Extensions:
    """A table for each sampler."""
    extensions: Extensions = {}
    for sampler, chain in result.chains.items():
        statistical = {f"{name}_stat": samples for name, samples in chain.statistical.items()}
        cards: dict[str, Any] = {"WALKERS": (chain.walkers, "rows are ordered (step, walker)")}
        cards["CONVERGE"] = (chain.converged, "whether the sampler converged")
        for name, (key, comment) in _DIAGNOSTIC_CARDS.items():
            if math.isfinite(chain.diagnostics.get(name, math.nan)):
                cards[key] = (chain.diagnostics[name], comment)
        columns = {**result._quantities(chain.total), **statistical, **chain.total}
        extensions[sampler.upper()] = (columns, cards)
    return extensions
