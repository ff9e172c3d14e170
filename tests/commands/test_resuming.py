import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from command_helpers import PLANET, assert_same_files, files_of, refused, simulate_into, succeed, write_times
from scipy import stats

import trapfit
from trapfit._base.files import in_turn, locked, replace_text
from trapfit._pipeline.checkpoint import CHECKPOINT

OPTIONS = {"sampler": "emcee", "figures": False, "outer_px": 14.0, "threshold": 6.0}


@pytest.fixture(scope="module")
def obs(tmp_path_factory):
    """Two channels, and two planets too far apart to be fitted together."""
    planets = [PLANET, (9.0, -8.0, 1e-3)]
    data = tmp_path_factory.mktemp("pair")
    simulate_into(data, seed=5, planets=planets, wavelengths_um=[1.6, 1.7], rotation_deg=50.0)
    files = {name: data / f"{name}.fits" for name in ("angles", "psf", "wavelengths")}
    return trapfit.Observation.from_files(data / "cube.fits", **files)


def interrupt(monkeypatch, obs, out, *, after, **options):
    """Run until a file of this name is in the checkpoint."""
    replace = os.replace

    def replace_then_stop(source, destination):
        replace(source, destination)
        if Path(destination).name == after and Path(destination).parent.name != "seed":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", replace_then_stop)
        trapfit.run(obs, out=out, **OPTIONS | options)
    return write_times(out / CHECKPOINT)


def test_a_run_resumes_by_channel_stage_and_candidate_with_the_seed_it_drew(obs, tmp_path, monkeypatch):
    out, kept = tmp_path / "broken", {}
    for part in ("arrays.npz", "detection.fits", "posterior.fits"):
        before, kept = kept, interrupt(monkeypatch, obs, out, after=part)
        assert before.items() < kept.items()
    assert not (out / "run.json").exists()
    with monkeypatch.context() as patch:
        patch.setattr(importlib.import_module("trapfit._search.detect"), "searches", None)
        assert kept.items() < interrupt(monkeypatch, obs, out, after="posterior.fits").items()
        resumed = trapfit.run(obs, out=out, **OPTIONS)
    assert len(resumed.fits) == 2
    trapfit.run(obs, out=tmp_path / "unbroken", seed=resumed.provenance["seed"], **OPTIONS)
    assert_same_files(out, tmp_path / "unbroken")
    assert not (out / CHECKPOINT).exists()


def test_a_checkpoint_of_other_settings_or_a_damaged_one_is_not_used(obs, tmp_path, monkeypatch):
    no_fits = {"threshold": 1e4}
    expected = trapfit.run(obs, **OPTIONS | no_fits).search.snr.tobytes()
    interrupt(monkeypatch, obs, tmp_path / "other", after="detection.fits", model="temporal")
    for path in interrupt(monkeypatch, obs, tmp_path / "damaged", after="arrays.npz", **no_fits):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    for name in ("other", "damaged"):
        assert trapfit.run(obs, out=tmp_path / name, **OPTIONS | no_fits).search.snr.tobytes() == expected


def test_fits_are_not_reused_under_another_seed(obs, tmp_path, monkeypatch):
    first = interrupt(monkeypatch, obs, tmp_path, after="posterior.fits", seed=1)
    (new,) = interrupt(monkeypatch, obs, tmp_path, after="posterior.fits", seed=2).keys() - first.keys()
    (old,) = (path for path in first if path.name == "posterior.fits")
    assert trapfit.load(new.parent).id == trapfit.load(old.parent).id
    assert trapfit.load(new.parent).x != trapfit.load(old.parent).x


class Prior:
    """Its width is no attribute of the instance, so neither its repr nor its pickle shows a change."""

    width = 1.0

    def logpdf(self, contrast):
        return stats.halfnorm.logpdf(contrast, scale=self.width)


def test_fits_are_not_reused_after_a_users_object_has_changed(obs, tmp_path, monkeypatch):
    options = {"seed": 1, "contrast_prior": Prior()}
    first = interrupt(monkeypatch, obs, tmp_path, after="posterior.fits", **options)
    monkeypatch.setattr(Prior, "width", 0.01)
    (new,) = interrupt(monkeypatch, obs, tmp_path, after="posterior.fits", **options).keys() - first.keys()
    (old,) = (path for path in first if path.name == "posterior.fits")
    assert trapfit.load(new.parent).id == trapfit.load(old.parent).id


def test_a_folder_in_use_is_refused_until_its_holder_is_killed(sequences, tmp_path):
    script = (
        "import sys, pathlib, trapfit._base.files as lock\n"
        "with lock.locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    words = ("detect", *files_of(sequences["empty"]), "--outer", 12, "--out", tmp_path, "--overwrite")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        assert "Another run is writing" in refused(*words)
        holder.kill()
    succeed(*words)
    assert not list(tmp_path.glob(".*"))


def failing_with(number):
    def fail(*_):
        raise OSError(number, "as the file system says")

    return fail


# Crays give the kernel's own ENOTSUPP, 524, and shares on macOS its ENOTSUP, 45.
@pytest.mark.parametrize("number", [524, 45, errno.ENOSYS, errno.ENOLCK, errno.EIO])
def test_a_file_system_without_locks_is_no_other_run(tmp_path, monkeypatch, number):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", failing_with(number))
    with pytest.warns(trapfit.TrapfitWarning, match="has no locks"), locked(tmp_path), in_turn(tmp_path):
        replace_text(tmp_path / "result", "written")
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_a_file_system_that_cannot_sync_is_written_to(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_with(524))
    replace_text(tmp_path / "result", "written")
    monkeypatch.setattr(os, "fsync", failing_with(errno.EIO))
    with pytest.raises(OSError, match="file system says"):
        replace_text(tmp_path / "result", "lost")
    assert (tmp_path / "result").read_text() == "written"


def test_run_refuses_before_any_work(obs, tmp_path):
    with locked(tmp_path), pytest.raises(trapfit.InputError, match="Another run"):
        trapfit.run(obs, out=tmp_path)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(trapfit.InputError, match="overwrite"):
        trapfit.run(obs, out=tmp_path)
    with pytest.raises(trapfit.InputError, match="not one of both, emcee, dynesty"):
        trapfit.run(obs, out=tmp_path / "new", sampler="gibbs")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
