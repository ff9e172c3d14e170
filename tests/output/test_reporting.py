"""Negative sources, what was set aside, and contrasts that are peak counts or in extreme units."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from handmade import assert_same, make_fit, make_run, make_search
from matplotlib.text import Text

import trapfit
from trapfit import Candidate, InputError, Run
from trapfit._results import summaries
from trapfit._results.search import SetAside
from trapfit._results.tables import limit_columns
from trapfit._survey.ranking import _stacked


def set_aside(*rows):
    x, y, bad_channels, samples = np.array(rows, int).reshape(-1, 4).T
    region = {"region": (10, 49, 20, 44), "star": (30.0, 32.0), "samples_a_pixel": 40}
    return SetAside(x=x, y=y, bad_channels=bad_channels, samples=samples, **region)


def troubled(**options):
    search = make_search(**options)
    ghost = Candidate(id=1, x=7.0, y=-5.0, contrast=-3e-4, snr=-21.5, _field=search._field)
    aside = set_aside((12, 40, 1, 0), (33, 21, 1, 0), (40, 30, 0, 1), (41, 30, 0, 7))
    return replace(search, negative_sources=(ghost,), _set_aside=aside)


def in_peak_counts(run):
    counted = [replace(fit, _peak_counts=True) for fit in run.fits]
    return Run(search=replace(run.search, _peak_counts=True), fits=counted)


def words_of(figure):
    return " | ".join(label.get_text() for label in figure.findobj(Text))


def test_every_summary_tells_of_negative_sources_and_what_was_set_aside(tmp_path):
    search = troubled()
    run = Run(search=search, fits=[make_fit()])
    run.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for words in (search.summary(), run.summary(), search._repr_html_(), run._repr_html_(), page):
        assert "Negative sources" in words and "-21.5" in words and "-0.0003" in words
        assert "1000 pixels that were read: 2 whole pixels (0.2%) and 8 single samples (0.02%)" in words
    assert page.count("<img") == 5
    assert "Negative" not in make_search().summary() and "Set aside" not in make_search().summary()


def test_they_are_saved_loaded_and_replaced(tmp_path):
    search = troubled()
    search.save(tmp_path, figures=True)
    assert_same(trapfit.load(tmp_path), search)
    (ghost,) = Table.read(tmp_path / "negative_sources.ecsv")
    assert (ghost["x"], ghost["contrast"], ghost["snr"]) == (7, -3e-4, -21.5)
    assert [tuple(row) for row in Table.read(tmp_path / "set_aside.ecsv")][1:3] == [
        (33, 21, 1, 0),
        (40, 30, 0, 1),
    ]
    assert (tmp_path / "set_aside.png").exists()
    make_search().save(tmp_path, overwrite=True)
    assert not [*tmp_path.glob("set_aside*"), *tmp_path.glob("negative*")]


@pytest.mark.parametrize(("scale", "place"), [(10.0, (-70, -50)), (None, (7, -5))])
def test_the_map_boxes_a_negative_source(scale, place):
    figure = troubled(scale=scale).plot_map()
    assert figure.axes[0].patches[-1].get_center() == pytest.approx(place)
    assert "N1: S/N -21.5" in words_of(figure)


def test_the_figure_shows_where_data_were_set_aside():
    samples, whole = troubled().plot_set_aside().axes[0].collections
    assert samples.get_offsets().tolist() == [[40, 30], [41, 30]] and samples.get_array().tolist() == [1, 7]
    assert whole.get_offsets().tolist() == [[12, 40], [33, 21]]
    with pytest.raises(InputError, match="Repeat the search"):
        make_search().plot_set_aside()


def test_nothing_set_aside_is_said_too(tmp_path):
    search = replace(make_search(), _set_aside=set_aside())
    search.save(tmp_path, figures=True)
    assert "no whole pixels and no single samples" in (tmp_path / "report.html").read_text()
    assert len(Table.read(tmp_path / "set_aside.ecsv")) == 0
    assert search.plot_set_aside()._repr_png_().startswith(b"\x89PNG")


def test_peak_counts_are_called_so_everywhere(tmp_path):
    run = in_peak_counts(make_run(channels=True))
    search, (fit,) = run.search, run.fits
    for result in (run, search, fit, Run(fits=[fit])):
        assert "contrasts are peak counts" in result.summary()
        assert "contrasts are peak counts" in result._repr_html_()
    for figure in (search.plot_contrast_curve(), fit.corner(), fit.plot_spectrum()):
        assert "Peak counts" in words_of(figure) and "Contrast" not in words_of(figure)
    run.save(tmp_path, figures=False)
    assert_same(trapfit.load(tmp_path), run)
    saved = [Table.read(path) for path in tmp_path.rglob("*.ecsv")]
    assert len(saved) == 4
    for table in [*saved, fit.spectrum.table]:
        assert set(table["contrast_unit"]) == {"peak counts"}
        assert not [name for name in table.colnames if name.endswith("_mag")]
    assert {fits.getval(path, "CONTUNIT") for path in tmp_path.rglob("*.fits")} == {"peak counts"}
    assert json.loads((tmp_path / "run.json").read_text())["contrast_unit"] == "peak counts"
    with pytest.raises(InputError, match=r"peak counts.*--psf-scale"):
        fit.to_species(star_flux=[1, 1, 1])


def test_a_survey_keeps_the_two_kinds_of_contrast_apart():
    searches = {"a": make_search(), "b": in_peak_counts(make_run()).search}
    stacked = _stacked([(name, limit_columns(search)) for name, search in searches.items()], {})
    units = set(zip(stacked["name"], stacked["contrast_unit"], strict=True))
    assert units == {("a", "scaled PSF"), ("b", "peak counts")}
    np.testing.assert_array_equal(np.isnan(stacked["contrast_mag"]), stacked["name"] == "b")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("power", [-20, 24])
def test_contrasts_in_extreme_units_stay_short(power):
    fit, search, unit = make_fit(), make_search(), 10.0**power
    chain = fit.chains["emcee"]
    samples = {**chain.total, "contrast": 2 * unit * chain.total["contrast"]}
    fit = replace(fit, chains={"emcee": replace(chain, total=samples, statistical=samples)})
    assert summaries.companion_rows([fit])[1][4] == f"(2.00 +- 0.20)e{power - 4}"
    limits = {key: value * (unit if "contrast" in key else 1) for key, value in search._limits.items()}
    search = replace(search, _limits=limits, candidates=())
    for figure in (fit.corner(), search.plot_contrast_curve()):
        figure.draw_without_rendering()
        assert "000000" not in words_of(figure) and "mag" not in words_of(figure)


def test_a_validation_and_an_explanation_say_peak_counts(tmp_path):
    simulation = trapfit.simulate(n_frames=16, size=41, seed=1)
    observation = simulation.observation(psf="airy", fwhm_px=simulation.fwhm_px)
    validation = trapfit.validate(observation, outer_px=12, step_px=2, n_fits=1, seed=1)
    for figure in (validation.plot(), trapfit.explain(observation, (8, 3), outer_px=12)):
        assert "peak counts" in words_of(figure).lower() and "contrast" not in words_of(figure).lower()
    assert "contrasts are peak counts" in validation.summary()
    validation.save(tmp_path)
    for name in ("injections", "fits", "bias", "completeness"):
        for table in (getattr(validation, name), Table.read(tmp_path / f"{name}.ecsv")):
            assert set(table["contrast_unit"]) == {"peak counts"}
    assert_same(trapfit.load(tmp_path), validation)
