import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.special import j1

from trapfit import InputError, Observation


def airy(size, x, y, fwhm=4.0):
    rows, columns = np.indices((size, size))
    phase = np.maximum(np.hypot(columns - x, rows - y), 1e-9) * np.pi * 1.029 / fwhm
    return (2 * j1(phase) / phase) ** 2


def gaussian_width(image):
    radius = np.hypot(*(np.indices(image.shape) - len(image) // 2)).ravel()
    return curve_fit(lambda r, peak, fwhm: peak * 2 ** (-4 * (r / fwhm) ** 2), radius, image.ravel(), (1, 4))[
        0
    ][1]


def core(psf, half=8):
    middle = psf.shape[-1] // 2
    return psf[..., middle - half : middle + half + 1, middle - half : middle + half + 1]


@pytest.mark.parametrize("fwhm", [2.2, 4.0, 7.0])
@pytest.mark.parametrize(("size", "x", "y"), [(40, 20, 20), (40, 19.5, 19.5), (41, 23.3, 17.8)])
def test_centring_neither_blurs_nor_rescales(small, channel_of, size, x, y, fwhm):
    channel = channel_of(small, psf=7 * airy(size, x, y, fwhm))
    assert channel.psf.shape[-1] % 2 == 1
    np.testing.assert_allclose(core(channel.psf[0]), 7 * airy(17, 8, 8, fwhm), atol=7 * 0.003)
    assert channel.fwhm_px == pytest.approx(gaussian_width(airy(41, 20, 20, fwhm)), rel=0.02)


def test_the_beta_pic_psf_keeps_its_core(beta_pic_arrays):
    obs, given = Observation(**beta_pic_arrays, center=(51, 51)), beta_pic_arrays["psf"]
    np.testing.assert_allclose(core(obs._channel(0, 5).psf[0]), core(given), atol=0.015 * given.max())
    assert obs.fwhm_px == pytest.approx(4.7, abs=0.05)


def test_the_wings_of_a_clipped_file_hold_no_negative_light(beta_pic_arrays):
    psf = Observation(**beta_pic_arrays, center=(51, 51))._channel(0, 5).psf[0]
    assert psf.min() > -0.003 * psf.max()


@pytest.mark.parametrize("level", [0.05, -0.01, 30.0])
def test_a_background_is_removed(small, level):
    noise = np.random.default_rng(0).normal(0, 1e-3, (65, 65))
    obs = Observation(**small | {"psf": airy(65, 32, 32) + noise + level})
    assert np.mean(obs._channel(0, 5).psf[0] - airy(65, 32, 32)) == pytest.approx(0, abs=2e-4)
    assert any("background" in note for note in obs._notes)


@pytest.mark.parametrize("size", [11, 25, 41, 81])
def test_wings_are_not_a_background(small, channel_of, size):
    radius = np.hypot(*(np.indices((size, size)) - size // 2))
    psf = airy(size, size // 2, size // 2) + 0.03 * (1 + (radius / 15) ** 2) ** -1.5
    np.testing.assert_allclose(core(channel_of(small, psf=psf).psf[0], size // 2), psf, atol=1e-3)


def test_a_hot_pixel_and_a_nan_in_the_wings_do_not_move_the_star(small, channel_of):
    psf = airy(41, 20, 20)
    psf[3, 5], psf[30, 33] = 4.0, np.nan
    prepared = channel_of(small, psf=psf).psf[0]
    np.testing.assert_allclose(core(prepared), airy(17, 8, 8), atol=1e-4)
    assert prepared.max() == pytest.approx(1, abs=1e-3)
    assert np.isfinite(prepared).all()


def test_exposures_are_centred_before_they_are_averaged(small, channel_of):
    channel = channel_of(small, psf=[airy(41, 18.5, 20), 3 * airy(41, 22, 21.3)])
    np.testing.assert_allclose(core(channel.psf), [2 * airy(17, 8, 8)], atol=0.006)


def test_a_psf_for_each_frame_follows_dropping_and_binning(small, channel_of):
    psf = np.arange(1, 13)[:, None, None] * small["psf"]
    channel = channel_of(small, psf=psf, drop_frames=[0, 1], bin_frames=2)
    np.testing.assert_allclose(channel.psf.max(axis=(1, 2)), [3.5, 5.5, 7.5, 9.5, 11.5], rtol=1e-3)


def test_an_ambiguous_axis_must_be_named(small, channel_of):
    square = {"cube": [small["cube"][:4]] * 4, "angles": [0, 5, 10, 15], "wavelengths": [1, 2, 3, 4]}
    square["psf"] = np.arange(1, 5)[:, None, None] * small["psf"]
    with pytest.raises(InputError, match="--psf-axis channel or frame"):
        Observation(**square)
    for axis, peaks in (("channel", [2]), ("frame", [1, 2, 3, 4]), ("exposure", [2.5])):
        np.testing.assert_allclose(
            channel_of(square, 1, psf_axis=axis).psf.max(axis=(1, 2)), peaks, rtol=1e-3
        )


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((15, 15)), "empty"),
        (np.full((15, 15), np.nan), "empty"),
        (np.random.default_rng(0).normal(size=(31, 31)), "no clear star"),
        (-airy(31, 15, 15), "no clear star"),
        (airy(31, 0, 15), "on the edge"),
        (np.where(airy(31, 15, 15) > 0.8, np.nan, airy(31, 15, 15)), "NaN pixels in its core"),
        (np.ones(15), "an image"),
        ([airy(31, 15, 15, fwhm) for fwhm in np.linspace(4, 6, 9)], "as wavelengths do"),
        ([[airy(15, 7, 7)] * 2] * 2, "1 channel"),
    ],
)
def test_a_psf_that_cannot_be_used(small, psf, message):
    with pytest.raises(InputError, match=message):
        Observation(**small | {"psf": psf})


@pytest.mark.parametrize(
    ("x", "y", "side", "height"), [(31, 9, 3, 4), (6, 27, 2, 50), (21, 19, 2, 5), (24, 20, 1, 2)]
)
def test_a_cosmic_ray_in_one_exposure_does_not_spoil_the_psf(small, channel_of, x, y, side, height):
    exposures = airy(41, 20.2, 19.9) + np.random.default_rng(x).normal(0, 3e-3, (5, 41, 41))
    clean = channel_of(small, psf=exposures)
    exposures[x % 5, y : y + side, x : x + side] += height
    hit = channel_of(small, psf=exposures)
    assert hit.fwhm_px == pytest.approx(clean.fwhm_px, rel=0.01)
    np.testing.assert_allclose(hit.psf, clean.psf, atol=0.01)
