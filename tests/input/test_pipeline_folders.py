import numpy as np
import pytest
from astropy.io import fits

from trapfit import InputError, Observation, TrapfitWarning


def fill(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        fits.writeto(folder / f"{name}.fits", np.asarray(data))


@pytest.fixture
def dual(spectral):
    return spectral | {name: spectral[name][:2] for name in ("cube", "psf", "wavelengths")}


@pytest.fixture
def data_center(dual, tmp_path):
    files = {
        "REDUCED_MASTER_CUBE-center_im": dual["cube"],
        "PARA_ROTATION_CUBE-rotnth": -dual["angles"],
        "PSF_MASTER_CUBE-median_unsat": np.stack([0.5 * dual["psf"], 1.5 * dual["psf"]], axis=1),
        "LAMBDA_INFO-lam": dual["wavelengths"],
    }
    fill(tmp_path, {f"ird_convert_recenter_dc5-IRD_SCIENCE_{name}": data for name, data in files.items()})
    return tmp_path


def test_data_center(dual, data_center, assert_same_channels):
    obs = Observation.from_files(data_center)
    assert_same_channels(obs, Observation(**dual))
    assert obs.pixel_scale_mas == 12.25
    assert set(obs._sources) == {"cube", "angles", "psf", "wavelengths"}


def test_the_users_options_come_before_the_folders(dual, data_center):
    obs = Observation.from_files(data_center, angles=dual["angles"] + 1, pixel_scale_mas=12.0)
    assert (obs.angles_deg[0], obs.pixel_scale_mas) == (dual["angles"][0] + 1, 12.0)
    with pytest.warns(TrapfitWarning, match="needs no --flip-angles"):
        Observation.from_files(data_center, flip_angles=True)


def test_a_folder_that_lacks_a_file(data_center):
    next(data_center.glob("*unsat*")).unlink()
    with pytest.raises(InputError, match=r"median_unsat.*--psf"):
        Observation.from_files(data_center)


def test_vlt_sphere(spectral, tmp_path, assert_same_channels):
    files = {"science_cube": spectral["cube"], "science_derot": spectral["angles"]}
    files |= {"starcenter_cube": spectral["cube"][:, :2], "starcenter_derot": [0.0, 1.0]}
    files |= {"psf_cube": spectral["psf"][:, None], "wavelength": 1000 * spectral["wavelengths"]}
    fill(tmp_path / "products", files)
    obs = Observation.from_files(tmp_path)
    assert_same_channels(obs, Observation(**spectral))
    assert obs.pixel_scale_mas == 7.46


def spherical(folder, arrays, centers, **others):
    files = {"coro_cube": arrays["cube"], "wavelengths": 1000 * arrays["wavelengths"], **others}
    files["psf_cube_for_postprocessing"] = np.stack([arrays["psf"]] * 2, axis=1)
    fill(folder, files | {"image_centers_fitted_robust": centers})
    rows = [f'a.fits,{k},"OBJECT,X",{angle - 134.24},{angle}' for k, angle in enumerate(arrays["angles"])]
    (folder / "frames_info_coro.csv").write_text("\n".join(["FILE,IMG,DPR TYPE,PARANG,DEROT ANGLE", *rows]))


def test_spherical_irdis(dual, tmp_path, assert_same_channels):
    centers = np.random.default_rng(0).uniform(9, 11, (2, 12, 2))
    bad = np.array([np.eye(21, 25), np.eye(21, 25, 3)])
    spherical(tmp_path / "converted", dual, centers, badpixel_map=bad)
    expected = Observation(**dual, centers=centers, bad_pixels=bad, anamorphism=(1, 1 / 1.0062))
    assert_same_channels(Observation.from_files(tmp_path), expected)
    fits.setval(
        tmp_path / "converted" / "coro_cube.fits", "HIERARCH SPHERICAL ANAMORPHISM APPLIED", value=True
    )
    assert Observation.from_files(tmp_path)._channel(0, 5).anamorphism == (1, 1)


def test_spherical_ifs_averages_its_center_frames(spectral, tmp_path, assert_same_channels):
    centers = np.random.default_rng(0).uniform(9, 11, (3, 4, 2))
    spherical(tmp_path / "optext" / "converted", spectral, centers)
    expected = Observation(**spectral, centers=centers.mean(axis=1), anamorphism=(1 / 1.0059, 1 / 1.0011))
    assert_same_channels(Observation.from_files(tmp_path), expected)


def test_spherical_frames_and_channels_without_a_center_are_left_out(spectral, tmp_path):
    centers = np.full((3, 12, 2), 10.0)
    centers[0] = centers[1, 5] = np.nan
    spherical(tmp_path, spectral, centers)
    with pytest.warns(TrapfitWarning, match="1 channels and 1 frames"):
        obs = Observation.from_files(tmp_path)
    assert obs.channels == (1, 2)
    np.testing.assert_allclose(obs.angles_deg, np.delete(spectral["angles"], 5))


def test_a_preset_never_touches_the_users_angles(small):
    obs = Observation.from_files(**small, instrument="SPHERE/IFS")
    np.testing.assert_array_equal(obs.angles_deg, small["angles"])
    assert obs.pixel_scale_mas == 7.46


@pytest.mark.parametrize(
    ("date", "scale", "offset"), [("2012-07-01", 9.952, -0.252), ("2016-01-01", 9.971, -0.262)]
)
def test_nirc2_headers(small, tmp_path, date, scale, offset):
    for k, (frame, angle) in enumerate(zip(small["cube"], small["angles"], strict=True)):
        cards = {"PARANG": angle, "ROTPOSN": 4.0, "INSTANGL": 0.7, "CAMNAME": "narrow", "DATE-OBS": date}
        fits.writeto(tmp_path / f"n{k:04}.fits", frame, fits.Header(cards))
    obs = Observation.from_files(tmp_path, psf=small["psf"], instrument="nirc2")
    np.testing.assert_allclose(obs.angles_deg, small["angles"] + 3.3 + offset)
    assert obs.pixel_scale_mas == scale


def test_gpi_headers_bring_north_up_and_east_left(spectral, gaussian, tmp_path):
    cards = {"CTYPE3": "WAVE", "CRVAL3": 1.0, "CD3_3": 0.25}
    spots = ("4 4", "4 16", "18 4", "18 16")
    cards |= {f"SATS{k}_{spot}": place for k in range(3) for spot, place in enumerate(spots)}
    for k, parang in enumerate(spectral["angles"]):
        # pyKLIP turns a GPI frame counter-clockwise by 66.5 - AVPARANG, then mirrors x.
        azimuth = np.radians(180 - 130 - (66.5 - parang))
        frame = gaussian((21, 25), 11 + 7 * np.cos(azimuth), 10 + 7 * np.sin(azimuth))
        science = fits.ImageHDU(np.array([frame] * 3), fits.Header(cards | {"AVPARANG": parang}), "SCI")
        fits.HDUList([fits.PrimaryHDU(), science]).writeto(tmp_path / f"S{k:04}_spdc.fits")
    channel = Observation.from_files(tmp_path, psf=spectral["psf"], instrument="gpi")._channel(2, 99)
    assert channel.wavelength_um == 1.5
    for frame, (x, y), angle in zip(channel.frames, channel.centers, channel.angles_deg, strict=True):
        azimuth = np.radians(130 - angle)
        expected = gaussian((21, 25), x + 7 * np.cos(azimuth), y + 7 * np.sin(azimuth))
        np.testing.assert_allclose(frame, expected, atol=1e-5)
