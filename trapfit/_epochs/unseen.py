"""What the maps of the nights that did not show a source say of its track."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base.settings import Uncertainties
from .._base.types import Array
from .nights import Night
from .sightings import Trail, ln_sum, scattered

# The scatter of a source's log contrast between nights: in one band, and in two. Runs may not tell their
# bands apart, so even nights that seem alike have this chance of the second.
_STEADY, _COLOURED, _UNKNOWN_COLOUR = 0.2, 1.2, 0.2
_NODES = np.linspace(-5, 5, 61)


def ln_unseen(
    trail: Trail, tracks: Array, missed: Sequence[Night], nights: Sequence[Night], rng: np.random.Generator
) -> Array:
    """The log likelihood (n,) of the maps, over that of empty ones, for tracks (n, missed night, 2)."""
    total = np.zeros(len(tracks))
    for night, offsets in zip(missed, np.moveaxis(tracks, 1, 0), strict=True):
        if night.calibration != Uncertainties():
            offsets = scattered(offsets, night.calibration_covariance(offsets), rng)
        snr, sigma, freedom = night.look(offsets)
        contrasts, ln_chances = _contrasts(trail, night, nights)
        misfit = np.log1p(np.square(snr - contrasts[:, None] / sigma) / freedom) - np.log1p(snr**2 / freedom)
        total += ln_sum(ln_chances[:, None] - (freedom + 1) / 2 * misfit)
    # What was never there is missed on every night at once.
    spurious = max(math.prod(each.spurious for each in trail.sightings), 1e-6)
    return np.logaddexp(math.log(spurious), math.log1p(-spurious) + total)


def _contrasts(trail: Trail, night: Night, nights: Sequence[Night]) -> tuple[Array, Array]:
    """Contrasts that the source may have on a night, and their log chances."""
    seen = [(each, nights[each.night]) for each in trail.sightings if each.night is not None]
    seen = [(each, other) for each, other in seen if each.contrast > 0]
    alike = [each for each, other in seen if other.band == night.band]
    comparable = [each for each, other in seen if not (other.peak_counts or night.peak_counts)]
    if alike:
        middle = np.median([each.contrast for each in alike])
        steady = math.hypot(_STEADY, 1 / max(each.snr for each in alike))
        parts = [(steady, 1 - _UNKNOWN_COLOUR), (_COLOURED, _UNKNOWN_COLOUR)]
    elif comparable:
        middle, parts = np.median([each.contrast for each in comparable]), [(_COLOURED, 1.0)]
    else:  # Nothing is known of it in these units, so it is as likely hidden as not.
        middle, parts = 3 * np.nanmedian(night.maps.sigma), [(2 * _COLOURED, 1.0)]
    ln_weights = special.log_softmax(-(_NODES**2) / 2)
    contrasts = np.concatenate([middle * np.exp(width * _NODES) for width, _ in parts])
    return contrasts, np.concatenate([ln_weights + math.log(share) for _, share in parts])
