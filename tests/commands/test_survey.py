import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from command_helpers import (
    QUICK,
    assert_same_files,
    command,
    contents,
    files_of,
    record,
    refused,
    succeed,
    write_manifest,
    write_times,
)

import trapfit
from trapfit._base.files import locked

OPTIONS = {"sampler": "emcee", "figures": False}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or resource limits")


@pytest.fixture
def copied(manifest, unbroken, tmp_path):
    """The manifest with its data, and the finished survey, in a new place."""
    data = shutil.copytree(manifest.parent, tmp_path / "data")
    return data / manifest.name, shutil.copytree(unbroken, tmp_path / "out")


def redone(manifest, out, **options):
    before = write_times(out)
    assert trapfit.survey(manifest, out=out, **OPTIONS | options).failed == {}
    changed = (path for path, time in write_times(out).items() if before.get(path) != time)
    return {path.relative_to(out).parts[0] for path in changed if path.parent != out}


def test_the_tables_rank_and_gather_the_targets(unbroken, sequences):
    companions = Table.read(unbroken / "companions.ecsv")
    assert list(companions["name"][companions["verdict"] == "detected"]) == ["bright", "faint"]
    assert np.all(np.diff(companions["ln_bayes_factor"]) <= 0)
    assert list(companions["rank"]) == list(range(1, len(companions) + 1))
    assert companions["separation_mas"][0] == pytest.approx(12.25 * np.hypot(7, 6), rel=0.02)
    assert np.isnan(companions["separation_mas"][1])
    curves = Table.read(unbroken / "contrast_curves.ecsv")
    for name in sequences:
        own = Table.read(unbroken / name / "contrast_curve.ecsv")
        np.testing.assert_array_equal(curves["contrast"][curves["name"] == name], own["contrast"])


def test_a_target_equals_a_single_run_from_its_record(unbroken, tmp_path):
    succeed("run", "--config", unbroken / "faint" / "run.json", "--out", tmp_path)
    assert_same_files(tmp_path, unbroken / "faint")


def test_a_rerun_does_only_what_is_missing_or_changed(copied, unbroken):
    manifest, out = copied
    (manifest.parent / "bright" / "cube.fits").touch()
    assert redone(manifest, out, threads=1) == set()

    shutil.rmtree(out / "empty")
    (out / "dual" / "detection.fits").write_bytes(b"damaged")
    (out / "bright" / "companions.ecsv").unlink()
    assert redone(manifest, out) == {"empty", "dual", "bright"}
    (out / "empty" / "run.json").unlink()
    assert redone(manifest, out) == {"empty"}
    assert_same_files(out, unbroken)

    cube = manifest.parent / "empty" / "cube.fits"
    times = cube.stat()
    fits.writeto(cube, fits.getdata(cube) * 2, overwrite=True)
    os.utime(cube, ns=(times.st_atime_ns, times.st_mtime_ns))
    manifest.write_text(manifest.read_text().replace("12.25,1.6", "12.5,1.6"))
    assert redone(manifest, out) == {"empty", "dual"}
    assert record(out / "dual")["pixel_scale_mas"] == 12.5


def test_a_failure_is_recorded_and_the_others_finish(sequences, tmp_path):
    broken = shutil.copytree(sequences["empty"], tmp_path / "broken")
    (broken / "cube.fits").write_bytes((broken / "cube.fits").read_bytes()[:9000])
    name, out = '<img src=x> "β" #1 & 50%', tmp_path / "out"
    targets = {"<b>broken": broken, name: sequences["empty"]}
    np.savetxt(tmp_path / "nines.txt", np.full(len(fits.getdata(sequences["empty"] / "cube.fits")), 9))
    manifest = write_manifest(tmp_path / "m.csv", targets, amplitudes={name: "nines.txt"})
    result = command("survey", manifest, "--out", out, "--sampler", "emcee", "--threshold", 6)
    assert result.status == 1
    assert re.search("error: <b>broken failed: .* is truncated", result.err)
    assert f"warning: {name}: --amplitudes average 9" in result.err
    table = Table.read(out / "targets.ecsv")
    assert (list(table["name"]), list(table["status"])) == (list(targets), ["failed", "done"])
    assert "truncated" in table["reason"][0]
    assert len(Table.read(out / "companions.ecsv")) == 0

    page = (out / "index.html").read_text(encoding="utf-8")
    links = [unquote(link) for link in re.findall(r'href="([^"#?]*)"', page)]
    assert f"{name}/report.html" in links
    assert all((out / link).is_file() for link in links)
    assert "truncated" in page
    assert "<img" not in page
    assert "<b>broken" not in page


def test_what_no_survey_wrote_is_left_alone(sequences, tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    manifest = write_manifest(tmp_path / "m.csv", dict.fromkeys(("mine", "link"), sequences["empty"]))
    succeed("detect", *files_of(sequences["empty"]), "--outer", 12, "--out", out / "mine")
    mine = contents(out / "mine")
    elsewhere.mkdir()
    (out / "link").symlink_to(elsewhere)
    (out / "index.html").write_text("mine")
    assert "already holds index.html" in refused("survey", manifest, "--out", out)
    assert "single run" in refused("survey", manifest, "--out", out / "mine", "--overwrite")

    (out / "index.html").unlink()
    failed = trapfit.survey(manifest, out=out, **OPTIONS).failed
    assert "--overwrite" in failed["mine"]
    assert contents(out / "mine") == mine
    failed = trapfit.survey(manifest, out=out, overwrite=True, **OPTIONS).failed
    assert list(failed) == ["link"]
    assert "leads out of" in failed["link"]
    assert list(elsewhere.iterdir()) == []


def test_two_runs_cannot_share_a_folder(copied):
    manifest, out = copied
    before = write_times(out)
    with locked(out):
        assert "Another run" in refused("survey", manifest, "--out", out, "--outer", 10)
    assert write_times(out) == before


@posix_only
def test_of_two_surveys_started_together_the_result_is_whole(copied, unbroken):
    manifest, out = copied
    for name in ("empty", "dual"):
        shutil.rmtree(out / name)
    words = [sys.executable, "-m", "trapfit", "survey", manifest, "--out", out, *QUICK, "--quiet"]
    rivals = [subprocess.Popen(words, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    endings = [(rival.communicate()[1], rival.returncode) for rival in rivals]
    assert any(status == 0 for _, status in endings)
    assert all(status == 0 or (status == 2 and "Another run" in said) for said, status in endings)
    assert_same_files(out, unbroken)


@posix_only
def test_sigkill_at_random_moments_loses_nothing(manifest, unbroken, sequences, tmp_path):
    out, snapshots = tmp_path / "out", tmp_path / "snapshots"
    driver = [sys.executable, Path(__file__).with_name("killed_surveys.py"), "8", out, snapshots]
    subprocess.run([*driver, manifest, *QUICK], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    assert_same_files(out, unbroken)

    finished, stages = {}, set()
    for snapshot in sorted(snapshots.iterdir()):
        stages |= {path.name for path in snapshot.glob("*/.trapfit-*")}
        for name in sequences:
            if name in finished or (snapshot / name / "run.json").exists():
                files, expected = contents(snapshot / name), contents(unbroken / name)
                assert {path: files.get(path) for path in expected} == expected
                written = (snapshot / name / "detection.fits").stat().st_mtime_ns
                assert finished.setdefault(name, written) == written
    assert len(finished) >= 3
    assert stages >= {".trapfit-checkpoint", ".trapfit-staging", ".trapfit-ready"}


@posix_only
def test_a_full_disk_loses_nothing(copied, unbroken):
    import resource

    manifest, out = copied
    shutil.rmtree(out / "empty")
    old = {name: contents(out / name) for name in ("bright", "faint", "dual")}
    original = manifest.read_text()
    manifest.write_text(original.replace("12.25,1.6", "12.5,1.6"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # With no room the tables fail too. With some, files are cut off part way.
    for room in (0, 30_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            result = command("survey", manifest, "--out", out, *QUICK)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert result.status == 1
        assert "empty failed: Writing failed" in result.err
        assert "dual failed: Writing failed" in result.err
        assert "Traceback" not in result.err
        assert all(files.items() <= contents(out / name).items() for name, files in old.items())
        assert len(Table.read(out / "targets.ecsv")) == 4
    manifest.write_text(original)
    assert redone(manifest, out) == {"empty"}
    assert_same_files(out, unbroken)
