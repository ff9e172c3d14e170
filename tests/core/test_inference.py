import pickle
from dataclasses import replace

import numpy as np
import pytest
from dynesty.bounding import Ellipsoid
from scipy import special, stats
from skies import OUTER, empty, pulls, with_planets

import trapfit
from trapfit import InputError
from trapfit._fitting.neighbourhood import Neighbourhood
from trapfit._fitting.targets import locate
from trapfit.inference import Posterior, judge, samplers
from trapfit.inference.checks import flags_from

PLACE = (-11.3, 8.4)


@pytest.fixture(scope="module")
def case():
    simulation, (truth,) = with_planets([(*PLACE, 12)])
    observation = simulation.observation(pixel_scale_mas=10.0)
    return observation, trapfit.detect(observation, outer_px=OUTER), truth


@pytest.fixture(scope="module")
def fit(case):
    return trapfit.characterize(case[0], case[1].candidates[0], seed=1)


@pytest.fixture(scope="module")
def likelihood(case):
    return trapfit.likelihood(case[0], case[1].candidates[0])


def quick(observation, target, **options):
    return trapfit.characterize(observation, target, **{"sampler": "emcee", "seed": 1} | options)


def test_a_planet_is_detected_and_measured(case, fit):
    assert fit.verdict == "detected"
    assert not fit.raised_flags
    assert np.abs(pulls(fit, case[2])).max() < 3
    assert fit.false_alarm_probability < 1e-6
    assert "Extrapolated" in fit.false_alarm_note
    assert fit.chains["emcee"].diagnostics["effective_samples"] >= 2000


def test_the_samplers_agree(fit):
    for name in ("x", "y", "contrast"):
        first, second = (
            np.percentile(chain.statistical[name], (16, 50, 84)) for chain in fit.chains.values()
        )
        np.testing.assert_allclose(first, second, atol=0.15 * (first[2] - first[0]) / 2)


def test_the_evidence_equals_a_sum_over_a_grid(case, fit, likelihood):
    """For a planet anywhere in the searched field, under the stated priors."""
    axes = [
        np.linspace(-8, 8, 61) * s + b
        for s, b in zip(np.sqrt(np.diag(likelihood.covariance)), likelihood.best, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    scale = float(fit.prior.split("scale ")[1].split(",")[0])
    ln_prior = stats.halfcauchy(scale=scale).logpdf(grid[..., 2]) - np.log(np.isfinite(case[1].snr).sum())
    ln_cell = sum(np.log(axis[1] - axis[0]) for axis in axes)
    direct = special.logsumexp(likelihood(grid) - likelihood.ln_no_planet + ln_prior) + ln_cell
    assert fit.ln_bayes_factor_err < 0.01
    assert fit.ln_bayes_factor == pytest.approx(direct, abs=0.02)
    nested = fit.chains["dynesty"].diagnostics
    assert nested["ln_z"] == pytest.approx(direct, abs=3 * nested["ln_z_err"])


def test_the_likelihood_is_a_plain_callable(likelihood):
    again = pickle.loads(pickle.dumps(likelihood))
    x, y, contrast = likelihood.best
    assert again(likelihood.best) == likelihood(likelihood.best) > likelihood((x + 0.05, y, contrast))
    assert likelihood((x + 1, y, 0)) == pytest.approx(likelihood.ln_no_planet)
    assert likelihood((x, y, -1)) == likelihood((np.nan, y, 1)) == -np.inf
    with pytest.raises(InputError, match="3 numbers"):
        likelihood((x, y))


def test_the_likelihoods_parameters_have_names(likelihood):
    assert likelihood.names == ("x", "y", "contrast")
    x, y, contrast = likelihood.best + np.array([0.1, -0.2, 0])
    expected = likelihood.ln_ratio((x, y, contrast))
    assert likelihood.ln_ratio(contrast=contrast, y=y, x=x) == likelihood.ln_ratio(x, y=y) == expected
    assert likelihood.ln_ratio(x=[[x], [x]], y=[y, y, y]).tolist() == [[expected] * 3] * 2
    with pytest.raises(InputError, match="x, y, contrast"):
        likelihood(flux=1)


def test_beyond_its_bounds_the_likelihood_is_the_fields(case, likelihood):
    field, (_, y, contrast) = case[1].likelihood, likelihood.best
    far = np.array([(5.0, 12.0, contrast), (-14.0, -3.0, contrast / 10), (300.0, 0.0, contrast)])
    np.testing.assert_allclose(likelihood.ln_ratio(far), field.ln_ratio(*far.T), atol=1e-9)
    assert likelihood.ln_ratio(far[0]) < -10
    # Two noise models meet at the edge, and they differ by less than the noise.
    inside, outside = likelihood.ln_ratio(likelihood.bounds[0, 1] + np.array([-1e-6, 1e-6]), y, contrast / 12)
    assert inside == pytest.approx(outside, abs=1)


def test_the_likelihoods_kernel_equals_the_dense_form(likelihood):
    likelihood = likelihood._widened(np.array([(0.1, 0.02, 0.01)]))
    points = np.random.default_rng(0).multivariate_normal(likelihood.best, likelihood.covariance, 20)
    table, (narrowing,), best = likelihood._table, likelihood._narrowing, likelihood.best
    offsets = (points[:, None, :2] - best[:2]) @ narrowing[:2, :2]
    positions, narrowed = best[:2] + offsets, best[2] * (points[:, 2:] / best[2]) ** narrowing[2, 2]
    nearness = np.exp(-0.5 * (offsets**2).sum(axis=-1, keepdims=True) / (0.35 * table.grid.half_px) ** 2)
    warped = positions + nearness * (offsets @ likelihood._warp[0].T - offsets)
    contrasts = narrowed * np.sqrt(table.information(positions) / table.information(warped))
    chi2 = 2 * (likelihood._peak - table.ln_ratio(warped, contrasts) / likelihood._scale**2)
    freedom = likelihood.degrees_of_freedom
    dense = (
        -likelihood._lowering
        * (freedom + 3)
        / 2
        * np.log((freedom + chi2) / (freedom + 2 * likelihood._peak))
    )
    np.testing.assert_allclose(likelihood.ln_ratio(points), dense, rtol=1e-9)


def test_a_seed_repeats_a_fit_on_any_number_of_threads(case, fit):
    again = trapfit.characterize(case[0], case[1].candidates[0], seed=1, threads=1)
    assert again.ln_bayes_factor == fit.ln_bayes_factor
    for name, chain in fit.chains.items():
        np.testing.assert_array_equal(again.chains[name].total["x"], chain.total["x"])
    assert quick(case[0], case[1].candidates[0], seed=2).x != fit.x


def test_priors_can_be_replaced_for_both_samplers(case, fit):
    position = stats.multivariate_normal([fit.x + 0.1, fit.y], 0.01**2)
    contrast = stats.uniform(0, fit.contrast)
    narrow = quick(
        case[0], case[1].candidates[0], position_prior=position, contrast_prior=contrast, sampler="both"
    )
    for chain in narrow.chains.values():
        assert np.median(chain.total["x"]) == pytest.approx(fit.x + 0.1, abs=0.003)
        assert chain.total["contrast"].max() <= fit.contrast
    assert narrow.raised_flags == ("prior_edge",)
    assert "uniform(0" in narrow.prior
    # Knowing where to look is worth the ratio of the areas.
    assert narrow.ln_bayes_factor > fit.ln_bayes_factor + 5
    assert narrow.prior_sensitivity["the default priors"] == pytest.approx(fit.ln_bayes_factor, abs=0.3)


def test_a_wider_prior_costs_its_occam_factor(fit):
    assert len(fit.prior_sensitivity) == 5
    expected = stats.halfcauchy.logpdf(fit.snr, scale=100) - stats.halfcauchy.logpdf(fit.snr, scale=10)
    change = fit.prior_sensitivity["contrast half-Cauchy with scale 100 sigma"] - fit.ln_bayes_factor
    assert change == pytest.approx(expected, abs=0.1)


def test_the_error_budget_adds_in_quadrature(case):
    budget = trapfit.Uncertainties(
        center_px=0.3, pixel_scale_mas=0.2, true_north_deg=1.5, psf_flux_fraction=0.15
    )
    fit = quick(case[0], case[1].candidates[0], uncertainties=budget)
    own, r = fit.statistical_errors, fit.separation_px
    assert fit.separation_mas_err == pytest.approx(
        np.linalg.norm([own["separation_mas"], 3, 0.2 * r]), rel=0.07
    )
    assert fit.pa_deg_err == pytest.approx(
        np.linalg.norm([own["pa_deg"], np.degrees(0.3 / r), 1.5]), rel=0.07
    )
    assert fit.contrast_err == pytest.approx(np.hypot(own["contrast"], 0.15 * fit.contrast), rel=0.07)


def test_empty_sky_gives_an_upper_limit():
    simulation, search = empty()
    fit = quick(simulation.observation(), PLACE, search=search, sampler="both")
    assert fit.verdict == "rejected"
    assert fit.ln_bayes_factor < -3
    assert fit.false_alarm_probability > 0.9
    sigma = search.sigma[OUTER + 8, OUTER - 11]
    assert sigma < fit.contrast_upper_limit < 5 * sigma


def test_a_short_chain_says_so(case, monkeypatch):
    monkeypatch.setattr(samplers, "_MOST_STEPS", 40)
    fit = quick(case[0], case[1].candidates[0])
    assert not fit.chains["emcee"].converged
    assert (fit.verdict, fit.raised_flags) == ("ambiguous", ("not_converged",))
    assert "not_converged" in fit.reason


@pytest.mark.parametrize("dimensions", [3, 9])
def test_proposals_fill_dynestys_ellipsoid_evenly(dimensions):
    rng = np.random.default_rng(dimensions)
    mixing = 0.03 * rng.normal(size=(dimensions, dimensions))
    bound = Ellipsoid(ndim=dimensions, ctr=rng.uniform(0.4, 0.6, dimensions), cov=mixing @ mixing.T)
    points = np.concatenate([samplers._proposals(bound, dimensions, rng) for _ in range(5)])
    in_ball = np.linalg.solve(mixing, (points - bound.ctr).T)
    assert stats.kstest(np.linalg.norm(in_ball, axis=0) ** dimensions, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(np.cov(in_ball) * (dimensions + 2), np.eye(dimensions), atol=0.1)


def gaussian_posterior(dimensions, bounded=False):
    """Narrow and correlated, cut in half by a prior, and far from the first guess. Its ln Z is 7."""
    rng = np.random.default_rng(dimensions)
    mixing = 0.1 * (np.eye(dimensions) + 0.4 * rng.normal(size=(dimensions, dimensions)))
    truth = stats.multivariate_normal(np.zeros(dimensions), mixing @ mixing.T)

    def ln_density(points):
        return np.where(points[:, 0] > 0, 7 + np.log(2) + truth.logpdf(points), -np.inf)

    names = [f"p{i}" for i in range(dimensions)]
    bounds = np.array([(0, np.inf)] + [(-np.inf, np.inf)] * (dimensions - 1)) if bounded else None
    return Posterior.around(
        names, ln_density, np.full(dimensions, 0.2), 0.04 * np.eye(dimensions), bounds
    ), truth


@pytest.mark.parametrize(("dimensions", "bounded"), [(1, False), (3, True), (6, False)])
def test_quadrature_and_both_samplers_give_a_known_integral(dimensions, bounded):
    posterior, truth = gaussian_posterior(dimensions, bounded)
    assert posterior.ln_z == pytest.approx(7, abs=0.03)
    drawn = samplers.run_samplers(posterior, "both", np.random.default_rng(0))
    nested = drawn["dynesty"].diagnostics
    assert nested["ln_z"] == pytest.approx(7, abs=3 * nested["ln_z_err"])
    for each in drawn.values():
        np.testing.assert_allclose(np.square(each.values).mean(axis=0), truth.cov.diagonal(), rtol=0.15)
    assert samplers.unconverged(drawn, posterior) <= 1


def test_a_sampler_of_the_wrong_distribution_is_caught():
    posterior = gaussian_posterior(3)[0]
    drawn = samplers.run_dynesty(posterior, np.random.default_rng(0))
    assert samplers.unconverged({"dynesty": drawn}, posterior) < 1
    shifted = replace(drawn, values=drawn.values + drawn.values.std(axis=0) * (1, 0, 0))
    assert samplers.unconverged({"dynesty": shifted}, posterior) > 1
    too_high = replace(drawn, diagnostics=drawn.diagnostics | {"ln_z": 7.5})
    assert samplers.unconverged({"dynesty": too_high}, posterior) > 1


def test_the_verdict_follows_the_rule(fit):
    values = {each.name: each.value for each in fit.flags}
    clean = flags_from(values)
    assert judge(-2, 0.5, clean)[0] == judge(np.nan, 0, clean)[0] == "rejected"
    assert judge(0.5, 0.001, clean)[0] == judge(9, 0.1, clean)[0] == "ambiguous"
    assert judge(9, 0.001, clean)[0] == "detected"
    assert judge(9, 0, flags_from(values | {"few_frames": np.nan}))[0] == "ambiguous"
    assert judge(9, 0, flags_from(values | {"psf_mismatch": 3, "few_nulls": 5}))[0] == "detected"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampler": "nuts"}, "sampler cannot be"),
        ({"seed": -1}, "seed"),
        ({"contrast_prior": (0, 1)}, "logpdf"),
        ({"contrast_prior": stats.uniform(-2, 1)}, "rule out"),
    ],
)
def test_bad_options_are_named(case, options, words):
    with pytest.raises(InputError, match=words):
        quick(case[0], case[1].candidates[0], **options)


def test_only_faint_twins_stay_in_the_data_for_each_other():
    def fitted_and_subtracted(twin_snr):
        simulation, _ = with_planets([(*PLACE, 6), (-PLACE[0], -PLACE[1], twin_snr)])
        targets = locate(simulation.observation(), [PLACE], None, {"outer_px": OUTER}, 1, False)
        (members,) = targets.groups()
        (twin,) = targets.twins(targets.positions[members[0]])
        removed = Neighbourhood(targets, members).zone.data.removed
        assert len(removed) == sum(any(source.contrasts) for source in targets.subtracted_for(members))
        return [targets.sources[i] in targets.subtracted_for(members) for i in (*members, twin)]

    assert fitted_and_subtracted(6) == [True, False]
    assert fitted_and_subtracted(40) == [True, True]
