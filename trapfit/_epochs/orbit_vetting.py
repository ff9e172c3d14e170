"""The checks of a peak of the stack, and its verdict."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from .._base.types import Array
from ..inference.verdict import DETECTED_FALSE_ALARM, DETECTED_LN_B
from .annealing import resampled
from .field_stars import FieldStars
from .motion import DECISIVE
from .orbit_search import OrbitSearch

# Noise on the other nights multiplies a night's own evidence by 20 at most once in 20 times.
_CONFIRMED = math.log(20)
_BACKGROUND_LIKE = -math.log(10)
_SAMPLERS_APART = 2.0  # in ln B; they agree to a few tenths on a sound peak
_TRACKS = 100_000

FLAGS = {
    "one_night": "one night carries it",
    "background_like": "a background star suits the maps better",
    "evidence_unsure": "dynesty finds much less evidence than the search",
    "not_converged": "a sampler did not converge, so its elements are rough",
}


def _around(search: OrbitSearch, track: Array, night: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Offsets (n, 2) around a night's place on a track, and the log prior mass (n,) of each."""
    half = search.maps.fwhm_mas[night]
    offsets = track[night] + rng.uniform(-half, half, (_TRACKS, 2))
    return offsets, search.ln_place(offsets) + math.log(4 * half**2 / _TRACKS)


def ln_best_night(search: OrbitSearch, track: Array, night: int, rng: np.random.Generator) -> float:
    """The evidence of one night alone for a planet near its place on a track."""
    offsets, ln_mass = _around(search, track, night, rng)
    own = search.maps.only(night).ln_ratio(offsets[:, None])
    return float(special.logsumexp(ln_mass + own))


def ln_background(
    search: OrbitSearch, track: Array, night: int, stars: FieldStars, mjd: Array, rng: np.random.Generator
) -> float:
    """The evidence of all nights for a background star that is near a track on one of them."""
    offsets, ln_mass = _around(search, track, night, rng)
    chosen = resampled(stars.populations[:, 3], _TRACKS, rng)
    means, widths = (each[chosen] for each in stars.priors())
    draws, ln_ratios = means + widths * rng.standard_normal(means.shape), []
    for part in np.array_split(np.arange(_TRACKS), 10):
        tracks = stars.tracks(draws[part], mjd)
        ln_ratios.append(search.maps.ln_ratio(tracks - tracks[:, [night]] + offsets[part, None]))
    return float(special.logsumexp(ln_mass + np.concatenate(ln_ratios)))


def judge_orbit(values: Mapping[str, float], converged: bool) -> tuple[str, list[str], str]:
    """The verdict, the raised flags and the reason, from a row of ``orbits.ecsv``."""
    ln_b, chance = values["ln_bayes_factor"], values["false_alarm_probability"]
    odds, nested = values["ln_bound_over_background"], values["ln_bayes_factor_dynesty"]
    raised = {
        "one_night": not values["ln_bayes_factor_other_nights"] > _CONFIRMED,
        "background_like": odds < _BACKGROUND_LIKE,
        "evidence_unsure": nested < min(ln_b - _SAMPLERS_APART, DETECTED_LN_B),
    }
    flags = [name for name, is_raised in raised.items() if is_raised]
    size = f"of {chance:.1g}" if chance >= 1e-6 else "below 1e-06"
    figures = f"ln B = {ln_b:.1f}, and a false-alarm probability {size} over all orbits"
    verdict = "ambiguous"
    if flags:
        reason = f"It has {figures}, but {' and '.join(FLAGS[name] for name in flags)}."
    elif ln_b < DETECTED_LN_B or not chance <= DETECTED_FALSE_ALARM:
        reason = (
            f"The evidence is too weak: {figures}. A detection needs ln B of {DETECTED_LN_B:g} and a "
            f"probability of at most {DETECTED_FALSE_ALARM:g}."
        )
    else:
        verdict, reason = "detected", f"It has {figures}, and no one night carries it."
        reason += " The evidence is modest: confirm it before it is published." if ln_b < 5 else ""
        reason += " These dates do not rule out a background star." if odds < DECISIVE else ""
    if not converged:
        flags.append("not_converged")
        reason += f" Note that {FLAGS['not_converged']}."
    return verdict, flags, reason
