"""Reduced, seeded forms of the benchmarks in examples/benchmarks."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from skies import OUTER, empty, pulls, with_planets

import trapfit
from trapfit import InputError
from trapfit._fitting.targets import locate
from trapfit.calibration.scale import measure_scale

# trap-hci 2.2.0 on the planet-free beta Pic cube: separation in pixels, and 5-sigma flux limit.
TRAP_HCI = {7: 1689, 10: 781, 14: 233, 18: 100, 24: 61}


@pytest.fixture(scope="module")
def real_speckles(data_folder):
    files = {name: data_folder / "betapic_naco" / f"{name}.fits" for name in ("cube", "angles", "psf")}
    cube, angles, psf = (fits.getdata(path).astype(float) for path in files.values())
    frequency = np.fft.fftfreq(101)
    places = (11.75 + 11.71j) * np.exp(-1j * np.radians(angles.reshape(-1, 1, 1))) + (32 + 32j)
    phase = np.exp(-2j * np.pi * (frequency * places.real + frequency[:, None] * places.imag))
    planet = 547 * np.fft.ifft2(np.fft.fft2(psf, (101, 101)) * phase).real
    return trapfit.Observation(cube - planet, angles=-angles, psf=psf, center=(51, 51))


def test_real_speckles_are_searched_twice_as_deep_as_by_trap_hci_and_hold_no_planet(real_speckles):
    search = trapfit.detect(real_speckles, outer_px=35)
    separation = np.hypot(*np.mgrid[-35:36, -35:36])
    gains = [
        limit / (5 * np.sqrt(np.mean(search.contrast[abs(separation - r) <= 1.5] ** 2)))
        for r, limit in TRAP_HCI.items()
    ]
    assert min(gains) > 1
    assert np.nanmedian(search.sigma / search.raw_sigma) > 1.2
    assert np.exp(np.mean(np.log(gains))) > 2
    fitted = trapfit.characterize_all(real_speckles, search.candidates, sampler="emcee", seed=1)
    assert "detected" not in [fit.verdict for fit in fitted]


def test_five_sigma_injections_come_back_from_real_speckles(real_speckles):
    snr = trapfit.validate(real_speckles, outer_px=30, step_px=3, n_fits=0).injections["snr"]
    assert snr.mean() == pytest.approx(5, abs=0.3)
    assert snr.std() < 1.25


def test_errors_match_the_scatter():
    found = []
    for seed in range(11, 17):
        turns = np.exp(1j * (seed + 2.1 * np.arange(3))) * (9, 14, 19)
        simulation, planets = with_planets([(turn.real, turn.imag, 15) for turn in turns], seed)
        observation = simulation.observation()
        search = trapfit.detect(observation, outer_px=OUTER)
        for truth in planets:
            likelihood = trapfit.likelihood(observation, truth[:2], search=search)
            found.append((likelihood.best[:3] - truth) / np.sqrt(np.diag(likelihood.covariance))[:3])
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.25)
    assert abs(np.mean(found, axis=0)[2]) < 0.6


def test_null_fits_with_a_bright_tail_make_a_peak_less_surprising():
    simulation, search = empty()
    nulls = locate(simulation.observation(), [(9, 9)], search, {}, 1, False).nulls

    def freedom(bend):
        maps = nulls.maps[0]
        z = maps.z / nulls.scale(0).factor_at(nulls.layout.separation)
        bent = replace(maps, b=(z + bend * (z**2 - 1)) * np.sqrt(maps.a))
        return measure_scale(bent, nulls.layout, nulls.blank).freedom_at(18.0)

    assert freedom(0.05) < 0.6 * freedom(-0.05)


def test_noise_is_not_detected_and_a_faint_planet_is():
    for seed in range(11, 17):
        simulation, search = empty(seed)
        strong = [candidate for candidate in search.candidates if candidate.snr > 4.5]
        fitted = trapfit.characterize_all(simulation.observation(), strong, sampler="emcee", seed=1)
        assert "detected" not in [fit.verdict for fit in fitted]
    simulation, (truth,) = with_planets([(-7.2, -15.4, 7)], 11)
    fit = trapfit.characterize(simulation.observation(), truth[:2], outer_px=OUTER, sampler="emcee", seed=1)
    assert fit.verdict == "detected"
    assert np.abs(pulls(fit, truth)).max() < 3


@pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
def test_a_validation_measures_saves_and_loads(model, tmp_path):
    observation = empty(11)[0].observation()
    validation = trapfit.validate(observation, model=model, outer_px=18, step_px=2, n_fits=2, seed=1)
    assert validation.injections["snr"].mean() == pytest.approx(5, abs=0.35)
    assert validation.injections["snr"].std() < 1.25
    assert np.abs(validation.bias["contrast_bias"]).max() < 0.1
    table = validation.completeness
    ring = table[table["separation_px"] == table["separation_px"][-1]]
    half = np.interp(0.5, ring["completeness"], ring["contrast"])
    assert half == pytest.approx(validation.bias["limit_corrected"][-1], rel=0.12)
    assert len(validation.fits) == 2

    validation.save(tmp_path)
    with pytest.raises(InputError, match="overwrite"):
        validation.save(tmp_path)
    assert trapfit.load(tmp_path).summary() == validation.summary()


def test_explain_draws_the_pixels_that_are_fitted():
    observation = with_planets([(12.0, 5.0, 40)])[0].observation()
    pixels, components, curve = trapfit.explain(observation, (12, 5), outer_px=OUTER).axes
    track = pixels.lines[0].get_xydata()
    np.testing.assert_allclose(np.hypot(*track.T), 13, atol=0.2)
    assert len(components.lines) == 5
    data, systematics, model = (line.get_ydata() for line in curve.lines)
    assert np.std(data - model) < 0.7 * np.std(data - systematics)
