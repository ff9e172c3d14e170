"""Wavelengths in place of rotation, and channels that are lost."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from trapfit import InputError, Observation
from trapfit._observation.star_image import find_star

pytestmark = pytest.mark.filterwarnings("ignore::trapfit.TrapfitWarning")


@pytest.mark.parametrize(("frames", "count"), [(slice(None), 12), (slice(2), 2), (slice(1), 1), (0, 1)])
def test_wavelengths_need_no_rotation(spectral, frames, count):
    cube = spectral["cube"][:, frames]
    obs = Observation(**spectral | {"cube": cube, "angles": 31.5})
    assert (obs.n_channels, list(obs.angles_deg)) == (3, [31.5] * count)
    np.testing.assert_array_equal(obs._channel(2, 99).frames, cube[2].reshape(count, 21, 25))


def test_one_exposure_from_files(spectral, tmp_path):
    fits.writeto(tmp_path / "cube.fits", spectral["cube"][:, 0], fits.Header({"PA": 31.5}))
    (tmp_path / "waves.txt").write_text("1.0 1.25 1.5")
    (tmp_path / "angle.txt").write_text("31.5")
    files = {"cube": tmp_path / "cube.fits", "wavelengths": tmp_path / "waves.txt", "psf": spectral["psf"]}
    for angles in ({"angle_key": "PA"}, {"angles": tmp_path / "angle.txt"}):
        obs = Observation.from_files(**files, **angles)
        assert (list(obs.wavelengths_um), list(obs.angles_deg)) == ([1, 1.25, 1.5], [31.5])


@pytest.mark.parametrize("options", [{"wavelengths": [1.6] * 3}, {"channels": [1]}])
def test_one_wavelength_still_needs_rotation(spectral, options):
    with pytest.raises(InputError, match=r"no field rotation.*wavelengths"):
        Observation(**spectral | {"angles": [5] * 12} | options)


def test_a_narrow_band_without_rotation_is_said_to_be_poor(spectral, warned):
    still = spectral | {"angles": 0}
    assert not warned("little field rotation", **still)[1]
    (message,) = warned("little field rotation", **still | {"wavelengths": [1.6, 1.62, 1.65]})[1]
    assert "3%" in message


NOISE = np.random.default_rng(0).normal(size=(15, 15))


@pytest.mark.parametrize(
    ("part", "value"),
    [("cube", np.nan), ("cube", 7.0), *(("psf", v) for v in (np.nan, 0, NOISE, gaussian_filter(NOISE, 2)))],
)
def test_a_lost_channel_goes_with_one_warning(spectral, part, value, warned, assert_same_channels):
    expected = Observation(**spectral, channels=[1, 2])
    spectral[part][0] = value
    obs, messages = warned("", **spectral)
    assert len(messages) == 1
    assert "0 (1 microns)" in messages[0]
    assert_same_channels(obs, expected)


def test_channels_that_are_lost_in_different_ways_share_the_warning(spectral, warned):
    spectral["psf"] = np.stack([spectral["psf"]] * 2, axis=1)
    spectral["cube"][0], spectral["psf"][2], spectral["cube"][2, 5] = np.nan, np.nan, np.nan
    obs, (message,) = warned("Skipped", **spectral)
    assert (obs.channels, obs.n_frames) == ((1,), 12)
    assert "frames: 0 (1 microns)" in message
    assert "PSF: 2 (1.5 microns)" in message


def test_a_psf_that_is_lost_in_every_channel_is_refused(spectral):
    with pytest.raises(InputError, match="no clear star"):
        Observation(**spectral | {"psf": np.array([NOISE] * 3)})


@pytest.mark.parametrize(("size", "fwhm"), [(5, 4), (7, 2.8), (11, 4.4), (11, 8), (31, 1.2), (63, 4)])
def test_no_star_is_taken_for_noise(size, fwhm, airy):
    image = airy(size, fwhm, 0.3, -0.2) + np.random.default_rng(size).normal(5, 0.01, (size, size))
    image[1, 1] -= 3
    assert find_star(image)


def test_real_ifs_psfs_show_their_star(data_folder):
    assert all(
        map(find_star, fits.getdata(data_folder / "side_files" / "sphere_v471tau_psf.fits").astype(float))
    )
