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
    assert Observation.from_files(tmp_path)._channel(0, 5).pixel_matrix.tolist() == [[1, 0], [0, 1]]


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


def star_file(folder, amplitudes, blocks):
    parts = fits.PrimaryHDU(np.asarray(amplitudes)), fits.ImageHDU(np.array(blocks, np.uint8), name="BLOCKS")
    fits.HDUList(list(parts)).writeto(folder / "star_amplitude.fits")


@pytest.fixture
def irdis(dual, tmp_path):
    """Writes spherical's folder with PSF blocks of these fluxes, and gives the arrays that it stands for."""

    def write(fluxes=(1, 1), **others):
        spherical(tmp_path, dual, np.full((2, 12, 2), 10.0), **others)
        blocks = np.atleast_2d(fluxes)[..., None, None] * dual["psf"][:, None]
        fits.writeto(tmp_path / "psf_cube_for_postprocessing.fits", blocks, overwrite=True)
        return dual | {"center": (10, 10), "anamorphism": (1, 1 / 1.0062)}

    return write


def test_spherical_says_which_psf_blocks_count(irdis, tmp_path, assert_same_channels):
    arrays = irdis(fluxes=(1, 0.4))  # with the clouded block, contrasts would be 1 / 0.7 too high
    amplitudes = np.random.default_rng(0).uniform(0.7, 1.1, (2, 12))
    star_file(tmp_path, amplitudes, [1, 0])
    obs = Observation.from_files(tmp_path)
    assert_same_channels(obs, Observation(**arrays, amplitudes=amplitudes))
    assert {"psf", "amplitudes"} <= obs._sources.keys()
    own = {"amplitudes": np.linspace(0.9, 1, 12)}
    assert_same_channels(Observation.from_files(tmp_path, **own), Observation(**arrays | own))
    own = {"psf": 2 * arrays["psf"]}
    expected = Observation(**arrays | own, amplitudes=amplitudes)
    assert_same_channels(Observation.from_files(tmp_path, **own), expected)


def test_all_blocks_count_if_the_mask_is_empty(irdis, tmp_path, assert_same_channels):
    arrays = irdis(fluxes=(1.5, 0.5))
    star_file(tmp_path, np.full((2, 12), 0.9), [])
    assert_same_channels(Observation.from_files(tmp_path), Observation(**arrays, amplitudes=[0.9] * 12))


@pytest.mark.parametrize(("n_frames", "blocks"), [(11, [1, 0]), (12, [1, 0, 1]), (12, [0, 0])])
def test_a_star_file_of_another_reduction_is_left_out(
    irdis, tmp_path, assert_same_channels, n_frames, blocks
):
    arrays = irdis(fluxes=(1.5, 0.5))
    star_file(tmp_path, np.full((2, n_frames), 0.9), blocks)
    with pytest.warns(TrapfitWarning, match="calibrate_star_amplitude"):
        assert_same_channels(Observation.from_files(tmp_path), Observation(**arrays))


@pytest.mark.parametrize("fluxes", [(1, np.nan), [(1.5, 0.5, np.nan), (np.nan, 1, np.nan)]])
def test_failed_psf_blocks_are_left_out(irdis, tmp_path, assert_same_channels, fluxes):
    arrays = irdis(fluxes)
    assert_same_channels(Observation.from_files(tmp_path), Observation(**arrays))


def test_failed_channels_and_frames_are_left_out(irdis, tmp_path, assert_same_channels):
    arrays, amplitudes = irdis([(np.nan, np.nan), (1, 1)]), np.full((2, 12), 0.9)
    amplitudes[0] = amplitudes[:, 5] = np.nan
    star_file(tmp_path, amplitudes, [1, 1])
    with pytest.warns(TrapfitWarning, match="amplitudes are missing.*1 channels and 1 frames"):
        obs = Observation.from_files(tmp_path, drop_frames=[2])
    expected = Observation(**arrays, amplitudes=[0.9] * 12, channels=[1], drop_frames=[2, 5])
    assert_same_channels(obs, expected)


def test_a_channel_without_a_psf_is_skipped(irdis, tmp_path):
    irdis([(1, 1), (np.nan, np.nan)])
    with pytest.warns(TrapfitWarning, match="PSF"):
        assert Observation.from_files(tmp_path).channels == (0,)


def test_the_bad_pixels_of_a_cropped_cube(irdis, tmp_path, assert_same_channels):
    whole = np.zeros((2, 1024, 1024), np.uint8)
    whole[0, 503, 477] = whole[1, 492, 488] = 1
    arrays = irdis(badpixel_map=whole)
    with pytest.warns(TrapfitWarning, match=r"badpixel_map\.fits is left out"):
        assert_same_channels(Observation.from_files(tmp_path), Observation(**arrays))
    for key, value in {"X0 CH0": 470, "Y0 CH0": 500, "X0 CH1": 480, "Y0 CH1": 490}.items():
        fits.setval(tmp_path / "coro_cube.fits", f"HIERARCH SPHERICAL CROP {key}", value=value)
    bad = np.zeros((2, 21, 25))
    bad[0, 3, 7] = bad[1, 2, 8] = 1
    assert_same_channels(Observation.from_files(tmp_path), Observation(**arrays, bad_pixels=bad))
