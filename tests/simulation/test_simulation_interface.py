"""Arguments, files, and the way into an Observation."""

import dataclasses

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from trapfit import InputError, Observation, simulate

SMALL = {"n_frames": 12, "size": 41, "seed": 1}
UNALIGNED = {
    "drift_px": 1,
    "anamorphism": (1.006, 1),
    "bad_pixel_share": 0.01,
    "fading": 0.5,
    "smearing": 0.8,
    "wavelengths_um": [1.6, 1.7],
}
PLAIN_FILES = {"cube.fits", "angles.fits", "psf.fits", "variance.fits", "truth.ecsv"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_frames": 1}, "n_frames"),
        ({"n_frames": 8.5}, "n_frames"),
        ({"size": 10**5}, "size"),
        ({"size": 2048, "n_frames": 10**6}, "GB"),
        ({"fwhm_px": 1.5}, "fwhm_px"),
        ({"rotation_deg": np.nan}, "rotation_deg"),
        ({"seed": -1}, "seed"),
        ({"star_flux": "bright"}, "star_flux"),
        ({"fading": 2}, "fading"),
        ({"angles_deg": [0]}, "angles_deg"),
        ({"angles_deg": [0, np.inf]}, "angles_deg"),
        ({"angles_deg": "angles.fits"}, "angles_deg"),
        ({"wavelengths_um": [1600, 1700]}, "microns"),
        ({"anamorphism": 1.006}, "anamorphism must be 2 numbers"),
        ({"planets": (10, 5, 1e-4)}, r"list of \(x, y, contrast\)"),
        ({"planets": [(10, 5)]}, r"list of \(x, y, contrast\)"),
        ({"planets": [(450, 0, 1e-4)]}, "in pixels"),
        ({"planets": [(10, 5, 8)]}, "not a magnitude"),
        ({"planets": [(10, 5, [1e-4, 2e-4])]}, "contrast.*must be 1 number, not 2"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**SMALL | options)


def test_a_simulation_is_immutable_and_leaves_its_arguments_writable():
    angles = np.array([0.0, 10.0])
    simulation = simulate(angles_deg=angles, size=21, seed=3)
    with pytest.raises(ValueError, match="read-only"):
        simulation.cube[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        simulation.seed = 4
    assert angles.flags.writeable
    assert repr(simulation) == "<Simulation: 2 x 21 x 21, 10.0 deg, 0 planet(s), seed 3>"


def test_the_observation_has_the_true_geometry():
    simulation = simulate(**SMALL, **UNALIGNED)
    channel = simulation.observation()._channel(1, 100)
    np.testing.assert_allclose(channel.angles_deg, simulation.angles_deg)
    np.testing.assert_allclose(channel.centers, simulation.centers)
    np.testing.assert_allclose(channel.amplitudes, simulation.amplitudes)
    np.testing.assert_allclose(channel.sweep_deg, simulation.smear_deg)
    np.testing.assert_array_equal(channel.frames, np.where(simulation.bad_pixels, np.nan, simulation.cube[1]))
    assert channel.psf.max() == pytest.approx(simulation.psf[1].max(), rel=1e-3)
    assert (channel.wavelength_um, channel.variance) == (1.7, None)
    np.testing.assert_allclose(channel.to_grid, np.diag([1.006, 1]))


def test_overrides_add_replace_and_leave_out():
    simulation = simulate(**SMALL, drift_px=1, fading=0.5)
    channel = simulation.observation(variance=True, centers=None, amplitudes=None)._channel(0, 100)
    np.testing.assert_allclose(channel.variance, simulation.variance)
    assert (channel.centers == 20).all()
    assert (channel.amplitudes == 1).all()
    assert simulation.observation(center=(20.1, 20)).center == (20.1, 20)


def test_saved_files_give_the_same_observation_and_the_truth(tmp_path):
    simulation = simulate(planets=[(-10, 0, 1e-4), (0, -8, [2e-4, 3e-4])], **SMALL, **UNALIGNED)
    folder = simulation.save(tmp_path / "new" / "folder")
    truth = Table.read(folder / "truth.ecsv")
    assert truth["pa_deg"].tolist() == [90, 180]
    assert truth["contrast"].tolist() == [[1e-4, 1e-4], [2e-4, 3e-4]]
    assert (truth.meta["seed"], truth.meta["center"]) == (1, [20, 20])
    files = {path.stem: path for path in folder.glob("*.fits")}
    read = Observation.from_files(**files, anamorphism=truth.meta["anamorphism"])._channel(1, 100)
    for name, value in vars(simulation.observation(variance=True)._channel(1, 100)).items():
        np.testing.assert_array_equal(getattr(read, name), value, err_msg=name)


@pytest.mark.parametrize("wavelengths_um", [None, [1.6, 1.7]])
def test_the_truth_of_an_empty_field_has_no_rows(tmp_path, wavelengths_um):
    simulate(**SMALL, wavelengths_um=wavelengths_um).save(tmp_path)
    assert len(Table.read(tmp_path / "truth.ecsv")) == 0


def test_files_are_replaced_only_on_request_and_none_goes_stale(tmp_path):
    simulate(**SMALL, **UNALIGNED).save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before, plain = contents(tmp_path), simulate(**SMALL)
    with pytest.raises(InputError, match="overwrite"):
        plain.save(tmp_path)
    assert contents(tmp_path) == before
    plain.save(tmp_path, overwrite=True)
    assert set(contents(tmp_path)) == PLAIN_FILES | {"notes.txt"}
    np.testing.assert_array_equal(fits.getdata(tmp_path / "cube.fits"), plain.cube)


def test_files_that_are_no_simulation_are_never_replaced(tmp_path):
    (tmp_path / "cube.fits").write_text("a night at the telescope")
    with pytest.raises(InputError, match="not part of a simulation"):
        simulate(**SMALL).save(tmp_path, overwrite=True)
    assert contents(tmp_path) == {"cube.fits": b"a night at the telescope"}


def test_a_full_disk_leaves_the_earlier_simulation(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    simulate(**SMALL, **UNALIGNED).save(tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr("astropy.table.Table.write", fail)
    with pytest.raises(OSError, match="No space"):
        simulate(**SMALL).save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        simulate(**SMALL).save(tmp_path / "file")
