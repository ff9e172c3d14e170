"""emcee and dynesty, each run until it has converged, or saying that it has not."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base import Array
from .._base.threads import Runner, here
from .posterior import Posterior

_EFFECTIVE_SAMPLES = 2000  # they give a 16th percentile to 3% of sigma
_AUTOCORRELATION_TIMES = 50  # as emcee's manual advises
_MOST_STEPS = 20_000  # many times what a sound posterior needs
_MOST_CALLS = 400_000  # likewise
_LEAP_FREEDOM = 7  # heavier tails than a posterior has, so that no walker sticks in one
# A peak that fills most of the unit cube is served best by many live points and few iterations.
_LIVE_POINTS = 400
_REMAINING_LN_Z = 0.4
_LN_Z_PRECISION = 0.2  # far below what the choice of prior does to ln B
_PROPOSALS = 400  # at a time; about as many as one bound serves
_IMPOSSIBLE = -1e100  # dynesty cannot rank minus infinity


@dataclass(frozen=True, eq=False)
class Samples:
    """What one sampler drew from a posterior.

    Attributes
    ----------
    values : (n, parameter) array
        Equally weighted, in the order (step, walker).
    walkers : int
        1 for dynesty.
    unconverged : float
        The worst of the sampler's diagnostics over its limit. Above one, it has not converged.
    diagnostics : dict of str to float
        As `Chain` lists them.
    """

    values: Array
    walkers: int
    unconverged: float
    diagnostics: dict[str, float]


def run_samplers(
    posterior: Posterior, sampler: str, rng: np.random.Generator, progress: bool = False, run: Runner = here
) -> dict[str, Samples]:
    """Run ``"emcee"``, ``"dynesty"`` or ``"both"``. Neither's random numbers depend on the other's."""
    samplers = {"emcee": run_emcee, "dynesty": run_dynesty}
    return {
        name: run(partial(function, posterior, stream, progress and run is here))
        for (name, function), stream in zip(samplers.items(), rng.spawn(2), strict=True)
        if sampler in (name, "both")
    }


def run_emcee(
    posterior: Posterior,
    rng: np.random.Generator,
    progress: bool = False,
    most_steps: int | None = None,
    start: Array | None = None,
) -> Samples:
    """Sample until the chain is 50 autocorrelation times long, and worth 2000 independent samples.

    Parameters
    ----------
    posterior : Posterior
    rng : numpy.random.Generator
    progress : bool
        Show a progress bar.
    most_steps : int, optional
        Give up after so many.
    start : (walker, parameter) array, optional
        For a peak that is too ragged for the quadrature to describe. By default, points of the quadrature.

    Returns
    -------
    Samples
    """
    import emcee

    dimensions = len(posterior.middle)
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    if start is None:
        moves.append((emcee.moves.MHMove(_leap), 6.0))
        chances = np.where(posterior.weights > 0, posterior.weights + 1e-12, 0)
        start = rng.choice(posterior.points, max(32, 8 * dimensions), False, chances / chances.sum())
    walkers = len(start)

    # Walkers move in whitened units, as emcee's checks and jitter assume numbers near one.
    def parameters(whitened: Array) -> Array:
        return posterior.middle + whitened @ posterior.root.T

    sampler = emcee.EnsembleSampler(
        walkers, dimensions, lambda each: posterior.ln_density(parameters(each)), vectorize=True, moves=moves
    )
    # emcee has no seed argument; it takes the state of a legacy generator with the first positions.
    legacy = np.random.RandomState(rng.integers(2**32)).get_state()
    state = emcee.State((start - posterior.middle) @ np.linalg.inv(posterior.root).T, random_state=legacy)
    most_steps = most_steps or _MOST_STEPS
    steps = 200
    with tqdm(desc="emcee", unit=" steps", disable=not progress, leave=False) as bar:
        while True:
            bar.total = min(sampler.iteration + steps, most_steps)
            for state in sampler.sample(state, iterations=bar.total - sampler.iteration):  # noqa: B007, B020
                bar.update()
            burn = sampler.iteration // 8
            kept = sampler.iteration - burn
            with np.errstate(invalid="ignore"):  # a walker that never moved gives NaN, and counts as stuck
                time = float(np.nan_to_num(sampler.get_autocorr_time(discard=burn, tol=0), nan=kept).max())
            unconverged = time * max(_AUTOCORRELATION_TIMES, _EFFECTIVE_SAMPLES / walkers) / kept
            if unconverged <= 1 or sampler.iteration >= most_steps:
                break
            steps = max(100, int(sampler.iteration * min(1.1 * unconverged - 1, 2)))
    chain = sampler.get_chain(discard=burn, thin=max(1, int(time / 3)), flat=True)
    diagnostics = {
        "autocorrelation_time": time,
        "effective_samples": walkers * kept / time,
        "steps": float(sampler.iteration),
        "acceptance": float(sampler.acceptance_fraction.mean()),
        "calls": float(walkers * sampler.iteration),
    }
    return Samples(parameters(chain), walkers, unconverged, diagnostics)


def _leap(whitened: Array, random: np.random.RandomState) -> tuple[Array, Array]:
    """Proposals from a Student's t like the posterior, wherever a walker is; and their Hastings ratio."""
    sizes = np.sqrt(_LEAP_FREEDOM / random.chisquare(_LEAP_FREEDOM, (len(whitened), 1)))
    proposed = sizes * random.standard_normal(whitened.shape)
    old, new = (np.log1p(np.square(each).sum(axis=1) / _LEAP_FREEDOM) for each in (whitened, proposed))
    return proposed, (_LEAP_FREEDOM + whitened.shape[1]) / 2 * (new - old)


def run_dynesty(posterior: Posterior, rng: np.random.Generator, progress: bool = False) -> Samples:
    """Sample and integrate by nested sampling.

    Parameters
    ----------
    posterior, rng, progress
        As for `run_emcee`.

    Returns
    -------
    Samples
        With ``ln_z``, relative to no source, among its diagnostics.
    """
    import dynesty

    def ln_integrand(cube: Array) -> Array:
        return np.maximum(posterior.from_unit(cube)[1], _IMPOSSIBLE)

    live = rng.random((_LIVE_POINTS, len(posterior.middle)))
    sampler = dynesty.NestedSampler(
        lambda point: ln_integrand(point[None])[0],
        lambda point: point,
        len(posterior.middle),
        nlive=_LIVE_POINTS,
        live_points=(live, live.copy(), ln_integrand(live)),
        bound="single",
        sample=_in_batches(ln_integrand, len(posterior.middle), rng),
        first_update={"min_ncall": 0, "min_eff": 100},
        bootstrap=0,
        enlarge=1.5,
        rstate=rng,
    )
    # The volume shrinks by e for each set of live points, from about e times the posterior's.
    expected = round(_LIVE_POINTS * (1 - math.log(_REMAINING_LN_Z)))
    iterations = sampler.sample(dlogz=_REMAINING_LN_Z, maxcall=_MOST_CALLS)
    remaining = math.inf
    for point in tqdm(iterations, "dynesty", expected, unit=" points", disable=not progress, leave=False):
        remaining = point.delta_logz
    sampler.add_final_live(print_progress=False)
    results = sampler.results
    diagnostics = {
        "ln_z": float(results.logz[-1]),
        "ln_z_err": float(results.logzerr[-1]),
        "effective_samples": 1 / float(np.square(results.importance_weights()).sum()),
        "calls": float(np.sum(results.ncall)),
    }
    # dynesty gives up at a plateau or at the limit on calls with no more than a warning.
    unconverged = np.max([remaining / (2 * _REMAINING_LN_Z), diagnostics["ln_z_err"] / _LN_Z_PRECISION])
    values = posterior.from_unit(results.samples_equal(rng))[0]
    return Samples(values, 1, float(np.nan_to_num(unconverged, nan=np.inf)), diagnostics)


def _in_batches(ln_integrand: Callable[[Array], Array], dimensions: int, rng: np.random.Generator) -> Any:
    """dynesty's uniform sampler, with many proposals to a call. That makes a run up to 20 times faster.

    Those that are left over stay fair: an earlier bound holds all that a later one must.
    """
    from dynesty.internal_samplers import SamplerReturn, UniformBoundSampler

    class Batched(UniformBoundSampler):
        waiting: Iterator[tuple[Array, float]] = iter(())

        @staticmethod
        def sample(task: Any) -> Any:
            calls = 0
            while True:
                for point, ln_value in Batched.waiting:
                    calls += 1
                    if ln_value > task.loglstar:
                        found = dict(u=point, v=point, logl=ln_value, ncalls=calls, evaluation_history=[])
                        return SamplerReturn._make(map(found.get, SamplerReturn._fields))
                cube = _proposals(task.kwargs["bound"], dimensions, rng)
                if len(cube):
                    Batched.waiting = zip(cube, ln_integrand(cube), strict=True)

    return Batched(ndim=dimensions)


def _proposals(ellipsoid: Any, dimensions: int, rng: np.random.Generator) -> Array:
    """Even draws (n, parameter) from the part of an ellipsoid in the unit cube, or from all of the cube."""
    if ellipsoid.logvol > 0:
        return rng.random((_PROPOSALS, dimensions))
    # Of points on a sphere, all but two coordinates fill a ball evenly.
    sphere = rng.standard_normal((_PROPOSALS, dimensions + 2))
    points = ellipsoid.ctr + sphere[:, 2:] / np.linalg.norm(sphere, axis=1, keepdims=True) @ ellipsoid.axes.T
    return points[((points > 0) & (points < 1)).all(axis=1)]


def unconverged(samples: Mapping[str, Samples], posterior: Posterior) -> float:
    """The worst, over its limit, of the samplers' diagnostics and their departures from the quadrature."""
    low, median, high = posterior.quantiles((0.16, 0.5, 0.84))
    tolerance = np.maximum(high - low, 1e-300) / 2 * (0.3 + 5 / math.sqrt(posterior.effective))
    faults = [posterior.ln_z_err / _LN_Z_PRECISION]
    for each in samples.values():
        faults += [each.unconverged, *np.abs(np.median(each.values, axis=0) - median) / tolerance]
        if "ln_z" in each.diagnostics:
            error = math.hypot(each.diagnostics["ln_z_err"], posterior.ln_z_err)
            faults.append(abs(each.diagnostics["ln_z"] - posterior.ln_z) / (5 * error))
    return float(np.max(faults))
