"""The star's position and brightness in each frame, from satellite spots."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.errors import InputError, TrapfitWarning
from .._base.types import Array
from .._formats import values
from .._formats.cubes import is_paths, open_cube
from .._formats.images import Images, as_images
from .._formats.remarks import Remarks
from .bright_spot import FWHM_PER_SIGMA, brightest, distances, filled, fit_gaussian

SEARCH_FWHM = 1.5
BACKGROUND_FWHM = (1.2, 2.5)
LEAST_SNR = 3.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SatelliteSpots:
    """What `measure_satellite_spots` found. A frame in which a spot was lost has NaN for the star.

    Attributes
    ----------
    centers : ([wavelength,] frame, 2) array
        The star's (x, y): the mean position of the spots.
    amplitudes : ([wavelength,] frame) array
        The spots' summed flux, over its mean in that channel.
    positions : ([wavelength,] frame, spot, 2) array
        Each spot's (x, y).
    lost_frames : tuple of int
        The frames with NaN in any channel, for `drop_frames`.
    """

    centers: Array
    amplitudes: Array
    positions: Array
    lost_frames: tuple[int, ...]

    def __post_init__(self) -> None:
        for array in (self.centers, self.amplitudes, self.positions):
            array.flags.writeable = False

    def __repr__(self) -> str:
        x, y = np.nanmedian(self.centers.reshape(-1, 2), axis=0)
        frames = f"{self.amplitudes.shape[-1]} frames, {len(self.lost_frames)} lost"
        return f"<SatelliteSpots: star near ({x:.2f}, {y:.2f}), {frames}>"


def measure_satellite_spots(
    cube: Any, *, near: Any, fwhm_px: float, wavelengths: Any = None, bad_pixels: Any = None
) -> SatelliteSpots:
    """Measure the star's position and relative brightness in each frame from satellite spots.

    Parameters
    ----------
    cube : ([wavelength,] frame, y, x) array or path
    near : (spot, 2) array
        The (x, y) of the spots in the first frame and channel, to within about one FWHM. They must come
        in pairs on opposite sides of the star. The spots are followed from frame to frame.
    fwhm_px : float
        The PSF's width in the first channel.
    wavelengths : (wavelength,) array, optional
        In any unit; needed for a 4-D cube. The pattern and the FWHM grow in proportion.
    bad_pixels : (y, x) array, optional
        Non-zero where a pixel is bad.

    Returns
    -------
    SatelliteSpots
        Its `centers`, `amplitudes` and `lost_frames` suit `Observation`.
    """
    if is_paths(cube):
        cube = open_cube(cube, None, Remarks()).images(None if wavelengths is None else np.size(wavelengths))
    images = as_images(cube, "the cube")
    fwhm, pattern = values.number(fwhm_px, "fwhm_px", positive=True), _pattern(near, fwhm_px, images)
    bad = np.zeros(images.shape[-2:], bool) if bad_pixels is None else _mask(bad_pixels, images)
    middle, planes = pattern.mean(axis=0), np.arange(images.n_planes).reshape(-1, images.shape[-3])
    channels = zip(planes, _ratios(wavelengths, len(planes)), strict=True)
    found = [_follow(images, row, middle + k * (pattern - middle), k * fwhm, bad) for row, k in channels]
    return _summary(np.array(found) if len(images.shape) == 4 else found[0])


def _pattern(near: Any, fwhm: float, images: Images) -> Array:
    if len(images.shape) not in (3, 4):
        raise InputError(f"The cube has shape {values.shape_text(images.shape)}. Give axes (frame, y, x).")
    pattern = values.numbers(near, "near")
    if pattern.ndim != 2 or pattern.shape[1] != 2 or len(pattern) < 2 or not np.isfinite(pattern).all():
        raise InputError("Give `near` the (x, y) of two or more satellite spots.")
    offsets = pattern - pattern.mean(axis=0)
    if np.linalg.norm(offsets[:, None] + offsets, axis=-1).min(axis=1).max() > 2 * SEARCH_FWHM * fwhm:
        raise InputError(
            "The spots in `near` are not opposite each other. Give pairs on both sides of the star."
        )
    return pattern


def _mask(bad_pixels: Any, images: Images) -> Array:
    bad = values.numbers(bad_pixels, "bad_pixels") != 0
    if bad.shape != images.shape[-2:]:
        raise InputError(f"bad_pixels has shape {values.shape_text(bad.shape)}. Give it that of one frame.")
    return bad


def _ratios(wavelengths: Any, n_channels: int) -> Array:
    given = np.ones(1) if wavelengths is None else values.numbers(wavelengths, "wavelengths").ravel()
    if len(given) != n_channels or not np.all(given > 0):
        raise InputError(
            f"The cube has {n_channels} channels. Give `wavelengths` a positive number for each."
        )
    return given / given[0]


def _follow(images: Images, planes: Array, pattern: Array, fwhm: float, bad: Array) -> Array:
    """Shape (frame, spot, 3): x, y and flux."""
    found = np.empty((len(planes), len(pattern), 3))
    for spots, plane in zip(found, planes, strict=True):
        frame = np.where(bad, np.nan, images.read([plane])[0])
        spots[:] = [_measure(frame, guess, fwhm) for guess in pattern]
        if np.isfinite(spots).all():
            # The pattern moves as a whole, so that no one spot can wander off to a speckle.
            pattern = pattern + np.median(spots[:, :2] - pattern, axis=0)
    return found


def _measure(frame: Array, guess: Array, fwhm: float) -> tuple[float, float, float]:
    lost = (np.nan, np.nan, np.nan)
    reach = int((SEARCH_FWHM + BACKGROUND_FWHM[1]) * fwhm) + 1
    left, top = np.maximum(np.round(guess).astype(int) - reach, 0)
    stamp = filled(frame[top : top + 2 * reach + 1, left : left + 2 * reach + 1].astype(float), np.nan)
    center = (guess[0] - left, guess[1] - top)
    search = distances(stamp.shape, center) <= SEARCH_FWHM * fwhm
    if np.isfinite(stamp[search]).sum() < max(search.sum() / 2, 4):
        return lost
    peak = brightest(np.where(search, _above_background(stamp, center, fwhm)[0], 0.0))
    above, noise = _above_background(stamp, peak, fwhm)
    fit = fit_gaussian(above, peak, fwhm) if above[peak[::-1]] > LEAST_SNR * noise else None
    if fit is None or not 0.5 < fit[1] / fwhm < 2:
        return lost
    radius = distances(stamp.shape, fit[0])
    if np.isnan(stamp[radius < fwhm / 2]).any():
        return lost
    flux = np.sum(above * np.exp(-((radius * FWHM_PER_SIGMA / fwhm) ** 2) / 2))
    return fit[0][0] + left, fit[0][1] + top, float(flux)


def _above_background(stamp: Array, center: tuple[float, float], fwhm: float) -> tuple[Array, float]:
    """Less the plane through a ring around `center`, since the halo slopes; and the ring's scatter."""
    radius = distances(stamp.shape, center) / fwhm
    ring = np.isfinite(stamp) & (radius > BACKGROUND_FWHM[0]) & (radius < BACKGROUND_FWHM[1])
    if ring.sum() < 6:
        return np.zeros_like(stamp), np.inf
    terms = np.dstack([np.ones(stamp.shape), *np.indices(stamp.shape)])
    above = stamp - terms @ np.linalg.lstsq(terms[ring], stamp[ring])[0]
    return np.nan_to_num(above), float(1.48 * np.median(np.abs(above[ring])))


def _summary(found: Array) -> SatelliteSpots:
    flux = found[..., 2].sum(axis=-1)
    seen = np.isfinite(flux)
    if not seen.any():
        raise InputError("No frame shows all the satellite spots. Check that `near` has their (x, y).")
    lost = tuple(int(frame) for frame in np.flatnonzero(~np.atleast_2d(seen).all(axis=0)))
    if lost:
        message = (
            f"A satellite spot was lost in frames {values.listed(lost)}. Pass lost_frames to drop_frames."
        )
        warnings.warn(message, TrapfitWarning, stacklevel=3)
    with np.errstate(invalid="ignore"):
        mean = flux.sum(axis=-1, where=seen, keepdims=True) / seen.sum(axis=-1, keepdims=True)
    positions = found[..., :2].copy()
    return SatelliteSpots(
        centers=positions.mean(axis=-2), amplitudes=flux / mean, positions=positions, lost_frames=lost
    )
