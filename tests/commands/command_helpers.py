"""Small simulated targets, and ways to compare what was written."""

import contextlib
import csv
import io
import json
import os
from types import SimpleNamespace

import trapfit
from trapfit._cli.main import main

PLANET = (-7.0, 6.0, 1.5e-3)
QUICK = ("--sampler", "emcee", "--no-figures")
TABLES = ("companions.ecsv", "contrast_curves.ecsv", "targets.ecsv", "index.html")


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(word) for word in words])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def succeed(*words):
    result = command(*words)
    assert result.status == 0, result.err
    return result


def refused(*words):
    """The message, after checking that it is the only thing said."""
    result = command(*words)
    assert result.status == 2, result.err
    assert result.out == ""
    assert result.err.count("trapfit: error: ") == 1
    assert "Traceback" not in result.err
    return result.err


def simulate_into(folder, *, seed, planets=(PLANET,), **options):
    sizes = {"n_frames": 24, "size": 41, "rotation_deg": 80.0, "fwhm_px": 3.0}
    return trapfit.simulate(**sizes | options, planets=planets, seed=seed).save(folder, overwrite=True)


def files_of(folder):
    return folder / "cube.fits", "--angles", folder / "angles.fits", "--psf", folder / "psf.fits"


def write_manifest(path, targets, **columns):
    """`targets` maps a name to its data's folder, and each further column maps names to cells."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["name", "cube", "angles", "psf", *columns])
        for name, folder in targets.items():
            files = (
                os.path.relpath(folder / f"{stem}.fits", path.parent) for stem in ("cube", "angles", "psf")
            )
            rows.writerow([name, *files, *(cells.get(name, "") for cells in columns.values())])
    return path


def record(folder):
    return json.loads((folder / "run.json").read_text())


def contents(folder):
    """The bytes of every file, hidden ones too, but for run.json, which holds paths and times."""
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != "run.json")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def assert_same_files(folder, reference):
    found, expected = contents(folder), contents(reference)
    assert expected
    assert sorted(found) == sorted(expected)
    assert [name for name in expected if found[name] != expected[name]] == []


def write_times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}
