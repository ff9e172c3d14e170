"""Every form of the beta Pic input must give the arrays of the clean one."""

import gzip
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from trapfit import InputError, Observation, TrapfitWarning
from trapfit._formats import images, size_limits


def write(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def primary(path, data, **cards):
    fits.writeto(path, np.asarray(data), fits.Header(cards))
    return path


def extension(folder, cube, angles, psf):
    parts = (
        fits.ImageHDU(data, name=name) for name, data in (("ERR", 0 * cube), ("SCI", cube), ("PSF", psf))
    )
    table = fits.BinTableHDU(Table({"MJD": 56000.0 + np.arange(len(cube)), "PARANG": angles}))
    return {"cube": write(folder / "all.fits", *parts, table), "angles": None, "psf": None}


def chosen_hdu(folder, cube, angles, psf):
    path = write(folder / "all.fits", *map(fits.ImageHDU, (cube + 1, cube, angles, psf)))
    return {"cube": path, "hdu": 2, "angles": f"{path}[3]", "psf": f"{path}[4]"}


def gzipped(folder, cube, angles, psf):
    (folder / "cube.fits.gz").write_bytes(gzip.compress(primary(folder / "c.fits", cube).read_bytes(), 1))
    return {"cube": folder / "cube.fits.gz"}


def tiled(folder, cube, angles, psf):
    hdu = fits.CompImageHDU(cube, compression_type="GZIP_2", quantize_level=0, tile_shape=(1, 51, 101))
    return {"cube": write(folder / "cube.fits.fz", hdu)}


def spare_axes(folder, cube, angles, psf):
    arrays = {"cube": cube[None, :, None].astype(float), "angles": angles[None, None], "psf": psf[None]}
    return {name: primary(folder / f"{name}[1].fits", data) for name, data in arrays.items()}


def even_and_not_square(folder, cube, angles, psf):
    return {"cube": primary(folder / "cube.fits", cube[:, :100, :90])}


def one_file_a_frame(folder, cube, angles, psf):
    for k, (frame, angle) in enumerate(zip(cube, angles, strict=True)):
        primary(folder / f"frame{k}.fits", frame, **{"HIERARCH ESO TEL PARANG": float(angle)})
    return {"cube": folder, "angles": None, "angle_key": "eso tel parang"}


def several_cubes(folder, cube, angles, psf):
    for k, part in enumerate(np.split(cube, [20, 21])):
        primary(folder / f"part{k}.fits", part)
    return {"cube": str(folder / "part*.fits")}


def one_extension_a_frame(folder, cube, angles, psf):
    return {"cube": write(folder / "cube.fits", *map(fits.ImageHDU, cube))}


def npy(folder, cube, angles, psf):
    arrays = {"cube": cube.astype("<f4"), "angles": angles, "psf": np.asfortranarray(psf)}
    for name, array in arrays.items():
        np.save(folder / name, array)
    return {name: folder / f"{name}.npy" for name in arrays}


def vip_npz(folder, cube, angles, psf):
    others = {"_vip_object": "Dataset", "psf": None, "wavelengths": None, "px_scale": 0.02719}
    np.savez(folder / "set.npz", cube=cube, cuberef=cube + 1, angles=angles, psfn=psf, **others)
    return {"cube": folder / "set.npz", "angles": None, "psf": None, "pixel_scale_mas": None}


def pynpoint(folder, cube, angles, psf):
    path = folder / "PynPoint_database.hdf5"
    with h5py.File(path, "w") as file:
        file["science"], file["header_science/PARANG"], file["flux"] = cube, angles, psf[None]
        file["raw"], file["header_raw/PARANG"] = cube + 1, -angles
        file["science"].attrs["PIXSCALE"] = 0.02719
    return {"cube": path, "hdu": "science", "angles": None, "psf": f"{path}[flux]", "pixel_scale_mas": None}


def airmass_row(folder, cube, angles, psf):
    return {"angles": primary(folder / "angles.fits", [angles, np.linspace(1.1, 1.3, len(angles))])}


def table_in_radians(folder, cube, angles, psf):
    table = Table({"a": [angles + 9], "b": [np.radians(angles.astype(float))]}, units={"b": "rad"})
    return {"angles": write(folder / "angles.fits", fits.BinTableHDU(table)), "angle_key": "B"}


def text(folder, cube, angles, psf):
    np.savetxt(folder / "psf.txt", psf)
    lines = [f"{k};{angle!r};51;51".replace(".", ",") for k, angle in enumerate(angles.tolist())]
    (folder / "log.csv").write_text("\r\n".join(["n;Angle;X;Y", *lines]), encoding="utf-8-sig")
    return {
        "angles": folder / "log.csv",
        "centers": folder / "log.csv",
        "center": None,
        "psf": folder / "psf.txt",
    }


FORMS = [extension, chosen_hdu, gzipped, tiled, spare_axes, even_and_not_square, one_file_a_frame]
FORMS += [several_cubes, one_extension_a_frame, npy, vip_npz, pynpoint, airmass_row, table_in_radians, text]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_beta_pic(form, beta_pic_arrays, tmp_path, monkeypatch, assert_same_channels):
    arrays = beta_pic_arrays | {name: beta_pic_arrays[name][:24] for name in ("cube", "angles")}
    clean = arrays | {"center": (51, 51), "pixel_scale_mas": 27.19}
    expected = Observation(**clean)
    options = clean | form(tmp_path, **arrays)
    for small_bytes in (images.SMALL_BYTES, 0):  # in memory, then left on disk
        monkeypatch.setattr(images, "SMALL_BYTES", small_bytes)
        obs = pickle.loads(pickle.dumps(Observation.from_files(**options)))
        assert_same_channels(obs, expected)
        assert obs.pixel_scale_mas == pytest.approx(27.19)


@pytest.mark.parametrize("n_frames", [4, 12])
def test_one_spectral_cube_a_frame(small, tmp_path, assert_same_channels, n_frames):
    cube = np.array([small["cube"][:n_frames] + k for k in range(4)])
    arrays = small | {"cube": cube, "angles": small["angles"][:n_frames], "wavelengths": [1, 2, 3, 4]}
    paths = [primary(tmp_path / f"{k}.fits", cube[:, k]) for k in range(n_frames)]
    assert_same_channels(Observation.from_files(**arrays | {"cube": paths}), Observation(**arrays))


def test_every_array_option_may_be_a_path(spectral, tmp_path, assert_same_channels):
    rng = np.random.default_rng(0)
    arrays = spectral | {
        "variance": rng.uniform(1, 2, (3, 12, 21, 25)),
        "bad_pixels": np.eye(21, 25, dtype=np.uint8),
        "centers": rng.uniform(9, 11, (3, 12, 2)),
        "amplitudes": rng.uniform(0.9, 1.1, (3, 12)),
        "throughput": np.array([(0, 0), (1, 0.5), (2, 0.9)]),
        "smear_deg": rng.uniform(0, 1, 12),
        "regressors": rng.normal(size=(12, 2)),
        "psf_scale": np.array([1.5, 2.5, 3.5]),
        "drop_frames": np.array([2, 5]),
    }
    as_fits = {name: primary(tmp_path / f"{name}.fits", array) for name, array in arrays.items()}
    as_text = {name: tmp_path / f"{name}.txt" for name, array in arrays.items() if array.ndim < 3}
    for name, path in as_text.items():
        np.savetxt(path, arrays[name])
    for paths in (as_fits, as_fits | as_text):
        obs = Observation.from_files(**paths)
        assert_same_channels(obs, Observation(**arrays))
        assert obs._sources == {name: [path] for name, path in paths.items()}


def test_an_error_extension_is_squared(small, tmp_path):
    path = write(tmp_path / "e.fits", fits.ImageHDU(np.full((21, 25), 3.0), name="ERR"))
    assert np.all(Observation.from_files(**small, variance=f"{path}[ERR]")._channel(0, 5).variance == 9)


def claim(path, shape, holds, **cards):
    """A FITS file of 16-bit integers whose data is `holds` bytes of a hole, which takes no disk."""
    axes = {f"NAXIS{k}": length for k, length in enumerate(shape[::-1], 1)}
    header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": len(shape), **axes, **cards})
    with path.open("wb") as file:
        file.write(header.tostring().encode())
        file.truncate(2880 + holds)
    return path


def test_a_large_cube_stays_on_disk(small, tmp_path):
    path = claim(tmp_path / "cube.fits", (256, 1024, 1024), 2**29, BSCALE=2.0, BZERO=7.5)
    tracemalloc.start()
    obs = Observation.from_files(path, angles=np.linspace(0, 40, 256), psf=small["psf"])
    frames, fingerprint = obs._channel(0, 45).frames, obs._fingerprint
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frames.shape == (256, 91, 91)
    assert np.all(frames == 7.5)
    assert peak < 3 * frames.nbytes
    claim(path, (256, 1024, 1024), 2**29 + 2880, BSCALE=2.0, BZERO=8.5)
    with pytest.raises(InputError, match="changed or removed"):
        obs._channel(0, 5)
    assert Observation.from_files(path, angles=obs.angles_deg, psf=small["psf"])._fingerprint != fingerprint


def test_headers_that_claim_too_much(small, tmp_path, monkeypatch):
    monkeypatch.setattr(size_limits, "memory_bytes", lambda: 8e9)
    huge = claim(tmp_path / "huge.fits", (10**5, 10**4, 10**4), 2880)
    (tmp_path / "huge.fits.gz").write_bytes(gzip.compress(huge.read_bytes()))
    axes = tmp_path / "axes.fits"
    axes.write_bytes(huge.read_bytes().replace(b"         3", b"9999999999"))
    wide = claim(tmp_path / "wide.fits", (12, 2, 20_000), 960_000)
    cases = {huge: "truncated", f"{huge}.gz": "GB of memory", axes: "axes", wide: "limit is 16,384"}
    for path, message in cases.items():
        with pytest.raises(InputError, match=message):
            Observation.from_files(**small | {"cube": path})


@pytest.mark.parametrize("form", [extension, gzipped, tiled, npy, vip_npz, pynpoint])
@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.55])
def test_a_file_that_was_cut_short(small, tmp_path, form, share):
    options = small | form(tmp_path, **small | {"cube": np.tile(small["cube"], (1, 5, 5))[:, :101, :101]})
    content = options["cube"].read_bytes()
    options["cube"].write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=f"{options['cube'].name}.*(again|no sequence)"):
        Observation.from_files(**options)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickles_are_never_loaded(small, tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")], object)
    np.save(tmp_path / "angles.npy", trap)
    np.savez(tmp_path / "set.npz", cube=small["cube"], angles=trap)
    with pytest.raises(InputError, match="pickled"):
        Observation.from_files(**small | {"angles": tmp_path / "angles.npy"})
    with pytest.raises(InputError, match="no angles"):
        Observation.from_files(tmp_path / "set.npz", psf=small["psf"])
    assert not (tmp_path / "sprung").exists()


def test_unclear_files_name_the_flag(small, tmp_path):
    two = write(tmp_path / "two.fits", fits.ImageHDU(small["cube"]), fits.ImageHDU(small["cube"]))
    frames = [primary(tmp_path / f"f{k}.fits", frame, ROTANG=k) for k, frame in enumerate(small["cube"])]
    cases = [
        ({"cube": two}, "--hdu"),
        ({"cube": two, "hdu": "SCI"}, r"no data named 'SCI'.*1 \(12 x 21 x 25\)"),
        ({"cube": tmp_path / "absent.fits"}, "does not exist"),
        ({"cube": tmp_path / "g*.fits"}, "no frames"),
        ({"cube": frames[0]}, "no sequence"),
        ({"cube": frames, "angles": None}, "--angle-key"),
        ({"cube": frames, "angles": None, "angle_key": "PARANG"}, "would fit: ROTANG"),
        ({"cube": [*frames, primary(tmp_path / "psf.fits", small["psf"])]}, "psf.fits has shape 15 x 15"),
        ({"psf": None}, "--psf"),
        ({"psf": two}, r"two.fits\[NAME\]"),
        ({"angles": tmp_path}, "is a folder"),
        ({"angles": primary(tmp_path / "cube.fits", small["cube"])}, "not a list"),
        ({"instrument": "hubble"}, "sphere-irdis"),
    ]
    for change, message in cases:
        with pytest.raises(InputError, match=message):
            Observation.from_files(**small | change)


def test_a_stated_unit_wins_over_the_files_with_a_warning(small, tmp_path):
    path = primary(tmp_path / "angles.fits", small["angles"], BUNIT="rad")
    with pytest.warns(TrapfitWarning, match="says its unit is rad"):
        obs = Observation.from_files(**small | {"angles": path}, angle_unit="deg")
    np.testing.assert_array_equal(obs.angles_deg, small["angles"])
