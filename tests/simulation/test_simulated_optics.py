"""The star, its speckles and its halos behave as optics says."""

import numpy as np
import pytest
from scipy import ndimage, optimize, special

from trapfit import simulate
from trapfit._simulation.optics import FWHM_LAMBDA_OVER_D, OBSCURATION, Camera, Pupil
from trapfit._simulation.speckles import Wander, memory
from trapfit._simulation.weather import Weather

NOISELESS = 1e16


def annulus(size, inner, outer):
    radius = np.hypot(*(np.indices((size, size)) - size // 2))
    return (radius >= inner) & (radius < outer)


def fine_structure(image):
    return image / ndimage.gaussian_filter(image, 4) - 1


def likeness(first, second, where):
    return np.corrcoef(first[where], second[where])[0, 1]


def width_along_x(psf):
    middle = len(psf) // 2

    def above_half(offset):
        return ndimage.map_coordinates(psf, [[middle], [middle + offset]], order=5)[0] - psf.max() / 2

    return 2 * optimize.brentq(above_half, 0, middle)


def test_a_flat_wavefront_gives_the_obscured_airy_pattern():
    pupil = Pupil(20)
    image = Camera(pupil, 61, 4.0, (1, 1)).image(pupil.aperture, np.array([[30.3, 29.6]]))[0]
    y, x = np.indices(image.shape)
    v = np.pi * np.hypot(x - 30.3, y - 29.6) / 4
    airy = (2 * (special.j1(v) - OBSCURATION * special.j1(OBSCURATION * v)) / v / (1 - OBSCURATION**2)) ** 2
    assert np.abs(image - airy).max() < 2e-3


def test_the_coronagraph_removes_a_flat_wavefront_and_turns_a_ripple_into_two_speckles():
    pupil = Pupil(20)
    camera, center = Camera(pupil, 61, 4.0, (1, 1)), np.array([[30.0, 30.0]])
    ripple = 0.2 * np.cos(2 * np.pi * 6 * pupil.x)[None]
    assert camera.image(pupil.occulted(0 * ripple, 0 * ripple), center).max() < 2e-3
    image = camera.image(pupil.occulted(ripple, 0 * ripple), center)[0]
    assert image[30, [6, 54]] == pytest.approx((0.2 / 2) ** 2, rel=0.03)


@pytest.mark.parametrize("fwhm_px", [2.5, 4.0, 6.3])
def test_the_psf_has_the_width_and_the_flux_asked_for(fwhm_px):
    psf = simulate(n_frames=2, fwhm_px=fwhm_px, star_flux=3e6, seed=0).psf
    assert width_along_x(psf) == pytest.approx(fwhm_px, rel=0.005)
    assert 0.96 < psf.sum() / 3e6 < 1
    np.testing.assert_allclose(psf, psf[::-1, ::-1], atol=1e-5 * psf.max())
    assert np.abs(psf - psf[::-1]).max() > 1e-4 * psf.max()


def test_the_psf_widens_from_the_shortest_wavelength_in_any_order():
    psf = simulate(n_frames=2, wavelengths_um=[2.1, 1.4], seed=0).psf
    assert [width_along_x(image) for image in psf] == pytest.approx([6.0, 4.0], rel=0.005)


def test_speckles_move_out_with_wavelength_and_slowly_decorrelate():
    wavelengths = [1.0, 1.1, 1.6]
    images = simulate(n_frames=4, wavelengths_um=wavelengths, star_flux=NOISELESS, seed=1).cube.mean(axis=1)
    grid, ring = np.indices((101, 101)) - 50, annulus(101, 10, 28)
    blue, near, far = (
        fine_structure(ndimage.map_coordinates(image, 50 + ratio * grid, mode="nearest"))
        for image, ratio in zip(images, wavelengths, strict=True)
    )
    assert 0.4 < likeness(blue, far, ring) < 0.93 < likeness(blue, near, ring) < 0.999
    assert abs(likeness(blue, fine_structure(images[2]), ring)) < 0.3


def test_speckles_are_partly_point_symmetric():
    image = fine_structure(simulate(n_frames=4, star_flux=NOISELESS, seed=2).cube.mean(axis=0))
    assert 0.2 < likeness(image, image[::-1, ::-1], annulus(101, 10, 45)) < 0.9


def test_speckles_change_on_every_time_scale_and_part_of_them_never():
    cube = simulate(n_frames=240, size=61, star_flux=NOISELESS, seed=3).cube
    frames = np.array([fine_structure(frame) for frame in cube])[:, annulus(61, 8, 28)]
    change = [np.mean((frames[lag:] - frames[:-lag]) ** 2) / (2 * frames.var()) for lag in (1, 12, 160)]
    assert change[0] > 0.005
    assert change[1] > 2 * change[0]
    assert 1.5 * change[1] < change[2] < 0.5


def test_a_wander_has_its_lifetime_however_it_is_batched():
    def wander():
        return Wander(np.random.default_rng(0), (400,), memory(3.0, n_frames=200))  # ten frames

    whole, batched = wander().advance(200), wander()
    np.testing.assert_array_equal(whole, np.concatenate([batched.advance(n) for n in (1, 70, 129)]))
    assert whole.var() == pytest.approx(1, abs=0.05)
    assert np.mean(whole[10:] * whole[:-10]) == pytest.approx(np.exp(-1), abs=0.04)


def test_the_halo_stretches_along_a_wind_that_varies():
    weather = Weather.draw(50, np.random.default_rng(4))
    axis = np.tile(np.linspace(-8, 8, 33), (50, 1))
    offsets = axis[0] + 1j * axis[0][:, None]
    quadrupole = (weather.halo(slice(None), axis, axis) * offsets**2 * (abs(offsets) < 8)).sum(axis=(1, 2))
    assert np.abs(np.angle(quadrupole * np.exp(-2j * weather.wind_direction_rad))).max() < 0.05
    assert weather.wind_direction_rad.std() > 0.05
    assert np.log(abs(quadrupole)).std() > 0.15


def test_frames_are_speckle_limited_inside_and_photon_limited_outside():
    simulation = simulate(seed=5)
    excess = simulation.cube.var(axis=0) / simulation.variance.mean(axis=0)
    radii_px = np.array([2, 4, 11, 12.5]) * simulation.fwhm_px / FWHM_LAMBDA_OVER_D
    assert excess[annulus(101, *radii_px[:2])].mean() > 10
    assert 0.95 < excess[annulus(101, *radii_px[2:])].mean() < 1.3


def test_speckle_strength_multiplies_the_scattered_light():
    faint, bright = (
        simulate(n_frames=8, size=61, speckle_strength=strength, star_flux=NOISELESS, seed=6).cube
        for strength in (0.5, 2)
    )
    ring = annulus(61, 12, 28)
    assert bright[:, ring].mean() / faint[:, ring].mean() == pytest.approx(4, rel=0.05)
