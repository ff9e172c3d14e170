"""The search over orbits: its kernels, its evidence and its verdicts."""

from dataclasses import replace

import numpy as np
import pytest
from made_nights import HOST, SIGMA, STAR, behind, made_run, made_runs, on_orbit
from scipy import integrate, ndimage, special, stats

import trapfit
from trapfit._epochs import orbit_peak, stacking
from trapfit._epochs.kepler import draw_orbits
from trapfit._epochs.nights import read_nights
from trapfit._epochs.orbit_maps import PRIOR_SNR, STEPS_PER_FWHM
from trapfit._epochs.stacking import false_alarm, prepare_stack
from trapfit._epochs.stars import BackgroundStars, checked_populations

DATES = np.linspace(60000, 61096, 6)


@pytest.fixture(autouse=True, scope="module")
def small_search():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_DEEP": (25_000, 300), "_SHALLOW": (10_000, 100), "_NULLS": 19}.items():
            patch.setattr(stacking, name, value)
        yield


def search_of(runs):
    nights, _ = read_nights(runs, None, None)
    return prepare_stack(nights, [], BackgroundStars(HOST, checked_populations(None), 60000.0))


def stacked(runs):
    """Through the public function, but without the samplers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(orbit_peak, "sample_peak", lambda *_: {})
        return trapfit.epochs(runs, stack=True, seed=1, threads=1, **STAR)


def two_bands():
    track = on_orbit(DATES)
    other = {"sigma": 20 * SIGMA, "pixel_mas": 13.0}
    return [
        made_run(date, [(track[k], 3.5)], seed=k, **(other if k % 2 else {})) for k, date in enumerate(DATES)
    ]


def test_the_likelihood_kernels_are_a_dense_integral_over_contrast():
    rng = np.random.default_rng(0)
    maps = replace(search_of(two_bands()).maps, turns=rng.uniform(0, 6, 6))
    tracks = rng.uniform(-280, 280, (12, 6, 2))
    places = (tracks @ (1, 1j)) * np.exp(1j * maps.turns) * STEPS_PER_FWHM / maps.fwhm_mas
    places += maps.grids.shape[1] // 2 * (1 + 1j)
    dense = np.zeros((12, 6, 3))
    for k, q in np.ndindex(6, 3):
        where = [places[:, k].imag, places[:, k].real]
        dense[:, k, q] = ndimage.map_coordinates(maps.grids[k, ..., q], where, float, order=1)
    np.testing.assert_allclose(maps.sample(tracks), dense, rtol=1e-5, atol=1e-6)

    def evidence(snr, weight):
        """Of nights with one contrast."""
        scale = PRIOR_SNR / np.sqrt(np.mean(weight**2))
        c = np.linspace(0, 6 * scale, 4001)
        return integrate.simpson(
            stats.halfnorm.pdf(c, 0, scale) * np.exp(c * (snr @ weight) - c**2 * (weight @ weight) / 2), x=c
        )

    for values, ours in zip(dense, maps.ln_ratio(tracks), strict=True):
        snr, weight, own = values[values[:, 1] > 0].T
        bands = maps.bands[values[:, 1] > 0]
        together = np.prod([evidence(snr[bands == band], weight[bands == band]) for band in set(bands)])
        assert ours == pytest.approx(np.log((together + np.exp(own.sum())) / 2), abs=1e-4)
    snr, weight, own = maps.grids[0, 40, 60]
    assert own == pytest.approx(np.log(evidence(np.array([snr]), np.array([weight], float))), abs=1e-4)


def test_the_scan_finds_what_a_dense_sum_over_turns_does():
    rng = np.random.default_rng(1)
    search = search_of(two_bands()).scrambled(rng)
    batches = list(search.batches(500, rng))
    ring, spoke = np.concatenate([cells for _, cells in batches], axis=1)[..., None]
    spokes = search.scores.shape[2]
    dense = search.scores[np.arange(6)[:, None], ring, (spoke + np.arange(spokes)) % spokes].sum(axis=1)
    best, floor, tried = search.screen(batches, 50)
    found = search.scores[np.arange(6), *search.cells(search.follow(best)[0])].sum(axis=1)
    assert tried == dense.size and floor == pytest.approx(np.sort(dense, axis=None)[-51], abs=1e-3)
    np.testing.assert_allclose(np.sort(found), np.sort(dense, axis=None)[-50:], atol=1e-4)


def test_the_evidence_is_a_plain_average_over_the_prior():
    dates, rng = [60000, 60010, 60030], np.random.default_rng(2)
    search = search_of(made_runs(dates, [on_orbit(dates)], [3.8]))
    # The planet holds nearly all of the evidence, so plain draws around it are enough.
    offsets = on_orbit([np.mean(dates)]) + rng.uniform(-40, 40, (100_000, 2))
    tracks = search.follow(draw_orbits(offsets, HOST, rng))[0]
    plain = special.logsumexp(search.maps.ln_ratio(tracks) + search.ln_place(offsets), b=80**2 / 100_000)
    ours = special.logsumexp(search.integrate(search.batches(100_000, rng), 2000, rng)[1])
    assert plain > 4 and ours == pytest.approx(plain, abs=0.3)


def test_false_alarm_probabilities_come_true():
    rng = np.random.default_rng(3)
    draws = rng.exponential(size=(12_000, 100))
    chances = np.array([false_alarm(row[0], row[1:]) for row in draws])
    for level in (0.003, 0.01, 0.1):
        assert level / 3 < np.mean(chances <= level) < 1.3 * level


def test_a_planet_that_no_night_shows_is_detected_and_sampled(tmp_path):
    result = trapfit.epochs(two_bands(), stack=True, seed=1, out=tmp_path, **STAR)
    (row,) = result.orbits
    assert len(result.sources) == 0 and (row["verdict"], row["flags"]) == ("detected", "none")
    assert row["snr"] == pytest.approx(3.5 * 6**0.5, abs=2)
    assert row["ln_bayes_factor"] == pytest.approx(row["ln_bayes_factor_dynesty"], abs=1)
    east, north = on_orbit([DATES.mean()])[0]
    assert abs(row["ra_offset_mas"] - east) < 3 * row["ra_offset_mas_err"] < 20
    assert abs(row["dec_offset_mas"] - north) < 3 * row["dec_offset_mas_err"] < 20
    for sampler in ("emcee", "dynesty"):
        low, high = np.percentile(result.orbit_samples(1, sampler)["semi_major_axis_au"], [1, 99])
        assert low < 6 < high
    limits = result.limits[(result.limits["band"] == 1) & (result.limits["share_in_view"] > 0.99)]
    assert np.median(limits["contrast"]) == pytest.approx(5 * SIGMA / 3**0.5, rel=0.02)
    assert (limits["contrast_detected"] > limits["contrast"]).all()
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("orbit_1.png", "orbit_1_corner.png"))
    assert trapfit.load(tmp_path).summary() == result.summary()


def test_noise_and_a_bright_source_leave_no_orbit(tmp_path):
    result = stacked(made_runs(DATES, [on_orbit(DATES)], [(30, 30, 4, 30, 4, 30)], seed=1))
    assert (
        list(result.sources["motion"]) == ["bound"] and len(result.orbits) == 0 and result.ln_bayes_factor < 1
    )
    result.save(tmp_path, figures=False)
    assert (tmp_path / "orbits.ecsv").read_text().splitlines()[-1].startswith("id snr ln_bayes_factor")


def test_nights_close_together_add():
    dates = 60000 + np.arange(4.0)
    (row,) = stacked(made_runs(dates, [on_orbit(dates)], [4], seed=2)).orbits
    assert row["verdict"] == "detected" and row["contrast_err"] == pytest.approx(SIGMA / 2, rel=0.02)
    assert "do not rule out a background star" in row["reason"]


def test_a_nights_calibration_is_in_the_orbits_errors():
    dates = 60000 + np.arange(4.0)
    faults = np.array([(14, 9), (-12, 13), (16, -4), (9, 15)])  # in mas, of which 13 are stated
    runs = made_runs(dates, [on_orbit(dates) + faults], [5], seed=2)
    stated = [replace(r, provenance={"options": r.provenance["options"] | {"center_err": 1.3}}) for r in runs]
    exact, row = (stacked(each).orbits[0] for each in (runs, stated))
    assert row["verdict"] == "detected"
    for name, truth in zip(("ra_offset_mas", "dec_offset_mas"), on_orbit([dates.mean()])[0], strict=True):
        assert row[f"{name}_err"] == pytest.approx(np.hypot(exact[f"{name}_err"], 13 / 2), rel=0.3)
        assert row[name] == pytest.approx(truth, abs=2 * row[f"{name}_err"])


def test_a_peak_that_one_night_carries_is_flagged():
    (row,) = stacked(made_runs(DATES, [on_orbit(DATES)], [(0, 0, 7, 0, 0, 0)], seed=3)).orbits
    assert row["verdict"] == "ambiguous" and "one_night" in row["flags"]


def test_a_faint_background_star_is_no_planet():
    dates = np.linspace(60000, 60400, 6)
    orbits = stacked(made_runs(dates, [behind(dates, (150, 100))], [4.5], seed=4)).orbits
    assert "background_like" in orbits["flags"][0] and "detected" not in orbits["verdict"]


def test_noise_that_repeats_does_not_add_up():
    runs = [made_run(60000.0 + k, seed=k) for k in range(5)]
    shared = [replace(run.search, snr=0.8 * runs[4].search.snr + 0.6 * run.search.snr) for run in runs[:4]]
    with pytest.warns(trapfit.TrapfitWarning, match="correlated"):
        maps = search_of([replace(run, search=s) for run, s in zip(runs, shared, strict=False)]).maps
    known = (maps.grids[..., 1] > 0).all(axis=0)
    assert np.std(maps.grids[..., 0].sum(axis=0)[known] / 2) == pytest.approx(1, abs=0.1)
