"""A channel as a camera with east to the left of north would have seen it."""

from dataclasses import replace

from .._base.types import Array
from .channel import Channel


def mirrored(channel: Channel) -> Channel:
    def moved(centers: Array) -> Array:
        return centers * (-1, 1) + (channel.frames.shape[-1] - 1, 0)

    others, grid = channel.references, channel.psf_grid
    if others is not None:
        variance = None if others.variance is None else _flipped(others.variance)
        others = replace(
            others, frames=_flipped(others.frames), variance=variance, centers=moved(others.centers)
        )
    return replace(
        channel,
        frames=_flipped(channel.frames),
        variance=None if channel.variance is None else _flipped(channel.variance),
        columns=channel.columns[::-1],
        psf=_flipped(channel.psf),
        psf_errors=_flipped(channel.psf_errors),
        centers=moved(channel.centers),
        references=others,
        transmission=None if channel.transmission is None else _flipped(channel.transmission),
        psf_grid=None if grid is None else (grid[0] * (-1, 1), _flipped(grid[1])),
    )


def _flipped(images: Array) -> Array:
    return images[..., ::-1].copy()
