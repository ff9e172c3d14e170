"""`trapfit epochs`: its input, its files and its refusals."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from made_nights import FLAGS, STAR, behind, made_run, made_runs, on_orbit

import trapfit
from trapfit._cli.main import main

ROOT = Path(__file__).parents[2]
DATES = [60000, 60400, 60900]
NAME = "<b>$x$ star"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    runs = made_runs(DATES, [behind(DATES, (-60, 200)), on_orbit(DATES)], [30, 20], name=NAME)
    for k, run in enumerate(runs):
        run.save(root / f"night {k}")
    return [str(root / f"night {k}") for k in (2, 0, 1)]


def refused(capsys, *words):
    assert main(["epochs", *map(str, words)]) == 2
    message = capsys.readouterr().err
    assert message.count("trapfit: error") == 1 and "Traceback" not in message
    return message


def test_the_command_writes_a_result_that_loads(folders, tmp_path, capsys):
    assert main(["epochs", *folders, *FLAGS, "--out", str(tmp_path), "--seed", "1"]) == 0
    sources, result = Table.read(tmp_path / "sources.ecsv"), trapfit.load(tmp_path)
    assert [tuple(row) for row in sources["id", "n_epochs", "motion"]] == [
        (1, 3, "bound"),
        (2, 3, "background"),
    ]
    assert result.summary() in capsys.readouterr().out and not (tmp_path / "orbits.ecsv").exists()
    again = trapfit.epochs(folders, seed=1, **STAR | {"parallax": 0.03 * units.arcsec})
    np.testing.assert_allclose(again.sources["ln_bound_over_background"], sources["ln_bound_over_background"])
    page = (tmp_path / "report.html").read_text()
    assert NAME not in page and "&lt;b&gt;$x$ star" in page and page.count("<img") == 3
    exported = trapfit.epochs(astrometry=tmp_path / "orbitize.csv", seed=1, **STAR).positions
    for name in exported.colnames[:-1]:  # all but the origin
        np.testing.assert_allclose(exported[name], result.positions[name][:3], atol=1e-9)
    with pytest.warns(trapfit.TrapfitWarning, match="counts once"):
        twice = trapfit.epochs(folders, astrometry=tmp_path / "orbitize.csv", seed=1, **STAR)
    assert len(twice.positions) == len(result.positions) == 6


def test_nothing_is_overwritten(folders, tmp_path, capsys):
    for name in ("sources.ecsv", "orbitize.csv"):
        (tmp_path / name).write_text("mine")
        assert name in refused(capsys, *folders, *FLAGS, "--out", tmp_path)
        trapfit.load(folders[0]).save(tmp_path / "run")
        (tmp_path / name).rename(tmp_path / "run" / name)
        trapfit.load(folders[0]).save(tmp_path / "run", overwrite=True)
        assert (tmp_path / "run" / name).read_text() == "mine"
        (tmp_path / "run").rename(tmp_path / f"kept {name}")
    assert "an input" in refused(capsys, *folders, *FLAGS, "--out", folders[0], "--overwrite")


def test_a_newer_format_is_refused(folders, tmp_path):
    trapfit.epochs(folders[:2], out=tmp_path, figures=False, **STAR)
    with pytest.raises(trapfit.InputError, match="folders of the runs"):
        trapfit.epochs([tmp_path, folders[0]], **STAR)
    manifest = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"format_version": 4}))
    with pytest.raises(trapfit.InputError, match="Upgrade trapfit"):
        trapfit.load(tmp_path)


def test_a_run_of_the_first_release_is_input():
    old = ROOT / "tests/released/0.1.0/run"
    fit = trapfit.load(old).fits[0]
    offset = np.array([fit.ra_offset_mas, fit.dec_offset_mas])
    result = trapfit.epochs([old, made_run(60300.0, [(offset + 10, 20)], seed=1)], seed=1, **STAR)
    assert list(result.sources["n_epochs"]) == [2] and result.sources["ln_bound_over_background"][0] > 0
    assert result.positions["ra_offset_mas_err"][0] == pytest.approx(fit.ra_offset_mas_err, rel=0.1)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"mjd": None}, "has no date"),
        ({"mjd": 2024.5}, "modified Julian date"),
        ({"pixel_mas": None}, "no pixel scale"),
        ({"pixel_mas": 0.01}, "not arcsec"),
        ({"name": "HD 2"}, "different stars"),
        ({"seed": 1}, "same frames"),
    ],
)
def test_runs_that_do_not_belong_are_refused(change, said):
    runs = [made_run(60000.0, seed=1, name="HD 1"), made_run(**{"mjd": 60100.0, "seed": 2} | change)]
    with pytest.raises(trapfit.InputError, match=said):
        trapfit.epochs(runs, **STAR)


def test_names_and_dates_may_be_given():
    runs = [made_run(None, seed=1, name="HD 1 2019-03-04"), made_run(None, seed=2, name="hd_1, epoch 2")]
    assert len(trapfit.epochs(runs, dates=[60000, 60100], **STAR).sources) == 0
    runs[1] = replace(runs[1], search=replace(runs[1].search, name="HIP 7"))
    assert trapfit.epochs(runs, dates=[60000, 60100], name="one", **STAR).name == "one"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--parallax", "0.03"], "in mas"),
        (["--proper-motion", "0.04", "0.09"], "not in arcsec"),
        (["--star-position", "-51.1", "86.8"], "RA from 0 to 360"),
        (["--star-mass", "2e30"], "in suns"),
        (["--dates", "60000"], "one for each result"),
        (["--background-motion", "0", "0", "-1", "1"], "SIGMA of 0 or more"),
        (["--outer", "30"], "does not take --outer"),
        (["--stak"], "Did you mean --stack"),
    ],
)
def test_bad_flags_get_one_message(folders, words, said, tmp_path, capsys):
    assert said in refused(capsys, *folders, *FLAGS, *words, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_what_is_missing_is_named(folders, capsys):
    assert "--star-mass" in refused(capsys, *folders, *FLAGS[:-2])
    assert "two epochs" in refused(capsys, folders[0], *FLAGS)
