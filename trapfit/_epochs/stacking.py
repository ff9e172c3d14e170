"""`--stack`: from the nights' likelihoods to the orbits in them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from tqdm import tqdm

from .._base import Array, in_threads, warn
from ..inference.verdict import DETECTED_FALSE_ALARM, DETECTED_LN_B
from .annealing import ln_sum, mean_and_error, resampled
from .epoch_tables import Row
from .kepler import follow
from .nights import Night
from .orbit_maps import PRIOR_SNR, OrbitMaps
from .orbit_peak import best_night, describe_peak
from .orbit_search import OrbitSearch
from .stack_limits import stack_limits
from .stars import BackgroundStars

# Orbits that are screened, each at every turn, and those that are annealed.
_DEEP = (600_000, 2000)  # for a replicate
_SHALLOW = (100_000, 300)  # for a null stack
_REPLICATES = 4
_NULLS = 99
_MOST_ORBITS = 4
_BRIGHT_SNR = 8.0

# The search that found it, its best track (night, 2), its orbits (n, 7), and each replicate's ln B.
Peak = tuple[OrbitSearch, Array, Array, Array]


def prepare_stack(nights: Sequence[Night], sources: Sequence[Row], stars: BackgroundStars) -> OrbitSearch:
    """The search of the nights, without the sources that need no stack."""
    # Noise lifts a faint planet over the threshold on its best night, and the stack needs that night.
    shown = [
        source
        for source in sources
        if not (source["snr"] < _BRIGHT_SNR).all()  # A published source has no S/N.
        or source["motion"] == "background"
        or source["n_firm"] > len(nights) / 2
    ]
    likelihoods = [night.without(_places(shown, night, stars)) for night in nights]
    return OrbitSearch.of(nights, stars, OrbitMaps.of(nights, likelihoods))


def _places(sources: Sequence[Row], night: Night, stars: BackgroundStars) -> Iterator[tuple[Array, float]]:
    """Offsets and S/N: where the night saw the sources, or where other nights put them."""
    date = np.array([night.mjd])
    for source in sources:
        for k in np.flatnonzero((source["mjd"] == date) & np.isfinite(source["snr"])):
            yield source["offsets"][k], source["snr"][k]
        if source["motion"] == "background":
            offsets = stars.tracks(source["background"], date)[:, 0]
        else:
            offsets = follow(source["orbits"], date - source["orbit_mjd"], stars.star)[0][:, 0]
        middle = np.median(offsets, axis=0)
        if np.percentile(np.linalg.norm(offsets - middle, axis=1), 80) < night.fwhm_mas / 2:
            yield middle, 0.0


def run_stack(
    search: OrbitSearch,
    sources: Sequence[Row],
    sampler: str | None,
    rng: np.random.Generator,
    threads: int = 1,
    progress: bool = False,
) -> Row:
    """The evidence, the orbits and the limits. A verdict needs no `sampler`."""
    for_peaks, for_nulls, for_limits = rng.spawn(3)
    peaks, (ln_b, ln_b_err) = find_peaks(search, for_peaks, threads)
    empty = search
    for found_by, track, *_ in peaks:
        # Null stacks would join a planet's nights again by chance. Its best stays: it may be noise.
        others = np.arange(len(track)) != best_night(found_by, track)
        empty = empty.without(np.where(others[:, None], track, np.nan))
    batches = list(empty.batches(_SHALLOW[0], for_nulls))

    def null(stream: np.random.Generator) -> float:
        return ln_sum(empty.scrambled(stream).integrate(batches, _SHALLOW[1], stream)[1])

    work = in_threads(null, for_nulls.spawn(_NULLS), threads)
    nulls = np.array(list(tqdm(work, "null stacks", _NULLS, disable=not progress, leave=False)))

    orbits: list[Row] = []
    for found_by, track, rough, ln_bs in sorted(peaks, key=lambda peak: -ln_sum(peak[3])):
        mean = ln_sum(ln_bs) - math.log(_REPLICATES)
        evidence = {
            "id": len(orbits) + 1,
            "ln_bayes_factor": mean,
            "ln_bayes_factor_err": np.std(np.exp(ln_bs - mean), ddof=1) / math.sqrt(_REPLICATES),
            "false_alarm_probability": false_alarm(mean, nulls),
        }
        row = dict(describe_peak(found_by, track, rough, evidence, sampler, rng, progress))
        for source in sources:
            apart = np.linalg.norm(source["offsets"][:, None] - track, axis=2)
            if ((source["mjd"][:, None] == search.dates) & (apart < search.maps.fwhm_mas)).any():
                row["reason"] += f" It passes through source {source['id']}."
        orbits.append(row)
    enough = (x for x in np.arange(DETECTED_LN_B, 50, 0.1) if false_alarm(x, nulls) <= DETECTED_FALSE_ALARM)
    low, high = search.span_mas
    return {
        "mjd": search.dates.mean(),
        "ln_bayes_factor": ln_b,
        "ln_bayes_factor_err": ln_b_err,
        "false_alarm_probability": false_alarm(ln_b, nulls),
        "null_ln_bayes_factors": nulls,
        "prior": (
            f"separation at the mean date uniform in its logarithm from {low:.0f} to {high:.0f} mas; "
            f"contrast half-normal, with a scale of {PRIOR_SNR:g} errors of one night"
        ),
        "orbits": tuple(orbits),
        "limits": stack_limits(search, next(enough, 50.0), for_limits),
    }


def find_peaks(
    search: OrbitSearch, rng: np.random.Generator, threads: int
) -> tuple[list[Peak], tuple[float, float]]:
    """Those with ln B above 0, each without those before; and the whole prior's ln B, with its error."""
    peaks = []
    totals = []
    for stream in rng.spawn(_MOST_ORBITS):
        runs = in_threads(partial(_replicate, search), stream.spawn(_REPLICATES), threads)
        ln_bs, orbits, ln_weights = map(np.array, zip(*runs, strict=True))
        totals.append(mean_and_error(ln_bs))
        orbits = np.concatenate(orbits)
        tracks = search.follow(orbits)[0]
        track = _highest_peak(search, tracks, ln_weights.ravel(), stream)
        ln_weights[~search.is_near(tracks, track).reshape(ln_weights.shape)] = -np.inf
        if ln_sum(ln_weights, axis=None) <= math.log(_REPLICATES):
            break
        rough = orbits[resampled(ln_weights.ravel(), 4000, stream)]
        peaks.append((search, track, rough, ln_sum(ln_weights, axis=1)))
        search = search.without(track)
    else:
        warn(f"The stack stopped at {_MOST_ORBITS} orbits. Look at the nights' maps for a disk.")
    return peaks, totals[0]


def _replicate(search: OrbitSearch, rng: np.random.Generator) -> tuple[float, Array, Array]:
    """One estimate of ln B, and the orbits that weigh most in it, with their log weights."""
    orbits, ln_weights = search.integrate(search.batches(_DEEP[0], rng), _DEEP[1], rng)
    kept = np.argsort(-ln_weights, kind="stable")[: 4 * _DEEP[1]]
    return ln_sum(ln_weights), orbits[kept], ln_weights[kept]


def _highest_peak(search: OrbitSearch, tracks: Array, ln_weights: Array, rng: np.random.Generator) -> Array:
    """The best track (night, 2) of the peak that holds the most evidence."""
    sample = tracks[resampled(ln_weights, 4000, rng)]
    inside = max((search.is_near(sample, trial) for trial in sample[:100]), key=np.sum)
    return sample[np.argmax(np.where(inside, search.maps.ln_ratio(sample), -np.inf))]


def false_alarm(ln_bayes_factor: float, nulls: Array) -> float:
    """The chance of so much evidence without a planet, from that of null stacks.

    Beyond their top tenth it falls as one over the Bayes factor. It cannot fall more slowly for
    long, since the mean Bayes factor of noise is one; but if the nulls say so, they are believed.
    """
    counted = (np.count_nonzero(nulls >= ln_bayes_factor) + 1) / (len(nulls) + 1)
    *top, base = np.sort(nulls)[::-1][: len(nulls) // 10 + 2]
    if ln_bayes_factor <= base:
        return counted
    slope = 1 / max(np.mean(top) - base, 1)
    tail = (len(top) + 1) / (len(nulls) + 1) * math.exp(-slope * (ln_bayes_factor - base))
    return max(tail, counted if ln_bayes_factor <= top[0] else 1e-300)
