import copy
import dataclasses
import pickle

import numpy as np
import pytest
from handmade import assert_same, make_fit, make_run, make_search
from hypothesis import given, settings
from hypothesis import strategies as st

from trapfit import Candidate, InputError, Run, Uncertainties
from trapfit._results.text import plus_minus


@pytest.mark.parametrize(
    "passage", [lambda run: run, copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))]
)
def test_results_cannot_be_changed_at_any_depth(passage):
    original = make_run(channels=True)
    run = passage(original)
    assert_same(run, original)
    search, fit = run.search, run.fits[0]
    for array in (
        search.snr,
        search._field.nulls["b"],
        fit.chains["emcee"].total["x"],
        fit.spectrum.covariance,
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    for mapping in (search.template_snr, search.settings.templates, fit.chains, run.provenance["options"]):
        with pytest.raises(TypeError):
            mapping["new"] = 0
    for result, name in ((run, "fits"), (search, "snr"), (fit, "x"), (search.candidates[0], "x")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, name, 0)


def test_a_result_does_not_share_memory_with_its_maker_or_its_tables():
    snr = np.ones((31, 31))
    search = dataclasses.replace(make_search(), snr=snr)
    snr[:] = 2
    search.contrast_curve["contrast"][:] = -1
    assert np.all(search.snr == 1)
    assert np.all(search.contrast_curve["contrast"] > 0)


@pytest.mark.parametrize(("x", "y", "pa"), [(0, 5, 0), (1e-20, 5, 0), (-5, 0, 90), (0, -5, 180), (5, 0, 270)])
def test_position_angles_run_from_north_through_east(x, y, pa):
    candidate = Candidate(id=1, x=x, y=y, contrast=1.0, snr=5.0)
    assert (candidate.separation_px, candidate.pa_deg) == pytest.approx((5, pa))


def test_a_fit_quotes_total_errors_and_keeps_statistical_ones_apart():
    fit = make_fit(at=(-6, 8), scale=10.0)
    assert (fit.separation_mas, fit.ra_offset_mas, fit.dec_offset_mas) == pytest.approx(
        (100, 60, 80), abs=0.2
    )
    assert fit.pa_deg == pytest.approx(36.87, abs=0.1)
    assert (fit.x_err, fit.ra_offset_mas_err, fit.contrast_err) == pytest.approx((0.2, 2, 1e-5), rel=0.05)
    row = Run(fits=[fit]).companions[0]
    assert (row["x_stat_err"], row["contrast_stat_err"]) == pytest.approx((0.1, 5e-6), rel=0.05)
    assert row["pa_deg_err"] == pytest.approx(2 * row["pa_deg_stat_err"], rel=0.01)


def test_the_pixel_scales_error_reaches_the_total_separation_alone():
    fit = make_fit()
    chain = fit.chains["emcee"]
    total = {**chain.total, "pixel_scale_mas": np.random.default_rng(0).normal(10, 1, 4000)}
    wide = dataclasses.replace(fit, chains={"emcee": dataclasses.replace(chain, total=total)})
    assert wide.separation_mas_err == pytest.approx(10, rel=0.05)
    assert wide.statistical_errors == fit.statistical_errors


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.floats(-2, 2) | st.floats(0, 360))
def test_the_position_angle_is_right_on_either_side_of_north(pa):
    fit = make_fit(at=(-10 * np.sin(np.radians(pa)), 10 * np.cos(np.radians(pa))))
    assert 0 <= fit.pa_deg < 360
    assert abs((fit.pa_deg - pa + 180) % 360 - 180) < 0.1
    assert 0.6 < fit.pa_deg_err < 1.6


def test_without_a_pixel_scale_nothing_is_in_mas():
    run = make_run(scale=None)
    assert run.fits[0].separation_mas is run.fits[0].ra_offset_mas_err is None
    for table in (run.companions, run.search.contrast_curve, run.search.candidate_table, run.fits[0].samples):
        assert not [name for name in table.colnames if "mas" in name]
    assert "mas" not in run.summary() + run.fits[0].summary() + repr(run.fits[0])


def test_samples_come_from_emcee_or_else_dynesty():
    fit = make_fit()
    nested = dataclasses.replace(fit, chains={"dynesty": fit.chains["dynesty"]})
    np.testing.assert_array_equal(fit.samples["x"], fit.chains["emcee"].total["x"])
    np.testing.assert_array_equal(nested.samples["x"], fit.chains["dynesty"].total["x"])


def test_the_contrast_curve_has_mas_and_magnitudes():
    row = make_search().contrast_curve[0]
    assert (row["separation_mas"], row["contrast"], row["contrast_mag"]) == pytest.approx((40, 1e-4, 10))


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (451.63, 2.149, "451.6 +- 2.1"),
        (552.4, 31.0, "552 +- 31"),
        (7.3e-4, 2.5e-5, "(7.30 +- 0.25)e-4"),
        (-0.003, 0.0999, "-0.00 +- 0.10"),
        (1.0, np.nan, "1 +- nan"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, shown):
    assert plus_minus(value, error) == shown


def test_summaries_give_the_verdict_and_cannot_steer_a_terminal():
    run = make_run(name="a\x1b[2Jb", verdict="rejected")
    for words in (run.summary(), run.fits[0].summary()):
        assert "is rejected. The evidence is strong." in words
        assert "100.0 +- 1.3" in words and "few_nulls" in words
    assert "upper limit" in run.fits[0].summary()
    for result in (run, run.search, run.fits[0]):
        assert "\x1b" not in result.summary() + repr(result)
        assert len(repr(result)) < 200


def test_errors_without_the_calibration_say_so():
    fit = make_fit()
    bare = dataclasses.replace(fit, uncertainties=Uncertainties())
    for result in (bare, Run(fits=[bare])):
        assert "statistical alone" in result.summary() and "statistical alone" in result._repr_html_()
    assert "statistical alone" not in fit.summary()


def test_a_target_needs_no_name():
    run = make_run(name=None)
    for result in (run, run.search, run.fits[0]):
        assert "None" not in repr(result) + result.summary() + result._repr_html_()


def test_a_run_needs_content_and_distinct_ids():
    with pytest.raises(InputError, match="empty"):
        Run()
    with pytest.raises(InputError, match="needs its own"):
        Run(fits=[make_fit(), make_fit()])
