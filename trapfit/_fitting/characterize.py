"""The public face of the inference."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from .._base import Position, in_threads, on_cores, warn
from .._base.files import NOWHERE, Store
from .._base.settings import Uncertainties
from .._base.threads import processes
from .._formats.values import listed
from .._observation.observation import Observation
from .._results.fit import Fit
from .._results.search import Candidate, Search
from .._search.dataset import Dataset
from ..inference.local import Likelihood
from ..inference.priors import Distribution
from ..inference.verdict import advice
from .joint_fit import FitOptions, JointFit
from .targets import Targets, locate

_WORTH_PROCESSES = 4  # groups; starting a process takes as long as sampling two
_GROUPS_A_TASK = 8  # so that one thread can prepare the next zone while another has work in this one


def characterize(
    observation: Observation,
    candidate: Candidate | Position,
    *,
    search: Search | None = None,
    seed: int | None = None,
    sampler: str = "both",
    uncertainties: Uncertainties | None = None,
    position_prior: Distribution | None = None,
    contrast_prior: Distribution | None = None,
    threads: int | None = None,
    progress: bool = False,
    **search_options: Any,
) -> Fit:
    """Sample a candidate's position and contrast, weigh it against no planet, and vet it.

    Sources within three FWHM are fitted with it, and all others are subtracted.

    Parameters
    ----------
    observation : Observation
    candidate : Candidate or (x, y)
        A position is a sky offset in pixels. It stands for a source within one FWHM, if the search finds one.
    search : Search, optional
        Supplies the null fits, the other sources and the settings. A candidate brings its own search; for a
        position without one, the search is made here.
    seed : int, optional
        Makes the samples repeatable. Without one, a seed is drawn and recorded.
    sampler : {"both", "emcee", "dynesty"}
        The evidence is by quadrature, and each sampler that runs is checked against that.
    uncertainties : Uncertainties, optional
        Of the calibration; they enter the total errors.
    position_prior : frozen distribution, optional
        Anything whose ``logpdf`` takes (n, 2) sky offsets in pixels, such as
        ``scipy.stats.multivariate_normal``. By default, uniform over the searched field.
    contrast_prior : frozen distribution, optional
        Anything whose ``logpdf`` takes (n,) contrasts, such as ``scipy.stats.loguniform``.
        By default half-Cauchy, with a scale of ten times the local error.
    threads, progress, **search_options
        As for `detect`. Options that differ from the candidate's search make it run again.

    Returns
    -------
    Fit
    """
    options = FitOptions(seed, sampler, uncertainties, position_prior, contrast_prior, progress)
    return fit_all(observation, [candidate], search, search_options, options, threads)[0]


def characterize_all(
    observation: Observation,
    candidates: Iterable[Candidate | Position],
    *,
    search: Search | None = None,
    seed: int | None = None,
    sampler: str = "both",
    uncertainties: Uncertainties | None = None,
    position_prior: Distribution | None = None,
    contrast_prior: Distribution | None = None,
    threads: int | None = None,
    progress: bool = False,
    **search_options: Any,
) -> tuple[Fit, ...]:
    """`characterize` several candidates or positions, sharing the work. The options are the same.

    Returns
    -------
    tuple of Fit
        In the order given. Candidates keep their ids, and positions are numbered from 1. The samples of
        sources that were fitted together correspond row by row.
    """
    options = FitOptions(seed, sampler, uncertainties, position_prior, contrast_prior, progress)
    return fit_all(observation, candidates, search, search_options, options, threads)


def fit_all(
    observation: Observation,
    candidates: Iterable[Candidate | Position],
    search: Search | None,
    search_options: dict[str, Any],
    options: FitOptions,
    threads: int | None,
    saved: Store = NOWHERE,
    searched: Dataset | None = None,
) -> tuple[Fit, ...]:
    """Fits that are in `saved`, by their ids, are not made again. New ones are put there."""
    candidates = list(candidates)
    if not candidates:
        return ()
    options.require_pixel_scale(observation)
    with on_cores(threads):
        targets = locate(observation, candidates, search, search_options, threads, options.progress, searched)
        fits = {number: fit for number, _ in targets.requested if (fit := saved.get(number))}
        for new in _fitted(targets, options, set(fits)):
            for number, fit in new.items():
                fits[number] = saved[number] = fit
    ordered = tuple(fits[number] for number, _ in targets.requested)
    doubted = [(fit.id, doubt) for fit in ordered if fit.verdict != "rejected" for doubt in advice(fit.flags)]
    if doubted:
        others = f" The same holds for {listed([str(n) for n, _ in doubted[1:]], 20)}." * (len(doubted) > 1)
        warn("Candidate {}: {}".format(*doubted[0]) + others)
    return ordered


def _fitted(targets: Targets, options: FitOptions, done: set[int]) -> Iterator[dict[int, Fit]]:
    """The fits of the groups with a target that is not `done`. Threads prepare, and processes sample."""
    dataset, number_of = targets.dataset, {index: number for number, index in targets.requested}
    groups = [group for group in targets.groups() if {number_of[i] for i in group if i in number_of} - done]
    groups.sort(key=lambda group: dataset.span_around(targets.positions[list(group)]))
    across = dataset.zones_at_once if len(groups) >= _WORTH_PROCESSES else 1
    dataset.residual(targets.sources)  # before the threads ask for it at once
    with processes(min(across, len(groups))) as run:

        def fit(task: list[tuple[int, ...]]) -> dict[int, Fit]:
            fits: dict[int, Fit] = {}
            for members in task:
                fits |= JointFit(targets, members, options).fits(number_of, run)
            return fits

        size = min(len(groups) // (4 * _GROUPS_A_TASK * across) + 1, _GROUPS_A_TASK)
        tasks = [groups[start : start + size] for start in range(0, len(groups), size)]
        total, hidden = len(number_of) - len(done), not options.progress
        with tqdm(total=total, desc="Fitting", unit=" candidates", disable=hidden, leave=False) as bar:
            for fits in in_threads(fit, tasks, across):
                bar.update(len(fits))
                yield fits


def likelihood(
    observation: Observation,
    candidate: Candidate | Position,
    *,
    search: Search | None = None,
    threads: int | None = None,
    **search_options: Any,
) -> Likelihood:
    """The calibrated likelihood that `characterize` samples, for a sampler of your own.

    Parameters
    ----------
    observation, candidate, search, threads, **search_options
        As for `characterize`.

    Returns
    -------
    Likelihood
        A callable of ``(x, y, contrast)``. Sources within three FWHM add three parameters each, after those.
    """
    with on_cores(threads):
        targets = locate(observation, [candidate], search, search_options, threads, False)
        (members,), index = targets.groups(), targets.requested[0][1]
        joint = JointFit(targets, [index, *(i for i in members if i != index)], FitOptions(seed=0))
        return replace(joint.sampled.likelihood, _field=targets.field.likelihood)
