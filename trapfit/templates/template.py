"""The public `Template`, and how one enters the forward model."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, InputError
from .._observation.channel import Channel
from .forward import padded


class Template:
    """How a source of unit contrast looks in each frame. This one is a steady point.

    Subclass it, override `images`, and give an instance as ``template=``. trapfit moves the images along
    the source's track, and applies the coronagraph's throughput and the smear within an exposure.

    Attributes
    ----------
    name : str
        What results show and save in its place. By default that of the class.
    """

    name = "point"

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    def images(self, psf: Array, angles_deg: Array, wavelength_um: float | None) -> ArrayLike:
        """The source in each frame of one channel.

        Parameters
        ----------
        psf : (frame, n, n) array
            A point of unit contrast on the middle pixel, in counts. The frames are those in use.
        angles_deg : (frame,) array
            A direction on the sky at the azimuth ``phi``, from +x towards +y, lies at ``phi - angle`` here.
        wavelength_um : float or None

        Returns
        -------
        (frame, m, m) array
            With ``m`` odd, and the source's position on the middle pixel. The contrast multiplies it.
        """
        return psf


def checked_template(template: Any) -> Template | None:
    """The user's own template, or None for a steady point."""
    if isinstance(template, str):
        raise InputError(
            f"The template {template!r} is only a name: results do not save its code. Give the object as "
            "template=, from Python. Spectra go in templates=."
        )
    if template is not None and not isinstance(template, Template):
        raise InputError(f"The template is {template!r}. Give an instance of trapfit.templates.Template.")
    return None if type(template) is Template else template


def with_template(channel: Channel, template: Template | None) -> Channel:
    """The channel in which a source looks as the template says."""
    if template is None:
        return channel
    psf, brightness = _factored(_images(template, channel, channel.psf))
    grid = channel.psf_grid
    if grid is not None:
        nodes = [_factored(_images(template, channel, node)) for node in grid[1]]
        if any(len(image) > 1 or not np.allclose(own, brightness) for image, own in nodes):
            raise InputError(
                f"The template {template.name} changes its shape from frame to frame, which a grid of PSFs "
                "cannot follow. Give one PSF."
            )
        grid = grid[0], np.concatenate([image for image, _ in nodes])
    errors = padded(channel.psf_errors, psf.shape[-1])
    amplitudes = channel.amplitudes * brightness
    return replace(channel, psf=psf, psf_grid=grid, psf_errors=errors, amplitudes=amplitudes)


def _images(template: Template, channel: Channel, psf: Array) -> Array:
    """The template's images, checked, and no smaller than the PSF."""
    frames = len(channel.angles_deg)
    given = np.array(np.broadcast_to(psf, (frames, *psf.shape[-2:])), float)
    images = np.asarray(template.images(given, channel.angles_deg.copy(), channel.wavelength_um), float)
    side = max(images.shape[-1:], default=0)
    if images.shape != (frames, side, side) or side % 2 == 0:
        fault = f"have the shape {images.shape}. Return an odd square for each frame, such as {given.shape}"
    elif not np.isfinite(images).all():
        fault = "hold NaN or infinity. Return finite numbers"
    elif images.sum(axis=(1, 2)).min() < 0 or images.sum() <= 0:
        fault = "have negative flux, or none. Return a flux that is never negative, and sometimes positive"
    else:
        return padded(images, psf.shape[-1])
    raise InputError(f"The images of the template {template.name} {fault}.")


def _factored(images: Array) -> tuple[Array, Array]:
    """Images (1 or frame, n, n) and their brightness (frame,). One image for all frames is far quicker."""
    mean = images.mean(axis=0)
    brightness = np.tensordot(images, mean) / np.vdot(mean, mean)
    if np.allclose(images, brightness[:, None, None] * mean, rtol=0, atol=1e-6 * mean.max()):
        return mean[None], brightness
    return images, np.ones(len(images))
