"""Distances, neighbours and robust statistics of images."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .threads import with_help
from .types import Array, Position

_STRIP_VALUES = 500_000  # what the second-level cache holds


def by_strips(function: Callable[..., Array], *cubes: Array) -> Array:
    """Apply a function of each pixel, from cubes (frame, y, x) to (..., y, x), to a few rows at a time."""
    step = _STRIP_VALUES // max(cubes[0][:, :1].size, 1) + 1
    strips = [[cube[:, y : y + step] for cube in cubes] for y in range(0, cubes[0].shape[1], step)]
    return np.concatenate(with_help(lambda parts: function(*parts), strips), axis=-2)


def distances(shape: tuple[int, ...], center: Position, matrix: Array | None = None) -> Array:
    """Of each pixel from a place; with a pixel `matrix`, in square pixels."""
    y, x = np.ogrid[: shape[-2], : shape[-1]]
    x, y = x - center[0], y - center[1]
    if matrix is None:
        return np.hypot(x, y)
    return np.hypot(matrix[0][0] * x + matrix[0][1] * y, matrix[1][0] * x + matrix[1][1] * y)


def total_flux(psf: Array) -> float:
    """Out to infinity. The light beyond a radius falls as one over that radius, for any telescope."""
    psf = np.nan_to_num(psf)
    y, x = np.unravel_index(np.argmax(psf), psf.shape)
    radius = distances(psf.shape, (float(x), float(y)))
    edge = min(x, y, psf.shape[1] - 1 - x, psf.shape[0] - 1 - y) + 0.5
    return float(max(2 * psf[radius < edge].sum() - psf[radius < edge / 2].sum(), psf.sum()))


def scatter(values: Array) -> float:
    """The standard deviation of values around zero, if a minority of them are wild."""
    return float(1.48 * np.nanmedian(np.abs(values)))


def ring_medians(image: Array, radius: Array, width: float) -> Array:
    """The image's round part: the medians of the known pixels in rings of that `width`, interpolated."""
    known = np.isfinite(image)
    # About a centred star, whole circles of pixels lie on the edges of rings. Rounding must not part them.
    ring = (radius / width + 0.499).astype(int)
    present = np.unique(ring[known])
    return np.interp(radius / width, present, ndimage.median(image[known], ring[known], present))


def middle(values: Array) -> Array:
    """The median along the first axis of the known values. Where there are none it is NaN, in silence."""
    count = np.isfinite(values).sum(axis=0)
    ordered = np.sort(values, axis=0)  # NaN sorts last
    return np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)


def fourier_shift(images: Array, dx: float, dy: float) -> Array:
    """Move images (..., y, x) by a fraction of a pixel, without blur."""
    return _shifting(images.shape[-2], dy) @ images @ _shifting(images.shape[-1], dx).T


def _shifting(size: int, shift: float, margin: int = 8) -> Array:
    """The matrix that moves a column of pixels, whose ends fade out over a margin."""
    padded = np.pad(np.eye(size), ((0, 0), (margin, margin)), mode="linear_ramp")
    phases = np.exp(-2j * np.pi * shift * np.fft.rfftfreq(size + 2 * margin))
    return np.fft.irfft(np.fft.rfft(padded) * phases, size + 2 * margin)[:, margin:-margin].T


def widened(images: Array, zoom: float) -> Array:
    """Squares (..., n, n) made so many times as wide about their middle pixel, at the same flux."""
    offsets = np.arange(images.shape[-1]) - images.shape[-1] // 2
    weights = np.sinc(offsets[:, None] / zoom - offsets) / zoom
    return weights @ images @ weights.T


def filled(image: Array, fallback: float) -> Array:
    """Replace each NaN by the mean of its neighbours, or by `fallback` where most are NaN too. In place."""
    holes = np.isnan(image)
    if holes.any():
        around = neighbourhood(image)[:, holes]
        count = np.isfinite(around).sum(axis=0)
        image[holes] = np.where(count >= 5, np.nansum(around, axis=0) / np.maximum(count, 1), fallback)
    return image


def radii(size: int) -> Array:
    """Distance from the middle pixel of a square."""
    return distances((size, size), (size // 2, size // 2))


def neighbourhood(image: Array) -> Array:
    """The 3 x 3 pixels around each pixel, as shape (9, y, x)."""
    return np.moveaxis(sliding_window_view(np.pad(image, 1, "edge"), (3, 3)).reshape(*image.shape, 9), -1, 0)


def with_nearest(images: Array, known: Array) -> Array:
    """Images (..., y, x) with the nearest `known` pixel in the others, so that no filter meets a step."""
    if known.all():
        return images
    ys, xs = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return images[..., ys, xs]
