"""From which date one more epoch would tell a companion from a background star."""

import math

import numpy as np

from .._base.types import Array
from .annealing import resampled
from .companion import CompanionFit
from .field_stars import FieldStarFit
from .host_star import YEAR_DAYS
from .sightings import Trail, ln_gaussian, ln_sum, scattered

HORIZON_YEARS = 20
_CONFIDENCE, _LASTING = 0.85, 0.7  # the chance of a verdict on the date, and throughout the year after
_TRIALS = 300


def settling_date(
    trail: Trail,
    after_mjd: float,
    companion: CompanionFit,
    background: FieldStarFit,
    ln_odds: float,
    needed: float,
    rng: np.random.Generator,
) -> float:
    """The date from which a position as good as the source's usual one will probably bring the right verdict.

    That must hold whichever hypothesis is true. It is NaN if no date within the horizon will do.
    """
    days = np.unique(np.rint(np.geomspace(3, HORIZON_YEARS * YEAR_DAYS, 100)))
    dates = math.floor(after_mjd) + days
    error = trail.covariances[np.argsort(trail.ln_peaks)[len(trail) // 2]]
    tracks, factors = companion.tracks(dates, 2000), companion.factors[:2000]
    groups = [(factor, tracks[factors == factor]) for factor in np.unique(factors)]
    groups = [(factor, group) for factor, group in groups if len(group) > 4]
    means = np.stack([group.mean(axis=0) for _, group in groups], axis=1)
    spreads = np.stack([_covariances(group) + factor**2 * error for factor, group in groups], axis=1)
    bound = np.log([len(group) / len(tracks) for _, group in groups]), means, spreads
    means, spreads = background.predict(dates)
    behind = background.ln_weights, means, spreads + background.factors[:, None, None] ** 2 * error

    noise = scattered(np.zeros((_TRIALS, 2)), error, rng)
    as_bound = tracks[:_TRIALS] + (factors[:_TRIALS, None] * noise)[:, None]
    chosen = resampled(np.exp(background.ln_weights), _TRIALS, rng)
    steps = np.linalg.cholesky(behind[2])[:, chosen] @ rng.standard_normal((_TRIALS, 2, 1))
    as_behind = np.moveaxis(behind[1][:, chosen] + steps[..., 0], 1, 0)
    chance = np.ones(len(dates))
    for sign, offsets in ((1, as_bound), (-1, as_behind)):
        ln_odds_then = ln_odds + _ln_mixture(offsets, *bound) - _ln_mixture(offsets, *behind)
        chance = np.minimum(chance, (sign * ln_odds_then > needed).mean(axis=0))
    # The parallax can undo for a season what it showed, so the date must hold for a year.
    worst = np.array([chance[(days >= day) & (days <= day + YEAR_DAYS)].min() for day in days])
    settled = (chance >= _CONFIDENCE) & (worst >= _LASTING)
    return float(dates[np.argmax(settled)]) if settled.any() else math.nan


def _covariances(tracks: Array) -> Array:
    misses = np.moveaxis(tracks - tracks.mean(axis=0), 0, -1)
    return misses @ misses.mT / (len(tracks) - 1)


def _ln_mixture(offsets: Array, ln_weights: Array, means: Array, covariances: Array) -> Array:
    """At offsets (trial, date, 2), of Gaussians (date, gaussian, ...)."""
    terms = ln_weights + ln_gaussian(offsets[:, :, None] - means, covariances)
    return ln_sum(np.moveaxis(terms, -1, 0))
