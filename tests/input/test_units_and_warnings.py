import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from trapfit import Observation, TrapfitWarning, measure_satellite_spots, simulate

SIM = simulate(n_frames=6, size=41, seed=2)
WEIGHTS = {
    "none": lambda unit: {},
    "variance": lambda unit: {"variance": SIM.variance.astype(float) * unit**2},
    "inverse": lambda unit: {"inverse_variance": 1 / (SIM.variance[0].astype(float) * unit**2)},
    "levels": lambda unit: {"variance": np.arange(1.0, 7) * unit**2},
    "gain": lambda unit: {"gain": 2 / unit, "read_noise": 3},
}


def in_unit(unit, weights):
    scaled = {"cube": SIM.cube.astype(float) * unit, "psf": SIM.psf.astype(float) * unit}
    return scaled | {"angles": SIM.angles_deg} | WEIGHTS[weights](unit)


def assert_same_but_for_a_unit(found, expected):
    unit = float(found.frames.max()) / float(expected.frames.max())
    assert 1e-15 < unit < 1e9
    np.testing.assert_allclose(found.frames / unit, expected.frames, rtol=1e-5)
    np.testing.assert_allclose(found.psf / unit, expected.psf, atol=1e-4 * expected.psf.max())
    if expected.variance is not None:
        assert found.variance.dtype == np.float32
        np.testing.assert_allclose(found.variance / unit**2, expected.variance, rtol=1e-5)


@settings(max_examples=50, deadline=None, derandomize=True, phases=[Phase.generate])
@given(power=st.sampled_from([-20, 20]) | st.floats(-20, 20), weights=st.sampled_from(sorted(WEIGHTS)))
def test_frames_variance_and_psf_share_one_unit(power, weights):
    with warnings.catch_warnings(action="error"):
        found, expected = (Observation(**in_unit(unit, weights))._channel(0, 15) for unit in (10.0**power, 1))
    assert_same_but_for_a_unit(found, expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("part", ["VAR", "ERR"])
def test_extreme_units_in_files(tmp_path, unit, part):
    given = in_unit(unit, "variance")
    weights = given["variance"] if part == "VAR" else np.sqrt(given["variance"]).astype(np.float32)
    path = tmp_path / "cube.fits"
    fits.HDUList([fits.PrimaryHDU(given["cube"]), fits.ImageHDU(weights, name=part)]).writeto(path)
    obs = Observation.from_files(**given | {"cube": path, "variance": f"{path}[{part}]"})
    assert_same_but_for_a_unit(obs._channel(0, 15), Observation(**in_unit(1, "variance"))._channel(0, 15))
    other = Observation(**given | {"variance": 2 * given["variance"]})
    assert other._fingerprint != Observation(**given)._fingerprint


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_relative_weights_and_spots_in_extreme_units(unit):
    channel = Observation(**in_unit(unit, "none"), variance=np.arange(1.0, 7))._channel(0, 15)
    np.testing.assert_allclose(channel.variance[:, 0, 0] / channel.variance[0, 0, 0], np.arange(1, 7))
    cube = np.zeros((4, 41, 41))
    near = [(10, 10), (30, 10), (10, 30), (30, 30)]
    for x, y in near:
        cube[:, y - 6 : y + 7, x - 6 : x + 7] += np.exp(-np.sum((np.indices((13, 13)) - 6) ** 2, axis=0) / 6)
    cube += np.random.default_rng(0).normal(0, 1e-3, cube.shape)
    np.testing.assert_allclose(
        measure_satellite_spots(cube * unit, near=near, fwhm_px=4).centers, 20, atol=0.02
    )


@pytest.mark.parametrize("make", [Observation, Observation.from_files, SIM.observation])
def test_a_doubt_is_one_warning_at_the_users_line(make):
    with pytest.warns(TrapfitWarning) as caught:
        make(**in_unit(1, "none"), center=(23, 18))
    (warning,) = caught
    assert "not the given (23, 18)" in str(warning.message) and warning.filename == __file__


@pytest.mark.parametrize("counts", [(3, 3), (4, 1, 2), (1, 1, 1, 1)])
@pytest.mark.parametrize(
    ("option", "offset"), [({"angle_key": "PARANG"}, 0), ({"instrument": "nirc2"}, 1.738)]
)
def test_one_header_angle_serves_its_whole_file(tmp_path, small, counts, option, offset):
    runs = np.split(small["cube"][: sum(counts)], np.cumsum(counts)[:-1])
    for k, run in enumerate(runs):
        header = fits.Header({"PARANG": 10.0 * k, "ROTPOSN": 3.0, "INSTANGL": 1.0})
        fits.writeto(tmp_path / f"roll{k}.fits", run.squeeze(), header)
    obs = Observation.from_files(tmp_path, psf=small["psf"], **option)
    np.testing.assert_allclose(obs.angles_deg, np.repeat(10.0 * np.arange(len(counts)), counts) + offset)
