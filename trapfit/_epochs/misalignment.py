"""A shift and a turn that all the sources of a night share. They are three numbers: mas, mas and radians."""

import math
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._base.types import Array
from .nights import Night, turned

CHANCE = 1e-3  # at which sources that move on their own may seem to move together
_USUAL_TURN, _WIDEST_TURN = math.radians(1), math.radians(6)


def undone(offsets: Array, misalignment: Array) -> Array:
    """Where offsets (n, 2) would be without it."""
    moved = offsets - misalignment[:2]
    return moved * math.cos(misalignment[2]) - turned(moved) * math.sin(misalignment[2])


def by_vote(expected: Array, offsets: Array, fwhm_mas: float) -> Array:
    """The one on which most pairs of an expected offset (m, 2) and a measured one (n, 2) agree."""
    steps = min(math.ceil(_WIDEST_TURN * np.linalg.norm(expected, axis=1).max() / fwhm_mas), 30)
    most, best = 0, np.zeros(3)
    for turn in sorted(np.linspace(-_WIDEST_TURN, _WIDEST_TURN, 2 * steps + 1), key=abs):
        shifts = (offsets[:, None] - undone(expected, np.array([0, 0, -turn]))).reshape(-1, 2)
        votes = KDTree(shifts).query_ball_point(shifts, fwhm_mas / 2, return_length=True)
        if votes.max() > most:
            most, best = votes.max(), np.append(shifts[votes.argmax()], turn)
    return best


def fitted(
    expected: Array, offsets: Array, covariances: Array, fwhm_mas: float
) -> tuple[Array, float, float]:
    """The best one for matched offsets (n, 2), the log cost of its freedom, and its chance by the scatter.

    The chance takes the sources' scatter about the fit for their errors, so no prior on motion enters it.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariances))
    slopes = np.concatenate([np.eye(2) + 0 * covariances, turned(expected + offsets)[..., None] / 2], axis=2)
    design, misses = (
        (whitening @ slopes).reshape(-1, 3),
        (whitening @ (offsets - expected)[..., None]).ravel(),
    )
    best = np.linalg.lstsq(design, misses)[0]
    widths = np.maximum([fwhm_mas, fwhm_mas, _USUAL_TURN], np.abs(best))
    precision = (design * widths).T @ (design * widths) + np.eye(3)
    cost = (np.linalg.slogdet(precision)[1] + np.square(best / widths).sum()) / 2
    left, freedom = np.square(misses - design @ best).sum(), len(misses) - 3
    ratio = np.square(design @ best).sum() / 3 / max(left / freedom, 1e-12)
    return best, float(cost), float(special.fdtrc(3, freedom, ratio))


def exceeds_errors(misalignment: Array, offsets: Array, errors: Array) -> bool:
    """Whether it moves offsets (n, 2) by more than their covariances, which hold the stated calibration."""
    moves = offsets - undone(offsets, misalignment)
    return float(np.median((moves[:, None] @ np.linalg.solve(errors, moves[..., None])).ravel())) > 9


def warning_of(night: Night, misalignment: Array, count: int) -> str:
    east, north, turn = misalignment
    return (
        f"The {count} matched sources of {night.label} share a shift of {east:.1f} mas east and "
        f"{north:.1f} mas north, and a turn of {math.degrees(turn):.2f} degrees, against the earlier "
        "epochs. That is the calibration, and their errors were widened by it. Check --center, "
        "--angle-offset and the star's motion; if the field itself drifts, give --background-motion."
    )


def widened(night: Night, misalignment: Array) -> Night:
    """The night with the misalignment as an error of its positions. They are not moved."""
    east, north, turn = misalignment
    sightings = []
    for sighting in night.sightings:
        around = turn * turned(sighting.offset)
        more = (east**2 + north**2) * np.eye(2) + np.outer(around, around)
        sightings.append(replace(sighting, covariance=sighting.covariance + more))
    return replace(night, sightings=tuple(sightings))
