import errno
import io
import json
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from command_helpers import (
    PLANET,
    QUICK,
    assert_same_files,
    command,
    contents,
    files_of,
    record,
    refused,
    succeed,
)

import trapfit
from trapfit._cli.main import main
from trapfit._pipeline import request
from trapfit._search import detect
from trapfit._search.dataset import Dataset
from trapfit._search.detect import detect_fractions


def test_beta_pic_b_end_to_end(data_folder, tmp_path):
    calibration = "--center 51 51 --pixel-scale 27.19 --angle-offset -104.39"
    shown = succeed("run", *files_of(data_folder / "betapic_naco"), *calibration.split(), "--out", tmp_path)
    companions = Table.read(tmp_path / "companions.ecsv")
    (planet,) = companions[companions["verdict"] == "detected"]
    assert planet["separation_mas"] == pytest.approx(452, abs=10)
    assert planet["pa_deg"] == pytest.approx(211.2, abs=1.3)
    assert 480 < planet["contrast"] < 640
    assert (tmp_path / f"candidate_{planet['id']}" / "corner.png").read_bytes().startswith(b"\x89PNG")
    assert "1 detected" in shown.out
    assert "warning" not in shown.err
    assert "<h1>betapic_naco/cube.fits</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_demo_finds_its_planets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = succeed("demo", "--sampler", "emcee")
    truth = Table.read("trapfit-demo/simulated/truth.ecsv")
    found = [fit for fit in trapfit.load("trapfit-demo").fits if fit.verdict == "detected"]
    assert len(found) == len(truth) == shown.out.count(" found ") == 2
    for planet in truth:
        fit = min(found, key=lambda fit: abs(fit.x - planet["x"]))
        for name in ("x", "y", "contrast"):
            assert getattr(fit, name) == pytest.approx(planet[name], abs=3 * getattr(fit, f"{name}_err"))
    assert "trapfit-demo/report.html" in shown.out
    assert "warning" not in shown.err


def test_simulate_prints_a_command_that_finds_its_planet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--frames 24 --size 41 --fwhm 3 --rotation 80 --planet 8 -5 2e-3 --drift 2 --seed 3"
    shown = succeed("simulate", "--out", "my data", *flags.split())
    succeed("detect", *shlex.split(shown.out.splitlines()[-1])[2:])
    best = trapfit.load("trapfit-detect").candidates[0]
    assert (best.x, best.y) == pytest.approx((8, -5), abs=0.3)
    assert "centers" in record(tmp_path / "trapfit-detect")["provenance"]["options"]
    assert "--overwrite" in refused("simulate", "--out", "my data", *flags.split())


def test_without_out_nothing_is_overwritten(sequences, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for outer in (12, 14):
        assert succeed("detect", *files_of(sequences["empty"]), "--outer", outer, "--quiet").out == ""
    folders = ("trapfit-detect", "trapfit-detect-2")
    assert [trapfit.load(folder).search.settings.outer_px for folder in folders] == [12, 14]


def test_a_result_is_replaced_only_when_asked(sequences, tmp_path):
    words = ("detect", *files_of(sequences["empty"]), "--out", tmp_path)
    succeed(*words, "--outer", 12)
    before = contents(tmp_path)
    assert "--overwrite" in refused(*words, "--outer", 14)
    assert "absent.fits" in refused(*words, "--overwrite", "--variance", "absent.fits")
    assert contents(tmp_path) == before
    succeed(*words, "--outer", 14, "--overwrite")
    assert record(tmp_path)["settings"]["outer_px"] == 14


def test_search_flags_reach_the_search(sequences, tmp_path):
    (tmp_path / "red.csv").write_text("wavelength,contrast\n1.5,1\n1.8,4\n")
    flags = (
        "--wavelengths 1.6 1.7 --inner 6 --outer 11 --threshold 6 --mask 9 0 --subtract 0 -9 --exclusion 5 "
        f"--annulus 6 --neighbours 2 --no-mirror --template {tmp_path}/red.csv --name b"
    )
    succeed("detect", *files_of(sequences["dual"]), *flags.split(), "--figures", "--out", tmp_path)
    search = trapfit.load(tmp_path).search
    settings = search.settings
    assert (settings.inner_px, settings.outer_px, settings.threshold, search.name) == (6, 11, 6, "b")
    assert (settings.mask, settings.subtract) == (((9, 0),), ((0, -9),))
    assert vars(settings.geometry) == {
        "exclusion_px": 5,
        "annulus_px": 6,
        "neighbours_px": 2,
        "mirror": False,
    }
    assert settings.templates["red"] == pytest.approx((2, 3))
    assert "template" in record(tmp_path)["provenance"]["inputs"]
    assert (tmp_path / "report.html").exists()


def test_several_fractions_get_a_folder_each(sequences, tmp_path):
    words = ("detect", *files_of(sequences["empty"]), "--model", "temporal", "--outer", 12)
    both = tmp_path / "both"
    succeed(*words, "--fraction", 0.5, 0.1, "--out", both)
    assert sorted(path.name for path in both.iterdir()) == ["fraction_0.1", "fraction_0.5"]
    obs = request.open_observation(record(both / "fraction_0.1")["provenance"]["options"])
    for fraction, search in detect_fractions(obs, [0.5, 0.1], outer_px=12).items():
        np.testing.assert_array_equal(trapfit.load(both / f"fraction_{fraction}").search.snr, search.snr)
    succeed("detect", "--config", both / "fraction_0.5" / "run.json", "--out", tmp_path / "one")
    high, low, alone = (
        trapfit.load(tmp_path / name).search.snr for name in ("both/fraction_0.5", "both/fraction_0.1", "one")
    )
    np.testing.assert_allclose(high, alone, atol=1e-3)
    assert np.nanmax(np.abs(low - high)) > 0.5
    assert "--overwrite" in refused(*words, "--fraction", 0.2, 0.5, "--out", both)


def test_the_date_in_the_header_is_the_default_epoch(sequences, tmp_path):
    data = shutil.copytree(sequences["bright"], tmp_path / "data")
    fits.setval(data / "cube.fits", "DATE-OBS", value="2013-02-01T03:00:00")
    words = ("fit", *files_of(data), "--at", *PLANET[:2], *QUICK, "--overwrite", "--out", tmp_path / "out")
    assert "MJD 56324.125, from the headers" in succeed(*words, "--pixel-scale", 10).out
    assert list(Table.read(tmp_path / "out" / "orbitize.csv")["epoch"]) == [56324.125]
    succeed(*words, "--pixel-scale", 10, "--epoch", 60000)
    assert list(Table.read(tmp_path / "out" / "orbitize.csv")["epoch"]) == [60000]
    succeed(*words)  # in pixels, a date that nobody asked for is no fault
    assert not (tmp_path / "out" / "orbitize.csv").exists()


def test_fit_with_an_error_budget_and_its_repeat_from_run_json(sequences, tmp_path):
    data = shutil.copytree(sequences["bright"], tmp_path / "data")
    first, again = tmp_path / "first", tmp_path / "again"
    flags = "--pixel-scale 10 --center-err 0.5 --psf-flux-err 0.3 --epoch 60000.5"
    succeed("fit", *files_of(data), "--at", *PLANET[:2], *flags.split(), *QUICK, "--out", first)
    (fit,) = trapfit.load(first).fits
    assert (fit.x_err, fit.contrast_err / fit.contrast) == pytest.approx((0.5, 0.3), rel=0.2)
    (row,) = Table.read(first / "orbitize.csv")
    assert (row["epoch"], row["sep"]) == pytest.approx((60000.5, fit.separation_mas))

    assert "warning" not in succeed("fit", "--config", first / "run.json", "--out", again).err
    assert_same_files(again, first)

    fits.setval(data / "psf.fits", "COMMENT", value="edited")
    shown = succeed("detect", "--config", first / "run.json", "--out", again, "--overwrite")
    assert "warning: These inputs differ from those of the recorded run: psf.\n" in shown.err
    assert not (again / "orbitize.csv").exists()


def test_fit_takes_the_search_beside_a_run_json_only_if_it_is_the_same(sequences, tmp_path, monkeypatch):
    found, calls, search, load = tmp_path / "found", [], detect.search_in_rounds, Dataset._load
    succeed("detect", *files_of(sequences["bright"]), "--out", found)
    monkeypatch.setattr(detect, "search_in_rounds", lambda *given: calls.append("search") or search(*given))
    monkeypatch.setattr(Dataset, "_load", lambda dataset: calls.append("read") or load(dataset))

    def work(out, *words):
        calls.clear()
        fit = ("fit", "--config", found / "run.json", "--at", *PLANET[:2], *QUICK)
        succeed(*fit, *words, "--out", tmp_path / out)
        return sorted(calls)

    assert work("reused") == ["read"]
    assert work("narrower", "--outer", 13) == work("flipped", "--flip-angles") == ["read", "search"]
    (found / "detection.fits").write_bytes(b"damaged")
    assert work("afresh") == ["read", "search"]
    assert_same_files(tmp_path / "reused", tmp_path / "afresh")


@pytest.mark.parametrize(
    ("target", "flags", "advice"),
    [
        ("bright", (), "The sign as given shows a source."),
        ("bright", ("--flip-angles",), "Give --no-flip-angles."),
        ("empty", (), "Neither sign shows a clear source"),
    ],
)
def test_check_says_which_sign_shows_a_source(sequences, target, flags, advice):
    shown = succeed("check", *files_of(sequences[target]), *flags).out
    assert advice in shown
    assert "Frames: 24, 41 x 41 px" in shown
    assert "Memory: about" in shown


def test_a_wrong_centre_is_corrected_in_plain_view(data_folder, tmp_path):
    files = files_of(data_folder / "betapic_naco")
    assert "The star is at (50.7" in succeed("check", *files, "--quick").out
    shown = succeed("detect", *files, "--center", 52, 52, "--outer", 12, "--figures", "--out", tmp_path)
    assert shown.err.count("warning: The star is at (50.7") == 1
    assert "not the given (52, 52)" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_validate_writes_its_results(sequences, tmp_path):
    words = ("validate", *files_of(sequences["empty"]), "--outer", 12, "--fits", 2, "--out", tmp_path)
    assert "Seed: 8" in succeed(*words, "--seed", 8, "--snr", 9, "--step", 4).out
    assert len(Table.read(tmp_path / "fits.ecsv")) == 2
    assert Table.read(tmp_path / "injections.ecsv")["snr"].mean() == pytest.approx(9, abs=2)
    assert "--overwrite" in refused(*words)


def truncate(path):
    path.write_bytes(path.read_bytes()[:9000])


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("angles", lambda path: fits.writeto(path, np.arange(23.0), overwrite=True), "23"),
        ("angles", lambda path: fits.writeto(path, np.full(24, 40.0), overwrite=True), "rotat"),
        ("psf", lambda path: fits.writeto(path, np.zeros((9, 9)), overwrite=True), "PSF"),
        ("psf", lambda path: path.unlink(), "does not exist"),
        ("cube", truncate, "truncated"),
    ],
)
def test_bad_data_gets_one_message(sequences, tmp_path, name, spoil, message):
    data = shutil.copytree(sequences["empty"], tmp_path / "data")
    spoil(data / f"{name}.fits")
    assert message in refused("run", *files_of(data), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (KeyboardInterrupt(), "Interrupted. The same command resumes"),
        (MemoryError(), "not enough memory"),
        (OSError(errno.ENOSPC, "No space left on device"), "No space left on device"),
        (ZeroDivisionError(), "a fault in trapfit"),
    ],
)
def test_other_failures_have_status_one(error, message, tmp_path, monkeypatch):
    def fail(options):
        raise error

    monkeypatch.setattr(request, "open_observation", fail)
    result = command("run", "cube.fits", "--out", tmp_path)
    assert result.status == 1
    assert message in result.err
    assert ("Traceback" in result.err) == isinstance(error, ZeroDivisionError)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bars_appear_only_on_a_terminal(sequences, tmp_path, monkeypatch, terminal):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    assert main(["detect", *map(str, files_of(sequences["empty"])), "--out", str(tmp_path)]) == 0
    assert ("\r" in screen.getvalue()) == terminal


@pytest.mark.parametrize(("name", "target"), [("detect", "bright"), ("run", "empty")])
def test_a_command_that_fits_nothing_leaves_the_slow_imports_alone(sequences, tmp_path, name, target):
    script = (
        "import json, runpy, sys\n"
        "try: runpy.run_module('trapfit', run_name='__main__')\n"
        "finally: print(json.dumps(list(sys.modules)))"
    )
    words = [
        name,
        *files_of(sequences[target]),
        "--threshold",
        "9",
        "--no-figures",
        "--out",
        tmp_path,
        "--quiet",
    ]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    slow = {"matplotlib", "astropy.table", "astropy.wcs", "scipy.stats", "emcee", "dynesty", "distributed"}
    assert slow & set(json.loads(done.stdout)) == set()
    assert len(Table.read(tmp_path / "candidates.ecsv")) == {"bright": 1, "empty": 0}[target]
