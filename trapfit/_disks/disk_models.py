"""What a disk may look like: the ring, the user's own model, or a fixed image."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats.entries import Location
from .._formats.remarks import Remarks
from .._formats.side_files import SideFile
from .._formats.spelling import is_ring
from .._results.sky import on_first_turn
from ..templates.extended import image_of_points

_RESERVED = ("brightness", "ln_bayes_factor", "snr", "verdict", "flags", "model", "contrast_unit", "x", "y")
_WIDTHS, _THICKEST, _MOST_FORWARD = (0.01, 0.4), 0.1, 0.9  # the first two as shares of the radius
_MOST_HALO, _WIDEST_HALO_FWHM = 0.95, 5.0
_END = 0.01  # of a prior
_TAIL = 1e-9  # of a prior without bounds, which is left out


@dataclass(frozen=True)
class DiskModel:
    """Your own model of a disk, for `run`.

    Parameters
    ----------
    image : callable
        ``image(x, y, **parameters)`` gives the sky before the PSF, as a (y, x) array. `x` and `y` are
        (y, x) arrays of each pixel's offset from the star in the cube's pixels, x to the west and y to the
        north. A pixel of value 1 is as bright as a planet of contrast 1. The image is multiplied by a
        ``brightness`` that is fitted, so leave its own out of the parameters.
    priors : mapping of str to (low, high) or frozen distribution
        For each parameter, the range of a uniform prior, or anything with the ``ppf`` of `scipy.stats`.
    """

    image: Callable[..., Any]
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(self.image) or not isinstance(self.priors, Mapping):
            raise InputError("A DiskModel takes a function image(x, y, **parameters) and a dict of priors.")
        for name, prior in self.priors.items():
            plain = isinstance(name, str) and name.isidentifier() and name.isascii() and len(name) <= 40
            if not plain or name.lower() in _RESERVED or name.endswith("_err"):
                raise InputError(
                    f"A disk's parameter cannot be named {name!r}. Give a short ASCII name that does not end "
                    f"in _err, and is none of {', '.join(_RESERVED)}."
                )
            try:
                low, high = _quantiles(prior, np.array([0.1, 0.9]))
            except (TypeError, ValueError):
                low = high = math.nan
            if not -math.inf < low < high < math.inf:
                raise InputError(
                    f"The prior of {name} is {prior!r}. Give (low, high) with low below high, or a frozen "
                    "distribution such as scipy.stats.norm(20, 2)."
                )


class Shapes:
    """The sky images of a `DiskModel`, of a `half` size, over the unit cube of the prior's quantiles."""

    turning: int | None = None  # The axis, if any, that turns the image by half a turn for each unit.

    def __init__(self, model: DiskModel, half: int, name: str = "model") -> None:
        self.model = model
        self.half = half
        self.name = name
        self.dimensions = len(model.priors)

    def images(self, points: Array) -> Array:
        """Of points (n, dimension), at unit brightness."""
        values, offsets = self.quantities(points), np.arange(-self.half, self.half + 1.0)
        images = np.empty((len(points), len(offsets), len(offsets)))
        for row, out in enumerate(images):
            parameters = {name: float(column[row]) for name, column in values.items()}
            image = np.asarray(self.model.image(*np.meshgrid(offsets, offsets), **parameters))
            if image.shape != out.shape or image.dtype.kind not in "fiub" or not np.isfinite(image).all():
                raise InputError(
                    f"The disk's model gave no finite image of the shape {out.shape} for {parameters}. "
                    "Return a number for every x and y, the star's own pixel too, or narrow the priors."
                )
            out[:] = image
        return images

    def quantities(self, points: Array) -> dict[str, Array]:
        """What is quoted of points (n, dimension)."""
        levels = np.clip(points, _TAIL, 1 - _TAIL).T
        return dict(zip(self.model.priors, map(_quantiles, self.model.priors.values(), levels), strict=True))

    def at_limit(self, points: Array) -> Array:
        """Which points (n, dimension) lie so near an end of the prior that it may cut the posterior."""
        return np.abs(points - 0.5).max(axis=1, initial=0) > 0.5 - _END

    @property
    def bounds(self) -> Array:
        """The lowest and highest point, (2, dimension). An angle has no ends."""
        endless = np.arange(self.dimensions) == self.turning
        return np.array([np.where(endless, -np.inf, 0), np.where(endless, np.inf, 1)])


class Ring(Shapes):
    """Dust with Gaussian profiles in radius and height, which scatters as Henyey and Greenstein have it.

    The cosine of the inclination runs from -1 to 1, so that nothing is special about edge-on. A stand-in
    PSF lacks the true one's wings, which would pass for a thick disk. So it gets a `halo`, of two more axes.
    """

    name, turning = "ring", 5

    def __init__(self, half: int, radii_px: tuple[float, float], fwhm_px: float, halo: bool = False) -> None:
        self.half = half
        self.radii_px = radii_px
        self.fwhm_px = fwhm_px
        self.halo = halo
        self.dimensions = 6 + 2 * halo

    def images(self, points: Array) -> Array:
        return np.array([self.image(point) for point in points])

    def _halo(self, points: Array) -> tuple[Array, Array]:
        """Its share of the light, and its sigma."""
        return _MOST_HALO * points[..., 6], self.fwhm_px * _WIDEST_HALO_FWHM ** points[..., 7]

    def _parameters(self, points: Array) -> tuple[Array, ...]:
        size, width, height, tilt, forward, turn = np.transpose(points)[:6]
        radius = self.radii_px[0] * (self.radii_px[1] / self.radii_px[0]) ** size
        width = radius * (_WIDTHS[0] + (_WIDTHS[1] - _WIDTHS[0]) * width)
        return radius, width, _THICKEST * radius * height, 2 * tilt - 1, _MOST_FORWARD * forward, np.pi * turn

    def at_limit(self, points: Array) -> Array:
        # A ring may well be thin, flat, edge-on or evenly lit.
        return (points[:, 0] < _END) | (points[:, [0, 1, 2, 4]] > 1 - _END).any(axis=1)

    def image(self, point: Array) -> Array:
        radius, width, height, cosine, g, angle = map(float, self._parameters(point))
        # Each grain is a cloud of a quarter of the ring's width, so that a wide ring needs no more of them.
        cloud, sine = width / 4, math.sqrt(max(1 - cosine**2, 0))
        radius, width = radius + cloud**2 / (2 * radius), math.sqrt(width**2 - cloud**2)
        spacing = max(self.fwhm_px / 3, 1.6 * cloud)
        step = min(width, spacing)
        offsets = step * np.arange(-(count := math.ceil(4.2 * width / step)), count + 1)
        radii = radius + offsets[offsets > -radius]
        dust = radii * np.exp(-0.5 * ((radii - radius) / width) ** 2)
        count = 32 * max(math.ceil(2 * np.pi * (radius + 2 * width) / spacing / 32), 3)
        azimuths = 2 * np.pi * np.arange(count) / count
        phase = (1 + g**2 - 2 * g * sine * np.sin(azimuths)) ** -1.5
        major = 1j * np.exp(1j * angle)
        places = np.outer(radii, major * (np.cos(azimuths) + 1j * cosine * np.sin(azimuths)))
        blurs = major * np.array([cloud, 1j * math.hypot(cloud * cosine, height * sine)])
        share, sigma = self._halo(point) if self.halo else (0.0, 0.0)
        light = np.outer(dust / dust.sum(), phase / phase.sum())
        return image_of_points(places, light, self.half, blurs, (float(share / (1 - share)), float(sigma)))

    def quantities(self, points: Array) -> dict[str, Array]:
        radius, width, height, cosine, g, angle = self._parameters(points)
        angle = np.degrees(angle)
        near_side = angle + np.where(cosine < 0, 270, 90)
        return {
            "radius_px": radius,
            "width_px": width,
            "height_px": height,
            "inclination_deg": np.degrees(np.arccos(np.abs(cosine))),
            "pa_deg": on_first_turn(angle, 180),
            "forward_scattering": g,
            "near_side_pa_deg": on_first_turn(near_side, 360),
        } | (dict(zip(("halo_share", "halo_sigma_px"), self._halo(points), strict=True)) if self.halo else {})


def _quantiles(prior: Any, levels: Array) -> Array:
    if callable(getattr(prior, "ppf", None)):
        return np.asarray(prior.ppf(levels), float)
    low, high = map(float, () if isinstance(prior, str) else prior)
    return low + (high - low) * levels


def model_or_image(disk: Any) -> "str | DiskModel | Array":
    """``"ring"``, a model, or an image, which is read if `disk` names its file."""
    if isinstance(disk, DiskModel) or is_ring(disk):
        return disk if isinstance(disk, DiskModel) else "ring"
    if callable(disk):
        raise InputError("The disk is a bare function. Give trapfit.DiskModel(function, priors).")
    if isinstance(disk, str | os.PathLike):
        disk = _read(disk)
    try:
        image = np.squeeze(np.array(disk, float))
    except (TypeError, ValueError):
        image = np.zeros(0)
    if image.ndim != 2:
        raise InputError("--disk takes ring, or one image of the sky. In Python it takes a DiskModel too.")
    if not all(size % 2 for size in image.shape):
        raise InputError(
            f"The disk's image is {image.shape[1]} x {image.shape[0]} px, which leaves its centre open. "
            "Give it odd sides, with the star on the middle pixel."
        )
    if not (np.isfinite(image).all() and image.max() > 0):
        raise InputError("The disk's image has no light, or is not finite. Put zeros where there is no disk.")
    return image


def _read(path: "str | os.PathLike[str]") -> Array:
    location = Location.parse(path)
    if not location.path.is_file():
        raise InputError(f"--disk takes ring, or the file of an image, and {location.path} is no file.")
    file = SideFile(location, "disk", None, Remarks())
    images = file.images(file.image_entry())
    return images if isinstance(images, np.ndarray) else images.read_all(float)


def shapes_of(
    disk: "str | DiskModel | Array", half: int, radii_px: tuple[float, float], fwhm_px: float, halo: bool
) -> Shapes:
    """The family of images that a `model_or_image` stands for."""
    if isinstance(disk, str):
        return Ring(half, radii_px, fwhm_px, halo)
    if isinstance(disk, DiskModel):
        return Shapes(disk, half)
    padded = np.pad(disk, half)
    y, x = (size // 2 for size in padded.shape)
    image = padded[y - half : y + half + 1, x - half : x + half + 1]
    return Shapes(DiskModel(lambda x, y: image), half, "image")
