"""Angles and dates from the cube's own headers."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

from trapfit import InputError, Observation, TrapfitWarning


def eso_file(path, frames, start, end, **others):
    cards = {"ESO TEL PARANG START": start, "ESO TEL PARANG END": end} | others
    fits.writeto(path, frames, fits.Header({f"HIERARCH {key}": value for key, value in cards.items()}))
    return path


def eso(cube, psf):
    return Observation.from_files(cube, psf=psf, angle_key="ESO TEL PARANG")


def test_eso_frames_lie_between_the_start_and_the_end(small, tmp_path):
    middles = np.linspace(158, 202, 12) + 1.5  # one exposure passes 180 degrees, where the headers wrap
    for k, frame in enumerate(small["cube"]):
        start, end = (middles[k] + np.array([-1, 1]) + 180) % 360 - 180
        eso_file(tmp_path / f"{k}.fits", frame, start, end)
    channel = eso(tmp_path, small["psf"])._channel(0, 5)
    np.testing.assert_allclose(channel.angles_deg % 360, middles)
    np.testing.assert_allclose(channel.sweep_deg, 2)
    given = Observation.from_files(tmp_path, psf=small["psf"], angle_key="ESO TEL PARANG", smear_deg=0.5)
    np.testing.assert_allclose(given._channel(0, 5).sweep_deg, 0.5)


def test_the_frames_of_an_eso_cube_share_its_rotation(small, tmp_path):
    paths = [eso_file(tmp_path / "a.fits", small["cube"][:8], 20.0, 4.0)]
    paths.append(eso_file(tmp_path / "b.fits", small["cube"][8:], 0.0, -12.0))
    channel = eso(paths, small["psf"])._channel(0, 5)
    np.testing.assert_allclose(channel.angles_deg, [*range(19, 4, -2), -1.5, -4.5, -7.5, -10.5])
    np.testing.assert_allclose(channel.sweep_deg, [2] * 8 + [3] * 4)
    np.testing.assert_allclose(eso(paths[0], small["psf"]).angles_deg, range(19, 4, -2))


def test_the_mean_that_naco_appends_takes_no_time(small, tmp_path):
    frames = np.concatenate([small["cube"], small["cube"].mean(axis=0, keepdims=True)])
    with pytest.warns(TrapfitWarning, match="nothing new"):
        obs = eso(eso_file(tmp_path / "a.fits", frames, 0.0, 24.0, **{"ESO DET NDIT": 12}), small["psf"])
    np.testing.assert_allclose(obs.angles_deg, range(1, 24, 2))


def test_a_header_copied_from_one_file_of_many_gives_no_angles(small, tmp_path):
    path = eso_file(tmp_path / "stack.fits", small["cube"], 0.0, 2.0, **{"ESO DET NDIT": 4})
    with pytest.raises(InputError, match=r"12 frames, but its header is that of 4.*--angles"):
        eso(path, small["psf"])


def test_absent_angles_are_met_with_the_keys_that_would_fit(small, tmp_path):
    others = {"ESO ADA POSANG": 0.0, "ESO DET RANGE": 3}  # one is constant, and one no angle
    for k, frame in enumerate(small["cube"]):
        eso_file(tmp_path / f"{k}.fits", frame, 2.0 * k, 2.0 * k + 1, **others)
    for given in ({}, {"angle_key": "PARANG"}):
        with pytest.raises(InputError, match="fit: ESO TEL PARANG, as in --angle-key 'ESO TEL PARANG'"):
            Observation.from_files(tmp_path, psf=small["psf"], **given)


def test_absent_angles_are_met_with_the_parts_that_would_fit(small, tmp_path):
    path = tmp_path / "all.fits"
    parts = map(fits.ImageHDU, (np.arange(5.0), small["angles"], small["psf"]))
    fits.HDUList([fits.PrimaryHDU(small["cube"]), *parts]).writeto(path)
    with pytest.raises(InputError, match=r"holds 1 \(5\), 2 \(12\), for --angles 'all.fits\[NAME\]'"):
        Observation.from_files(path, psf=small["psf"])
    obs = Observation.from_files(path, psf=small["psf"], angles=f"{path}[2]")
    np.testing.assert_array_equal(obs.angles_deg, small["angles"])


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"MJD-OBS": 56324.125, "DATE-OBS": "2001-01-01"}, "2013-02-01T03:00"),
        ({"MJD-OBS": 56324.0, "MJD-AVG": "56324.125"}, "2013-02-01T03:00"),
        ({"DATE-OBS": "2013-02-01T03:10:20.5"}, "2013-02-01T03:10:20.5"),
        ({"DATE-OBS": "2013-02-01", "UTC": "03:10:20.50"}, "2013-02-01T03:10:20.5"),
        ({"DATE-OBS": "2013-02-01", "MJD-OBS": 0.0}, "2013-02-01T12:00"),
        ({"DATE-OBS": "01/02/13"}, None),
        ({"DATE-OBS": "01/02/2013"}, None),
        ({"DATE-OBS": "2013-02-31"}, None),
        ({"MJD": 2456324.625}, "2013-02-01T03:00"),
        ({"DATE": "2020-01-01"}, None),  # when the file was written
    ],
)
def test_the_date_of_a_cube(small, tmp_path, cards, expected):
    fits.writeto(tmp_path / "cube.fits", small["cube"], fits.Header(cards))
    obs = Observation.from_files(**small | {"cube": tmp_path / "cube.fits"})
    assert obs._header.mjd == (expected and pytest.approx(Time(expected).mjd, abs=1e-5))


def test_the_date_of_several_files_is_their_mean(small, tmp_path):
    for k, frame in enumerate(small["cube"]):
        fits.writeto(tmp_path / f"{k}.fits", frame, fits.Header({"MJD-OBS": 58000 + k / 100}))
    assert Observation.from_files(**small | {"cube": tmp_path})._header.mjd == 58000.055
    fits.setval(tmp_path / "11.fits", "MJD-OBS", value=58365.0)
    with pytest.warns(TrapfitWarning, match="span 365 days"):
        Observation.from_files(**small | {"cube": tmp_path})
