"""Maps of transmission, and grids of PSFs."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from trapfit import InputError, Observation, TrapfitWarning
from trapfit.templates.forward import psf_at

RAMP = np.linspace(0.1, 1, 21 * 25).reshape(21, 25)
NODES = np.array([(2.0, 3.0), (2.0, 18.0), (20.0, 3.0), (20.0, 18.0)])
WIDTHS = np.array([3.0, 3.4, 3.8, 4.2])


@pytest.mark.parametrize("flip_x", [False, True])
def test_a_map_is_cut_and_mirrored_with_the_frames(small, flip_x):
    channel = Observation(**small, throughput=RAMP, center=(9, 11), flip_x=flip_x)._channel(0, 5)
    np.testing.assert_array_equal(channel.transmission, RAMP[np.ix_(channel.rows, channel.columns)])
    assert channel.throughput is None


def test_a_file_gives_its_map_of_the_right_size_or_its_curve(small, tmp_path):
    holed = RAMP.copy()
    holed[0] = np.nan
    parts = [fits.PrimaryHDU(np.ones((30, 30))), *(fits.ImageHDU(x, name="SCI") for x in (holed, RAMP[1:]))]
    fits.HDUList(parts).writeto(tmp_path / "mask.fits")
    found = Observation.from_files(**small, throughput=tmp_path / "mask.fits")._channel(0, 99).transmission
    np.testing.assert_array_equal(found, RAMP[[1, *range(1, 21)]])
    curve = np.column_stack([np.arange(20), np.linspace(0, 1, 20)])
    np.savez(tmp_path / "set.npz", flat=RAMP, throughput=curve)
    channel = Observation.from_files(**small, throughput=tmp_path / "set.npz")._channel(0, 99)
    np.testing.assert_array_equal(channel.throughput, curve)


@pytest.fixture
def grid(small, gaussian):
    psfs = np.array([gaussian((21, 21), 10, 10, width) / width**2 for width in WIDTHS])
    return small | {"psf": psfs, "psf_positions": NODES}


@pytest.mark.parametrize("flip_x", [False, True])
def test_a_grid_has_offsets_from_the_star_and_its_mean_is_the_psf(grid, flip_x):
    channel = Observation(**grid, center=(11, 9), psf_scale=3, flip_x=flip_x, bin_frames=2)._channel(0, 5)
    offsets, psfs = channel.psf_grid
    np.testing.assert_array_equal(offsets, NODES - (11, 9))
    # In a mirrored cube, the sky's west is to the left.
    place = offsets[0] * (-1 if flip_x else 1, 1)
    np.testing.assert_allclose(psf_at(replace(channel, angles_deg=np.zeros(1)), place)[0], psfs[0], atol=1e-9)
    np.testing.assert_allclose(psfs.max(axis=(1, 2)), 3 / WIDTHS**2, 0.02)
    np.testing.assert_allclose(channel.psf, psfs.mean(axis=0, keepdims=True))


def test_the_fingerprint_follows_maps_and_nodes(grid):
    changes = [{}, {"psf_positions": NODES + 1}, {"throughput": RAMP}, {"throughput": RAMP[::-1]}]
    assert len({Observation(**grid | change)._fingerprint for change in changes}) == 4


@pytest.mark.parametrize(("version", "order"), [("1.2.1", [0, 1, 2, 3]), ("2.0.0", [0, 2, 1, 3])])
def test_an_stpsf_grid_keeps_its_places_flux_and_width(small, gaussian, tmp_path, version, order):
    header = fits.Header({f"DET_YX{k}": str((y, x)) for k, (x, y) in enumerate(NODES.tolist())})
    header.update(OVERSAMP=4, DET_SAMP=4, VERSION=version)
    fine = np.array([gaussian((84, 84), 41.5, 41.5, 4 * width) for width in WIDTHS[order]])
    fits.writeto(tmp_path / "grid.fits", 16 * fine / fine.sum(axis=(1, 2), keepdims=True), header)
    obs = Observation.from_files(**small | {"psf": tmp_path / "grid.fits"})
    offsets, psfs = obs._channel(0, 5).psf_grid
    np.testing.assert_array_equal(offsets + obs.center, NODES[order])
    np.testing.assert_allclose(psfs.max(axis=(1, 2)), 4 * np.log(2) / np.pi / WIDTHS[order] ** 2, 0.015)


def test_a_grid_finds_the_subarray_of_real_frames(data_folder, airy, tmp_path):
    header = fits.Header({"OVERSAMP": 1, "DET_YX0": "(354.24, 119.75)", "DET_YX1": "(364.24, 119.75)"})
    fits.writeto(tmp_path / "grid.fits", np.array([airy(31, 3.3), airy(31, 3.4)]), header)
    obs = Observation.from_files(data_folder / "jwst_miri", psf=tmp_path / "grid.fits")
    np.testing.assert_allclose(obs._channel(0, 5).psf_grid[0], [(0, 0), (0, 10)], atol=1e-6)


def test_a_grid_that_the_mask_dims_is_not_dimmed_again_unannounced(grid):
    with pytest.warns(TrapfitWarning, match="counts that twice"):
        Observation(**grid | {"psf": grid["psf"] * np.reshape([0.4, 1, 1, 1], (4, 1, 1))}, throughput=RAMP)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"throughput": RAMP[1:]}, "a map of the frames' size, 21 x 25"),
        ({"throughput": 100 * RAMP}, "not percentages"),
        ({"throughput": np.nan * RAMP}, "from 0 to 1"),
        ({"psf_positions": NODES[:3]}, r"a finite \(x, y\) for each"),
        ({"psf_positions": NODES[[0, 0, 1, 2]]}, "twice"),
        ({"psf_axis": "exposure"}, "Give only one"),
        ({"psf": "airy", "fwhm_px": 3}, "Leave out --psf-positions"),
    ],
)
def test_bad_maps_and_grids_are_refused(grid, change, message):
    with pytest.raises(InputError, match=message):
        Observation(**grid | change)
