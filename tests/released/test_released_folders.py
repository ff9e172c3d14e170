"""What a release saved still loads whole. If a test fails, convert the old format as it is read."""

import io
import shutil

import numpy as np
import pytest
from astropy.table import Table
from pinned import HERE, RELEASES, checksums, is_in_changelog, read_pin, results_of
from saved_values import describe_values

import trapfit
from trapfit._cli.main import main


def assert_holds(result, pinned):
    today = describe_values(result)
    for place, value in pinned.items():
        if place not in today and is_in_changelog(place):
            continue
        if isinstance(value, float | list):
            value = pytest.approx(value, rel=1e-9, abs=0, nan_ok=True)
        assert today[place] == value, place


def assert_is_drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    assert any(axes.has_data() for axes in figure.axes)


def test_the_pinned_files_are_as_they_were_written(release):
    assert checksums(release) == read_pin(release, "checksums")


def test_no_release_has_lost_its_pin():
    assert {"0.1.0", "0.2.0"} <= {release.name for release in RELEASES}


@pytest.mark.parametrize(
    "folder",
    [folder for release in RELEASES for folder in results_of(release)],
    ids=lambda folder: folder.relative_to(HERE).as_posix(),
)
def test_every_value_loads_and_survives_saving_again(folder, tmp_path):
    result = trapfit.load(folder)
    pinned = read_pin(folder.parent, f"{folder.name}_values")
    assert_holds(result, pinned)
    result.save(tmp_path, **({} if folder.name == "validation" else {"figures": False}))
    assert_holds(trapfit.load(tmp_path), pinned)


@pytest.mark.parametrize(
    ("name", "figures", "words"),
    [
        ("disk", 7, ["The disk (ring) is detected", "It is extended", "8 frames of reference stars"]),
        ("search", 3, ["Negative sources", "contrasts are peak counts", "2 whole pixels"]),
        ("epochs", 7, ["1 bound, 1 undecided, 1 background", "It passes through source 2"]),
    ],
)
def test_a_result_gives_its_summary_and_its_report(name, figures, words, tmp_path):
    result = trapfit.load(HERE / "0.2.0" / name)
    result.save(tmp_path, figures=True)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == len(list(tmp_path.rglob("*.png"))) == figures
    for text in (page, " ".join(result.summary().split())):
        assert [phrase for phrase in words if phrase not in text] == []


def test_a_candidates_folder_loads_alone(release):
    prefix = "result.fits[0]"
    pinned = {
        place.replace(prefix, "result"): value
        for place, value in read_pin(release, "run_values").items()
        if place.startswith(prefix)
    }
    assert pinned["result.id"] == 1
    assert_holds(trapfit.load(release / "run" / "candidate_1"), pinned)


def test_a_run_gives_its_summaries_figures_report_and_export(release, tmp_path):
    run = trapfit.load(release / "run")
    search, fit = run.search, run.fits[0]
    assert f"{search.candidates[0].snr:.1f}" in search.summary()
    assert fit.verdict in fit.summary()
    assert fit.verdict in run.summary()
    for figure in (search.plot_map(), search.plot_map("red"), search.plot_contrast_curve()):
        assert_is_drawn(figure)
    for figure in (fit.corner(), fit.plot_diagnostics(), fit.plot_spectrum()):
        assert_is_drawn(figure)
    run.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") >= 5
    run.to_orbitize(tmp_path / "orbitize.csv", epoch_mjd=60000)
    old, new = (Table.read(folder / "orbitize.csv") for folder in (release / "run", tmp_path))
    assert list(new[old.colnames][0]) == pytest.approx(list(old[0]))


def test_a_validation_gives_its_summary_and_figure(release):
    validation = trapfit.load(release / "validation")
    assert f"{len(validation.injections)} planets" in validation.summary()
    inside = abs(validation.fits["rank_of_x"] - 0.5) <= 0.34
    assert validation.coverage(0.68)["x"] == np.mean(inside)
    assert_is_drawn(validation.plot())


def test_a_loaded_candidate_can_be_fitted_again(release):
    run, data = trapfit.load(release / "run"), release / "data"
    old = run.fits[0]
    observation = trapfit.Observation.from_files(
        data / "cube.fits", angles=data / "angles.fits", psf=data / "psf.fits", wavelengths=old.wavelengths_um
    )
    assert_same_planet(trapfit.characterize(observation, run.candidates[0], sampler="emcee", seed=1), old)


def test_a_runs_record_repeats_it(release, tmp_path):
    copy = shutil.copytree(release, tmp_path / "release")
    assert main(["run", "--config", str(copy / "run" / "run.json"), "--out", str(tmp_path / "again")]) == 0
    old, new = (trapfit.load(folder).fits[0] for folder in (copy / "run", tmp_path / "again"))
    assert (new.name, new.seed, new.uncertainties) == (old.name, old.seed, old.uncertainties)
    assert (new.settings.outer_px, new.settings.templates) == (old.settings.outer_px, old.settings.templates)
    assert (tmp_path / "again" / "orbitize.csv").is_file()
    assert_same_planet(new, old)


def assert_same_planet(new, old):
    """The method may improve, so the numbers need agree only within their errors."""
    assert new.verdict == old.verdict == "detected"
    for name in ("x", "y", "contrast"):
        assert getattr(new, name) == pytest.approx(getattr(old, name), abs=2 * getattr(old, f"{name}_err"))
