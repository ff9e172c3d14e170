import warnings

import numpy as np
import pytest

from trapfit import InputError, Observation, TrapfitWarning, simulate
from trapfit._observation.inspection import describe


def doubts(make, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        make(*arguments, **options)
    return [str(warning.message) for warning in caught]


def assert_holds(observation, center):
    assert observation.center_err_px < 0.5
    assert observation.center == pytest.approx(center, abs=3 * observation.center_err_px)


@pytest.mark.filterwarnings("ignore:The star is at")
@pytest.mark.parametrize("center", [None, (51, 50), (52, 52), (40, 60), (20, 25)])
def test_beta_pic_is_found_from_a_wrong_center(beta_pic_arrays, center):
    assert len(doubts(Observation, **beta_pic_arrays, center=center)) == (center is not None)
    assert_holds(Observation(**beta_pic_arrays, center=center), (51, 51))


def test_beta_pic_is_found_on_a_whole_detector(beta_pic_arrays):
    frames = np.random.default_rng(0).normal(size=(4, 900, 900)).astype(np.float32)
    frames[:, 600:701, 200:301] = beta_pic_arrays["cube"][::20]
    assert_holds(Observation(frames, angles=[0, 20, 40, 60], psf=beta_pic_arrays["psf"]), (251, 651))


def test_beta_pic_is_quiet_at_its_center(beta_pic_arrays):
    assert doubts(Observation, **beta_pic_arrays, center=(51, 51)) == []


@pytest.mark.filterwarnings("ignore:The star is at")
@pytest.mark.parametrize("seed", range(100, 106))
def test_simulations_are_quiet_until_the_center_is_wrong(seed):
    sim = simulate(n_frames=7, size=70 + seed % 2, seed=seed, drift_px=seed % 3, planets=[(12, 5, 1e-3)])
    assert doubts(sim.observation) == []
    assert_holds(sim.observation(centers=sim.centers + np.array([5, -3])), sim.observation().center)


@pytest.mark.parametrize("angles", [np.linspace(0, 50, 6), [0, 0, 0, 15, 15, 15]])
def test_a_companion_that_outshines_the_halo_is_not_taken_for_the_star(angles):
    sim = simulate(
        angles_deg=angles, size=61, fwhm_px=5, speckle_strength=0.2, planets=[(9, 7, 0.07)], seed=9
    )
    assert doubts(sim.observation) == []


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, None),
        ({"angles": [0] * 6 + [30] * 6}, None),
        ({"angles": np.linspace(-0.4, 0.5, 12)}, "--angle-unit rad"),
        ({"angles": np.linspace(-0.4, 0.5, 12), "angle_unit": "rad"}, None),
        ({"angles": np.linspace(-0.4, 0.5, 12), "angle_unit": "deg"}, "little field rotation"),
        ({"angles": [0, 3, 6, 9, 120, 15, 18, 21, 24, 27, 30, 33]}, "frame 4 lies far"),
        ({"angles": np.linspace(70, 110, 12) % 180 - 180 * (np.arange(12) > 5)}, "half a turn"),
        ({"angles": np.linspace(58174.1, 58174.2, 12)}, "as times"),
        ({"fwhm_px": 1.2}, "undersampled"),
        ({"amplitudes": 500}, "--amplitudes average 500"),
    ],
)
def test_each_warning_fires_alone(small, change, expected):
    found = doubts(Observation, **small | change)
    assert [expected in warning for warning in found] == ([] if expected is None else [True])


def test_a_pixel_scale_in_arcseconds_is_refused(small):
    with pytest.raises(InputError, match=r"--pixel-scale 12\.25"):
        Observation(**small, pixel_scale_mas=0.01225)


def test_suspect_psfs(small, spectral, gaussian):
    with pytest.warns(TrapfitWarning, match="saturated"):
        Observation(**small | {"psf": np.minimum(gaussian((21, 21), 10, 10), 0.4)})
    assert "Airy ring" in doubts(Observation, **small | {"psf": gaussian((9, 9), 4, 4)})[0]
    backwards = {"cube": [small["cube"]] * 4, "wavelengths": [4, 3, 2, 1]}
    backwards["psf"] = [gaussian((21, 21), 10, 10, fwhm) for fwhm in (2.5, 3, 3.5, 4)]
    assert "one order" in doubts(Observation, **spectral | backwards)[0]


def test_the_description_says_what_was_understood(spectral):
    obs = Observation(**spectral, channels=[0, 1], drop_frames=[11], flip_angles=True, gain=2, name="b")
    text = "\n".join(describe(obs))
    facts = ["11 from 12, 25 x 21 px", "2 from 3, 1 to 1.25 microns", "20.50 to -19.50", "FWHM 3.00 to 3.50"]
    assert [fact for fact in [*facts, "(12, 10)", "--gain", "negated"] if fact not in text] == []


def test_the_description_gives_the_size_of_the_users_psf(small, gaussian):
    for given, expected in [
        ({"psf": gaussian((20, 24), 11, 9)}, "PSF: 24 x 20 px, FWHM 4.00"),
        ({"psf": gaussian((61, 61), 30, 30, 12), "psf_oversampling": 3}, "PSF: 61 x 61 px"),
        ({"psf": "airy", "fwhm_px": 3.3}, "PSF: airy, FWHM 3.30"),
    ]:
        assert expected in "\n".join(describe(Observation(**small | given)))
