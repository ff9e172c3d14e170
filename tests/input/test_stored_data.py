"""Blank pixels, checksums and locks, which the libraries beneath treat differently by release."""

import errno
import gzip
import subprocess
import sys

import h5py
import numpy as np
import pytest
from astropy.io import fits

from trapfit import InputError, Observation, TrapfitWarning
from trapfit._formats import fits_files

pytestmark = pytest.mark.filterwarnings("error::trapfit.TrapfitWarning")
KINDS = [fits.ImageHDU, fits.CompImageHDU]


def write(path, hdu, **manner):
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, **manner)
    return path


def frames_of(small, path):
    return Observation.from_files(**small | {"cube": path})._channel(0, 99).frames


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "scale", "zero", "blank"),
    [
        ("i2", 0.5, 10, -999),
        ("i2", 1, 0, -32768),
        ("i2", 1, 0, 0),
        ("i2", 1, 32768, -32768),  # unsigned
        ("i2", 1, 32768, 32767),
        ("i4", 1, 2**31, -(2**31)),
        ("u1", 1, 0, 255),
        ("u1", 1, -128, 0),  # signed
    ],
)
def test_blank_is_a_stored_value(small, tmp_path, kind, dtype, scale, zero, blank):
    stored = ((small["cube"].astype(float) - zero) / scale).astype(dtype)
    stored[2, 3, 4] = blank
    path = write(tmp_path / "cube.fits", kind(stored))
    # The cards go in afterwards and under other names, so that astropy's writer makes nothing of them.
    with fits.open(path, "update", disable_image_compression=True, do_not_scale_image_data=True) as hdus:
        cards = {"BLANK": blank} | ({} if (scale, zero) == (1, 0) else {"XSCALE": scale, "XZERO": zero})
        hdus[1].header.update(cards)
    path.write_bytes(
        path.read_bytes().replace(b"XSCALE  =", b"BSCALE  =").replace(b"XZERO   =", b"BZERO   =")
    )
    expected = np.where(stored == blank, np.nan, stored.astype(float) * scale + zero)
    np.testing.assert_allclose(frames_of(small, path), expected, rtol=1e-7)


def test_nan_in_quantized_tiles(small, tmp_path):
    small["cube"][2, 3, 4] = np.nan
    path = write(tmp_path / "cube.fits.fz", fits.CompImageHDU(small["cube"], quantize_level=64))
    np.testing.assert_allclose(frames_of(small, path), small["cube"], atol=0.2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_wrong_datasum_is_reported(small, tmp_path, kind, pack):
    stored = small["cube"].astype(np.int16)
    hdu = kind(stored) if kind is fits.ImageHDU else kind(stored, compression_type="RICE_1")
    path = write(tmp_path / "cube.fits", hdu, checksum=True)
    with fits.open(path, disable_image_compression=True) as hdus:
        start, length = hdus[1].fileinfo()["datLoc"], hdus[1].size
    content = bytearray(path.read_bytes())
    path.write_bytes(pack(content))
    np.testing.assert_array_equal(frames_of(small, path), stored)
    content[start + length - 3] ^= 1
    path.write_bytes(pack(content))
    with pytest.warns(TrapfitWarning, match=r"cube\.fits do not match their DATASUM"):
        Observation.from_files(**small | {"cube": path})


def test_side_files_are_summed_and_what_is_too_large_is_named(small, tmp_path, monkeypatch):
    path = tmp_path / "angles.fits"
    fits.writeto(path, small["angles"], checksum=True)
    path.write_bytes(
        path.read_bytes().replace(np.array(23.5, ">f8").tobytes(), np.array(24, ">f8").tobytes())
    )
    with pytest.warns(TrapfitWarning, match=r"angles\.fits do not match"):
        Observation.from_files(**small | {"angles": path})
    monkeypatch.setattr(fits_files, "MOST_SUMMED_BYTES", 50)
    notes = Observation.from_files(**small | {"angles": path})._notes
    assert any("DATASUM was not checked" in note and "angles.fits" in note for note in notes)


HOLDER = """
import sys, h5py
with h5py.File(sys.argv[1], "a", libver=sys.argv[2]) as file:
    print(flush=True)
    input()
"""


def held(path, cube, libver):
    """Another process that has the file open for writing until its input ends."""
    with h5py.File(path, "w", libver=libver) as file:
        file["science"] = cube
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    holder = subprocess.Popen([sys.executable, "-c", HOLDER, path, libver], **pipes)
    holder.stdout.readline()
    return holder


def test_a_database_that_pynpoint_has_open_is_read(small, tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path = tmp_path / "PynPoint_database.hdf5"
    with held(path, small["cube"], "earliest"), pytest.warns(TrapfitWarning, match="open for writing"):
        np.testing.assert_array_equal(frames_of(small, path), small["cube"])


def test_a_database_that_this_process_has_open_is_read(small, tmp_path):
    with h5py.File(tmp_path / "PynPoint_database.hdf5", "a") as file:
        file["science"] = small["cube"]
        file.flush()
        np.testing.assert_array_equal(frames_of(small, file.filename), small["cube"])
        assert file["science"].shape == small["cube"].shape


def test_a_file_that_hdf5_itself_marks_as_open_is_refused_with_the_cause(small, tmp_path):
    path = tmp_path / "cube.h5"
    with (
        held(path, small["cube"], "latest"),
        pytest.raises(InputError, match=r"already open for write.*h5clear"),
    ):
        frames_of(small, path)


def test_hdf5_on_a_file_system_without_locks(small, tmp_path, monkeypatch):
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        file["science"] = small["cube"]
    real = h5py.File

    def without_locks(*arguments, locking=True):
        if locking:
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        return real(*arguments, locking=False)

    monkeypatch.setattr(h5py, "File", without_locks)
    np.testing.assert_array_equal(frames_of(small, tmp_path / "cube.h5"), small["cube"])
