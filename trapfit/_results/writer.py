"""The one writer: which files a result has, and what is in them."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from .._base.errors import InputError
from .._base.files import PathLike, atomic_write
from .._base.types import Array
from .._version import __version__
from . import report, tables
from .archives import FORMAT_VERSION, archive, for_json, header_text, primary_header
from .sky import with_sky_coordinates
from .swap import manifest_of, replacing, require_folder
from .text import PEAK_COUNTS, PSF_MULTIPLES

if TYPE_CHECKING:
    from .disk import Disk
    from .fit import Chain, Fit
    from .run import Run
    from .search import Search

DETECTION = "detection.fits"
POSTERIOR = "posterior.fits"
DISK = "disk/disk.fits"

# Each file's path in the folder, and its content as `write_file` takes it.
Files = Iterable[tuple[str, Any]]

_MAPS = "contrast raw_sigma sigma snr any_spectrum_snr channel_contrast channel_sigma derotated"
_DIAGNOSTIC_CARDS = {
    "autocorrelation_time": ("TAU", "autocorrelation time, in steps"),
    "effective_samples": ("NEFF", "effective samples"),
    "ln_z": ("LNZ", "log evidence, relative to no planet"),
    "ln_z_err": ("LNZERR", "its error"),
}


def save(folder: PathLike, kind: str, files: Files, description: Mapping[str, Any], overwrite: bool) -> None:
    """Make these files the folder's result. If that fails, the result that was there stays whole."""
    with replacing(Path(folder), kind, overwrite) as staging:
        for name, content in with_manifest(files, kind, description):
            write_file(staging / name, content)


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


def write_file(path: Path, content: fits.HDUList | Mapping[str, Array] | str | bytes) -> None:
    """Write HDUs, the columns of a table, text or bytes, atomically."""
    if isinstance(content, Mapping):
        content = tables.as_ecsv(content)
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        if isinstance(content, fits.HDUList):
            content.writeto(file)
        else:
            file.write(content.encode() if isinstance(content, str) else content)


def with_manifest(files: Files, kind: str, description: Mapping[str, Any]) -> Files:
    """The files, and last the one that lists them and so marks a complete result."""
    names = []
    for name, content in files:
        names.append(name)
        yield name, content
    manifest = {"format_version": FORMAT_VERSION, "kind": kind, **description, "files": sorted(names)}
    yield manifest_of(kind), json.dumps(manifest, indent=2) + "\n"


def described(name: str | None, **entries: Any) -> dict[str, Any]:
    """The entries of a manifest as strict JSON holds them, which has no NaN or infinity."""
    text = json.dumps({"name": name, "versions": _versions(), **entries}, default=for_json)
    return json.loads(text, parse_constant=str)


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "astropy", "emcee", "dynesty", "matplotlib")
    ours = {"trapfit": __version__, "python": platform.python_version()}
    return ours | {library: metadata.version(library) for library in libraries}


def describe(run: Run) -> dict[str, Any]:
    first = run._first
    seeds = {fit.seed for fit in run.fits}
    of_each_fit = ("id", "seed", "prior", "uncertainties", "settings")
    return described(
        run.name,
        settings=first.settings,
        fwhm_px=first.fwhm_px,
        pixel_scale_mas=first.pixel_scale_mas,
        contrast_unit=PEAK_COUNTS if first._peak_counts else PSF_MULTIPLES,
        n_references=first._n_references,
        seed=seeds.pop() if len(seeds) == 1 else None,
        fits=[{key: getattr(f, key) for key in of_each_fit} | {"samplers": list(f.chains)} for f in run.fits],
        provenance=run.provenance,
    )


def run_files(run: Run, figures: bool) -> Files:
    search = run.search
    if search is not None:
        yield DETECTION, _search_archive(search)
        yield "candidates.ecsv", tables.candidate_columns(search, search.candidates)
        yield "contrast_curve.ecsv", tables.limit_columns(search)
        if search.negative_sources:
            yield "negative_sources.ecsv", tables.candidate_columns(search, search.negative_sources)
        if search._set_aside is not None:
            names = ("x", "y", "bad_channels", "samples")
            yield "set_aside.ecsv", {name: getattr(search._set_aside, name).astype(int) for name in names}
    for fit in run.fits:
        yield from ((f"candidate_{fit.id}/{name}", content) for name, content in _fit_files(fit))
    if run.disk is not None:
        yield DISK, _disk_archive(run.disk)
        yield "disk/parameters.ecsv", tables.disk_columns(run.disk)
    # An empty table says that nothing was found, which is untrue of candidates that were not fitted.
    if run.fits or not run.candidates:
        yield "companions.ecsv", tables.companion_columns(run.fits, run._first.pixel_scale_mas)
    if figures:
        yield from report.report_files(run, describe(run)).items()


def _fit_files(fit: Fit) -> Files:
    yield POSTERIOR, _fit_archive(fit)
    if fit.extent is not None:
        yield "extent.ecsv", tables.one_row(fit.extent, fit._peak_counts)
    if fit.spectrum is not None:
        yield "spectrum.ecsv", tables.spectrum_columns(fit.spectrum)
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
    write_file(Path(folder) / POSTERIOR, _fit_archive(fit))


def _search_archive(search: Search) -> fits.HDUList:
    wcs = _offset_wcs(search, search.snr)
    extensions = {name.upper(): (getattr(search, name), wcs) for name in _MAPS.split()}
    extensions["WAVELENGTH"] = (search.wavelengths_um, {"BUNIT": "um"})
    for number, (template, image) in enumerate(search.template_snr.items(), start=1):
        extensions[f"TEMPLATE_SNR_{number}"] = (image, wcs | {"TEMPLATE": header_text(template)})
    return archive(search, {name: parts for name, parts in extensions.items() if parts[0] is not None})


def _fit_archive(fit: Fit) -> fits.HDUList:
    extensions = {}
    for sampler, chain in fit.chains.items():
        columns = with_sky_coordinates(chain.total, fit.pixel_scale_mas) | dict(chain.total)
        columns |= {f"{name}_stat": samples for name, samples in chain.statistical.items()}
        extensions[sampler.upper()] = (columns, _chain_cards(chain))
    return archive(fit, extensions)


def _disk_archive(disk: Disk) -> fits.HDUList:
    images = {**disk.snr_maps, "sky": disk.image}
    maps = {name.upper(): (image, _offset_wcs(disk, image)) for name, image in images.items()}
    samples = {sampler.upper(): (chain.total, _chain_cards(chain)) for sampler, chain in disk.chains.items()}
    return archive(disk, maps | samples)


def _offset_wcs(result: Search | Disk, image: Array) -> dict[str, Any]:
    """Linear offsets from the star: RA and Dec in mas, or x and y in pixels without a scale."""
    scale = result.pixel_scale_mas
    axes = [("XOFFSET", 1.0), ("YOFFSET", 1.0)] if scale is None else [("RAOFF", -scale), ("DECOFF", scale)]
    cards: dict[str, Any] = {}
    for axis, (name, step) in enumerate(axes, start=1):
        cards[f"CTYPE{axis}"] = name
        cards[f"CUNIT{axis}"] = "pixel" if scale is None else "mas"
        cards[f"CRPIX{axis}"] = (image.shape[-axis] // 2 + 1.0, "the star; FITS counts from 1")
        cards[f"CRVAL{axis}"] = 0.0
        cards[f"CDELT{axis}"] = float(step)
    return cards | {"FWHM": (float(result.fwhm_px), "of the PSF, in pixels")}


def _chain_cards(chain: Chain) -> dict[str, Any]:
    cards: dict[str, Any] = {"WALKERS": (chain.walkers, "rows are ordered (step, walker)")}
    cards["CONVERGE"] = (chain.converged, "whether the sampler converged")
    for name, (key, comment) in _DIAGNOSTIC_CARDS.items():
        if math.isfinite(chain.diagnostics.get(name, math.nan)):
            cards[key] = (chain.diagnostics[name], comment)
    return cards
