"""The fast noise models against the paper's equations and against dense Gaussian densities."""

import numpy as np
import pytest
from scipy import linalg, signal, stats
from skies import dense_density, zone_at

import trapfit
from trapfit.inference import Likelihood
from trapfit.noise.deviations import _between_blocks
from trapfit.noise.spatial import whitening_filter
from trapfit.noise.table import Grid, SpectralTable, Table
from trapfit.templates.forward import Track, throughput
from trapfit.templates.pixels import Pixels
from trapfit.templates.stamps import Stamps

POSITION = np.array([7.3, -5.6])


@pytest.fixture(scope="module")
def simulation():
    return trapfit.simulate(
        n_frames=24, size=51, fwhm_px=3.0, seed=3, uneven_noise=0.5, planets=[(7, -6, 1e-3)]
    )


def on_frames(zone, noise):
    return noise.matched_filter(Track.of_frames(zone.channel, 20))


def literal_design(zone):
    """Equation 13, less the planet: principal components of the median-centred references, and a constant."""
    references = zone.pixels.pick(zone.channel.frames)[:, zone.select(POSITION[None])[1][0]].astype(float)
    sigma = zone._frame_sigma[:, None]
    components = np.linalg.svd((references - np.median(references, axis=0)) / sigma, full_matrices=False)[0]
    return np.column_stack([sigma * components[:, : round(0.3 * len(references))], np.ones(len(references))])


def sample_variances(zone, noise):
    rows = zone.pixels.index[noise.pixels.ys, noise.pixels.xs]
    variance = 1.0 if zone.channel.variance is None else zone.variances(zone.data)[:, rows]
    with np.errstate(divide="ignore"):
        return np.ones((len(zone.channel.frames), 1)) * variance / noise.groups[0].precision


@pytest.mark.parametrize("weighted", [False, True])
def test_the_search_equals_a_solve_for_each_pixel(simulation, weighted):
    zone = zone_at(simulation.observation(variance=weighted), POSITION, model="temporal")
    noise = zone.noise(POSITION[None])
    matched = on_frames(zone, noise)
    planet, data, design = (
        matched.template.stamps(POSITION)[0],
        zone.curves(noise.pixels, 0),
        literal_design(zone),
    )
    contrasts, variances = [], []
    for s, d, variance in zip(planet.T, data.T, sample_variances(zone, noise).T, strict=True):
        if np.isfinite(variance).any() and s.any():
            full = np.column_stack([design, s / np.linalg.norm(s)])
            covariance = np.linalg.inv(full.T @ (full / variance[:, None]))  # equation 14
            contrasts.append((covariance @ full.T @ (d / variance))[-1] / np.linalg.norm(s))
            variances.append(covariance[-1, -1] / (s @ s))  # equation 15
    weights = 1 / np.array(variances)  # equation 16
    a, b = (
        matched.information(POSITION[None])[0],
        matched.template.correlate(matched.scores, POSITION[None])[0, 0],
    )
    assert b / a == pytest.approx(weights @ contrasts / weights.sum(), rel=1e-6)
    assert a**-0.5 == pytest.approx(weights.sum() ** -0.5, rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_temporal_likelihood_equals_a_dense_gaussian(simulation, weighted):
    zone = zone_at(simulation.observation(variance=weighted), POSITION, model="temporal")
    noise = zone.noise(POSITION[None])
    matched = on_frames(zone, noise)
    # With flat priors on the coefficients, the density is that of what the design cannot fit.
    rest = linalg.null_space(literal_design(zone).T)
    a, b = matched.fit(POSITION)
    for contrast in (0, 7e-4):
        residual = zone.curves(noise.pixels, 0) - contrast * matched.template.stamps(POSITION)[0]
        dense = sum(
            stats.multivariate_normal(cov=rest.T * variance @ rest).logpdf(rest.T @ curve)
            for curve, variance in zip(residual.T, sample_variances(zone, noise).T, strict=True)
            if np.isfinite(variance).all()
        )
        assert noise.ln_density() + contrast * b - contrast**2 * a / 2 == pytest.approx(dense, rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_products_between_blocks_equal_those_of_whole_stamps(simulation, weighted):
    zone = zone_at(simulation.observation(variance=weighted), POSITION, model="temporal")
    matched = zone.noise(POSITION[None]).matched_filter(Track.of_blocks(zone.channel, 20, np.arange(24) // 5))
    stamps = np.random.default_rng(0).normal(size=(3, *matched.scores.shape))
    alone = np.eye(5)[:, None, None, :, None] * stamps
    dense = np.einsum("ailnp,bjlnp->abij", alone, matched.weigh(alone))
    np.testing.assert_allclose(_between_blocks(stamps, matched), dense, atol=1e-8 * abs(dense).max())


def test_the_spatiotemporal_likelihood_equals_a_dense_gaussian():
    simulation = trapfit.simulate(n_frames=9, size=51, fwhm_px=3.0, seed=3, planets=[(7, -6, 1e-3)])
    zone = zone_at(simulation.observation(), POSITION).left_out()
    noise = zone.noise(POSITION[None])
    matched, fitted = on_frames(zone, noise), (slice(None), noise.pixels.ys, noise.pixels.xs)
    data = signal.convolve(zone.channel.frames.astype(float), zone.taps[None], "same")[fitted]
    density = dense_density(zone, noise, POSITION)
    a, b = matched.fit(POSITION)
    assert b / np.sqrt(a) > 5
    for contrast in (0, 7e-4):
        residual = zone.modes[0].T @ (data - contrast * matched.template.stamps(POSITION)[0])
        fast = noise.ln_density() + contrast * b - contrast**2 * a / 2
        assert fast == pytest.approx(density.logpdf(residual.ravel()), rel=1e-6)


def test_few_nodes_reproduce_every_frame():
    observation = trapfit.simulate(n_frames=200, size=51, seed=1, smearing=1.0, fading=0.5).observation()
    zone = zone_at(observation, POSITION)
    every = Track.of_frames(zone.channel, 20)
    assert len(zone.track.centers) < 30
    few, full = (
        t.mixing @ Stamps(t, zone.splines_at(POSITION[None]), zone.pixels, zone.layers).stamps(POSITION)
        for t in (zone.track, every)
    )
    assert np.linalg.norm(few - full) < 5e-3 * np.linalg.norm(full)


def test_the_table_interpolates_the_direct_likelihood(simulation):
    zone = zone_at(simulation.observation(), POSITION)
    matched = zone.noise(POSITION[None]).matched_filter(zone.track)
    table = SpectralTable(Grid(POSITION[None], 2.4), matched, np.ones((1, 1))).table(np.zeros(1))
    a, b = matched.fit(np.array([7.0, -6.0]))
    peak = b * b / a / 2
    for offset in np.random.default_rng(0).uniform(-1, 1, (5, 2)):
        a, b = matched.fit(POSITION + offset)
        tabulated = table.ln_ratio((POSITION + offset)[None], np.array([b / a / throughput(zone.channel, 1)]))
        assert tabulated == pytest.approx(b * b / a / 2, abs=2e-3 * peak)


def test_the_spatial_filter_whitens_correlated_noise():
    rng, pixels = np.random.default_rng(0), Pixels.of(np.ones((60, 60), bool))
    kernel = np.outer(*[signal.windows.gaussian(9, 1.2)] * 2)[..., None]
    cube = signal.convolve(rng.normal(size=(60, 60, 12)), kernel, "same") + 0.5 * rng.normal(
        size=(60, 60, 12)
    )
    taps = whitening_filter(cube.reshape(3600, -1), pixels, np.ones(3600, bool), 4.0, 2e-3)
    white = signal.convolve(cube, taps[..., None], "valid")

    def neighbours(values):
        return np.mean(values[1:] * values[:-1]) / np.mean(values**2)

    assert neighbours(cube) > 0.7
    assert abs(neighbours(white)) < 0.05


def test_single_precision_gives_the_same_fit(simulation):
    for model in ("temporal", "spatiotemporal"):
        double = zone_at(simulation.observation(), POSITION, model=model)
        single = type(double)(double.exposures, double.settings, double.span_px)
        fits = [
            zone.noise(POSITION[None]).matched_filter(zone.track).fit(POSITION) for zone in (single, double)
        ]
        np.testing.assert_allclose(*fits, rtol=1e-3)


def test_an_updated_gram_matrix_equals_a_fresh_one(simulation):
    moved, fresh = (zone_at(simulation.observation(), POSITION, model="temporal") for _ in range(2))
    for step in np.linspace(3, 0, 7):
        walked = moved.noise((POSITION + step * np.array([0.6, 0.8]))[None])
    np.testing.assert_allclose(
        walked.groups[0].residual, fresh.noise(POSITION[None]).groups[0].residual, atol=1e-7
    )


@pytest.mark.parametrize("count", [1, 3])
def test_the_sampled_likelihood_equals_the_dense_table(count):
    rng = np.random.default_rng(count)
    grid, planets = Grid(rng.normal(0, 9, (count, 2)), 3.0), rng.normal(size=(100 * count, 40))
    table = Table(grid, planets @ planets.T, planets @ rng.normal(size=40))
    rows = np.dstack([grid.centers + rng.uniform(-2.5, 2.5, (50, count, 2)), rng.random((50, count))])
    warp, narrowing = (np.tile(np.eye(size), (count, 1, 1)) for size in (2, 3))
    # With so many degrees of freedom, Student's t is a Gaussian.
    likelihood = Likelihood(rows[0].ravel(), 0.0, 1e13, table, 1.0, warp, 1e3, narrowing)
    dense = table.ln_ratio(rows[..., :2], rows[..., 2])
    np.testing.assert_allclose(likelihood.ln_ratio(rows.reshape(50, -1)), dense, rtol=1e-4, atol=2e-3)


def test_the_track_teaches_the_covariance_and_the_planet_comes_back_whole():
    simulation = trapfit.simulate(n_frames=120, size=61, planets=[], seed=8)
    zone = zone_at(simulation.observation(), POSITION)
    places = np.hypot(*POSITION) * np.exp(1j * np.arange(6.0)).view(float).reshape(-1, 2)

    def fitted(zone, place):
        a, b = zone.noise(place[None]).matched_filter(zone.track).fit(place)
        return b / a / throughput(zone.channel, 1)

    nulls = np.array([fitted(zone, place) for place in places])
    contrast = 5 * np.sqrt(np.mean(nulls**2))
    found = [fitted(zone.with_planet(place, contrast), place) for place in places]
    assert np.mean(found - nulls) / contrast == pytest.approx(1, abs=0.2)
