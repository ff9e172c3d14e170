"""The star's position and brightness in each frame, from satellite spots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._base import Array, InputError, Position, warn
from .._base.arrays import distances, filled, scatter
from .._formats import values
from .._formats.cubes import is_paths, open_cube
from .._formats.images import as_images
from .._formats.remarks import Remarks
from .bright_spot import FWHM_PER_SIGMA, fit_gaussian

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
    if len(images.shape) not in (3, 4):
        raise InputError(f"The cube has shape {values.shape_text(images.shape)}. Give axes (frame, y, x).")
    fwhm = values.number(fwhm_px, "fwhm_px", positive=True)
    pattern = _pattern(near, fwhm)
    bad = np.zeros(images.shape[-2:]) if bad_pixels is None else values.numbers(bad_pixels, "bad_pixels")
    if bad.shape != images.shape[-2:]:
        raise InputError(f"bad_pixels has shape {values.shape_text(bad.shape)}. Give it that of one frame.")
    planes = np.arange(images.n_planes).reshape(-1, images.shape[-3])
    bands = values.numbers(1 if wavelengths is None else wavelengths, "wavelengths").ravel()
    if len(bands) != len(planes) or not np.all(bands > 0):
        raise InputError(f"The cube has {len(planes)} channels. Give `wavelengths` a positive one for each.")

    found = np.empty((images.n_planes, len(pattern), 3))  # x, y and flux
    for row, ratio in zip(planes, bands / bands[0], strict=True):
        guesses = pattern.mean(axis=0) + ratio * (pattern - pattern.mean(axis=0))
        for plane in row:
            frame = np.where(bad != 0, np.nan, images.read([plane])[0])
            found[plane] = [_measure(frame, guess, ratio * fwhm) for guess in guesses]
            if np.isfinite(found[plane]).all():
                # The pattern moves as a whole, so that no one spot can wander off to a speckle.
                guesses = guesses + np.median(found[plane, :, :2] - guesses, axis=0)
    found = found.reshape(*images.shape[:-2], -1, 3)
    flux = np.ma.masked_invalid(found[..., 2].sum(axis=-1))
    if not flux.count():
        raise InputError("No frame shows all the satellite spots. Check that `near` has their (x, y).")
    lost = np.unique(np.nonzero(flux.mask)[-1]).tolist()
    if lost:
        warn(f"A spot was lost in frames {values.listed(lost)}. Pass lost_frames to drop_frames.")
    return SatelliteSpots(
        centers=found[..., :2].mean(axis=-2),
        amplitudes=np.ma.filled(flux / flux.mean(axis=-1, keepdims=True), np.nan),
        positions=found[..., :2].copy(),
        lost_frames=tuple(lost),
    )


def _pattern(near: Any, fwhm: float) -> Array:
    pattern = values.numbers(near, "near")
    if pattern.ndim != 2 or pattern.shape[1] != 2 or len(pattern) < 2 or not np.isfinite(pattern).all():
        raise InputError("Give `near` the (x, y) of two or more satellite spots.")
    offsets = pattern - pattern.mean(axis=0)
    if np.linalg.norm(offsets[:, None] + offsets, axis=-1).min(axis=1).max() > 2 * SEARCH_FWHM * fwhm:
        raise InputError("The spots in `near` are not opposite each other. Give pairs around the star.")
    return pattern


def _measure(frame: Array, guess: Array, fwhm: float) -> tuple[float, float, float]:
    lost = (np.nan, np.nan, np.nan)
    reach = int((SEARCH_FWHM + BACKGROUND_FWHM[1]) * fwhm) + 1
    left, top = np.maximum(np.round(guess).astype(int) - reach, 0)
    stamp = filled(frame[top : top + 2 * reach + 1, left : left + 2 * reach + 1].astype(float), np.nan)
    center = (guess[0] - left, guess[1] - top)
    search = distances(stamp.shape, center) <= SEARCH_FWHM * fwhm
    if np.isfinite(stamp[search]).sum() < max(search.sum() / 2, 4):
        return lost
    smooth = ndimage.median_filter(_above_background(stamp, center, fwhm)[0], 3)  # without hot pixels
    peak = ndimage.maximum_position(ndimage.uniform_filter(smooth), search)[::-1]
    above, noise = _above_background(stamp, peak, fwhm)
    fit = fit_gaussian(above, peak, fwhm) if above[peak[::-1]] > LEAST_SNR * noise else None
    if fit is None or not 0.5 < fit[1] / fwhm < 2:
        return lost
    radius = distances(stamp.shape, fit[0])
    if np.isnan(stamp[radius < fwhm / 2]).any():
        return lost
    flux = np.sum(above * np.exp(-((radius * FWHM_PER_SIGMA / fwhm) ** 2) / 2))
    return fit[0][0] + left, fit[0][1] + top, float(flux)


def _above_background(stamp: Array, center: Position, fwhm: float) -> tuple[Array, float]:
    """Less the plane through a ring around `center`, since the halo slopes; and the ring's scatter."""
    radius = distances(stamp.shape, center) / fwhm
    ring = np.isfinite(stamp) & (radius > BACKGROUND_FWHM[0]) & (radius < BACKGROUND_FWHM[1])
    if ring.sum() < 6:
        return np.zeros_like(stamp), np.inf
    terms = np.dstack([np.ones(stamp.shape), *np.indices(stamp.shape)])
    above = stamp - terms @ np.linalg.lstsq(terms[ring], stamp[ring])[0]
    return np.nan_to_num(above), scatter(above[ring])
