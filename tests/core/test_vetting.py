"""Each vetting check catches an impostor, which is drawn here and not by trapfit's own model."""

import numpy as np
import pytest
from skies import OUTER, empty, flag, gaussian, track, with_planets

import trapfit

PLACE = (-11.3, 8.4)


def quick(observation, target, **options):
    return trapfit.characterize(observation, target, sampler="emcee", seed=1, **options)


def spoilt(add):
    """The empty sequence, after `add(cube, places, peak)`."""
    simulation = empty()[0]
    cube = simulation.cube.copy()
    add(cube, track(simulation.angles_deg, simulation.center, *PLACE), simulation.psf.max())
    return trapfit.Observation(cube, angles=simulation.angles_deg, psf=simulation.psf)


def blob(cube, frames, places, height, fwhm=4.0):
    for t in frames:
        cube[t] += height * gaussian(cube.shape[1:], places[t].real, places[t].imag, fwhm)


def hot_pixel(cube, places, peak):
    cube[20:, round(places[20].imag), round(places[20].real)] += 0.01 * peak


def cosmic_ray(cube, places, peak):
    row, column = round(places[20].imag), round(places[20].real)
    cube[20, row : row + 2, column : column + 3] += 0.05 * peak


def flare(cube, places, peak):
    blob(cube, range(18, 21), np.full(40, places[19]), 4e-3 * peak)


def slow_speckle(cube, places, peak):
    profile = np.exp(-0.5 * ((np.arange(40) - 20) / 6) ** 2)[:, None, None]
    cube += 2e-3 * peak * profile * gaussian(cube.shape[1:], places[20].real, places[20].imag)


def half_a_planet(cube, places, peak):
    blob(cube, range(20), places, 2e-3 * peak)


def blur(cube, places, peak):
    blob(cube, range(40), places, 2e-3 * peak, fwhm=8.0)


@pytest.mark.parametrize("add", [hot_pixel, cosmic_ray, flare, slow_speckle, half_a_planet, blur])
def test_impostors_are_not_detected(add):
    observation = spoilt(add)
    search = trapfit.detect(observation, outer_px=OUTER)
    fits = trapfit.characterize_all(
        observation, search.candidates or [PLACE], search=search, sampler="emcee", seed=1
    )
    assert all(fit.verdict != "detected" for fit in fits)
    if name := {half_a_planet: "halves_differ", blur: "not_point_like"}.get(add):
        assert flag(fits[0], name).raised


def test_a_faint_source_with_a_twin_across_the_star_is_ambiguous():
    simulation, _ = with_planets([(*PLACE, 7), (-PLACE[0], -PLACE[1], 7)])
    assert quick(simulation.observation(), PLACE, outer_px=OUTER).raised_flags == ("mirrored",)


def test_a_psf_that_is_too_narrow_does_not_split_a_planet():
    observation = spoilt(lambda cube, places, peak: blob(cube, range(40), places, 4e-3 * peak, fwhm=4.4))
    strong = [c for c in trapfit.detect(observation, outer_px=OUTER).candidates if c.snr > 5]
    assert len(strong) == 1
    assert quick(observation, strong[0]).verdict == "detected"


def test_a_psf_that_does_not_fit_widens_the_errors():
    simulation, _ = with_planets([(*PLACE, 400)])
    right = quick(simulation.observation(), PLACE, outer_px=OUTER)
    size = len(simulation.psf)
    psf = simulation.psf + 0.08 * simulation.psf.max() * gaussian((size, size), size // 2 + 3, size // 2 + 1)
    wrong = quick(simulation.observation(psf=psf), PLACE, outer_px=OUTER)
    assert (right.raised_flags, wrong.raised_flags) == ((), ("psf_mismatch",))
    assert wrong.verdict == "detected"
    assert wrong.x_err > 2 * right.x_err
