"""Several planets, and several wavelengths."""

import numpy as np
import pytest
from skies import OUTER, SMALL, at, pulls, with_planets

import trapfit

WAVELENGTHS = np.linspace(1.0, 1.3, 8)
CUBE = {"n_frames": 24, "size": 61, "fwhm_px": 3.0, "rotation_deg": 60.0, "wavelengths_um": WAVELENGTHS}
RING = {"inner_px": 9, "outer_px": 18}
PLACE = (9.3, 10.4)


@pytest.mark.parametrize("second", [(16.2, 3.1), (9.0, 8.9)], ids=["radial", "along the track"])
def test_two_planets_one_and_a_half_fwhm_apart(second):
    simulation, planets = with_planets([(10.3, 3.0, 25), (*second, 15)])
    observation = simulation.observation()
    search = trapfit.detect(observation, outer_px=OUTER)
    fits = trapfit.characterize_all(
        observation, [p[:2] for p in planets], search=search, seed=1, sampler="emcee"
    )
    for fit, truth in zip(fits, planets, strict=True):
        assert fit.verdict == "detected"
        assert fit.fitted_with == (3 - fit.id,)
        assert fit.ln_bayes_factor > 10
        assert np.abs(pulls(fit, truth)).max() < 3


def test_one_planet_is_not_taken_for_two():
    simulation, _ = with_planets([(10.3, 3.0, 25)])
    fits = trapfit.characterize_all(
        simulation.observation(), [(10.3, 3), (16.2, 3.1)], outer_px=OUTER, seed=1
    )
    assert [fit.verdict for fit in fits] == ["detected", "rejected"]


def test_nested_sampling_weighs_two_against_one():
    simulation, _ = with_planets([(10.3, 3.0, 25), (16.2, 3.1, 9)])
    fit = trapfit.characterize(
        simulation.observation(), (16.2, 3.1), outer_px=OUTER, seed=1, sampler="dynesty"
    )
    quadrature = fit.calibration["ln_bayes_factor_quadrature"]
    assert fit.ln_bayes_factor == pytest.approx(quadrature, abs=3 * fit.ln_bayes_factor_err)
    assert quadrature > 5


@pytest.fixture(scope="module")
def null():
    return trapfit.detect(trapfit.simulate(seed=1, **CUBE).observation(), **RING)


def test_a_planet_too_faint_for_any_channel_is_detected(null):
    spectrum = 3.5 * at(null.channel_sigma, *PLACE)
    observation = trapfit.simulate(seed=1, planets=[(*PLACE, spectrum)], **CUBE).observation()
    search = trapfit.detect(observation, **RING)
    fit = trapfit.characterize(observation, search.candidates[0], seed=1, sampler="emcee")
    assert fit.verdict == "detected"
    assert search.channel_contrast.shape == (8, 37, 37)
    misfit = fit.spectrum.contrast - spectrum
    assert misfit @ np.linalg.solve(fit.spectrum.covariance, misfit) < 26  # the 99.9% point of 8 channels
    assert np.abs(pulls(fit, (*PLACE, spectrum.mean()))).max() < 3


def test_correlated_channels_are_not_counted_twice(null):
    assert np.nanstd(null.snr) == pytest.approx(1, abs=0.2)
    as_if_independent = np.sum(null.channel_sigma**-2, axis=0) ** -0.5
    assert np.nanmedian(null.sigma / as_if_independent) > 1.1


def test_the_evidence_tells_templates_apart(null):
    templates = {"peaked": np.exp(-0.5 * ((WAVELENGTHS - 1.25) / 0.04) ** 2), "blue": WAVELENGTHS**-12}
    spectrum = 15 * at(null.channel_sigma, *PLACE)[6] * templates["peaked"]
    observation = trapfit.simulate(seed=1, planets=[(*PLACE, spectrum)], **CUBE).observation()
    search = trapfit.detect(observation, templates=templates, **RING)
    assert at(search.template_snr["peaked"], *PLACE) > 1.3 * at(search.snr, *PLACE)
    fit = trapfit.characterize(observation, search.candidates[0], seed=1, sampler="emcee")
    evidence = fit.spectrum.template_ln_bayes_factors
    assert evidence["peaked"] > evidence["flat"] + 5 > evidence["blue"] + 10
    assert fit.ln_bayes_factor == pytest.approx(evidence["peaked"] - np.log(3), abs=0.1)
    alone = trapfit.simulate(seed=1, planets=[(*PLACE, spectrum)], **CUBE).observation(channels=[6])
    single = trapfit.characterize(alone, PLACE, seed=1, sampler="emcee", **RING)
    assert np.hypot(fit.x_err, fit.y_err) < np.hypot(single.x_err, single.y_err)


@pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
def test_references_from_another_wavelength_leave_the_planet_whole(model):
    options = SMALL | {"fwhm_px": 3.0, "wavelengths_um": [1.0, 1.6], "seed": 2}
    observation = trapfit.simulate(planets=[(*PLACE, 3e-3)], **options).observation()
    plain, helped = (
        trapfit.detect(observation, model=model, spectral_references=s, **RING) for s in (False, True)
    )
    assert np.nanstd(plain.snr - helped.snr) > 0.05
    assert helped.candidates[0].contrast == pytest.approx(3e-3, rel=0.05)


def test_one_channel_of_a_spectral_cube_equals_a_plain_cube():
    simulation = trapfit.simulate(seed=1, **CUBE)
    plain = trapfit.Observation(simulation.cube[2], angles=simulation.angles_deg, psf=simulation.psf[2])
    maps = [
        trapfit.detect(observation, **RING).snr
        for observation in (plain, simulation.observation(channels=[2]))
    ]
    np.testing.assert_array_equal(*maps)
