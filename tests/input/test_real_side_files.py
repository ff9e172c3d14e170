import numpy as np
import pytest
from astropy.io import fits

from trapfit import Observation, TrapfitWarning


@pytest.fixture
def folder(data_folder):
    if not (data_folder / "side_files").is_dir():
        pytest.skip("the data folder has no side_files")
    return data_folder / "side_files"


@pytest.fixture
def observe(small):
    def build(*leading, **options):
        defaults = {"angles": np.linspace(0, 30, leading[-1]), "psf": small["psf"]}
        return Observation.from_files(np.ones((*leading, 5, 5)), **defaults | options)

    return build


@pytest.mark.parametrize(
    ("name", "count", "read"),
    [
        ("pynpoint_parang.txt", 230, np.loadtxt),
        ("derotation_angles_science.txt", 58, np.loadtxt),
        ("SPHERE_51ERI_pa.fits", 65, fits.getdata),
    ],
)
def test_angles(folder, observe, name, count, read):
    expected = np.unwrap(read(folder / name), period=360)
    np.testing.assert_allclose(observe(count, angles=folder / name).angles_deg, expected)


def test_data_center_angles_outside_their_folder_are_pointed_out(folder, observe):
    path = folder / "spheredc_rotnth.fits"
    with pytest.warns(TrapfitWarning, match="--flip-angles"):
        observe(90, angles=path)
    np.testing.assert_allclose(observe(90, angles=path, flip_angles=True).angles_deg, -fits.getdata(path))


def test_wavelengths_in_the_first_of_three_columns(folder, observe):
    path = folder / "WavelengthSol-KappaAndB0816.dat"
    np.testing.assert_array_equal(observe(32, 4, wavelengths=path).wavelengths_um, np.loadtxt(path)[:, 0])


def test_centers_under_a_bare_header(folder, small):
    path, cube = folder / "starPositions.txt", np.ones((79, 500, 640), np.float32)
    obs = Observation.from_files(cube, angles=range(79), psf=small["psf"], centers=path)
    np.testing.assert_array_equal(obs._timeline.centers[0], np.loadtxt(path, skiprows=1, usecols=(1, 2)))


@pytest.mark.parametrize(
    ("name", "wavelengths", "count"),
    [
        ("SPHERE_51ERI_psf.fits", None, 1),
        ("spheredc_median_unsat.fits", "spheredc_lam.fits", 2),
        ("sphere_v471tau_psf.fits", "sphere_v471tau_wl.fits", 39),
    ],
)
def test_psfs_end_up_centred_with_their_flux(folder, observe, name, wavelengths, count):
    obs = observe(count, 4, psf=folder / name, wavelengths=wavelengths and folder / wavelengths)
    stored = fits.getdata(folder / name)
    stored = stored.reshape(count, -1, *stored.shape[-2:]).mean(axis=1)
    if wavelengths:
        np.testing.assert_allclose(obs.wavelengths_um, fits.getdata(folder / wavelengths))
    for k, image in enumerate(stored):
        psf, middle = obs._channel(k, 2).psf[0], len(image) // 2
        half = len(psf) // 2
        core = psf[half - 3 : half + 4, half - 3 : half + 4]
        centroid = np.sum(core * (np.indices(core.shape) - 3), axis=(1, 2)) / core.sum()
        assert np.abs(centroid).max() < 0.05
        assert core.sum() == pytest.approx(
            image[middle - 3 : middle + 4, middle - 3 : middle + 4].sum(), rel=0.01
        )
