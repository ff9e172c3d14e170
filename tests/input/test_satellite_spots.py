import numpy as np
import pytest
from astropy.io import fits

from trapfit import InputError, TrapfitWarning, measure_satellite_spots, simulate

WAVELENGTHS = [1.0, 1.15]


@pytest.fixture(scope="module")
def sim():
    faults = {"drift_px": 4, "fading": 0.5, "bad_pixel_share": 0.005}
    return simulate(n_frames=8, seed=3, spot_contrast=5e-3, wavelengths_um=WAVELENGTHS, **faults)


@pytest.fixture
def options(sim):
    return {
        "near": np.round(sim.centers[0] + sim.spot_offsets[0]) + 2,
        "fwhm_px": 4,
        "bad_pixels": sim.bad_pixels,
    }


def test_drift_and_fading_are_recovered_in_each_channel(sim, options, tmp_path):
    fits.writeto(tmp_path / "cube.fits", sim.cube)
    spots = measure_satellite_spots(tmp_path / "cube.fits", wavelengths=WAVELENGTHS, **options)
    np.testing.assert_allclose(spots.centers, [sim.centers] * 2, atol=0.05)
    np.testing.assert_allclose(spots.amplitudes, [sim.amplitudes / sim.amplitudes.mean()] * 2, rtol=0.03)


def test_a_frame_without_spots_is_reported_and_can_be_dropped(sim, options):
    cube = sim.cube[0].copy()
    cube[3] = np.random.default_rng(0).normal(size=cube[3].shape)
    with pytest.warns(TrapfitWarning, match="frames 3"):
        spots = measure_satellite_spots(cube, **options)
    measured = {"centers": spots.centers, "amplitudes": spots.amplitudes, "drop_frames": spots.lost_frames}
    np.testing.assert_allclose(
        sim.observation(**measured)._channel(0, 999).centers, np.delete(sim.centers, 3, axis=0), atol=0.05
    )


@pytest.mark.parametrize(
    ("near", "message"),
    [
        ([(20, 20)], "two or more"),
        ([(20, 20), (80, 80), (20, 80)], "opposite"),
        ([(-90, 0), (500, 0)], "No frame"),
    ],
)
def test_spots_that_give_no_center(sim, near, message):
    with pytest.raises(InputError, match=message):
        measure_satellite_spots(sim.cube[0], near=near, fwhm_px=4)
