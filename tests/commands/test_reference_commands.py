"""Reference stars and JWST folders through the commands."""

import hashlib
import shlex

import numpy as np
import pytest
from astropy.io import fits
from command_helpers import QUICK, assert_same_files, files_of, record, refused, simulate_into, succeed

import trapfit
from trapfit._base.settings import Settings
from trapfit._cli.parser import parse
from trapfit._pipeline import stages

ONE_ROLL = {"n_frames": 2, "rolls_deg": [30], "n_references": 12, "planets": [(-7, 6, 5e-3)]}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return simulate_into(tmp_path_factory.mktemp("roll"), seed=1, **ONE_ROLL)


def words_of(data):
    return *files_of(data), "--references", data / "references.fits"


def test_flags_take_many_files_and_plain_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "run c.fits --references a b --angles -12.5 --references c --reference-centers 4 5.5"
    line += " --pa-range -10 20"
    _, options = parse(line.split())
    assert options["references"] == [str(tmp_path / name) for name in "abc"]
    assert [options[key] for key in ("angles", "reference_centers", "pa_range")] == [
        -12.5,
        [4, 5.5],
        [-10, 20],
    ]
    assert "one angle or two" in refused("check", "c.fits", "--angles", "0,10")
    assert "before --references" in refused("check", "--references", "a.fits", "c.fits")
    assert "--pa-range two different angles" in refused("check", "c.fits", "--pa-range", 20, 20)


def test_a_range_of_position_angles_wraps():
    assert Settings(pa_range_deg=[-10, 20]).pa_range_deg == (350, 20)
    assert Settings(pa_range_deg=(0, 360)).pa_range_deg is None
    for wrong in ((0, np.nan), (np.nan, 0), (0, 400), 5, "12", (1, 2, 3)):
        with pytest.raises(trapfit.InputError, match="--pa-range"):
            Settings(pa_range_deg=wrong)


def test_the_command_that_simulate_prints_can_be_checked(tmp_path):
    flags = "--frames 1 --size 41 --rolls 30 --reference-frames 6 --reference-stars 2 --seed 1"
    said = succeed("simulate", "--out", tmp_path, *flags.split(), "--reference-source", 9, 3, 1e-3).out
    checked = succeed("check", *shlex.split(said.splitlines()[-1])[2:]).out
    assert "Reference frames: 6" in checked and "Warnings\n  None." in checked
    assert "The field does not rotate" in checked


def test_a_run_is_recorded_resumed_and_repeated(data, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    words = ("run", *words_of(data), "--seed", 1, *QUICK, "--out", tmp_path / "first")
    with monkeypatch.context() as patch, pytest.raises(AssertionError, match=r"(?i)interrupt"):
        patch.setattr(stages, "save", interrupt)
        succeed(*words)
    assert any((tmp_path / "first" / ".trapfit-checkpoint").iterdir())
    assert "Checks not made" in succeed(*words).out
    (entry,) = record(tmp_path / "first")["provenance"]["inputs"]["references"]
    assert entry["sha256"] == hashlib.sha256((data / "references.fits").read_bytes()).hexdigest()
    succeed("run", "--config", tmp_path / "first" / "run.json", "--out", tmp_path / "again")
    assert_same_files(tmp_path / "again", tmp_path / "first")


def test_a_survey_runs_a_target_again_when_its_references_change(data, tmp_path):
    library = fits.getdata(data / "references.fits")
    fits.writeto(tmp_path / "star1.fits", library[:6])
    manifest = tmp_path / "targets.csv"
    manifest.write_text(
        f"name,cube,angles,psf,references\na,{data}/cube.fits,30,{data}/psf.fits,star*.fits\n"
    )
    for count in (1, 2):
        succeed("survey", manifest, "--out", tmp_path / "out", *QUICK)
        assert len(record(tmp_path / "out" / "a")["provenance"]["inputs"]["references"]) == count
        fits.writeto(tmp_path / "star2.fits", library[6:], overwrite=True)


def test_a_jwst_folder_brings_its_date(data_folder, tmp_path):
    flags = ("--psf", "airy", "--fwhm", 3.3, "--at", 51.1, 39.2, "--out", tmp_path)
    succeed("fit", data_folder / "jwst_miri", *flags, *QUICK)
    assert record(tmp_path)["provenance"]["options"]["epoch"] == pytest.approx(60080.81063)
    assert "60080.81" in (tmp_path / "orbitize.csv").read_text()


@pytest.mark.parametrize("n_frames", [1, 2])
def test_figures_need_only_a_frame(n_frames):
    obs = trapfit.simulate(**ONE_ROLL | {"n_frames": n_frames}, size=41, fwhm_px=3.0, seed=1).observation()
    curves = trapfit.explain(obs, (-7, 6)).axes[2].lines
    (exposures,) = {len(line.get_ydata()) for line in curves[:3]}
    assert exposures > n_frames + 6
    added = curves[2].get_ydata() - curves[1].get_ydata()
    assert np.all(added[:n_frames] > 0) and not added[n_frames:].any()
    build_up = (
        trapfit.characterize(obs, (-7, 6), seed=1, sampler="emcee").plot_diagnostics().axes[-1].lines[0]
    )
    assert len(build_up.get_ydata()) == n_frames + 1 and build_up.get_ydata()[-1] > 0
