"""Bound or background: one source's Bayes factor, its verdict, and when another epoch would settle it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base import Array
from .annealing import anneal, ln_sum, mean_and_error, resampled
from .astrometry import ERROR_CHANCES, ERROR_FACTORS, Mixture, MovingSource, ln_by_factor, polar
from .epoch_tables import Row, calendar_date
from .kepler import draw_orbits, follow
from .matching import STEADY_SHARE, VARIATION
from .nights import NO_MAPS, Night
from .stars import YEAR_DAYS, BackgroundStars, HostStar, projected

# Odds of 100 to 1 come up for the wrong hypothesis at most once in 100 sources.
DECISIVE = math.log(100)
_COMPANIONS = 0.02  # the share of stars with an imaged companion about as bright and as near as a given one
_MISFIT = 3.0  # sigma, beyond which a hypothesis does not explain the positions
_POINTS = 600  # that are annealed
_MOVES = 25
_REPLICATES = 3
_PRECISION = 0.3  # of ln Z; if the replicates miss it, they are repeated once with more points
_KEPT = 300  # samples, for the figure and the forecast
_COLOURED = 1.2  # the scatter of a source's log contrast between two bands
_HORIZON_YEARS = 20
_CONFIDENCE = 0.85  # the chance of a verdict on the date that is forecast
_LASTING = 0.7  # and throughout the year after it


def judge_motion(
    source: MovingSource, nights: Sequence[Night], stars: BackgroundStars, rng: np.random.Generator
) -> Row:
    """A row of ``sources.ecsv``, with the astrometry and samples of both posteriors."""
    orbit_mjd = source.mjd[source.anchor]
    ln_bound, error, orbits = fit_orbits(source, stars.star, rng)
    chi_squared = source.chi_squared(follow(orbits, source.mjd - orbit_mjd, stars.star)[0]).sum(axis=1)
    background, background_misfit = stars.fit(source)
    misfits = source.misfit(chi_squared, orbits[:, 6] ** 2), background_misfit
    if_paired = ln_bound - ln_sum(background.ln_weights)
    draws = background.draw(len(orbits), rng)[0]

    seen = {each.night for each in source.measurements}
    missed = [night for k, night in enumerate(nights) if k not in seen and night.likelihood is not NO_MAPS]
    dates = np.array([night.mjd for night in missed])
    families = follow(orbits, dates - orbit_mjd, stars.star)[0], stars.tracks(draws, dates)
    ln_weights = np.array([_ln_undetected(source, tracks, missed, nights, rng) for tracks in families])
    means, errors = np.transpose([mean_and_error(ln_sum(each.reshape(4, -1), axis=1)) for each in ln_weights])
    from_maps = means[0] - means[1]
    if_paired += from_maps
    error = math.hypot(error, *errors)
    chosen = resampled(ln_weights[0], min(len(orbits), 2000), rng)

    # The longest gap in time carries the evidence, so it matters how else that could be paired.
    ln_rivals = source.ln_rivals[max(source.ln_rivals)]
    chances = np.logaddexp(special.log_expit([-if_paired, if_paired]), ln_rivals)
    ln_odds = chances[1] - chances[0]
    own, own_err = _own_motion(background, stars)
    ln_prior = _ln_prior_odds(source)
    speed = math.hypot(*own) if len(source.mjd) > 1 else None
    motion, reason = _verdict(ln_odds + ln_prior, error, misfits, speed)
    if ln_prior:
        reason = reason.replace("ln B =", "ln odds =") + f" Of that, {ln_prior:.1f} is from the star counts."
    if abs(from_maps) > 1:
        favoured = "a companion" if from_maps > 0 else "a background star"
        reason += f" The maps of the epochs that did not show it favour {favoured}, by {abs(from_maps):.1f}."
    if motion == "undecided" and abs(if_paired) > max(DECISIVE, abs(ln_odds) + 1):
        reason += " Its positions may be of different sources."
    date = math.nan
    # Positions that nothing explains are no ground for a forecast.
    if motion == "undecided" and min(misfits) <= _MISFIT:
        last = max([source.mjd[-1], *(night.mjd for night in nights)])
        date = _settling_date(source, last, orbits[chosen], stars, ln_odds + ln_prior, rng)
        if math.isnan(date):
            reason += f" No one epoch is likely to settle it within {_HORIZON_YEARS} years."
        else:
            reason += f" Another epoch should settle it from {calendar_date(date)} (MJD {date:.0f})."
    separation, _, angle, *_ = polar(source.offsets[-1], source.covariances[-1])
    return {
        "id": source.number,
        "n_epochs": len(np.unique(source.mjd)),
        "ln_bound_over_background": ln_odds,
        "ln_bound_over_background_err": error,
        "motion": motion,
        "n_unseen": len(missed),
        "last_mjd": source.mjd[-1],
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
        "n_firm": sum(each.firm for each in source.measurements),
        "snr": np.array([each.snr for each in source.measurements]),
        "mjd": source.mjd,
        "offsets": source.offsets,
        "covariances": source.covariances,
        "origins": tuple(each.origin for each in source.measurements),
        "orbit_mjd": orbit_mjd,
        "orbits": orbits[chosen[:_KEPT]],  # (n, 7), at orbit_mjd
        "background": draws[resampled(ln_weights[1], _KEPT, rng)],  # (n, 5)
    }


def _ln_prior_odds(source: MovingSource) -> float:
    """For a companion, before its motion is seen. They are even unless a run knew its star.

    One epoch shows no motion, so it gets no verdict from them.
    """
    chances = [each.field_star for each in source.measurements if each.field_star > 0]
    return math.log(_COMPANIONS / np.median(chances)) if chances and len(source.mjd) > 1 else 0.0


def fit_orbits(source: MovingSource, star: HostStar, rng: np.random.Generator) -> tuple[float, float, Array]:
    """The log density of all measurements given the anchor, its error, and orbits (n, 7) at the anchor."""
    anchor = source.anchor

    def start(count: int) -> Array:
        noise = rng.multivariate_normal([0, 0], source.covariances[anchor], count)
        factors = ERROR_FACTORS[resampled(np.log(ERROR_CHANCES), count, rng), None]
        return draw_orbits(source.offsets[anchor] + factors * noise, star, rng)

    def densities(orbits: Array) -> tuple[Array, Array]:
        """The anchor is the prior of the offset, as it is for a background star."""
        tracks, ln_prior = follow(orbits, source.mjd - source.mjd[anchor], star)
        chi_squared = source.chi_squared(tracks)
        at_anchor = ln_sum(ln_by_factor(chi_squared[:, anchor], 1))
        everywhere = ln_sum(ln_by_factor(chi_squared.sum(axis=1), len(source.mjd)))
        return ln_prior + at_anchor, everywhere - at_anchor

    if len(source.mjd) == 1:  # Maps alone will weigh these, and may pick out few.
        return 0.0, 0.0, start(40 * _POINTS)
    for count in (_POINTS, 4 * _POINTS):
        runs = [anneal(densities, start(count), rng, _MOVES) for _ in range(_REPLICATES)]
        ln_zs, variances, points = map(np.array, zip(*runs, strict=True))
        ln_z, error = mean_and_error(ln_zs)
        error = max(error, math.sqrt(variances.mean() / _REPLICATES))  # So few often agree by chance.
        if error < _PRECISION:
            break
    orbits = np.concatenate(points)[resampled(np.repeat(ln_zs, count), _REPLICATES * count, rng)]
    return ln_z + source.ln_peaks.sum() - source.ln_peaks[anchor], error, orbits


def _own_motion(background: Mixture, stars: BackgroundStars) -> tuple[Array, Array]:
    """The mean (2,) and the error (2,) of a background star's proper motion on the sky."""
    weights = special.softmax(background.ln_weights)
    motions = (background.means - stars.fixed)[:, 2:4]
    within = np.diagonal(background.covariances, axis1=1, axis2=2)[:, 2:4]
    return weights @ motions, np.sqrt(weights @ (within + np.square(motions - weights @ motions)))


def _ln_undetected(
    source: MovingSource,
    tracks: Array,
    missed: Sequence[Night],
    nights: Sequence[Night],
    rng: np.random.Generator,
) -> Array:
    """The log likelihood (n,) of the nights that missed a source, for its tracks (n, missed, 2)."""
    total = np.zeros(len(tracks))
    for night, offsets in zip(missed, np.moveaxis(tracks, 1, 0), strict=True):
        shifts = night.calibration_errors(offsets) @ rng.standard_normal((len(tracks), 4, 1))
        contrasts, ln_chances = _contrasts(source, night, nights)
        ln_ratios = night.clear.ln_ratio(*night.in_pixels(offsets + shifts[..., 0]), contrasts[:, None])
        total += special.logsumexp(ln_chances[:, None] + ln_ratios, axis=0)
    # What was never there is missed on every night at once.
    spurious = max(source.spurious, 1e-6)
    return np.logaddexp(math.log(spurious), math.log1p(-spurious) + total)


def _contrasts(source: MovingSource, night: Night, nights: Sequence[Night]) -> tuple[Array, Array]:
    """Contrasts that the source may have on a night, and their log chances."""
    seen = [(m, nights[m.night]) for m in source.measurements if m.night is not None and m.contrast > 0]
    alike = [each for each, other in seen if other.band == night.band]
    comparable = alike or [each for each, other in seen if not (other.peak_counts or night.peak_counts)]
    if comparable:
        middle = np.median([each.contrast for each in comparable])
        shares = {_COLOURED: 1.0}  # by the scatter of log contrast
    else:  # Nothing is known of it in these units, so it is as likely hidden as not.
        middle = 3 * np.nanmedian(night.likelihood.sigma)
        shares = {2 * _COLOURED: 1.0}
    if alike:
        steady = math.hypot(VARIATION, 1 / max(each.snr for each in alike))
        shares = {steady: STEADY_SHARE, _COLOURED: 1 - STEADY_SHARE}
    nodes = np.linspace(-5, 5, 61)
    ln_chances = np.add.outer(np.log([*shares.values()]), special.log_softmax(-(nodes**2) / 2))
    return middle * np.exp(np.outer([*shares], nodes)).ravel(), ln_chances.ravel()


def _verdict(ln_odds: float, error: float, misfits: Sequence[float], own: float | None) -> tuple[str, str]:
    """`misfits` are those of the best orbit and background track, and `own` is the latter's speed."""
    evidence = f"ln B = {ln_odds:.1f}"
    if min(misfits) > _MISFIT or (misfits[0 if ln_odds > 0 else 1] > _MISFIT and abs(ln_odds) > DECISIVE):
        return "undecided", (
            f"It has {evidence}, but the best orbit misses its positions by {misfits[0]:.1f} sigma, and "
            f"the best background track by {misfits[1]:.1f}. Check the units, the errors, the dates, and "
            "the star's motion and mass."
        )
    if not abs(ln_odds) - 2 * error > DECISIVE:
        once = "It was seen once, and the" if own is None else "The"
        needs = f"where a verdict needs {DECISIVE:.1f} either way"
        return "undecided", f"{once} evidence is too weak: {evidence} +- {error:.1f}, {needs}."
    if ln_odds > 0:
        needs = f" A background star would need {own:.0f} mas/yr of its own." if own else ""
        return "bound", f"It moves with the star, as an orbit allows: {evidence}.{needs}"
    speed = f", with {own:.0f} mas/yr of its own" if own else ""
    return "background", f"It moves as a background star{speed}: {evidence}."


def _settling_date(
    source: MovingSource,
    after: float,
    orbits: Array,
    stars: BackgroundStars,
    ln_odds: float,
    rng: np.random.Generator,
) -> float:
    """From when one more usual position will probably bring the right verdict, whichever that is."""
    days = np.unique(np.rint(np.geomspace(3, _HORIZON_YEARS * YEAR_DAYS, 100)))
    dates = math.floor(after) + days
    tracks = follow(orbits, np.append(source.mjd, dates) - source.mjd[source.anchor], stars.star)[0]
    past, tracks = np.split(tracks, [len(source.mjd)], axis=1)
    by_factor = ln_by_factor(source.chi_squared(past).sum(axis=1), len(source.mjd))
    factors = ERROR_FACTORS[np.argmax(by_factor + rng.gumbel(size=by_factor.shape), axis=0)]
    bound = _as_gaussians(tracks, factors)

    background = stars.fit(source)[0]
    draws, their_factors = background.draw(_KEPT, rng)
    background = projected(background, stars.design(dates))
    ln_odds += ln_sum(background.ln_weights)  # The weights hold the evidence so far, which must count once.

    error = source.covariances[np.argsort(source.ln_peaks)[len(source.mjd) // 2]]
    noise = rng.multivariate_normal([0, 0], error, (_KEPT, 1))
    as_bound = tracks[:_KEPT] + factors[:_KEPT, None, None] * noise
    as_star = stars.tracks(draws, dates) + their_factors[:, None, None] * noise
    trials = np.array([as_bound, as_star])
    then = ln_odds + bound.ln_density(trials, error) - background.ln_density(trials, error)
    chance = np.minimum(np.mean(then[0] > DECISIVE, axis=0), np.mean(then[1] < -DECISIVE, axis=0))
    # The parallax can undo for a season what it showed, so the date must hold for a year.
    worst = np.array([chance[(days >= day) & (days <= day + YEAR_DAYS)].min() for day in days])
    return next(iter(dates[(chance >= _CONFIDENCE) & (worst >= _LASTING)]), math.nan)


def _as_gaussians(tracks: Array, factors: Array) -> Mixture:
    """Tracks (n, date, 2) as one Gaussian a date for each factor that enough of them have."""
    parts = []
    for factor in ERROR_FACTORS:
        group = tracks[factors == factor]
        if len(group) > 4:
            misses = np.moveaxis(group - group.mean(axis=0), 0, -1)
            spread = misses @ misses.mT / (len(group) - 1)
            parts.append((math.log(len(group) / len(tracks)), factor, group.mean(axis=0), spread))
    ln_weights, kept, means, covariances = map(np.array, zip(*parts, strict=True))
    return Mixture(ln_weights, kept, means.swapaxes(0, 1), covariances.swapaxes(0, 1))
