"""Bound or background: one source's Bayes factor, and the rule that turns it into a verdict."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._base.types import Array
from .annealing import mean_and_error, resampled
from .companion import fit_companion
from .epoch_words import Row, calendar_date
from .field_stars import FieldStars
from .forecast import HORIZON_YEARS, settling_date
from .matching import Match
from .nights import Night, is_firm
from .published import polar
from .sightings import Trail
from .unseen import ln_unseen

# Odds of 100 to 1 come up for the wrong hypothesis at most once in 100 sources.
DECISIVE = math.log(100)
_MISFIT = 3.0  # the factor on the errors beyond which a hypothesis does not explain the positions
_KEPT = 300  # samples, for the figure


def judge_motion(source: Match, nights: Sequence[Night], stars: FieldStars, rng: np.random.Generator) -> Row:
    trail = Trail(source.sightings)
    companion, background = fit_companion(trail, stars.star, rng), stars.fit(trail)
    ln_odds, error = companion.ln_z - background.ln_z, companion.ln_z_err
    draws = background.draws(len(companion.orbits), rng)

    seen = {each.night for each in trail.sightings}
    missed = [night for k, night in enumerate(nights) if k not in seen and night.search is not None]
    from_maps = 0.0
    if missed:
        dates = np.array([night.mjd for night in missed])
        if_bound = ln_unseen(trail, companion.tracks(dates), missed, nights, rng)
        if_behind = ln_unseen(trail, stars.tracks(draws, dates), missed, nights, rng)
        (ln_bound, error_bound), (ln_behind, error_behind) = map(_ln_mean, (if_bound, if_behind))
        from_maps, error = ln_bound - ln_behind, math.hypot(error, error_bound, error_behind)
        chosen = resampled(special.softmax(if_bound), len(if_bound), rng)
        companion = replace(companion, orbits=companion.orbits[chosen], factors=companion.factors[chosen])
        draws = draws[resampled(special.softmax(if_behind), _KEPT, rng)]
    if_paired = ln_odds + from_maps
    chances = np.logaddexp(special.log_expit([-if_paired, if_paired]), source.ln_rivals)
    ln_odds = float(chances[1] - chances[0])

    misfits = np.sqrt(np.array([companion.chi_squared, background.chi_squared]) / max(2 * len(trail) - 2, 2))
    own, own_err = background.own_motion
    motion, reason = _verdict(ln_odds, error, misfits, math.hypot(*own) if len(trail) > 1 else None)
    if abs(from_maps) > 1:
        favoured = "a companion" if from_maps > 0 else "a background star"
        reason += f" The maps of the epochs that did not show it favour {favoured}, by {abs(from_maps):.1f}."
    date = math.nan
    if motion == "undecided":
        if abs(if_paired) > max(DECISIVE, abs(ln_odds) + 1):
            reason += " Its sightings may be of different sources."
        last = max(trail.mjd[-1], *(night.mjd for night in nights), 0)
        # Positions that nothing explains are no ground for a forecast.
        if misfits.min() <= _MISFIT:
            date = settling_date(trail, last, companion, background, ln_odds, DECISIVE, rng)
            reason += (
                f" No one epoch is likely to settle it within {HORIZON_YEARS} years."
                if math.isnan(date)
                else f" Another epoch should settle it from {calendar_date(date)} (MJD {date:.0f})."
            )
    separation, _, angle, *_ = polar(trail.offsets[-1], trail.covariances[-1])
    values = {
        "n_epochs": len(np.unique(trail.mjd)),
        "ln_bound_over_background": ln_odds,
        "ln_bound_over_background_err": error,
        "motion": motion,
        "n_unseen": len(missed),
        "last_mjd": trail.mjd[-1],
        "separation_mas": separation,
        "pa_deg": angle,
        "bound_misfit": misfits[0],
        "background_misfit": misfits[1],
        "own_ra_mas_yr": own[0],
        "own_ra_mas_yr_err": own_err[0],
        "own_dec_mas_yr": own[1],
        "own_dec_mas_yr_err": own_err[1],
        "decisive_from_mjd": date,
        "reason": reason,
    }
    return (
        values
        | {
            "n_firm": sum(map(is_firm, trail.sightings)),  # the sightings that would stand on their own
            "snr": np.array([each.snr for each in trail.sightings]),
            "mjd": trail.mjd,
            "offsets": trail.offsets,
            "covariances": trail.covariances,
            "origins": tuple(each.origin for each in trail.sightings),
            "orbit_mjd": companion.mjd,
            "orbits": companion.orbits[:_KEPT],  # (n, 7) posterior samples at orbit_mjd
            "background": draws[:_KEPT],  # (n, 5) posterior samples of a background star
        }
    )


def _ln_mean(ln_values: Array) -> tuple[float, float]:
    return mean_and_error(np.array([mean_and_error(part)[0] for part in np.array_split(ln_values, 4)]))


def _verdict(ln_odds: float, error: float, misfits: Array, own_motion: float | None) -> tuple[str, str]:
    """`misfits` are those of the best orbit and of the best background track, in sigma."""
    evidence, misfit = f"ln B = {ln_odds:.1f}", misfits[0 if ln_odds > 0 else 1]
    if misfits.min() > _MISFIT or (misfit > _MISFIT and abs(ln_odds) > DECISIVE):
        return "undecided", (
            f"It has {evidence}, but the best orbit misses its positions by {misfits[0]:.1f} sigma, and "
            f"the best background track by {misfits[1]:.1f}. Check the errors, the dates, and the star's "
            "motion and mass."
        )
    if not abs(ln_odds) - 2 * error > DECISIVE:
        once = "It was seen once, and the" if own_motion is None else "The"
        return "undecided", (
            f"{once} evidence is too weak: {evidence} +- {error:.1f}, where a verdict needs {DECISIVE:.1f} "
            "either way."
        )
    if ln_odds > 0:
        needs = f" A background star would need {own_motion:.0f} mas/yr of its own." if own_motion else ""
        return "bound", f"It moves with the star, as an orbit allows: {evidence}.{needs}"
    own = f", with {own_motion:.0f} mas/yr of its own" if own_motion else ""
    return "background", f"It moves as a background star{own}: {evidence}."
