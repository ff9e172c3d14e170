import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from handmade import MARKUP, assert_same, make_fit, make_run, make_search

import trapfit
from trapfit import InputError, Run
from trapfit._results.reader import read_fit, read_search
from trapfit._results.writer import write_fit, write_search

COMPANION_COLUMNS = (
    "id x x_err y y_err contrast contrast_err separation_px pa_deg pa_deg_err snr ln_bayes_factor "
    "ln_bayes_factor_err false_alarm_probability verdict flags separation_mas separation_mas_err "
    "ra_offset_mas dec_offset_mas"
)


@pytest.fixture
def saved(tmp_path):
    make_run(channels=True).save(tmp_path, figures=False)
    return tmp_path


@pytest.mark.parametrize(
    "result",
    [
        make_run(channels=True, name=MARKUP * 3 + "\n\udcff", positions=((-6, 8), (5, 5))),
        make_run(name=None, scale=None, positions=()),
        Run(search=make_search()),
        Run(fits=[make_fit(id=7)]),
        make_search(channels=True),
        make_fit(channels=True),
    ],
    ids=["full", "empty", "no fits", "no search", "search", "fit"],
)
def test_load_gives_back_what_was_saved(result, tmp_path):
    result.save(tmp_path / "new" / "folder", figures=False)
    assert_same(trapfit.load(tmp_path / "new" / "folder"), result)


def test_a_candidates_folder_loads_alone(saved):
    moved = (saved / "candidate_1").rename(saved / "elsewhere")
    assert_same(trapfit.load(str(moved)), make_fit(channels=True))


def test_checkpoints_are_one_file_each(tmp_path):
    write_fit(make_fit(), tmp_path / "stage")
    write_search(make_search(), tmp_path / "stage")
    assert sorted(path.name for path in (tmp_path / "stage").iterdir()) == [
        "detection.fits",
        "posterior.fits",
    ]
    assert_same(read_fit(tmp_path / "stage"), make_fit())
    assert_same(read_search(tmp_path / "stage"), make_search())


def test_saving_a_loaded_result_repeats_every_byte(saved, tmp_path_factory):
    again = tmp_path_factory.mktemp("again")
    trapfit.load(saved).save(again, figures=False)
    for name in ["run.json", *json.loads((saved / "run.json").read_text())["files"]]:
        assert (again / name).read_bytes() == (saved / name).read_bytes(), name


@pytest.mark.parametrize(("scale", "offset", "unit"), [(10.0, (60, 80), "mas"), (None, (-6, 8), "pixel")])
def test_the_maps_wcs_gives_offsets_from_the_star(scale, offset, unit, tmp_path):
    search = make_search(scale=scale)
    search.save(tmp_path)
    with fits.open(tmp_path / "detection.fits") as hdus:
        hdus.verify("exception")
        for name in ("CONTRAST", "RAW_SIGMA", "SIGMA", "SNR"):
            np.testing.assert_array_equal(hdus[name].data, getattr(search, name.lower()))
            world = WCS(hdus[name].header).pixel_to_world(15 - 6, 15 + 8)
            assert [axis.to_value(unit) for axis in world] == pytest.approx(offset)


def test_astropy_reads_each_table_exactly(tmp_path):
    run = make_run(channels=True, verdict="ambiguous")
    run.save(tmp_path, figures=False)
    for name, expected in {
        "candidates": run.search.candidate_table,
        "contrast_curve": run.search.contrast_curve,
        "companions": run.companions,
        "candidate_1/spectrum": run.fits[0].spectrum.table,
    }.items():
        table = Table.read(tmp_path / f"{name}.ecsv")
        np.testing.assert_array_equal(table.as_array(), expected.as_array(), strict=True)
        assert [column.unit for column in table.itercols()] == [column.unit for column in expected.itercols()]
    assert run.search.candidate_table.colnames[:7] == [
        "id",
        "x",
        "y",
        "separation_px",
        "pa_deg",
        "contrast",
        "snr",
    ]
    assert set(COMPANION_COLUMNS.split()) <= set(run.companions.colnames)
    assert run.companions["separation_mas_err"].unit == units.mas
    assert run.companions["flags"][0] == "few_nulls"


def test_companions_are_empty_only_when_nothing_was_found(tmp_path):
    make_run(positions=()).save(tmp_path / "none")
    table = Table.read(tmp_path / "none" / "companions.ecsv")
    assert len(table) == 0 and set(COMPANION_COLUMNS.split()) <= set(table.colnames)
    Run(search=make_search()).save(tmp_path / "unfitted")
    assert not (tmp_path / "unfitted" / "companions.ecsv").exists()


def test_posterior_and_covariance_are_plain_fits(saved):
    fit = make_fit(channels=True)
    for sampler, chain in fit.chains.items():
        table = Table.read(saved / "candidate_1" / "posterior.fits", hdu=sampler.upper())
        np.testing.assert_array_equal(table["x"], chain.total["x"])
        np.testing.assert_array_equal(table["contrast_stat"], chain.statistical["contrast"])
        assert table.meta["WALKERS"] == chain.walkers and table["separation_mas"].unit == units.mas
    covariance = fits.getdata(saved / "candidate_1" / "spectrum_covariance.fits")
    np.testing.assert_array_equal(covariance, fit.spectrum.covariance)


def test_run_json_has_every_setting(saved):
    manifest = json.loads((saved / "run.json").read_text(), parse_constant=pytest.fail)
    assert manifest["format_version"] == 3 and manifest["seed"] == 2**100
    assert manifest["versions"]["numpy"] == np.__version__
    assert list(manifest["settings"]) == [entry.name for entry in dataclasses.fields(make_search().settings)]
    assert manifest["fits"][0]["uncertainties"]["center_px"] == 0.17
    assert manifest["provenance"]["inputs"] == {"cube": {"sha256": "0f"}}


def test_saving_a_search_imports_nothing_heavy(tmp_path):
    script = (
        "import sys, handmade; search = handmade.make_search(); search.summary(); search.save(sys.argv[1]); "
        "print(*{'matplotlib', 'astropy.table', 'astropy.wcs', 'scipy.stats', 'numba'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, tmp_path]
    assert subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip() == ""
    assert (tmp_path / "run.json").exists()


def test_newer_formats_are_refused(saved):
    manifest = json.loads((saved / "run.json").read_text())
    (saved / "run.json").write_text(json.dumps(manifest | {"format_version": 4}))
    fits.setval(saved / "candidate_1" / "posterior.fits", "TRAPFMT", value=4)
    for folder in (saved, saved / "candidate_1"):
        with pytest.raises(InputError, match=r"format 4.*Upgrade trapfit"):
            trapfit.load(folder)


@pytest.mark.parametrize("name", ["run.json", "detection.fits", "candidate_1/posterior.fits"])
@pytest.mark.parametrize("kept", [0, 0.3, 0.9])
def test_truncated_files_are_refused_by_name(saved, name, kept):
    content = (saved / name).read_bytes()
    (saved / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=f"{Path(name).name} is damaged"):
        trapfit.load(saved)


@pytest.mark.parametrize(
    "old", [b"0.1", np.array(make_fit().chains["dynesty"].total["y"][7], ">f8").tobytes()]
)
def test_one_changed_bit_is_noticed(saved, old):
    path = saved / "candidate_1" / "posterior.fits"
    content = bytearray(path.read_bytes())
    content[content.rindex(old) + len(old) - 1] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        trapfit.load(saved)


@pytest.mark.parametrize(
    ("name", "message"), [("run.json", "no finished result"), ("candidate_1/posterior.fits", "is missing")]
)
def test_incomplete_folders_are_refused(saved, name, message):
    (saved / name).unlink()
    with pytest.raises(InputError, match=message):
        trapfit.load(saved)


@pytest.mark.parametrize("content", ["[]", '{"tool": "other"}', '{"format_version": 1}'])
def test_a_foreign_run_json_is_refused(tmp_path, content):
    (tmp_path / "run.json").write_text(content)
    with pytest.raises(InputError, match=r"run\.json"):
        trapfit.load(tmp_path)
