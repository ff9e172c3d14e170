"""What each mechanism of the core buys, by switching it off. It reaches into private names, and needs HCIPy.

    python examples/benchmarks/mechanisms.py [PART ...]

Depth is the rms of the contrast map, which is corrected by its own injections, at 7 to 24 px.
"""

import time
import warnings
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
from depth import REAL_PX, annulus
from fields import at, command_line, in_processes, polar, real_speckles, simulated
from scipy import stats
from wavefronts import night

import trapfit
from trapfit.calibration import null_fits


def no_excess(curves):
    curves.usual_excess, curves.excess = 1.0, np.ones(len(curves.pixels), np.float32)


def own_level(residual, pixels, freedom, shares):
    return freedom / np.square(residual).sum(axis=(0, 2))


def one_level(residual, *others):
    return np.full(residual.shape[1], np.median(own_level(residual, *others)), residual.dtype)


def own_annulus(layout, middles, grid, freedom):
    nearest = np.abs(np.concatenate([middles, grid])[:, None] - middles).argmin(axis=1)
    return np.eye(len(middles))[nearest], 2 / freedom[nearest[len(middles) :]]


FOR_DEPTH = {
    "spatial filter": {"noise.zone.whitening_filter": lambda *_: np.ones((1, 1))},
    "restraint of that filter": {"noise.zone._IN_SAMPLE_RIDGE": 2e-3},
    "a level for each pixel": {"noise.zone.pixel_precision": one_level},
    "few frames share levels": {"noise.zone.pixel_precision": own_level},
    "excess in the PSF's band": {"noise.reference_curves.ReferenceCurves._measure_excess": no_excess},
    "smoothed reference pixels": {"noise.zone._MATCHED_REACH_FWHM": 0.1},
    "weight of the track": {"noise.reference_curves._CORE_WEIGHT": 0},
    "weight of the mirror": {"noise.reference_curves._MIRROR_WEIGHT": 0.0},
    "floor of the covariance": {"noise.reference_curves._FLOOR": 0.02},
    "floor of given variances": {"noise.zone.with_speckle_floor": lambda variance, *_: variance},
}
FOR_CALIBRATION = {
    "nothing": {},
    "response": {"_search.mapping.measure_response": lambda *_: np.ones_like},
    "scales of position": {"inference.local._STRETCH_LIMITS": (1, 1)},
}
FOR_TAILS = {
    "nothing": {},
    "local degrees of freedom": {"calibration.scale.LOCAL_FREEDOM": np.inf},
    "Gaussian process": {"calibration.scale._smoothing": own_annulus},
}
OBSERVATIONS = {
    "real": (1, lambda seed: real_speckles().observation()),
    "simulated": (6, lambda seed: simulated(seed, size=85)[0].observation()),
    "HCIPy": (4, lambda seed: night(seed, [])[0].observation()),
    "8 frames": (4, lambda seed: simulated(seed, size=85, n_frames=8)[0].observation()),
    "uneven": (
        3,
        lambda seed: trapfit.simulate(seed=seed, size=85, uneven_noise=0.5).observation(variance=True),
    ),
}


@contextmanager
def without(changes):
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, value in changes.items():
            stack.enter_context(patch(f"trapfit.{name}", value))
        yield


def ln_noise(job):
    observation, found = OBSERVATIONS[job[0]][1](job[1]), []
    for changes in ({}, *FOR_DEPTH.values()):
        with without(changes):
            contrast = trapfit.detect(observation, outer_px=28, threshold=1e3, threads=1).contrast
        found.append(np.mean([np.log(np.nanmean(annulus(contrast, r) ** 2)) / 2 for r in REAL_PX]))
    return np.array(found[1:]) - found[0]


def depth():
    print(f"{'Limits rise without it by':28}", *(f"{kind:>10}" for kind in OBSERVATIONS))
    losses = [
        np.expm1(np.mean(in_processes(ln_noise, [(kind, 8000 + i) for i in range(count)]), axis=0))
        for kind, (count, _) in OBSERVATIONS.items()
    ]
    for name, row in zip(FOR_DEPTH, np.transpose(losses), strict=True):
        print(f"{name:28}", *(f"{loss:10.0%}" for loss in row))


def misses(observation, planets, search):
    """Radially, tangentially and in contrast, in sigma of the likelihood's curvature."""
    for x, y, contrast in planets:
        likelihood = trapfit.likelihood(observation, (x, y), search=search, threads=1)
        axes = np.array([(x, y, 0), (-y, x, 0), (0, 0, 1)])
        errors = np.sqrt(np.diag(axes @ likelihood.covariance[:3, :3] @ axes.T))
        t = axes @ (likelihood.best[:3] - (x, y, contrast)) / errors
        yield stats.norm.isf(stats.t.sf(np.abs(t), likelihood.degrees_of_freedom))


def steady_planets(seed):
    rng, field = np.random.default_rng(seed), simulated(seed, n_frames=50, size=85)[0]
    null = trapfit.detect(field.observation(), outer_px=28, threshold=1e3, threads=1)
    places = np.transpose(polar(rng.permutation([7, 12, 18, 24]), rng.random() + np.arange(4) * np.pi / 2))
    planets = [(x, y, rng.uniform(7, 16) * at(null.sigma, x, y)) for x, y in places]
    observation, found = field.with_planets(planets).observation(), []
    for changes in FOR_CALIBRATION.values():
        with without(changes):
            found.append([*misses(observation, planets, trapfit.detect(observation, outer_px=28, threads=1))])
    return found


def bright_planets(seed):
    rng = np.random.default_rng(seed)
    taken, places = night(seed, np.array([3.5, -6]) * np.exp(2j * np.pi * rng.random()))
    null = trapfit.detect(taken.observation(), outer_px=28, threads=1)
    planets = [(p.real, p.imag, 60 * 10 ** rng.random() * at(null.sigma, p.real, p.imag)) for p in places]
    observation, found = taken.observation([planet[2] for planet in planets]), []
    for changes in ({}, {"_search.refit.LASTING_SNR": np.inf}):
        with without(changes):
            found.append([*misses(observation, planets, trapfit.detect(observation, outer_px=28, threads=1))])
    return found


def calibration():
    print("Share within one sigma: radial, tangential, contrast; and within two")
    for trial, count, names in (
        (steady_planets, 40, FOR_CALIBRATION),
        (bright_planets, 12, ("nothing", "deviations")),
    ):
        results = np.concatenate(in_processes(trial, range(8100, 8100 + count)), axis=1)
        for name, rows in zip(names, results, strict=True):
            shares = (np.round(100 * np.mean(rows < sigmas, axis=0)) for sigmas in (1, 2))
            print(f"{len(rows)} {trial.__name__.replace('_', ' ')}, without {name}:", *shares)


def passing(seed):
    """The share of an empty field's positions that pass a level of 1e-4, and that level's mean logarithm."""
    with patch.object(null_fits, "measure_scale", wraps=null_fits.measure_scale) as measuring:
        trapfit.detect(simulated(seed, size=85)[0].observation(), outer_px=28, threshold=1e3, threads=1)
    (maps, layout, blank), found = measuring.call_args.args, []
    for changes in FOR_TAILS.values():
        with without(changes):
            scale = null_fits.measure_scale(maps, layout, blank)
        level = stats.t.isf(1e-4, scale.freedom_at(layout.separation)) * scale.factor_at(layout.separation)
        searched = np.isfinite(maps.z).all(axis=0)
        found.append((np.mean((np.abs(maps.z) > level)[:, searched]) / 2, np.log(level[searched]).mean()))
    return found


def tails():
    shares, ln_levels = np.mean(in_processes(passing, range(8200, 8400)), axis=0).T
    for name, share, rise in zip(FOR_TAILS, shares, np.expm1(ln_levels - ln_levels[0]), strict=True):
        print(f"Without {name}, the level of 1e-4 moves by {rise:+.0%}, and {share:.1e} of noise passes it")


def basis():
    for frames in (100, 400, 1600):
        observation, seconds = simulated(8000, n_frames=frames, size=85)[0].observation(), []
        for changes in ({}, {"noise.time_basis._NUISANCE_MODES": frames}) * 2:
            with without(changes):
                start = time.perf_counter()
                trapfit.detect(observation, outer_px=28)
                seconds.append(time.perf_counter() - start)
        print(f"{frames} frames take {seconds[3] / seconds[2]:.1f} times as long without the reduced basis")


if __name__ == "__main__":
    for part in command_line(__doc__, (depth, calibration, tails, basis)).parts:
        part()
