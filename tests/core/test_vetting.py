"""Each vetting check catches an impostor. The frames are drawn here, and not by trapfit's own model.

A noise model takes most of an artefact for noise. So these are weak and the sequences long: each impostor
has the evidence of a planet, and only the checks keep it from being `detected`.
"""

import numpy as np
import pytest
from scipy import fft, stats
from skies import OUTER, empty, gaussian, track, with_planets

import trapfit

PLACE = (-11.3, 8.4)
SIZE = 51
STAR = 25 + 25j


def quick(observation, target=PLACE, **options):
    return trapfit.characterize(observation, target, sampler="emcee", seed=1, **options)


def angles(n_frames, rotation_deg=60):
    return np.linspace(-rotation_deg / 2, rotation_deg / 2, n_frames)


def times(n_frames):
    """From 0 to 1, as (frame, 1, 1)."""
    return np.linspace(0, 1, n_frames)[:, None, None]


def source(angles_deg, place=PLACE, fwhm=4.0):
    """The frames of a source on the sky whose peak is 1."""
    places = track(angles_deg, (STAR.real, STAR.imag), *place)[:, None, None]
    return gaussian((SIZE, SIZE), places.real, places.imag, fwhm)


def fitted(light, rotation_deg=60, place=PLACE, outer_px=18, **options):
    """The fit of some light in white noise of 1."""
    cube = light + np.random.default_rng(0).normal(size=light.shape)
    psf = gaussian((25, 25), 12, 12)
    observation = trapfit.Observation(cube, angles=angles(len(cube), rotation_deg), psf=psf)
    return quick(observation, place, outer_px=outer_px, **options)


def assert_blocked_by(name, fit):
    assert fit.ln_bayes_factor > 1
    assert fit.false_alarm_probability < 0.01
    assert name in fit.raised_flags
    assert fit.verdict == "ambiguous"
    assert name in fit.reason


def test_a_planet_passes_every_check():
    fit = fitted(0.4 * source(angles(120)))
    assert (fit.verdict, fit.raised_flags) == ("detected", ())


def test_a_source_that_is_gone_by_the_second_half():
    assert_blocked_by("halves_differ", fitted(0.8 * source(angles(120)) * (times(120) < 0.5)))


def test_three_flares_that_happen_to_lie_on_one_track():
    flaring = abs(times(480) % (1 / 3) - 1 / 6) < 0.02
    light = 2.5 * source(angles(480)) * flaring
    assert fitted(light).verdict == "rejected"  # the track's own pixels teach the model that they are noise
    assert_blocked_by("few_frames", fitted(light, geometry=trapfit.ReferenceGeometry(exclusion_px=6)))


def test_five_hot_pixels_that_lift_a_faint_peak():
    faint = source(angles(240))
    hot = np.zeros_like(faint)
    for frame in faint[30::44]:
        row, column = np.unravel_index(frame.argmax(), frame.shape)
        hot[:, row, column] = faint[:, row, column] > 0.5
    assert_blocked_by("few_pixels", fitted(0.08 * faint + 2 * hot, model="temporal", fraction=0.05))


def test_a_blob_twice_as_wide_as_the_psf():
    assert_blocked_by("not_point_like", fitted(0.6 * source(angles(120), fwhm=8.0)))


def test_a_speckle_that_waxes_and_wanes_in_place():
    brightness = np.exp(-0.5 * ((times(480) - 0.5) / 0.12) ** 2)
    assert_blocked_by("detector_fixed", fitted(source([0.0]) * brightness, model="temporal", fraction=0.05))


def test_a_faint_source_with_a_twin_across_the_star():
    twin = source(angles(120), np.negative(PLACE))
    assert_blocked_by("mirrored", fitted(0.27 * (source(angles(120)) + twin)))


def test_two_sources_that_overlap():
    neighbour = (-7.95, 5.9)  # 1.05 FWHM nearer to the star
    light = 1.5 * (source(angles(120)) + source(angles(120), neighbour))
    assert_blocked_by("blended", fitted(light, subtract=[PLACE, neighbour]))


def test_a_source_that_is_brighter_than_its_prior_allows():
    assert_blocked_by("prior_edge", fitted(0.5 * source(angles(120)), contrast_prior=stats.uniform(0, 0.45)))


def fitted_in_drifts(n_stronger):
    """Every pixel drifts slowly, and along one track the drifts happen to mimic a planet.

    Stronger patterns in time use up the twelve components of `temporal`, so it leaves the drifts in.
    """
    rng = np.random.default_rng(1)
    modes = fft.dct(5 * source(angles(120)) + 10 * rng.normal(size=(120, SIZE, SIZE)), axis=0)
    drifts = fft.idct(modes[:3], n=120, axis=0)
    stronger = np.tensordot(rng.normal(size=(120, n_stronger)), rng.normal(size=(n_stronger, SIZE, SIZE)), 1)
    with pytest.warns(trapfit.TrapfitWarning, match="noise models disagree"):
        return fitted(drifts + 1.5 * stronger, model="temporal", fraction=0.1)


def test_drifts_that_a_few_more_components_would_take_out():
    assert_blocked_by("model_dependent", fitted_in_drifts(n_stronger=12))


def test_drifts_that_only_the_other_noise_model_takes_out_give_a_warning():
    fit = fitted_in_drifts(n_stronger=24)
    assert [flag.blocking for flag in fit.flags if flag.raised and flag.name == "models_disagree"] == [False]
    assert "noise models disagree" in fit.reason


def test_a_planet_with_little_empty_sky_around_it_is_detected_with_a_note():
    fit = fitted(3 * source(angles(120), (3, 4)), place=(3, 4), outer_px=8)
    assert (fit.verdict, fit.raised_flags) == ("detected", ("few_nulls",))


def test_a_psf_that_does_not_fit_widens_the_errors():
    simulation, _ = with_planets([(*PLACE, 400)])
    right = quick(simulation.observation(), outer_px=OUTER)
    size = len(simulation.psf)
    psf = simulation.psf + 0.08 * simulation.psf.max() * gaussian((size, size), size // 2 + 3, size // 2 + 1)
    wrong = quick(simulation.observation(psf=psf), outer_px=OUTER)
    assert (right.raised_flags, wrong.raised_flags) == ((), ("psf_mismatch",))
    assert wrong.verdict == "detected"
    assert wrong.contrast_err > 2 * right.contrast_err


def test_a_psf_that_is_too_narrow_does_not_split_a_planet():
    simulation = empty()[0]
    places = track(simulation.angles_deg, simulation.center, *PLACE)[:, None, None]
    planet = 4e-3 * simulation.psf.max() * gaussian(simulation.cube.shape[1:], places.real, places.imag, 4.4)
    observation = trapfit.Observation(
        simulation.cube + planet, angles=simulation.angles_deg, psf=simulation.psf
    )
    strong = [c for c in trapfit.detect(observation, outer_px=OUTER).candidates if c.snr > 5]
    assert len(strong) == 1
    assert quick(observation, strong[0]).verdict == "detected"
