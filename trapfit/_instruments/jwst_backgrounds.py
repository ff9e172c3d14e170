"""Which of JWST's exposures of empty sky belong to a star, and whether its frames still hold that light."""

import numpy as np

from .._base import Array
from .._base.arrays import middle, scatter
from .._formats.images import Images
from .._formats.remarks import Remarks
from .jwst_exposures import Exposure

# The faintest tenth of a frame is free of starlight, even around a bright reference star.
FAINT_PERCENTILE = 10
# So many integrations show whether a file holds the background.
SAMPLED_FRAMES = 5


def without_backgrounds(stars: list[Exposure], everything: list[Exposure], remarks: Remarks) -> list[Images]:
    """The frames of each of `stars`, less the backgrounds among `everything` that belong to it."""
    skies = [each for each in everything if each.is_background and not each.lacks_background]
    names = {name for each in everything if not each.is_background for name in each.names}
    medians: dict[tuple[Exposure, ...], Array] = {}
    stacks = []
    for star in stars:
        own, background = _belonging(star, skies, names), None
        if star.lacks_background:
            remarks.note(f"The pipeline has subtracted the background of {star.name} (S_BKDSUB).")
        elif own:
            if own not in medians:
                medians[own] = middle(
                    np.array([middle(sky.frames().read(range(sky.n_frames))) for sky in own])
                )
            remarks.source("backgrounds", *(sky.path for sky in own))
            if _holds(star.frames(), medians[own]):
                background = medians[own]
                which = " and ".join(dict.fromkeys(sky.name for sky in own))
                remarks.note(f"The median of {which} was subtracted from {star.name}.")
            else:
                remarks.note(f"The frames of {star.name} are free of the background, so it was left alone.")
        stacks.append(star.frames(background))
    return stacks


def _belonging(star: Exposure, skies: list[Exposure], names: set[str]) -> tuple[Exposure, ...]:
    """Those named after the star, else those with its integration time, else all."""

    def owner(sky: Exposure) -> str:
        return max((name for name in names if any(name in own for own in sky.names)), key=len, default="")

    skies = [sky for sky in skies if sky.size == star.size]
    named = [sky for sky in skies if owner(sky) in star.names]
    seconds = star.science.header.get("EFFINTTM")
    return tuple(named or [sky for sky in skies if sky.science.header.get("EFFINTTM") == seconds] or skies)


def _holds(frames: Images, background: Array) -> bool:
    """By its level or its pattern: spaceKLIP marks no header, and may have removed the level alone."""
    frame = middle(frames.read(range(0, frames.n_planes, 1 + frames.n_planes // SAMPLED_FRAMES)))
    known = np.isfinite(frame) & np.isfinite(background)
    if not known.any():
        return False
    frame, background = frame[known], background[known]
    level, expected = (np.percentile(image, FAINT_PERCENTILE) for image in (frame, background))
    with_it, without = (scatter(image - np.median(image)) for image in (frame, frame - background))
    return bool(level > expected / 2 > 0 or without < with_it)
