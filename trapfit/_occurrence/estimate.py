"""The public face of occurrence rates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base import Array, InputError, PathLike, in_threads, single_threaded_blas
from .._base.files import locked
from .._base.settings import chosen_seed
from .._base.star import Star
from .._base.threads import thread_count
from .._epochs.epoch_result import Epochs
from .._epochs.nights import star_key
from .._physics.completeness import MAP_AXES, MAP_MASSES, View, completeness
from .._physics.evolution import MASSES
from .._results.run import Run
from .._results.swap import refuse_to_replace
from .._results.tables import gather
from .._results.text import counted
from . import rate
from .inputs import KNOWN_SNR, Target, known_sources, sorted_inputs, view_in, with_facts
from .places import BINS, Box, Known, Places, places_of
from .rate_result import Occurrence

_LEVELS = {"": 0.5, "_p16": 0.16, "_p84": 0.84, "_p95": 0.95, "_p2p5": 0.025, "_p97p5": 0.975}
_AXES_AU = (0.1, 1e5)
_LIKELY_FIELD_STAR = 0.05  # Cut and count leaves out a source with a higher chance of being one.
_FEWEST_EFFECTIVE_STARS = 1.0  # With fewer, the prior's end sets the upper limit.


def occurrence(
    results: Any,
    *,
    mass: Sequence[float],
    sma: Sequence[float],
    slopes: Sequence[float] | None = None,
    fit_slopes: bool = False,
    stars: Mapping[str, Mapping[str, Any]] | None = None,
    star: Star | None = None,
    filter: str | None = None,
    evolution: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    figures: bool = True,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Occurrence:
    """The number of planets a star in a box, from each star's whole likelihood and with no threshold.

    Parameters
    ----------
    results : list of folders, Survey, Run, Search or Epochs
        A folder may be one result, or hold many. Results of one name are epochs of one star. Those of
        `epochs` say which sources are bound.
    mass, sma : (least, most)
        The box, in Jupiter masses and au.
    slopes : (mass, semi-major axis), optional
        Of the power laws in the number per logarithm, from -3 to 3. By default both are 0.
    fit_slopes : bool
        Whether to fit them instead, under uniform priors over that range.
    stars : mapping of str to mapping, optional
        By a result's name, keywords of `Star` and ``filter``. They take the place of what the result has.
    star, filter : optional
        For whatever a result still lacks.
    evolution : str or path, optional
        The tracks for all the stars, as in `Run.with_star`. By default each result's own.
    out, overwrite, figures
        A folder to save to, as in `run`.
    seed : int, optional
        Of the samples. The percentiles do not depend on it.
    threads : int, optional
        By default one for each core. Results do not depend on it.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Occurrence
    """
    box = Box(_range(mass, "--mass", "Jupiter masses", MASSES[[0, -1]]), _range(sma, "--sma", "au", _AXES_AU))
    given_slopes = _checked_slopes(slopes, fit_slopes)
    seed = chosen_seed(seed)
    if out is not None and not overwrite:
        refuse_to_replace(out, "occurrence")
    entries, judged = sorted_inputs(results)
    own = {star_key(name): facts for name, facts in (stars or {}).items()}
    defaults = vars(star or Star()) | {"filter": filter}
    if out is not None and any(
        Path(out).resolve() == Path(e.label).resolve() for each in entries for e in each
    ):
        raise InputError(f"The result would replace {out}, which is an input. Give another --out.")

    def examine(epochs: list[Target]) -> dict[str, Any]:
        runs = [with_facts(e.read(), own.get(star_key(e.name), {}), defaults, evolution) for e in epochs]
        return _examined(runs, epochs, box, judged)

    rows: list[dict[str, Any]] = []
    summed = np.zeros((len(MAP_MASSES), len(MAP_AXES)))

    def each_star() -> Iterator[Places]:
        work = in_threads(examine, entries, thread_count(threads))
        for row in tqdm(work, "Stars", len(entries), leave=False, disable=not progress):
            summed[:] += row.pop("map")
            rows.append(row | {"places": rate.Evidence.of([row["places"]]).hints})
            yield row["places"]

    with nullcontext() if out is None else locked(Path(out)), single_threaded_blas():
        chances = rate.posterior(rate.Evidence.of(each_star()), box, given_slopes)
        samples = rate.samples(chances, np.random.default_rng(seed))
        row = _summarized(rows, chances, samples, box, given_slopes)
        options = {"mass": box.mass, "sma": box.sma, "slopes": given_slopes, "seed": seed}
        result = Occurrence(
            mass=box.mass,
            sma=box.sma,
            notes=tuple(_notes(rows, row)),
            provenance={"command": "occurrence", "options": options},
            _row=row,
            _samples=samples,
            _stars=gather("name:str n_epochs:int completeness n_detected:int expected_planets", rows),
            _completeness=summed,
        )
        if out is not None:
            result.save(out, overwrite=overwrite, figures=figures)
    return result


def _range(given: Any, flag: str, unit: str, limits: Any) -> tuple[float, float]:
    try:
        least, most = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"The box needs {flag} LEAST MOST, in {unit}. Give both numbers.") from None
    if not limits[0] <= least < most <= limits[1]:
        raise InputError(
            f"{flag} is {least:g} to {most:g}. Give the least and then the greatest, in {unit} from "
            f"{limits[0]:g} to {limits[1]:g}."
        )
    return least, most


def _checked_slopes(slopes: Any, fit_slopes: bool) -> tuple[float, float] | None:
    if slopes is None:
        return None if fit_slopes else (0.0, 0.0)
    if fit_slopes:
        raise InputError("--slopes holds the slopes, and --fit-slopes frees them. Give only one.")
    if np.shape(slopes) != (2,) or not np.all(np.abs(slopes) <= rate.SLOPES[-1]):
        raise InputError(f"--slopes is {slopes!r:.80}. Give two numbers from -3 to 3.")
    return float(slopes[0]), float(slopes[1])


def _examined(runs: list[Run], entries: list[Target], box: Box, judged: list[Epochs]) -> dict[str, Any]:
    """One star. Its deepest epoch gives its likelihood: the others see the same planets again."""
    views = [view_in(run, entry.label) for run, entry in zip(runs, entries, strict=True)]
    # Two steps to a bin, since completeness may change quickly within one.
    masses, axes = (np.geomspace(*ends, 4 * BINS + 1)[1::2] for ends in (box.mass, box.sma))
    in_box = [
        completeness([view], masses, axes).reshape(BINS, 2, BINS, 2).mean(axis=(1, 3)) for view in views
    ]
    deepest = int(np.argmax(np.mean(in_box, axis=(1, 2))))
    run, view = runs[deepest], views[deepest]
    sources = known_sources(run, view, judged)
    distinct = {each.likelihood.snr.tobytes(): each for each in views}
    return {
        "name": run.name or entries[deepest].label,
        "n_epochs": len(distinct),
        "in_box": in_box[deepest],
        "map": completeness(list(distinct.values())),
        "places": places_of(view, box, sources, max(run._first.settings.threshold, KNOWN_SNR) + 1),
        "n_detected": _counted(run, view, box, sources),
        "has_position": view.host.star.position is not None,
        "hides": bool(run._first.settings.subtract or run._first.settings.mask),
        "has_fits": bool(run.fits) or not sources,
    }


def _counted(run: Run, view: View, box: Box, sources: list[Known]) -> int:
    """The detections whose mass and projected separation are in the box, and that are no field stars."""
    if not any(fit.verdict == "detected" for fit in run.fits):
        return 0
    columns, count = run._companion_physics, 0
    for k, fit in enumerate(run.fits):
        near = (each for each in sources if math.dist((each.x, each.y), (fit.x, fit.y)) < view.fwhm_px / 2)
        ln_odds = next((each.ln_odds for each in near), 0.0)
        chance = columns["background_probability"][k] if "background_probability" in columns else 0.0
        is_bound = ln_odds > 0 if ln_odds else chance < _LIKELY_FIELD_STAR
        inside = box.mass[0] <= columns["mass_mjup"][k] <= box.mass[1]
        inside &= box.sma[0] <= columns["projected_au"][k] <= box.sma[1]
        count += bool(fit.verdict == "detected" and is_bound and inside)
    return count


def _summarized(
    rows: list[dict[str, Any]], chances: Array, samples: dict[str, Array], box: Box, slopes: Any
) -> dict[str, float]:
    """The row of ``occurrence.ecsv``. It adds to the stars' rows what depends on the rate and the slopes."""
    levels = np.array([*_LEVELS.values()])
    percentiles = {"rate": rate.quantiles(chances.sum(axis=(0, 1)), levels)}
    percentiles |= {name: np.quantile(values, levels) for name, values in samples.items() if name != "rate"}
    slopes = slopes or (percentiles["mass_slope"][0], percentiles["sma_slope"][0])
    by_mass, by_axis = (rate.bin_shares(*each) for each in zip(box.edges, slopes, strict=True))
    for row in rows:
        planets = percentiles["rate"][0] * row["places"].planets @ by_axis @ by_mass
        row["expected_planets"] = np.sum(planets / (1 + planets + row["places"].others))
        row["completeness"] = by_mass @ row["in_box"] @ by_axis
    count, stars = (sum(row[key] for row in rows) for key in ("n_detected", "completeness"))
    percentiles["counted_rate"] = rate.quantiles(rate.counted_posterior(count, stars), levels)
    result = {
        name + end: value
        for name in percentiles
        for end, value in zip(_LEVELS, percentiles[name], strict=True)
    }
    return result | {"n_stars": len(rows), "effective_stars": stars, "n_detected": count}


def _notes(rows: list[dict[str, Any]], result: dict[str, float]) -> Iterator[str]:
    if result["effective_stars"] < _FEWEST_EFFECTIVE_STARS:
        yield (
            f"The survey says little of this box, so the end of the prior, at {rate.MOST_RATE:g} planets a "
            "star, shapes the result. Choose a box that the completeness map covers."
        )
    if count := sum(not row["has_position"] for row in rows):
        yield f"For {counted(count, 'star')} without --star-position, field stars are as dense as is usual."
    if count := sum(row["hides"] for row in rows):
        yield f"What --subtract or --mask hides around {counted(count, 'star')} is not counted."
    if count := sum(not row["has_fits"] for row in rows):
        yield f"The candidates of {counted(count, 'star')} were not fitted, so none is vetted or counted."
