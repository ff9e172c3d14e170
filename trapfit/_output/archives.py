"""``detection.fits`` and ``posterior.fits``, each of which holds its result whole."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._base.files import PathLike
from .._base.types import Array
from .._results.disk import DiskRecord
from .._results.fit import Chain, FitRecord, Spectrum
from .._results.search import SearchRecord
from .._results.sky import with_sky_coordinates
from .._results.tables import unit_of
from .._results.text import PEAK_COUNTS
from .encoding import Archive, header_text

DETECTION = "detection.fits"
POSTERIOR = "posterior.fits"
DISK = "disk/disk.fits"

_DIAGNOSTIC_CARDS = {
    "autocorrelation_time": ("TAU", "autocorrelation time, in steps"),
    "effective_samples": ("NEFF", "effective samples"),
    "ln_z": ("LNZ", "log evidence, relative to no planet"),
    "ln_z_err": ("LNZERR", "its error"),
}


def write_search(search: SearchRecord, folder: PathLike) -> None:
    """Write ``detection.fits`` alone into a folder, atomically, in place of any that is there."""
    archive, wcs = Archive(search.name, peak_counts=search._peak_counts), _offset_wcs(search, search.snr)
    for name in (
        "contrast",
        "raw_sigma",
        "sigma",
        "snr",
        "any_spectrum_snr",
        "channel_contrast",
        "channel_sigma",
    ):
        if (image := getattr(search, name)) is not None:
            archive.add_image(name.upper(), image, wcs)
    if search.wavelengths_um is not None:
        archive.add_image("WAVELENGTH", search.wavelengths_um, {"BUNIT": "um"})
    for number, (template, image) in enumerate(search.template_snr.items(), start=1):
        archive.add_image(f"TEMPLATE_SNR_{number}", image, wcs | {"TEMPLATE": header_text(template)})
    archive.write(search, Path(folder) / DETECTION)


def write_fit(fit: FitRecord, folder: PathLike) -> None:
    """Write ``posterior.fits`` alone into a folder, atomically, in place of any that is there."""
    archive = Archive(fit.name, peak_counts=fit._peak_counts)
    for sampler, chain in fit.chains.items():
        columns = with_sky_coordinates(chain.total, fit.pixel_scale_mas) | dict(chain.total)
        columns |= {f"{name}_stat": samples for name, samples in chain.statistical.items()}
        units = {name: unit_of(name) for name in columns}
        archive.add_table(sampler.upper(), columns, units, _chain_cards(chain))
    archive.write(fit, Path(folder) / POSTERIOR)


def write_disk(disk: DiskRecord, folder: Path) -> None:
    archive = Archive(disk.name, peak_counts=disk._peak_counts)
    for name, image in {**disk.snr_maps, "sky": disk.image}.items():
        archive.add_image(name.upper(), image, _offset_wcs(disk, image))
    for sampler, chain in disk.chains.items():
        units = {name: unit_of(name) for name in chain.total}
        archive.add_table(sampler.upper(), chain.total, units, _chain_cards(chain))
    archive.write(disk, folder / DISK)


def write_covariance(spectrum: Spectrum, path: Path) -> None:
    hdus = [
        fits.PrimaryHDU(np.array(spectrum.covariance)),
        fits.ImageHDU(np.array(spectrum.statistical_covariance), name="STATISTICAL"),
        fits.ImageHDU(np.array(spectrum.wavelength_um), fits.Header({"BUNIT": "um"}), name="WAVELENGTH"),
    ]
    if spectrum._peak_counts:
        hdus[0].header["CONTUNIT"] = PEAK_COUNTS
    with open(path, "wb") as file:
        fits.HDUList(hdus).writeto(file)


def _offset_wcs(search: SearchRecord | DiskRecord, image: Array) -> dict[str, Any]:
    """Linear offsets from the star: RA and Dec in mas, or x and y in pixels without a scale."""
    scale = search.pixel_scale_mas
    axes = [("XOFFSET", 1.0), ("YOFFSET", 1.0)] if scale is None else [("RAOFF", -scale), ("DECOFF", scale)]
    cards: dict[str, Any] = {}
    for axis, (name, step) in enumerate(axes, start=1):
        cards[f"CTYPE{axis}"] = name
        cards[f"CUNIT{axis}"] = "pixel" if scale is None else "mas"
        cards[f"CRPIX{axis}"] = (image.shape[-axis] // 2 + 1.0, "the star; FITS counts from 1")
        cards[f"CRVAL{axis}"] = 0.0
        cards[f"CDELT{axis}"] = float(step)
    return cards | {"FWHM": (float(search.fwhm_px), "of the PSF, in pixels")}


def _chain_cards(chain: Chain) -> dict[str, Any]:
    cards: dict[str, Any] = {"WALKERS": (chain.walkers, "rows are ordered (step, walker)")}
    cards["CONVERGE"] = (chain.converged, "whether the sampler converged")
    for name, (key, comment) in _DIAGNOSTIC_CARDS.items():
        if math.isfinite(value := chain.diagnostics.get(name, math.nan)):
            cards[key] = (value, comment)
    return cards
