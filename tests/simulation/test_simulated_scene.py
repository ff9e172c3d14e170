"""Planets land where the conventions say, and each option does one thing."""

import numpy as np
import pytest
from scipy import ndimage

from trapfit import simulate

SMALL = {"n_frames": 8, "size": 61, "seed": 1}
NOISELESS = SMALL | {"star_flux": 1e18}


def planet_alone(planet, **options):
    """The simulation, and the planet's light in it."""
    simulation = simulate(planets=[planet], **NOISELESS | options)
    return simulation, simulation.cube - simulate(**NOISELESS | options).cube


def peak(image):
    y, x = ndimage.center_of_mass(np.clip(image - 0.05 * image.max(), 0, None).astype(float) ** 2)
    return np.array([x, y])


@pytest.mark.parametrize("size", [60, 61])
def test_a_planet_in_the_north_turns_clockwise_as_the_angle_grows(size):
    simulation, light = planet_alone((0, 15, 1e-3), size=size, angles_deg=[0, 90, 180, -30])
    expected = [(30, 45), (45, 30), (30, 15), (30 - 7.5, 30 + 12.99)]
    np.testing.assert_allclose([peak(frame) for frame in light], expected, atol=0.01)
    assert simulation.center == (30, 30)


def test_a_planet_is_its_contrast_times_the_psf_in_each_channel():
    contrasts = [1e-3, 3e-3]
    simulation, light = planet_alone((12, -5, contrasts), angles_deg=[0, 10], wavelengths_um=[1.2, 1.6])
    for image, psf, contrast in zip(light[:, 0], simulation.psf, contrasts, strict=True):
        expected = contrast * psf[20:41, 20:41]
        np.testing.assert_allclose(image[15:36, 32:53], expected, atol=1e-4 * expected.max())


def test_a_planet_follows_drift_anamorphism_and_fading():
    options = {"drift_px": 3, "anamorphism": (1.05, 0.97), "fading": 0.5}
    simulation, light = planet_alone((-16, 9, 1e-3), **options)
    azimuth = np.arctan2(9, -16) - np.radians(simulation.angles_deg)
    offsets = np.hypot(16, 9) * np.column_stack([1.05 * np.cos(azimuth), 0.97 * np.sin(azimuth)])
    np.testing.assert_allclose([peak(frame) for frame in light], simulation.centers + offsets, atol=0.01)
    assert 2 < np.hypot(*(simulation.centers[-1] - simulation.centers[0])) < 4
    np.testing.assert_allclose(simulation.centers.mean(axis=0), simulation.center)
    flux = light.sum(axis=(1, 2))
    np.testing.assert_allclose(flux / flux[0], np.linspace(1, 0.5, 8), rtol=0.01)
    np.testing.assert_allclose(simulation.amplitudes, np.linspace(1, 0.5, 8))


def test_drift_and_anamorphism_move_the_same_speckles():
    plain, moved = simulate(**NOISELESS), simulate(**NOISELESS, drift_px=3, anamorphism=(1.05, 0.97))
    y, x = np.mgrid[-20:21, -20:21]
    for index in (0, 7):
        star_x, star_y = moved.centers[index]
        aligned = ndimage.map_coordinates(moved.cube[index], [star_y + 0.97 * y, star_x + 1.05 * x], order=5)
        expected = plain.cube[index, 10:51, 10:51]
        np.testing.assert_allclose(aligned * 1.05 * 0.97, expected, atol=1e-3 * expected.max())


def test_smearing_spreads_the_same_light_along_the_arc():
    _, sharp = planet_alone((20, 0, 1e-3), angles_deg=[0, 20])
    simulation, smeared = planet_alone((20, 0, 1e-3), angles_deg=[0, 20], smearing=0.5)
    np.testing.assert_allclose(simulation.smear_deg, 10)
    arc = [planet_alone((20, 0, 1e-3), angles_deg=[angle, 20])[1][0] for angle in np.arange(-4.75, 5, 0.5)]
    np.testing.assert_allclose(smeared[0], np.mean(arc, axis=0), atol=3e-3 * sharp.max())
    assert smeared[0].max() < 0.9 * sharp[0].max()


def test_satellite_spots_follow_the_star_and_the_wavelength_but_not_the_sky():
    options = NOISELESS | {"wavelengths_um": [1.2, 1.5], "drift_px": 2, "fading": 0.4}
    simulation = simulate(spot_contrast=1e-2, **options)
    light = simulation.cube - simulate(**options).cube
    np.testing.assert_allclose(simulation.spot_offsets[1], 1.25 * simulation.spot_offsets[0])
    for channel, frame in [(0, 0), (1, 7)]:
        x, y = (simulation.centers[frame] + simulation.spot_offsets[channel]).T
        expected = 1e-2 * simulation.amplitudes[frame] * simulation.psf[channel].max()
        assert ndimage.map_coordinates(light[channel, frame], [y, x]) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("rotation_deg", [20, 90, -90, 200])
def test_the_field_turns_by_the_given_angle_and_fastest_near_the_middle(rotation_deg):
    angles = simulate(n_frames=30, size=16, rotation_deg=rotation_deg, seed=0).angles_deg
    steps = np.diff(angles) * np.sign(rotation_deg)
    assert angles[-1] - angles[0] == pytest.approx(rotation_deg)
    assert steps.min() > 0
    assert 10 < steps.argmax() < 20


@pytest.mark.parametrize("uneven_noise", [0, 0.7])
def test_the_noise_is_white_and_has_the_stated_variance(uneven_noise):
    options = SMALL | {"n_frames": 40}
    simulation = simulate(uneven_noise=uneven_noise, **options)
    expected = simulate(star_flux=1e18, **options).cube * 1e-11
    deviates = (simulation.cube - expected) / np.sqrt(simulation.variance)
    np.testing.assert_allclose(deviates.std(axis=(1, 2)), 1, atol=0.05)
    assert deviates[expected > 300].std() == pytest.approx(1, abs=0.03)
    assert abs(deviates.mean()) < 0.01
    assert abs(np.mean(deviates[1:] * deviates[:-1])) < 0.01
    assert abs(np.mean(deviates[..., 1:] * deviates[..., :-1])) < 0.01
    levels = np.sqrt(simulation.variance / (expected + 100 + 5**2))
    assert np.log(levels).std() == pytest.approx(uneven_noise, rel=0.3, abs=1e-4)
    assert levels.std(axis=(1, 2)).max() < 1e-4


def test_bad_pixels_are_hot_or_dead_and_change_nothing_else():
    clean, spoilt = simulate(**SMALL), simulate(bad_pixel_share=0.02, **SMALL)
    bad = spoilt.bad_pixels
    assert bad.sum() == round(0.02 * 61**2)
    assert not clean.bad_pixels.any()
    np.testing.assert_array_equal(spoilt.cube[:, ~bad], clean.cube[:, ~bad])
    levels = np.sort(spoilt.cube[:, bad].mean(axis=0))
    assert (levels[:37] == 0).all()
    assert (levels[37:] > 200).all()


def test_the_seed_settles_everything_and_is_recorded():
    first, second = (simulate(n_frames=3, size=21) for _ in range(2))
    np.testing.assert_array_equal(simulate(n_frames=3, size=21, seed=first.seed).cube, first.cube)
    assert not np.allclose(first.cube, second.cube)


def test_the_batch_size_does_not_show(monkeypatch):
    whole = simulate(wavelengths_um=[1, 1.2], **SMALL).cube
    monkeypatch.setattr("trapfit._simulation.render.BATCH_PIXELS", 3 * 61**2)
    np.testing.assert_allclose(simulate(wavelengths_um=[1, 1.2], **SMALL).cube, whole, atol=0.02)
