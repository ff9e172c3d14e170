"""Several wavelengths as layers of one noise model."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal
from skies import at, dense_density, gaussian, pulls, track, zone_at

import trapfit
from trapfit._base.settings import Settings
from trapfit._search.dataset import Dataset
from trapfit._search.mapping import scouted_channels
from trapfit._search.rounds import search_in_rounds
from trapfit.calibration.shapes import Family, fitted_spectrum
from trapfit.noise.table import Grid, SpectralTable
from trapfit.templates.forward import Track, throughput

WAVELENGTHS = np.linspace(1.0, 1.4, 8)
CUBE = {"n_frames": 16, "size": 61, "fwhm_px": 2.8, "rotation_deg": 30.0, "wavelengths_um": WAVELENGTHS}
RING = {"inner_px": 9, "outer_px": 18}
PLACE = (9.3, 10.4)
CHI_SQUARED = 26  # the 99.9% point of 8 channels
TINY = {"n_frames": 5, "size": 45, "fwhm_px": 2.8, "wavelengths_um": [1.0, 1.3, 1.15, 1.45], "seed": 3}


def simulated(spectrum=None, **options):
    planets = [] if spectrum is None else [(*PLACE, spectrum)]
    return trapfit.simulate(planets=planets, **CUBE | {"seed": 1} | options)


@cache
def null(**options):
    return trapfit.detect(simulated(**options).observation(), **RING)


def first_fit(observation, **options):
    search = trapfit.detect(observation, **RING | options)
    return search, trapfit.characterize(observation, search.candidates[0], seed=1, sampler="emcee")


def misfit(fit, spectrum):
    difference = fit.spectrum.contrast - spectrum
    return difference @ np.linalg.solve(fit.spectrum.covariance, difference)


@pytest.fixture(scope="module")
def tiny():
    """Near the frames' edge, so that the red channels lack some of the fitted pixels."""
    position = np.array([14.3, -3.6])
    zone = zone_at(trapfit.simulate(planets=[(*position, 1e-3)], **TINY).observation(), position)
    noise = zone.noise(position[None])
    assert len(np.unique(zone.layers.depth[noise.pixels.ys, noise.pixels.xs])) > 1
    return position, zone, noise


def test_the_likelihood_equals_a_dense_gaussian_over_all_layers(tiny):
    position, zone, noise = tiny
    matched, layers, pixels = (
        noise.matched_filter(Track.of_frames(zone.channel, 20)),
        zone.layers,
        noise.pixels,
    )
    reached = zone.ring(1e3) & zone.widest.covered
    frames = np.array([each.channel.frames * reached for each in zone.exposures], float)
    data = signal.convolve(frames, zone.taps[None, None], "same")[..., pixels.ys, pixels.xs]
    planets = matched.template.channel_stamps(position[None])[:, 0]
    a = matched.joint_information(position[None])
    b = matched.template.correlate_channels(matched.scores, position[None])[:, 0, 0]
    present = np.arange(4)[:, None] < layers.depth[pixels.ys, pixels.xs]
    densities = [dense_density(zone, noise, position, group) for group in (0, 1, 2, 2)]
    for fluxes in (np.zeros(4), np.linalg.solve(a, b) * (1, 0.5, 2, 0)):
        rest = data - fluxes[:, None, None] * planets
        mixed = np.einsum("li,ip,ik,ktp->ltp", layers.rotation, present, layers.innovation, rest)
        dense = sum(
            d.logpdf((m.T @ own).ravel())
            for d, m, own in zip(densities, [*zone.modes, zone.modes[-1]], mixed, strict=True)
        )
        assert noise.ln_density() + fluxes @ b - fluxes @ a @ fluxes / 2 == pytest.approx(dense, rel=1e-5)


def test_the_table_gives_the_direct_spectrum_and_other_shapes(tiny):
    position, zone, noise = tiny
    matched, unit = noise.matched_filter(zone.track), float(throughput(zone.channel, 1))
    own, other = np.array([[1.2, 0.8, 1.1, 0.9]]), np.array([[1.0, 1.0, 0.6, 1.4]])
    table = SpectralTable(Grid(position[None], 2.0), matched, own)
    place = position + np.array([0.15, -0.1])
    a = matched.joint_information(place[None]) * unit**2
    b = matched.template.correlate_channels(matched.scores, place[None])[:, 0, 0] * unit
    # A spectrum is found as a step from the one that was taken out, as in a fit.
    flat = matched.template.stamps(position) * 1e-3 * unit
    rest = noise.plus(-zone.track.mixing @ flat).matched_filter(zone.track)
    found = SpectralTable(table.grid, rest, np.ones((1, 4))).contrasts(place[None, None], np.array([1e-3]))
    np.testing.assert_allclose(found[0, 0], np.linalg.solve(a, b), rtol=0.01)
    for spectra in (own, other):
        found = table.table(np.zeros(1), spectra).normal_equations(place[None])
        np.testing.assert_allclose(np.ravel(found[0]), spectra[0] @ a @ spectra[0], rtol=0.01)
        np.testing.assert_allclose(found[1], spectra[0] @ b, rtol=0.005)
    free = table.with_free_spectra(table.table(np.zeros(1)))
    assert free.information(position[None]) == pytest.approx(
        table.table(np.zeros(1)).information(position[None]), rel=0.01
    )
    assert free.information(place[None]) < table.table(np.zeros(1)).information(place[None])


def test_scales_and_centres_are_measured_from_the_speckles():
    simulation = simulated(5e-3)
    stretch, shift = 1 + 0.012 * np.linspace(-1, 1, 8), 0.3 * np.linspace(-1, 1, 8)
    cube = np.array(
        [
            ndimage.shift(c, (0, 0, s), order=5, mode="nearest")
            for c, s in zip(simulation.cube, shift, strict=True)
        ]
    )
    observation = trapfit.Observation(
        cube, angles=simulation.angles_deg, psf=simulation.psf, wavelengths=WAVELENGTHS * stretch
    )
    data = Dataset(observation, Settings(), 1).residual([])
    scales = np.array([each.channel.magnification for each in data]) * WAVELENGTHS
    assert np.ptp(scales) / scales.mean() < 0.006
    fit = first_fit(observation)[1]
    np.testing.assert_allclose((fit.x, fit.y), PLACE, atol=0.05)
    np.testing.assert_allclose(fit.spectrum.contrast, 5e-3, rtol=0.03)


@pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
def test_the_channels_together_are_deeper_than_if_they_were_independent(model):
    simulation = simulated()
    together = trapfit.detect(simulation.observation(), model=model, **RING)
    alone = trapfit.detect(simulation.observation(channels=[3]), model=model, **RING)
    assert np.nanstd(together.snr) == pytest.approx(1, abs=0.2)
    assert np.nanmedian(alone.sigma / together.sigma) > np.sqrt(8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rotation_deg": 0.0},
        {"n_frames": 1, "rotation_deg": 0.0},
        {"n_references": 6},
        {"wavelength_error": 0.01, "channel_offset_px": 0.2, "flat_error": 0.003, "channel_correlation": 0.6},
        {"channel_transmission": (1, 1, 1, 0.5, 0.01, 0.5, 1, 1)},
    ],
    ids=["plain", "no rotation", "one frame", "references", "faults", "telluric"],
)
def test_a_spectrum_is_recovered_within_its_errors(options):
    spectrum = 12 * at(null(**options).sigma, *PLACE) * np.linspace(0.7, 1.3, 8)
    search, fit = first_fit(simulated(spectrum, **options).observation())
    assert fit.verdict == "detected"
    assert search.channel_contrast.shape == (8, 37, 37)
    assert misfit(fit, spectrum) < CHI_SQUARED
    assert np.abs(pulls(fit, (*PLACE, spectrum.mean()))).max() < 3.3
    assert not [other for other in search.candidates[1:] if other.snr > 5.5]


def test_a_planet_of_another_maker_keeps_its_spectrum():
    simulation, spectrum = simulated(), 2e-3 * np.array([1, 0.2, 1.5, 2, 0.1, 0.3, 1.8, 1])
    cube, peak, widths = simulation.cube.copy(), simulation.psf.max(), 2.8 * WAVELENGTHS
    for frames, contrast, fwhm in zip(cube, spectrum, widths, strict=True):
        for frame, place in zip(frames, track(simulation.angles_deg, (30, 30), *PLACE), strict=True):
            frame += contrast * peak * gaussian(frame.shape, place.real, place.imag, fwhm)
    psf = [peak * gaussian((21, 21), 10, 10, fwhm) for fwhm in widths]
    search, fit = first_fit(
        trapfit.Observation(cube, angles=simulation.angles_deg, psf=psf, wavelengths=WAVELENGTHS)
    )
    assert misfit(fit, spectrum) < CHI_SQUARED
    np.testing.assert_allclose(fit.spectrum.contrast, spectrum, atol=1e-4)
    np.testing.assert_allclose(at(search.channel_contrast, *PLACE), spectrum, atol=3e-4)


def test_near_the_star_features_are_surer_than_the_mean():
    observation = trapfit.simulate(planets=[(5.0, 3.0, 3e-3)], seed=1, **CUBE | {"rotation_deg": 3.0})
    fit = trapfit.characterize(
        observation.observation(angle_unit="deg"), (5, 3), outer_px=14, seed=1, sampler="emcee"
    )
    covariance, feature = fit.spectrum.covariance, np.array([0, 0, -0.5, 1, -0.5, 0, 0, 0])
    assert feature @ covariance @ feature < 0.1 * covariance.mean()
    assert misfit(fit, 3e-3) < CHI_SQUARED


def test_a_planet_in_one_channel_is_found_without_a_template():
    spectrum = 7.5 * at(null().channel_sigma, *PLACE)[5] * np.eye(8)[5]
    search, fit = first_fit(simulated(spectrum).observation())
    assert at(search.snr, *PLACE) < 4 < 6 < at(search.any_spectrum_snr, *PLACE)
    assert fit.verdict == "detected"
    assert fit.spectrum.best_template.startswith("built-in")
    told = first_fit(simulated(spectrum).observation(), templates={"line": np.eye(8)[5]})[1]
    assert told.spectrum.best_template == "line"
    assert told.ln_bayes_factor > fit.ln_bayes_factor + 1
    assert told.false_alarm_probability < fit.false_alarm_probability / 3


def test_a_few_of_many_channels_find_a_bright_planet_before_the_full_search():
    wavelengths = np.random.default_rng(1).permutation(np.linspace(1.0, 1.4, 18))
    spectrum = 1e-3 * np.exp(-(((wavelengths - 1.3) / 0.06) ** 2))
    observation = simulated(spectrum, wavelengths_um=wavelengths, n_frames=8).observation()
    dataset = Dataset(observation, Settings(inner_px=12, outer_px=16, threshold=6), 1, checkpoint={})
    scouted = wavelengths[scouted_channels(dataset)]
    assert np.diff(np.sort(scouted)) == pytest.approx([3 * 0.4 / 17] * 5)
    assert np.sort(wavelengths)[9] in scouted
    (source,) = search_in_rounds(dataset, (0.3,))[0].sources
    assert (source.x, source.y) == pytest.approx(PLACE, abs=0.1)
    assert {key.split("-")[0] for key in dataset.checkpoint} == {"search0", "search1"}


def test_the_evidence_tells_templates_apart():
    templates = {"peaked": np.exp(-0.5 * ((WAVELENGTHS - 1.33) / 0.06) ** 2), "blue": WAVELENGTHS**-12}
    spectrum = 15 * at(null().channel_sigma, *PLACE)[6] * templates["peaked"]
    search, fit = first_fit(simulated(spectrum).observation(), templates=templates)
    assert at(search.template_snr["peaked"], *PLACE) > 1.3 * at(search.snr, *PLACE)
    evidence = fit.spectrum.template_ln_bayes_factors
    assert list(evidence) == ["flat", "peaked", "blue"]
    assert evidence["peaked"] > evidence["flat"] + 5 > evidence["blue"] + 10
    assert evidence["peaked"] + np.log(2 / 9) <= fit.ln_bayes_factor < evidence["peaked"] - 1
    alone = simulated(spectrum).observation(channels=[6])
    single = trapfit.characterize(alone, PLACE, seed=1, sampler="emcee", **RING)
    assert np.hypot(fit.x_err, fit.y_err) < np.hypot(single.x_err, single.y_err)


def test_two_close_planets_keep_their_own_spectra():
    spectra = 30 * at(null().sigma, *PLACE) * np.array([np.linspace(0.2, 1.8, 8), np.linspace(1.8, 0.2, 8)])
    planets = [(*PLACE, spectra[0]), (13.6, 6.9, spectra[1])]
    observation = trapfit.simulate(planets=planets, seed=1, **CUBE).observation()
    fits = trapfit.characterize_all(observation, [p[:2] for p in planets], seed=1, sampler="emcee", **RING)
    for fit, spectrum in zip(fits, spectra, strict=True):
        assert (fit.verdict, fit.fitted_with) == ("detected", (3 - fit.id,))
        assert misfit(fit, spectrum) < CHI_SQUARED


@pytest.mark.parametrize("count", [2, 3, 10, 39])
def test_the_shapes_share_one_prior_and_cover_every_channel(count):
    family = Family.of(np.linspace(0.96, 1.64, count), {})
    assert family.weights.sum() == pytest.approx(1)
    assert family.weights[0] == pytest.approx(2 / 3)
    assert (family.shapes / np.linalg.norm(family.shapes, axis=1, keepdims=True)).max(axis=0).min() > 0.35


def test_a_spectrum_departs_from_its_shape_only_if_the_data_call_for_it():
    noise, truth = np.random.default_rng(0).normal(size=20), 40 * np.random.default_rng(1).random(20)
    assert np.ptp(fitted_spectrum(np.eye(20), 2 + noise, np.ones(20))) == 0
    np.testing.assert_allclose(
        fitted_spectrum(np.eye(20), truth + noise, np.ones(20)), truth + noise, atol=0.3
    )


def test_threads_change_nothing():
    observation = simulated(1e-3).observation(channels=[0, 3, 7])
    one = trapfit.detect(observation, threads=1, **RING)
    other = trapfit.detect(observation, threads=3, **RING)
    np.testing.assert_array_equal(one.snr, other.snr)


def test_one_channel_of_a_spectral_cube_equals_a_plain_cube():
    simulation = simulated()
    plain = trapfit.Observation(simulation.cube[2], angles=simulation.angles_deg, psf=simulation.psf[2])
    maps = [trapfit.detect(each, **RING).snr for each in (plain, simulation.observation(channels=[2]))]
    np.testing.assert_array_equal(*maps)


@pytest.mark.parametrize("spectrum", [(6e-3, 0.0), (0.0, -6e-3), (-4e-3, -4e-3)])
def test_light_in_one_of_two_close_bands_is_not_taken_for_a_lack_in_the_other(spectrum):
    options = {"wavelengths_um": (1.593, 1.667)}
    empty, full = simulated(**options), simulated(np.abs(spectrum), **options)
    cube = empty.cube + np.sign(sum(spectrum)) * (full.cube - empty.cube)
    observation = trapfit.Observation(
        cube, angles=empty.angles_deg, psf=empty.psf, wavelengths=(1.593, 1.667)
    )
    (source,) = trapfit.detect(observation, threshold=6, **RING)._field.sources
    np.testing.assert_allclose(source.contrasts, spectrum, atol=6e-4)


@pytest.mark.filterwarnings("ignore:There is little field rotation")
@pytest.mark.parametrize("spectrum", [(4e-3, 4e-4), (4e-4, 4e-3)])
@pytest.mark.parametrize("seed", range(1, 8))
def test_a_bright_planet_in_one_of_two_bands_is_measured_with_little_rotation(spectrum, seed):
    simulation = simulated(spectrum, wavelengths_um=(1.593, 1.667), rotation_deg=5.0, seed=seed)
    search, fit = first_fit(simulation.observation(angle_unit="deg"), threshold=6)
    assert not search.negative_sources
    assert fit.verdict == "detected"
    assert misfit(fit, spectrum) < 13.8  # the 99.9% point of 2 channels


def test_no_planet_of_another_shape_has_a_negative_square():
    position = np.array([2.6, -3.3])
    simulation = simulated(wavelengths_um=(1.593, 1.667), rotation_deg=5.0)
    zone = zone_at(simulation.observation(angle_unit="deg"), position)
    matched, grid = zone.noise(position[None]).matched_filter(zone.track), Grid(position[None], 2.0)
    own, other = np.array([[0.0, 2.0]]), np.array([[1.0, 1.0]])
    found = SpectralTable(grid, matched, own).table(np.zeros(1), other)
    exact = SpectralTable(grid, matched, other).table(np.zeros(1))
    values = np.linalg.eigvalsh(found.gram)
    assert values[0] > -1e-7 * values[-1]
    places = grid.nodes[:, None]
    np.testing.assert_allclose(found.information(places), exact.information(places), rtol=0.5)


def test_a_rival_shape_has_its_own_information_out_to_the_edge_of_the_table():
    position = np.array([9.0, -7.0])
    observation = simulated(wavelengths_um=np.linspace(1, 1.5, 8), rotation_deg=25.0).observation()
    zone = zone_at(observation, position)
    matched, grid = zone.noise(position[None]).matched_filter(zone.track), Grid(position[None], 3.0)
    own, other = np.ones((1, 8)), 8 * np.eye(8)[:1]
    found = SpectralTable(grid, matched, own).table(np.zeros(1), other)
    exact = SpectralTable(grid, matched, other).table(np.zeros(1))
    places = grid.nodes[:, None]
    np.testing.assert_allclose(found.information(places), exact.information(places), rtol=0.3)
