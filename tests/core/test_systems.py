"""Several planets."""

import numpy as np
import pytest
from skies import OUTER, pulls, with_planets

import trapfit
from trapfit._fitting.hypothesis import Hypothesis
from trapfit._fitting.neighbourhood import Neighbourhood
from trapfit._fitting.targets import locate


@pytest.mark.parametrize("second", [(16.2, 3.1), (9.0, 8.9)], ids=["radial", "along the track"])
def test_two_planets_one_and_a_half_fwhm_apart(second):
    simulation, planets = with_planets([(10.3, 3.0, 25), (*second, 15)])
    observation = simulation.observation()
    search = trapfit.detect(observation, outer_px=OUTER)
    fits = trapfit.characterize_all(
        observation, [p[:2] for p in planets], search=search, seed=1, sampler="emcee"
    )
    for fit, truth in zip(fits, planets, strict=True):
        assert fit.verdict == "detected"
        assert fit.fitted_with == (3 - fit.id,)
        assert fit.ln_bayes_factor > 10
        assert np.abs(pulls(fit, truth)).max() < 3


def test_one_planet_is_not_taken_for_two():
    simulation, _ = with_planets([(10.3, 3.0, 25)])
    fits = trapfit.characterize_all(
        simulation.observation(), [(10.3, 3), (16.2, 3.1)], outer_px=OUTER, seed=1
    )
    assert [fit.verdict for fit in fits] == ["detected", "rejected"]


def test_nested_sampling_agrees_with_the_quadrature_of_two_sources():
    simulation, _ = with_planets([(10.3, 3.0, 25), (16.2, 3.1, 9)])
    fit = trapfit.characterize(
        simulation.observation(), (16.2, 3.1), outer_px=OUTER, seed=1, sampler="dynesty"
    )
    assert fit.ln_bayes_factor > 5
    assert fit.ln_bayes_factor_err < 0.05
    assert fit.chains["dynesty"].converged and "not_converged" not in fit.raised_flags


@pytest.mark.parametrize(("brighter", "widening"), [(900, 2.0), (60, 1.0)])
def test_only_in_the_wings_of_a_far_brighter_source_do_errors_follow_the_local_noise(brighter, widening):
    simulation, (_, faint) = with_planets([(-9.0, 10.0, brighter), (8.0, 13.0, 12)])
    targets = locate(simulation.observation(), [faint[:2]], None, {"outer_px": OUTER}, 1, False)
    (members,), nulls = targets.groups(), targets.nulls
    patch = nulls.layout.distance_to(faint) < 3 * nulls.layout.fwhm_px
    nulls.snr(0)[:, patch] *= 2 / np.nanstd(nulls.snr(0)[0, patch & ~nulls.blank])
    hypothesis = Hypothesis.of(Neighbourhood(targets, members), None, None)
    assert hypothesis.factor / nulls.factor(0, np.hypot(*faint[:2])) == pytest.approx(widening, rel=0.05)
