"""What a preset takes from the headers, with and without the user's own options."""

import numpy as np
import pytest
from astropy.io import fits

from trapfit import InputError, Observation, TrapfitWarning

PLANET_PA_DEG = 53.0
pytestmark = pytest.mark.filterwarnings("error::trapfit.TrapfitWarning")


def test_a_preset_adds_nothing_to_the_users_angles(small):
    obs = Observation.from_files(**small, instrument="SPHERE/IFS")
    np.testing.assert_array_equal(obs.angles_deg, small["angles"])
    assert obs.pixel_scale_mas == 7.46


def nirc2(folder, arrays, key="PARANG", date="2016-01-01"):
    for k, (frame, angle) in enumerate(zip(arrays["cube"], arrays["angles"], strict=True)):
        cards = {key: angle, "ROTPOSN": 4.0, "INSTANGL": 0.7, "CAMNAME": "narrow", "DATE-OBS": date}
        fits.writeto(folder / f"n{k:04}.fits", frame, fits.Header(cards))
    return {"cube": folder, "psf": arrays["psf"], "instrument": "nirc2"}


@pytest.mark.parametrize(
    ("date", "scale", "offset"), [("2012-07-01", 9.952, -0.252), ("2016-01-01", 9.971, -0.262)]
)
def test_nirc2_headers(small, tmp_path, date, scale, offset):
    options = nirc2(tmp_path, small, date=date)
    obs = Observation.from_files(**options)
    np.testing.assert_allclose(obs.angles_deg, small["angles"] + 3.3 + offset)
    assert obs.pixel_scale_mas == scale
    assert Observation.from_files(**options, angles=obs.angles_deg + 0.1).pixel_scale_mas == scale


def test_nirc2_without_parang_offers_a_key_and_its_offset(small, tmp_path):
    options = nirc2(tmp_path, small, key="PARANTEL")
    offer = r"no key PARANG.*--angle-offset 3\.038.*fit: PARANTEL, as in --angle-key 'PARANTEL'"
    with pytest.raises(InputError, match=offer):
        Observation.from_files(**options)
    obs = Observation.from_files(**options, angle_key="PARANTEL", angle_offset_deg=3.038)
    np.testing.assert_allclose(obs.angles_deg, small["angles"] + 3.038)


def test_angles_that_do_not_bring_north_up_are_kept_with_a_warning(small, tmp_path):
    with pytest.warns(TrapfitWarning, match=r"are 3\.0 degrees, on average, from"):
        obs = Observation.from_files(**nirc2(tmp_path, small), angle_key="PARANG")
    np.testing.assert_allclose(obs.angles_deg, small["angles"])


@pytest.fixture
def pyklip_angles(spectral):
    """pyKLIP turns a GPI frame counter-clockwise by 66.5 - AVPARANG, then mirrors x."""
    return 66.5 - spectral["angles"]


@pytest.fixture
def gpi(spectral, pyklip_angles, gaussian, tmp_path):
    cards = {"CTYPE3": "WAVE", "CRVAL3": 1.0, "CD3_3": 0.25}
    spots = ("4 4", "4 16", "18 4", "18 16")
    cards |= {f"SATS{k}_{spot}": place for k in range(3) for spot, place in enumerate(spots)}
    for k, (parang, turn) in enumerate(zip(spectral["angles"], pyklip_angles, strict=True)):
        azimuth = np.radians(180 - (90 + PLANET_PA_DEG) - turn)
        frame = gaussian((21, 25), 11 + 7 * np.cos(azimuth), 10 + 7 * np.sin(azimuth))
        frame += 20 * gaussian((21, 25), 11, 10)
        science = fits.ImageHDU(np.array([frame] * 3), fits.Header(cards | {"AVPARANG": parang}), "SCI")
        fits.HDUList([fits.PrimaryHDU(), science]).writeto(tmp_path / f"S{k:04}_spdc.fits")
    return {"cube": tmp_path, "psf": spectral["psf"], "instrument": "gpi"}


@pytest.fixture
def assert_planet_in_place(gaussian):
    def check(obs, wavelength_um=1.5):
        channel = obs._channel(2, 99)
        assert (channel.wavelength_um, obs.pixel_scale_mas, obs.n_frames) == (wavelength_um, 14.161, 12)
        for frame, (x, y), angle in zip(channel.frames, channel.centers, channel.angles_deg, strict=True):
            azimuth = np.radians(90 + PLANET_PA_DEG - angle)
            dx, dy = channel.to_grid @ (7 * np.cos(azimuth), 7 * np.sin(azimuth))
            expected = gaussian((21, 25), x + dx, y + dy)
            np.testing.assert_allclose(frame, expected + 20 * gaussian((21, 25), x, y), atol=1e-5)

    return check


def test_gpi_keeps_its_other_facts_whichever_one_is_given(gpi, pyklip_angles, assert_planet_in_place):
    for given in (
        {},
        {"angles": -pyklip_angles},
        {"angles": np.radians(-pyklip_angles), "angle_unit": "rad"},
        {"angles": pyklip_angles, "flip_angles": True},
        {"angle_key": "AVPARANG", "angle_offset_deg": -66.5},
        {"center": (11, 10)},
        {"flip_x": True},
    ):
        assert_planet_in_place(Observation.from_files(**gpi, **given))
    obs = Observation.from_files(**gpi, wavelengths=[1000, 1300, 1600], wavelength_unit="nm")
    assert_planet_in_place(obs, 1.6)


@pytest.mark.parametrize("repeats", [1, 3])  # dataset.PAs has an angle for each channel of each frame
def test_pyklips_angles_for_gpi_are_negated(gpi, pyklip_angles, assert_planet_in_place, repeats):
    with pytest.warns(TrapfitWarning, match="negatives of the headers'"):
        obs = Observation.from_files(**gpi, angles=np.repeat(pyklip_angles, repeats))
    assert_planet_in_place(obs)


def test_a_sign_that_the_user_insists_on_stays(gpi, pyklip_angles):
    with pytest.warns(TrapfitWarning, match="Check --flip-angles"):
        obs = Observation.from_files(**gpi, angles=pyklip_angles, flip_angles=False)
    np.testing.assert_allclose(obs.angles_deg, pyklip_angles)


def test_gpi_frames_without_headers_are_not_mirrored_by_guess(small):
    with pytest.warns(TrapfitWarning, match="Give --flip-x"):
        assert Observation.from_files(**small, instrument="gpi")._matrix[0, 0] == 1
    for flip_x in (False, True):
        assert (
            Observation.from_files(**small, instrument="gpi", flip_x=flip_x)._matrix[0, 0] == (-1) ** flip_x
        )


def test_a_gpi_frame_without_spots_is_left_out(gpi, spectral):
    fits.delval(gpi["cube"] / "S0004_spdc.fits", "SATS1_2", ext=1)
    with pytest.warns(TrapfitWarning, match="0 channels and 1 frames"):
        obs = Observation.from_files(**gpi, drop_frames=[0])
    np.testing.assert_allclose(obs.angles_deg, np.delete(spectral["angles"], [0, 4]) - 66.5)
