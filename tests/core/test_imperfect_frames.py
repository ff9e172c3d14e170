"""Frames as they come: cleaning that spares sources, dithers, negative sources, edges and units."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special
from skies import OUTER, empty, gaussian, pulls, track, with_planets

import trapfit

PLACE = (11.3, -6.2)
RING = {"inner_px": 8, "outer_px": 18}
SEEDED = settings(max_examples=5, deadline=None, derandomize=True)


def airy(size, place, fwhm):
    y, x = np.indices((size, size))
    phase = np.pi * 1.03 / fwhm * np.abs(x + 1j * y - place) + 1e-9
    return (2 * special.j1(phase) / phase) ** 2


def space_telescope(angles, fwhm, peak, seed):
    """Counts of steady speckles and a source at `PLACE`."""
    rng = np.random.default_rng(seed)
    speckles = 1e3 * ndimage.gaussian_filter(rng.normal(size=(51, 51)), 1) ** 2 + 100
    return rng.poisson([speckles + peak * airy(51, p, fwhm) for p in track(angles, (25, 25), *PLACE)])


@pytest.mark.parametrize("peak", [300, 1e4, 2e5])
@pytest.mark.parametrize(
    ("angles", "fwhm"), [(np.repeat([0.0, 12], 4), 2.1), (np.repeat([0.0, 25, 9], 3), 2.8)]
)
def test_a_sharp_source_in_a_few_rolls_is_kept(angles, fwhm, peak):
    cube = space_telescope(angles, fwhm, peak, 1)
    search = trapfit.detect(trapfit.Observation(cube, angles=angles, psf=airy(31, 15 + 15j, fwhm)), **RING)
    found, *others = search.candidates
    assert np.hypot(found.x - PLACE[0], found.y - PLACE[1]) < 0.15
    assert found.contrast == pytest.approx(peak, rel=0.1)
    assert all(other.snr < 6 for other in others)
    places = track(angles, (25, 25), *PLACE)
    aside = search._set_aside.x + 1j * search._set_aside.y
    assert not (np.abs(aside[:, None] - places) < fwhm).any()


def test_a_psf_that_is_too_wide_does_not_erase_a_source():
    angles = np.linspace(0, 70, 8)
    cube = space_telescope(angles, 2.6, 60, 2)
    right, wide = (
        trapfit.detect(trapfit.Observation(cube, angles=angles, psf=airy(41, 20 + 20j, fwhm)), **RING)
        for fwhm in (2.6, 1.6 * 2.6)
    )
    assert np.hypot(wide.candidates[0].x - PLACE[0], wide.candidates[0].y - PLACE[1]) < 0.4
    assert wide.candidates[0].snr > 0.5 * right.candidates[0].snr
    assert not wide._set_aside.samples.any()


@pytest.mark.parametrize("flip_x", [False, True])
def test_what_was_set_aside_is_listed_in_the_cubes_own_pixels(flip_x):
    simulation = empty()[0]
    cube = simulation.cube.copy()
    cube[:, 20, 41] = 0
    cube[:, 45, 28] += 50 * cube[:, 45, 28].std() * np.random.default_rng(0).normal(size=len(cube))
    cube[7, 38, 17] += 25 * (cube[:, 38, 17] - cube[:, [37, 39, 38, 38], [17, 17, 16, 18]].mean(axis=1)).std()
    observation = trapfit.Observation(cube, angles=simulation.angles_deg, psf=simulation.psf, flip_x=flip_x)
    aside = trapfit.detect(observation, **RING)._set_aside
    rows = np.column_stack([aside.x, aside.y, aside.bad_channels, aside.samples])
    assert rows.tolist() == [[17, 38, 0, 1], [28, 45, 1, 0], [41, 20, 1, 0]]


@cache
def aligned():
    simulation, _ = with_planets([(*PLACE, 20)], size=75)
    return simulation, trapfit.detect(simulation.observation(), **RING).candidates[0]


def dithered(steps):
    simulation = aligned()[0]
    steps = np.array(steps)[np.arange(len(simulation.cube)) // 3 % len(steps)]
    cube = np.array(
        [np.roll(frame, step[::-1], (0, 1)) for frame, step in zip(simulation.cube, steps, strict=True)]
    )
    return cube, {
        "angles": simulation.angles_deg,
        "psf": simulation.psf,
        "centers": simulation.center + steps,
    }


@SEEDED
@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(-5, 5)), min_size=2, max_size=9))
def test_dithers_by_whole_pixels_change_nothing(steps):
    cube, options = dithered(steps)
    found, right = trapfit.detect(trapfit.Observation(cube, **options), **RING).candidates[0], aligned()[1]
    assert (found.contrast, found.snr) == pytest.approx((right.contrast, right.snr), rel=0.02)


def test_the_detectors_bad_pixels_are_found_beneath_dithers():
    cube, options = dithered([(0, 0), (2, 0), (0, 3), (-2, -1)])
    rng = np.random.default_rng(0)
    ys, xs = rng.choice(np.mgrid[15:61:5, 15:61:5].reshape(2, -1), 30, replace=False, axis=1)
    cube[:, ys[:15], xs[:15]] = 0
    cube[:, ys[15:], xs[15:]] += 3 * cube.max()
    search = trapfit.detect(trapfit.Observation(cube, **options), **RING)
    assert search.candidates[0].snr > 0.9 * aligned()[1].snr
    aside = search._set_aside
    bad = aside.bad_channels > 0
    assert set(zip(aside.x[bad], aside.y[bad], strict=True)) >= set(zip(xs, ys, strict=True))


@pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
@pytest.mark.parametrize("snr", [-25, -400])
def test_a_negative_source_is_reported_and_its_lobes_are_not(snr, model):
    simulation, (ghost, planet) = with_planets([(*PLACE, -snr), (-9.0, 12.0, 15)])
    cube = 2 * with_planets([(-9.0, 12.0, 15)])[0].cube - simulation.cube
    observation = trapfit.Observation(cube, angles=simulation.angles_deg, psf=simulation.psf)
    run = trapfit.run(observation, model=model, outer_px=OUTER, sampler="emcee", seed=1)
    (negative,) = run.search.negative_sources
    assert (negative.x, negative.y) == pytest.approx(PLACE, abs=0.25)
    assert negative.contrast == pytest.approx(-ghost[2], rel=0.15)
    (fit,) = (fit for fit in run.fits if fit.verdict == "detected")
    assert np.abs(pulls(fit, planet)).max() < 3.5


def test_the_default_search_reaches_a_planet_far_from_a_star_in_a_corner():
    simulation, angles = empty()[0], empty()[0].angles_deg
    far = 22 * np.exp(1j * np.radians(45 + angles.mean()))
    light = [gaussian((65, 65), p.real, p.imag) for p in track(angles, simulation.center, far.real, far.imag)]
    cube = (simulation.cube + 5e-4 * simulation.psf.max() * np.array(light))[:, 25:, 26:]
    search = trapfit.detect(
        trapfit.Observation(cube, angles=angles, psf=gaussian((21, 21), 10, 10), center=(6, 7))
    )
    assert abs(complex(search.candidates[0].x, search.candidates[0].y) - far) < 0.4
    assert all(other.snr < 5 for other in search.candidates[1:])


def in_units(cube_unit, psf_unit):
    simulation = with_planets([(*PLACE, 60)])[0]
    cube, variance = simulation.cube.astype(float), simulation.variance.astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        observation = trapfit.Observation(
            cube * cube_unit,
            angles=simulation.angles_deg,
            psf=simulation.psf.astype(float) * psf_unit,
            variance=variance * cube_unit**2,
        )
        search = trapfit.detect(observation, **RING)
        fit = trapfit.characterize(observation, search.candidates[0], sampler="emcee", seed=1)
    contrasts = np.array([fit.contrast, search.candidates[0].contrast, np.nanmedian(search.sigma)])
    return [*contrasts * psf_unit / cube_unit, fit.x, fit.snr, fit.ln_bayes_factor], fit


@SEEDED
@given(st.sampled_from([(20, 0), (-20, 0), (20, 20), (-20, -20), (0, 20)]), st.floats(0.5, 1))
def test_results_scale_with_the_units(powers, factor):
    (found, fit), (right, usual) = in_units(factor * 10.0 ** powers[0], 10.0 ** powers[1]), in_units(1, 1)
    assert found == pytest.approx(right, rel=0.01)
    assert fit.verdict == usual.verdict == "detected"
    assert [f.value for f in fit.flags[:6]] == pytest.approx(
        [f.value for f in usual.flags[:6]], rel=0.05, abs=0.05
    )


def test_frames_that_are_read_and_cleaned_in_parts_give_the_same_search(monkeypatch):
    simulation = trapfit.simulate(n_frames=21, size=51, seed=4)
    cube, rng = simulation.cube.copy(), np.random.default_rng(4)
    cube[rng.random(cube.shape) < 0.002] = np.nan
    cube[rng.random(cube.shape) < 0.001] = cube[0, 25, 25:].sum(where=np.isfinite(cube[0, 25, 25:]))
    cube[:, 14, 31] = 7.0
    observation = trapfit.Observation(cube, angles=simulation.angles_deg, psf=simulation.psf)
    whole = trapfit.detect(observation, outer_px=16, threads=1)
    monkeypatch.setattr("trapfit._base.arrays._STRIP_VALUES", 3000)
    monkeypatch.setattr("trapfit._formats.images.SMALL_BYTES", 100_000)
    in_parts = trapfit.detect(observation, outer_px=16, threads=2)
    assert whole._set_aside.samples.sum() > 50 and whole._set_aside.bad_channels.any()
    np.testing.assert_array_equal(in_parts._set_aside.samples, whole._set_aside.samples)
    np.testing.assert_array_equal(in_parts.snr, whole.snr)
