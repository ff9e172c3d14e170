"""emcee and dynesty, each run until it has converged, or saying that it has not."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any, Protocol

import numpy as np
from tqdm import tqdm

from .._base.types import Array
from .posterior import Quadrature

EFFECTIVE_SAMPLES = 2000  # they give a 16th percentile to 3% of sigma
_AUTOCORRELATION_TIMES = 50  # as emcee's manual advises
_MOST_STEPS, _MOST_CALLS = 20_000, 400_000  # many times what a sound posterior needs
_LIVE_POINTS = 400  # they give ln Z to better than 0.1
_REMAINING_LN_Z, _LN_Z_PRECISION = 0.05, 0.2  # both far below what the choice of prior does to ln B
# A single peak that fills most of the unit cube is better served by more points and fewer iterations.
_PEAK_LIVE_POINTS, _PEAK_REMAINING_LN_Z = 520, 0.4
_LEAP_FREEDOM = 7  # heavier tails than a posterior has, so that no walker sticks in one
_PROPOSALS = 100  # at a time; few beside those that one bound serves
_IMPOSSIBLE = -1e100  # dynesty cannot rank minus infinity

Leaps = Callable[[Array, np.random.RandomState], tuple[Array, Array]]


class Target(Protocol):
    """What the samplers ask of a posterior. `Posterior` documents each part."""

    @property
    def middle(self) -> Array: ...
    @property
    def width(self) -> Array: ...
    def ln_density(self, parameters: Array) -> Array: ...
    def ln_integrand(self, parameters: Array) -> Array: ...
    def from_unit(self, cube: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally weighted samples (n, parameter), ordered (step, walker).

    `strain` is the worst of the sampler's diagnostics over its limit: above one, it has not converged.
    """

    samples: Array
    walkers: int
    strain: float
    diagnostics: dict[str, float]


def run_emcee(
    quadrature: Quadrature, rng: np.random.Generator, progress: bool = False, most_steps: int | None = None
) -> Draws:
    """Sample a quadrature's posterior, starting from its points."""
    walkers = max(32, 8 * len(quadrature.posterior.middle))
    weights = np.where(quadrature.weights > 0, quadrature.weights + 1e-12, 0)
    start = quadrature.points[rng.choice(len(weights), walkers, replace=False, p=weights / weights.sum())]
    return run_walkers(quadrature.posterior, start, rng, progress, _leaps(quadrature), most_steps)


def _leaps(quadrature: Quadrature) -> Leaps:
    """Proposals from a Student's t like the posterior, in units of its width, whatever a walker's place."""
    scaled = (quadrature.points - quadrature.posterior.middle) / quadrature.posterior.width
    mean, dimensions = quadrature.weights @ scaled, scaled.shape[1]
    root = np.linalg.cholesky(
        np.cov(scaled.T, aweights=quadrature.weights, bias=True) + 1e-4 * np.eye(dimensions)
    )
    whitener = np.linalg.inv(root)

    def ln_density(points: Array) -> Array:
        distances = np.square((points - mean) @ whitener.T).sum(axis=1)
        return -(_LEAP_FREEDOM + dimensions) / 2 * np.log1p(distances / _LEAP_FREEDOM)

    def propose(points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        sizes = np.sqrt(_LEAP_FREEDOM / random.chisquare(_LEAP_FREEDOM, (len(points), 1)))
        new = mean + sizes * random.standard_normal(points.shape) @ root.T
        return new, ln_density(points) - ln_density(new)

    return propose


def run_walkers(
    posterior: Target,
    start: Array,
    rng: np.random.Generator,
    progress: bool = False,
    leaps: Leaps | None = None,
    most_steps: int | None = None,
) -> Draws:
    """From (walker, parameter), until the chain is 50 autocorrelation times long and worth 2000 samples."""
    import emcee

    walkers, dimensions = start.shape
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    moves += [(emcee.moves.MHMove(leaps), 6.0)] if leaps else []
    # Walkers move in units of the posterior's width, as emcee's checks and jitter assume numbers near one.
    sampler = emcee.EnsembleSampler(
        walkers,
        dimensions,
        lambda scaled: posterior.ln_density(posterior.middle + posterior.width * scaled),
        vectorize=True,
        moves=moves,
    )
    # emcee has no seed argument; it takes the state of a legacy generator with the first positions.
    legacy = np.random.RandomState(rng.integers(2**32)).get_state()
    state = emcee.State((start - posterior.middle) / posterior.width, random_state=legacy)
    most_steps = most_steps or _MOST_STEPS
    steps, strain, time, burn = 200 if leaps else 700, math.inf, math.inf, 0
    with tqdm(desc="emcee", unit=" steps", disable=not progress, leave=False) as bar:
        while strain > 1 and sampler.iteration < most_steps:
            bar.total = min(sampler.iteration + steps, most_steps)
            for state in sampler.sample(state, iterations=bar.total - sampler.iteration):  # noqa: B007, B020
                bar.update()
            burn = sampler.iteration // 8
            kept = sampler.iteration - burn
            # A NaN would pass any comparison made of it.
            with np.errstate(invalid="ignore"):
                time = float(np.nan_to_num(sampler.get_autocorr_time(discard=burn, tol=0), nan=kept).max())
            strain = time * max(_AUTOCORRELATION_TIMES, EFFECTIVE_SAMPLES / walkers) / kept
            steps = max(100, int(sampler.iteration * min(1.1 * strain - 1, 2)))
    chain = sampler.get_chain(discard=burn, thin=max(1, int(time / 3)), flat=True)
    diagnostics = {
        "autocorrelation_time": time,
        "effective_samples": walkers * (sampler.iteration - burn) / time,
        "steps": float(sampler.iteration),
        "acceptance": float(sampler.acceptance_fraction.mean()),
        "calls": float(walkers * sampler.iteration),
    }
    return Draws(posterior.middle + posterior.width * chain, walkers, strain, diagnostics)


def run_dynesty(
    posterior: Target,
    rng: np.random.Generator,
    progress: bool = False,
    remaining_ln_z: float = _REMAINING_LN_Z,
    most_calls: int = _MOST_CALLS,
    one_peak: bool = False,
) -> Draws:
    """Integrate by nested sampling. ``ln_z`` among the diagnostics is relative to no planet."""
    import dynesty

    live, remaining_ln_z = (
        (_PEAK_LIVE_POINTS, _PEAK_REMAINING_LN_Z) if one_peak else (_LIVE_POINTS, remaining_ln_z)
    )

    def evaluated(cube: Array) -> tuple[Array, Array, Array]:
        parameters = posterior.from_unit(cube)
        return cube, parameters, np.maximum(posterior.ln_integrand(parameters), _IMPOSSIBLE)

    sampler = dynesty.NestedSampler(
        lambda parameters: max(float(posterior.ln_integrand(parameters[None])[0]), _IMPOSSIBLE),
        posterior.from_unit,
        len(posterior.middle),
        nlive=live,
        bound="single" if one_peak else "multi",
        sample=_in_batches(evaluated, len(posterior.middle), rng),
        live_points=evaluated(rng.random((live, len(posterior.middle)))),
        # Until then dynesty proposes one point at a time. But early bounds could cut several peaks to pieces.
        first_update={"min_ncall": 0, "min_eff": 100} if one_peak else {"min_ncall": 2 * live, "min_eff": 60},
        bootstrap=0,
        enlarge=1.5,
        rstate=rng,
    )
    remaining = math.inf
    points = _with_quick_sums(type(sampler).sample)(sampler, dlogz=remaining_ln_z, maxcall=most_calls)
    # The volume shrinks by e for each set of live points, from about e times the posterior's.
    expected = round(live * (1 - math.log(remaining_ln_z)))
    for point in tqdm(
        points, total=expected, desc="dynesty", unit=" points", disable=not progress, leave=False
    ):
        remaining = point.delta_logz
    list(_with_quick_sums(type(sampler).add_live_points)(sampler))
    results = sampler.results
    weights = results.importance_weights()
    diagnostics = {
        "ln_z": float(results.logz[-1]),
        "ln_z_err": float(results.logzerr[-1]),
        "effective_samples": 1 / float(np.square(weights).sum()),
        "calls": float(np.sum(results.ncall)),
    }
    # dynesty gives up at a plateau or at the limit on calls with no more than a warning.
    strain = max(remaining / (2 * remaining_ln_z), diagnostics["ln_z_err"] / _LN_Z_PRECISION)
    return Draws(results.samples_equal(rng), 1, float(np.nan_to_num(strain, nan=np.inf)), diagnostics)


def _with_quick_sums(function: Any) -> Any:
    """A copy of one of dynesty's functions that adds up two logarithms by itself. dynesty stays as it is.

    It calls SciPy's ``logsumexp`` for each point, whose checks take longer than all the rest of a run.
    """
    names = function.__globals__
    if "progress_integration" in function.__code__.co_names:
        names = names | {"progress_integration": _with_quick_sums(names["progress_integration"])}
    elif function.__name__ == "progress_integration":
        names = names | {"logsumexp": _ln_weighted_sum}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _ln_weighted_sum(a: Sequence[float], b: Sequence[float]) -> float:
    top = max(a)
    return top + math.log(sum(weight * math.exp(value - top) for value, weight in zip(a, b, strict=True)))


def _in_batches(
    evaluated: Callable[[Array], tuple[Array, ...]], dimensions: int, rng: np.random.Generator
) -> Any:
    """dynesty's uniform sampler, but with many proposals to a call, which costs little more than one does.

    Those that are left over stay fair: an earlier bound holds all that a later one must.
    """
    from dynesty.internal_samplers import SamplerReturn, UniformBoundSampler

    waiting: list[tuple[Array, Array, float]] = []

    class Batched(UniformBoundSampler):
        @staticmethod
        def sample(task: Any) -> Any:
            calls = 0
            while True:
                while not waiting:
                    cube = _proposals(task.kwargs["bound"], dimensions, rng)
                    if len(cube := cube[((cube > 0) & (cube < 1)).all(axis=1)]):
                        waiting.extend(zip(*evaluated(cube), strict=True))
                (u, v, ln_value), calls = waiting.pop(), calls + 1
                if ln_value > task.loglstar:
                    found = {"u": u, "v": v, "logl": ln_value, "ncalls": calls, "evaluation_history": []}
                    return SamplerReturn._make(map(found.get, SamplerReturn._fields))

    return Batched(ndim=dimensions)


def _proposals(bound: Any, dimensions: int, rng: np.random.Generator) -> Array:
    """Even draws (n, parameter) from one of dynesty's bounds, or from the unit cube if that is smaller."""
    if bound.logvol > 0:
        return rng.random((_PROPOSALS, dimensions))
    if not hasattr(bound, "axes"):  # several ellipsoids
        return bound.samples(_PROPOSALS, rstate=rng)
    # Of points on a sphere, all but two coordinates fill a ball evenly.
    sphere = rng.standard_normal((_PROPOSALS, dimensions + 2))
    return bound.ctr + sphere[:, 2:] / np.linalg.norm(sphere, axis=1, keepdims=True) @ bound.axes.T


def disagreement(draws: dict[str, Draws], quadrature: Quadrature) -> float:
    """The samplers' worst departure from the quadrature, over its limit: in a median, or in ``ln Z``."""
    low, median, high = quadrature.quantiles((0.16, 0.5, 0.84))
    tolerance = np.maximum(high - low, 1e-30) / 2 * (0.3 + 5 / math.sqrt(quadrature.effective))
    worst = max(
        float(np.max(np.abs(np.median(d.samples, axis=0) - median) / tolerance)) for d in draws.values()
    )
    if "dynesty" in draws:
        found = draws["dynesty"].diagnostics
        error = math.hypot(found["ln_z_err"], quadrature.ln_z_err)
        worst = max(worst, abs(found["ln_z"] - quadrature.ln_z) / (5 * error))
    return worst
