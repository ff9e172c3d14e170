"""The star, its speckles and its halos behave as optics says."""

import numpy as np
import pytest
from scipy import ndimage, optimize, special

from trapfit import simulate
from trapfit._simulation.optics import FWHM_LAMBDA_OVER_D, OBSCURATION, Pupil
from trapfit._simulation.speckles import Wander, draw_weather, halos

NOISELESS = 1e16


def annulus(size, inner, outer):
    radius = np.hypot(*(np.indices((size, size)) - size // 2))
    return (radius >= inner) & (radius < outer)


def fine_structure(image):
    return image / ndimage.gaussian_filter(image, 4) - 1


def likeness(first, second, where):
    return np.corrcoef(first[where], second[where])[0, 1]


def imaged(pupil, field, x, y):
    """On 61 pixels, four to a lambda/D."""
    pixels = np.arange(61)[None]
    return pupil.image(field, (pixels - x) / 4, (pixels - y) / 4)[0]


def width_along_x(psf):
    middle = len(psf) // 2

    def above_half(offset):
        return ndimage.map_coordinates(psf, [[middle], [middle + offset]], order=5)[0] - psf.max() / 2

    return 2 * optimize.brentq(above_half, 0, middle)


def test_a_flat_wavefront_gives_the_obscured_airy_pattern():
    pupil = Pupil(20)
    image = imaged(pupil, pupil.aperture, 30.3, 29.6)
    y, x = np.indices(image.shape)
    v = np.pi * np.hypot(x - 30.3, y - 29.6) / 4
    airy = (2 * (special.j1(v) - OBSCURATION * special.j1(OBSCURATION * v)) / v / (1 - OBSCURATION**2)) ** 2
    assert np.abs(image - airy).max() < 2e-3


def test_the_coronagraph_removes_a_flat_wavefront_and_turns_a_ripple_into_two_speckles():
    pupil = Pupil(20)
    ripple = 0.2 * np.cos(2 * np.pi * 6 * pupil.x)[None]
    assert imaged(pupil, pupil.occulted(0 * ripple, 0 * ripple), 30, 30).max() < 2e-3
    image = imaged(pupil, pupil.occulted(ripple, 0 * ripple), 30, 30)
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
        return Wander(3.0, 200, np.random.default_rng(0), 400)  # ten frames

    whole, batched = wander().advance(200), wander()
    np.testing.assert_array_equal(whole, np.concatenate([batched.advance(n) for n in (1, 70, 129)]))
    assert whole.var() == pytest.approx(1, abs=0.05)
    assert np.mean(whole[10:] * whole[:-10]) == pytest.approx(np.exp(-1), abs=0.04)


def test_the_halo_stretches_along_a_wind_that_varies():
    weather = draw_weather(50, np.random.default_rng(4))
    axis = np.tile(np.linspace(-8, 8, 33), (50, 1))
    offsets = axis[0] + 1j * axis[0][:, None]
    quadrupole = (halos(weather, axis, axis) * offsets**2 * (abs(offsets) < 8)).sum(axis=(1, 2))
    assert np.abs(np.angle(quadrupole * np.exp(-2j * weather["direction"]))).max() < 0.05
    assert weather["direction"].std() > 0.05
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
