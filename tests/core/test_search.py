import threading

import numpy as np
import pytest
from skies import OUTER, SMALL, at, empty, gaussian, track, with_planets

import trapfit
from trapfit import InputError
from trapfit._search.dataset import Dataset
from trapfit._search.detect import searches, settings_from
from trapfit._search.mapping import run_job

MODELS = ["spatiotemporal", "temporal"]


def found(search):
    return np.array([(c.x, c.y, c.contrast) for c in search.candidates if c.snr > 5.5])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [65, 64])
def test_a_planet_is_recovered_in_each_quadrant(model, size):
    simulation = trapfit.simulate(seed=2, **SMALL | {"size": size})
    cube, peak = simulation.cube.copy(), simulation.psf.max()
    planets = [(12.3, 9.6), (-8.4, 15.2), (-13.7, -6.1), (7.5, -17.5)]
    for x, y in planets:
        for frame, place in zip(cube, track(simulation.angles_deg, (size // 2,) * 2, x, y), strict=True):
            frame += 3e-3 * peak * gaussian(frame.shape, place.real, place.imag)
    observation = trapfit.Observation(
        cube, angles=simulation.angles_deg, psf=peak * gaussian((21, 21), 10, 10)
    )
    candidates = found(trapfit.detect(observation, model=model, outer_px=OUTER))
    assert len(candidates) == 4
    for x, y in planets:
        nearest = candidates[np.argmin(np.hypot(*(candidates[:, :2] - (x, y)).T))]
        np.testing.assert_allclose(nearest[:2], (x, y), atol=0.2)
        assert nearest[2] == pytest.approx(3e-3, rel=0.1)


def test_the_maps_are_normalized_and_laid_out_as_promised():
    search = empty()[1]
    assert search.snr.shape == (2 * OUTER + 1,) * 2
    separation = np.hypot(*np.mgrid[-OUTER : OUTER + 1, -OUTER : OUTER + 1])
    np.testing.assert_array_equal(np.isfinite(search.snr), (separation >= 4) & (separation <= OUTER))
    for low, high in ((4, 12), (12, OUTER)):
        assert search.snr[(separation >= low) & (separation <= high)].std() == pytest.approx(1, abs=0.2)
    curve = search.contrast_curve
    assert np.all(curve["contrast_p16"] <= curve["contrast"])
    assert np.all(curve["contrast"] <= curve["contrast_p84"])
    penalty = curve["contrast_corrected"] / curve["contrast"]
    assert penalty[0] > penalty[-1] > 1


@pytest.mark.parametrize("model", MODELS)
def test_a_very_bright_source_is_measured_and_hides_nothing(model):
    simulation, planets = with_planets([(14.2, 3.1, 1500), (-8.0, -12.1, 15)])
    search = trapfit.detect(simulation.observation(), model=model, outer_px=OUTER)
    candidates = found(search)
    assert len(candidates) == 2
    assert candidates[0, 2] == pytest.approx(planets[0][2], rel=0.01)
    np.testing.assert_allclose(candidates[1, :2], planets[1][:2], atol=0.6)
    assert at(search.contrast, 14, 3) == pytest.approx(planets[0][2], rel=0.05)
    quiet = trapfit.detect(empty()[0].observation(), model=model, outer_px=OUTER)
    assert np.nanmedian(search.sigma / quiet.sigma) == pytest.approx(
        1, abs=0.15 if model == "temporal" else 0.1
    )


def test_the_default_model_is_deeper_than_the_papers():
    ratios = []
    for seed in (1, 2):
        simulation, search = empty(seed)
        ratios.append(
            trapfit.detect(simulation.observation(), model="temporal", outer_px=OUTER).sigma / search.sigma
        )
    assert np.nanmedian(ratios) > 1.1


@pytest.mark.parametrize("model", MODELS)
def test_tiles_agree_with_the_exact_search(model):
    observation, _ = with_planets([(10.4, 6.2, 20)])
    options = {"model": model, "inner_px": 10, "outer_px": 14}
    tiled, exact = (trapfit.detect(observation.observation(), exact=e, **options) for e in (False, True))
    assert not np.array_equal(tiled.contrast, exact.contrast, equal_nan=True)
    assert np.nanmedian(tiled.sigma / exact.sigma) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(found(tiled), found(exact), rtol=0.05)


def test_threads_mappers_and_checkpoints_change_nothing():
    observation = with_planets([(10.4, 6.2, 20)])[0].observation()
    saved = {}

    def search(threads=None, **options):
        dataset = Dataset(observation, settings_from(outer_px=OUTER), threads, **options)
        return searches(dataset)[0]

    one = search(threads=1, checkpoint=saved)

    def elsewhere(function, jobs):
        assert function is run_job
        return [function(observation, job, 1) for job in jobs]

    for options in ({"threads": 3}, {"mapper": elsewhere}, {"checkpoint": dict(list(saved.items())[:1])}):
        other = search(**options)
        np.testing.assert_array_equal(other.snr, one.snr)
        assert other.candidates == one.candidates
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ThreadPoolExecutor")]


def test_several_fractions_equal_separate_searches():
    observation = empty()[0].observation()
    options = {"outer_px": 14, "threshold": 6}
    together = trapfit.detect_fractions(observation, [0.1, 0.5], **options)
    for fraction, search in together.items():
        alone = trapfit.detect(observation, model="temporal", fraction=fraction, **options)
        assert search.settings.fraction == fraction
        np.testing.assert_allclose(search.snr, alone.snr, atol=0.02)
    assert np.nanstd(together[0.1].snr - together[0.5].snr) > 0.3


@pytest.mark.parametrize("model", MODELS)
def test_frames_may_outnumber_the_references(model):
    options = {"n_frames": 500, "size": 33, "fwhm_px": 3.0, "rotation_deg": 70.0, "seed": 4}
    simulation = trapfit.simulate(planets=[(5.2, -3.1, 4e-3)], **options)
    search = trapfit.detect(simulation.observation(), model=model, inner_px=5, outer_px=7)
    np.testing.assert_allclose(found(search), [(5.2, -3.1, 4e-3)], rtol=0.1)


@pytest.mark.parametrize("unit", [1e-18, 1e15])
def test_the_datas_unit_does_not_matter(unit):
    simulation, search = empty()
    scaled = trapfit.Observation(
        simulation.cube * unit, angles=simulation.angles_deg, psf=simulation.psf * unit
    )
    np.testing.assert_allclose(trapfit.detect(scaled, outer_px=OUTER).snr, search.snr, atol=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "pca"}, "no model"),
        ({"fraction": 1.5}, "between 0 and 1"),
        ({"inner_px": 20, "outer_px": 10}, "no room"),
        ({"outer_px": 500}, "smaller --outer"),
        ({"subtract": [(400, 0)]}, "off the frames"),
        ({"mask": (3, 4)}, "Give pairs"),
        ({"threads": 0}, "threads"),
        ({"templates": {"T": [1]}}, "several channels"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        trapfit.detect(empty()[0].observation(), **options)


def test_data_without_noise_are_searched():
    rng = np.random.default_rng(0)
    cube = rng.normal(size=(20, 1, 1)) * rng.random((41, 41)) + 5
    observation = trapfit.Observation(cube, angles=np.linspace(0, 40, 20), psf=gaussian((15, 15), 7, 7))
    assert np.nanmax(np.abs(trapfit.detect(observation, threshold=100).contrast)) < 1e-3
