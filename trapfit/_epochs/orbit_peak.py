"""One peak of the stack: its posterior, its checks, and its row of ``orbits.ecsv``."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array
from .._results.sky import median_and_error
from ..inference import Posterior, Samples, judge, run_dynesty, run_emcee
from ..inference.checks import flags_from
from ..inference.verdict import DETECTED_LN_B
from .annealing import ln_sum, resampled
from .epoch_tables import Row
from .kepler import PARAMETERS, elements
from .motion import DECISIVE
from .orbit_search import OrbitSearch

_WALKERS = 64
_ORDER = (4, 5, 6, 0, 1, 2, 3)  # depth and mass set the acceleration, on which the rest depends
_PAIRS = np.triu_indices(len(PARAMETERS))
_MIRROR = np.array([1, 1, 1, 1, -1, -1, 1])  # in the plane of the sky, which no position can see
_TRACKS = 100_000  # that are drawn for a rival's evidence
_STAMP_FWHM = 3.0
_QUOTED = ("ra_offset_mas", "dec_offset_mas", "semi_major_axis_au", "eccentricity", "inclination_deg")


def describe_peak(
    search: OrbitSearch,
    track: Array,
    rough: Array,
    evidence: Row,
    sampler: str | None,
    rng: np.random.Generator,
    progress: bool,
) -> Row:
    """From the best track (night, 2), the search's own orbits (n, 7), and ln B with its false alarms."""
    for_rivals, for_samplers = rng.spawn(2)
    ln_b = evidence["ln_bayes_factor"]
    over_one_night, over_background = ln_b - _ln_rivals(search, track, for_rivals)
    drawn = sample_peak(search, track, rough, sampler, for_samplers, progress) if sampler else {}
    nested = drawn["dynesty"].diagnostics["ln_z"] if "dynesty" in drawn else math.nan
    checks = {
        "one_night": over_one_night,
        "background_like": -over_background,
        "evidence_unsure": ln_b - nested if nested < DETECTED_LN_B else 0.0,
        "unsettled": max((each.unconverged for each in drawn.values()), default=0.0),
    }
    flags = flags_from(checks)
    verdict, reason = judge(ln_b, evidence["false_alarm_probability"], flags, "orbit", "over all orbits")
    if verdict == "detected" and over_background < DECISIVE:
        reason += " These dates do not rule out a background star."
    # An orbit's `not_converged`, unlike a planet's, leaves the verdict alone: ln B is the search's.
    raised = " ".join(flag.name for flag in flags if flag.raised).replace("unsettled", "not_converged")

    chains = {name: each.values[:: math.ceil(len(each.values) / 5000)] for name, each in drawn.items()}
    samples = next(iter(chains.values()), rough)
    nights = _along(search, track, search.follow(samples)[0])
    reach = _STAMP_FWHM * search.maps.fwhm_mas.min()
    steps = np.linspace(-reach, reach, 41)
    stamp = np.dstack(np.meshgrid(-steps, steps))
    row = {
        **evidence,
        **_combined(nights),
        "ln_bayes_factor_dynesty": nested,
        "ln_bayes_factor_other_nights": over_one_night,
        "ln_bound_over_background": over_background,
        "mjd": search.dates.mean(),
        "verdict": verdict,
        "flags": raised or "none",
        "reason": reason,
        "nights": nights,
        "chains": chains or {"search": rough},  # (n, 7) orbits
        "diagnostics": {
            name: each.diagnostics | {"strain": each.unconverged} for name, each in drawn.items()
        },
        "stamps": np.array([night.at(track[k] + stamp)[0] for k, night in enumerate(search.nights)]),
        "stamp_mas": reach,
    }
    columns = elements(samples, row["mjd"], search.stars.star)
    columns |= {"ra_offset_mas": samples[:, 0], "dec_offset_mas": samples[:, 1]}
    for name in _QUOTED:
        row[name], row[f"{name}_err"] = median_and_error(columns[name])
    return row


def best_night(search: OrbitSearch, track: Array) -> int:
    return int(np.argmax(search.maps.sample(track[None])[0, :, 0]))


def _ln_rivals(search: OrbitSearch, track: Array, rng: np.random.Generator) -> Array:
    """ln B of a source near the track on its best night: from that night alone, and as a background star."""
    night = best_night(search, track)
    half = search.maps.fwhm_mas[night]
    means, widths = search.stars.priors()
    sums = []
    for _ in range(10):  # in parts, for the memory
        offsets = track[night] + rng.uniform(-half, half, (_TRACKS // 10, 2))
        chosen = resampled(np.log(search.stars.populations[:, 3]), len(offsets), rng)
        tracks = search.stars.tracks(rng.normal(means[chosen], widths[chosen]), search.dates)
        tracks += offsets[:, None] - tracks[:, [night]]
        ln_ratios = [search.maps.sample(tracks)[:, night, 2], search.maps.ln_ratio(tracks)]
        sums.append(ln_sum(search.ln_place(offsets) + ln_ratios, axis=1))
    return ln_sum(sums) + math.log(4 * half**2 / _TRACKS)


def sample_peak(
    search: OrbitSearch, track: Array, rough: Array, sampler: str, rng: np.random.Generator, progress: bool
) -> dict[str, Samples]:
    """Each sampler's orbits, from a rough posterior sample (n, 7) of the peak around a track."""
    # Of an orbit and its mirror image, only the one on this side is kept, and counts twice.
    side = np.zeros(len(PARAMETERS))
    side[4:6] = np.linalg.eigh(rough[:, 4:6].T @ rough[:, 4:6])[1][:, -1]
    rough = np.where((rough @ side > 0)[:, None], rough, rough * _MIRROR)
    shape, straight = _straightened(rough, search.reach / 100)
    ln_volume = math.log(2) + np.linalg.slogdet(shape[1 : 1 + len(side)])[1]

    def ln_density(parameters: Array) -> Array:
        orbits = _terms(parameters) @ shape
        tracks, ln_prior = search.follow(orbits)
        inside = search.is_near(tracks, track) & (orbits @ side > 0)
        return np.where(inside, ln_prior + search.maps.ln_ratio(tracks) + ln_volume, -np.inf)

    posterior = Posterior(tuple(PARAMETERS[k] for k in _ORDER), ln_density, 0 * side, np.eye(len(side)))
    for_emcee, for_dynesty = rng.spawn(2)
    drawn = {}
    if sampler != "dynesty":
        # The rough sample holds copies, and walkers that start as one would stay in their subspace.
        start = rng.normal(straight[:_WALKERS], 0.02)
        start = np.where(np.isfinite(ln_density(start))[:, None], start, straight[:_WALKERS])
        drawn["emcee"] = run_emcee(posterior, for_emcee, progress, start=start)
    if sampler != "emcee":
        drawn["dynesty"] = run_dynesty(posterior, for_dynesty, progress)
    return {name: replace(each, values=_terms(each.values) @ shape) for name, each in drawn.items()}


def _terms(parameters: Array) -> Array:
    """One, the parameters (n, 7), and their products. These level off beyond the samples."""
    tamed = np.tanh(parameters / 4) * 4
    return np.column_stack([np.ones(len(tamed)), parameters, tamed[:, _PAIRS[0]] * tamed[:, _PAIRS[1]]])


def _straightened(orbits: Array, least: Array) -> tuple[Array, Array]:
    """A shape, and roughly unit Gaussian parameters, such that the orbits are ``_terms(parameters) @ shape``.

    Each number is linear in one parameter and quadratic in those before, so volumes keep one ratio.
    No width is below `least` (7,).
    """
    parameters = np.zeros_like(orbits)
    shape = np.zeros((_terms(parameters).shape[1], len(PARAMETERS)))
    ridge = np.diag(np.minimum(np.arange(len(shape)), 1.0))
    for k, column in enumerate(_ORDER):
        terms = _terms(parameters)  # those of later parameters are still zero
        shape[:, column] = np.linalg.solve(terms.T @ terms + ridge, terms.T @ orbits[:, column])
        left = orbits[:, column] - terms @ shape[:, column]
        shape[1 + k, column] = math.hypot(left.std(), least[column])
        parameters[:, k] = left / shape[1 + k, column]
    return shape, parameters


def _along(search: OrbitSearch, track: Array, tracks: Array) -> dict[str, Array]:
    """Each night's place, and its own S/N and contrast on the best track."""
    weight = search.maps.sample(track[None])[0, :, 1]
    sigma = 1 / np.where(weight > 0, weight, np.nan)
    snr = [night.at(track[k])[0] for k, night in enumerate(search.nights)] / search.maps.inflation + 0 * sigma
    low, middle, high = np.percentile(tracks, [16, 50, 84], axis=0)
    columns = {"mjd": search.dates, "band": search.maps.bands + 1}
    for axis, name in enumerate(_QUOTED[:2]):
        columns |= {name: middle[:, axis], f"{name}_err": (high - low)[:, axis] / 2}
    return columns | {"snr": snr, "contrast": snr * sigma, "contrast_err": sigma}


def _combined(nights: dict[str, Array]) -> dict[str, float]:
    """The S/N with one contrast for each band; and the contrast in the band that adds most."""
    a = np.bincount(nights["band"], np.nan_to_num(nights["contrast_err"] ** -2))
    b = np.bincount(nights["band"], np.nan_to_num(nights["contrast"] / nights["contrast_err"] ** 2))
    bands = np.flatnonzero(a)
    snr = b[bands] / np.sqrt(a[bands])
    best = bands[np.argmax(snr)]
    total = math.hypot(*np.maximum(snr, 0))
    return {"snr": total, "contrast": b[best] / a[best], "contrast_err": a[best] ** -0.5, "band": best}
