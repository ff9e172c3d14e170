import pickle

import numpy as np
import pytest
from scipy import ndimage, optimize, stats
from skies import OUTER, SMALL, empty, gaussian, track, with_planets

import trapfit

PLACE = (-11.3, 8.4)


@pytest.fixture(scope="module")
def case():
    observation = with_planets([(*PLACE, 12)])[0].observation()
    return observation, trapfit.detect(observation, outer_px=OUTER)


def searched_positions(search):
    return np.argwhere(np.isfinite(search.snr)).T[::-1] - len(search.snr) // 2


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_without_a_planet_the_mean_likelihood_ratio_is_one(seed):
    search = empty(seed)[1]
    x, y = searched_positions(search)
    ratios = np.exp(search.likelihood.ln_ratio(x, y, search.sigma[np.isfinite(search.snr)]))
    assert ratios.mean() == pytest.approx(1, abs=0.15)
    assert ratios.std() > 0.8  # a constant would pass the line above


def test_on_a_pixel_it_is_students_t_of_the_maps(case):
    search = case[1]
    x, y = searched_positions(search)[:, ::37]
    snr, sigma, freedom = (
        each[y + OUTER, x + OUTER] for each in (search.snr, search.sigma, search.likelihood.freedom)
    )
    expected = stats.t.logpdf(snr - 2.5, freedom) - stats.t.logpdf(snr, freedom)
    np.testing.assert_allclose(search.likelihood.ln_ratio(x, y, 2.5 * sigma), expected, atol=1e-6)


def test_beside_a_planet_it_peaks_at_the_fit(case):
    observation, search = case
    fit = trapfit.characterize(observation, search.candidates[0], sampler="emcee", seed=1)
    best = np.array([fit.x, fit.y, fit.contrast])
    errors = np.array([fit.x_err, fit.y_err, fit.contrast_err])
    found = optimize.minimize(lambda p: -search.likelihood.ln_ratio(*best + errors * p), [4, -4, -3])
    assert np.abs(found.x).max() < 0.7
    assert search.likelihood.at(fit.x, fit.y)[2] == pytest.approx(
        fit.calibration["degrees_of_freedom"], rel=0.1
    )


def test_it_broadcasts_and_is_zero_outside_the_field(case):
    ln_ratio, contrast = case[1].likelihood.ln_ratio, case[1].candidates[0].contrast
    grid = ln_ratio(contrast=[[[0.0]], [[contrast]]], y=[[PLACE[1]], [40.0]], x=[PLACE[0], 1e9, 5.0])
    assert grid.shape == (2, 2, 3)
    assert grid[1, 0, 0] == ln_ratio(*PLACE, contrast) > 10
    assert grid[1, 0, 2] < -10
    assert np.count_nonzero(grid) == 2
    assert ln_ratio(0, 0, contrast) == 0
    for bad in [(np.nan, 1, 1), ([1, 2], [1, 2, 3], 1), ("north", 1, 1)]:
        with pytest.raises(trapfit.InputError, match="finite numbers"):
            ln_ratio(*bad)


def test_it_is_the_same_after_saving_and_pickling_and_holds_no_frames(case, tmp_path):
    search = case[1]
    search.save(tmp_path / "search")
    pickled = pickle.dumps(search.likelihood)
    assert len(pickled) < 6 * search.snr.nbytes
    x, y = np.random.default_rng(0).uniform(-25, 25, (2, 200))
    arguments = x, y, search.candidates[0].contrast / 10
    for again in (trapfit.load(tmp_path / "search").likelihood, pickle.loads(pickled)):
        np.testing.assert_array_equal(again.ln_ratio(*arguments), search.likelihood.ln_ratio(*arguments))


@pytest.mark.parametrize("references", [0, 6])
def test_the_classical_image_is_the_mean_of_the_derotated_residuals(references):
    simulation = trapfit.simulate(seed=4, planets=[], n_references=references, **SMALL)
    cube = simulation.cube.astype(float)
    peak = 3e-3 * simulation.psf.max()
    for frame, place in zip(cube, track(simulation.angles_deg, simulation.center, *PLACE), strict=True):
        frame += peak * gaussian(frame.shape, place.real, place.imag)
    observation = trapfit.Observation(
        cube, angles=simulation.angles_deg, psf=simulation.psf, references=simulation.references
    )
    search = trapfit.detect(observation, outer_px=OUTER)
    if references:  # they leave the planet whole
        assert search.derotated[OUTER + 8, OUTER - 11] == pytest.approx(0.96 * peak, rel=0.15)
        return
    x, y = searched_positions(search)
    places = complex(*simulation.center) + (x + 1j * y) * np.exp(
        -1j * np.radians(simulation.angles_deg[:, None])
    )
    residuals = zip(cube - cube.mean(axis=0), places, strict=True)
    dense = np.mean(
        [ndimage.map_coordinates(frame, [p.imag, p.real], order=1) for frame, p in residuals], axis=0
    )
    np.testing.assert_allclose(search.derotated[y + OUTER, x + OUTER], dense, atol=0.01 * peak)
