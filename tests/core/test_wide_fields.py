"""Far rings, many sources, and fits on several cores."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from skies import at, gaussian, track

import trapfit
from trapfit._base.settings import Settings
from trapfit._results.search import Source
from trapfit._search import dataset as datasets
from trapfit._search import refit
from trapfit._search.dataset import Dataset
from trapfit._search.sources import SourceFitter
from trapfit._search.zone_fits import in_ring
from trapfit.templates import kernels
from trapfit.templates.pixels import Pixels

FWHM, SIZE, ANGLES = 2.6, 221, np.linspace(-20, 25, 24)
PSF = gaussian((15, 15), 7, 7, FWHM)


def noise_with(stars=(), centers=None, channels=1, **options):
    """White noise of one count with a halo that flickers, and Gaussian stars (x, y, peak)."""
    rng = np.random.default_rng(0)
    cube = rng.normal(size=(channels, len(ANGLES), SIZE, SIZE)).astype(np.float32)
    cube += rng.normal(size=(len(ANGLES), 1, 1)) * gaussian((SIZE, SIZE), 110, 110, 60)
    centers = np.full((len(ANGLES), 2), 110.0) if centers is None else centers
    for x, y, peak in stars:
        for t, place in enumerate(track(ANGLES, (0, 0), x, y) + centers @ (1, 1j)):
            left, bottom = int(place.real) - 7, int(place.imag) - 7
            stamp = gaussian((15, 15), place.real - left, place.imag - bottom, FWHM)
            cube[:, t, bottom : bottom + 15, left : left + 15] += peak * stamp
    cube = cube if channels > 1 else cube[0]
    return trapfit.Observation(cube, angles=ANGLES, psf=PSF, centers=centers, **options)


def test_sampling_splines_equals_scipys():
    rng = np.random.default_rng(1)
    images, centers = rng.normal(size=(20, 20, 3)), np.array([(9.3, 10.1), (9.3, 10.1), (8.8, 9.6)])
    offsets, out = rng.uniform(-5, 5, (30, 2)), np.zeros((30, 3))
    kernels.sample(images.reshape(400, 3), Pixels.of(np.ones((20, 20), bool)).index, offsets, centers, out)
    for node, center in enumerate(centers):
        dense = ndimage.map_coordinates(
            images[..., node], (offsets + center).T[::-1], order=5, prefilter=False
        )
        np.testing.assert_allclose(out[:, node], dense, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"centers": 110 + np.random.default_rng(2).normal(0, 0.2, (24, 2))},
        {"anamorphism": (1.0, 1.02), "smear_deg": 1.0},
        {"channels": 3, "wavelengths": [1.0, 1.05, 1.12]},
    ],
    ids=["steady", "jitter", "stretch and smear", "wavelengths"],
)
def test_a_whole_ring_equals_its_positions_one_by_one(options):
    dataset = Dataset(noise_with(**options), Settings(), 1)
    number = int(dataset.layout.zone_of(85))
    zone = dataset.zone(dataset.residual([]), dataset.layout.span(number))
    assert zone.even
    positions, noise = dataset.layout.positions[dataset.layout.zones == number], zone.noise(None)
    ring, chosen = in_ring(noise, zone.track, positions, dataset.family)[0], range(3, len(positions), 499)
    for sense, way in enumerate((zone.track, zone.track.reversed())):
        matched = noise.matched_filter(way)
        a = np.array([matched.fit(positions[i])[0] for i in chosen])
        b = np.concatenate([matched.template.correlate(matched.scores, positions[[i]]) for i in chosen])
        np.testing.assert_allclose(ring[sense, 1, chosen], a, rtol=0.06)
        value, *slopes = np.abs((ring[sense][[0, 2, 3]][:, chosen] - b.T) / np.sqrt(a)).max(axis=1)
        assert value < 0.01
        assert max(slopes) < 0.05  # a ring's follow the sky's axes, and a tile's the detector's


def test_far_out_the_search_reaches_the_photon_noise():
    search = trapfit.detect(noise_with())
    far = np.hypot(*(np.indices(search.snr.shape) - len(search.snr) // 2)) > 75
    assert search.settings.outer_px > 40 * FWHM
    assert np.nanmedian(search.sigma[far]) == pytest.approx((len(ANGLES) * np.sum(PSF**2)) ** -0.5, rel=0.1)
    assert np.nanstd(search.snr[far]) == pytest.approx(1, abs=0.05)


def test_a_search_that_would_take_long_says_what_it_left_out(monkeypatch):
    monkeypatch.setattr(datasets, "_MOST_DEFAULT_SAMPLES", 1e3)
    with pytest.warns(trapfit.TrapfitWarning, match=r"ends at 10\d px.*Give --outer 1\d\d"):
        Dataset(noise_with(), Settings(), 1)


def test_a_source_leaves_the_data_as_if_it_had_never_been_there():
    bad = np.random.default_rng(3).random((SIZE, SIZE)) < 0.02
    full, empty = (
        Dataset(noise_with(stars, bad_pixels=bad), Settings(), 1) for stars in ([(30.3, 12.6, 300)], [])
    )
    nothing = (0.0,) * len(full._modes[0]) if full.residual([]) else ()
    (data,), (wanted,) = (
        full.residual([Source(x=30.3, y=12.6, contrasts=(300,), deviations=nothing)]),
        empty.residual([]),
    )
    assert data.channel.frames is full.residual([])[0].channel.frames
    pixels = Pixels.of(data.covered & wanted.covered)
    rest = data.curves(pixels) * data.unit - wanted.curves(pixels) * wanted.unit
    assert np.abs(rest - rest.mean(axis=0)).max() < 0.01 * 300


def test_a_crowd_is_listed_whole_and_nothing_else():
    rng, stars = np.random.default_rng(4), []
    while len(stars) < 40:
        place = rng.uniform(15**2, 98**2) ** 0.5 * np.exp(2j * np.pi * rng.random())
        if all(abs(place - complex(x, y)) > 2 * FWHM for x, y, _ in stars):
            stars.append((place.real, place.imag, 1.3 * 80 ** rng.random()))
    search = trapfit.detect(noise_with(stars), outer_px=100, threshold=5)
    found = np.array([(c.x, c.y, c.contrast) for c in search.candidates])
    distance, nearest = KDTree(np.array(stars)[:, :2]).query(found[:, :2])
    assert sorted(nearest) == list(range(40))
    assert distance.max() < 0.5
    sigma = np.array([at(search.sigma, x, y) for x, y, _ in found])
    assert np.all(np.abs(found[:, 2] - np.array(stars)[nearest, 2]) < 4 * sigma + 0.02 * found[:, 2])


def test_a_slight_source_far_out_is_fitted_without_being_taken_out():
    observation = noise_with([(61.3, -58.6, 0.55)])
    search = trapfit.detect(observation, inner_px=72, outer_px=100)
    best = search.candidates[0]
    assert 4 < best.snr < 6
    fit = trapfit.characterize(observation, best, seed=1, sampler="emcee")
    assert (fit.x, fit.y) == pytest.approx((best.x, best.y), abs=0.3)
    assert abs(fit.contrast - 0.55) < 3 * fit.contrast_err
    assert fit.snr == pytest.approx(best.snr, rel=0.1)


SCRIPT = """
import numpy as np, trapfit
print("started")
planets = [(9, 3, 4e-3), (-12, 6, 3e-3), (2, -16, 2e-3), (-14, -13, 2e-3)]
observation = trapfit.simulate(n_frames=16, size=51, fwhm_px=2.5, planets=planets, seed=1).observation()
search = trapfit.detect(observation, threshold=6)
one, two = (trapfit.characterize_all(observation, search.candidates, seed=1, threads=n) for n in (1, 2))
chains = [(a.chains[name], b.chains[name]) for a, b in zip(one, two) for name in a.chains]
same = [np.array_equal(a.total["x"], b.total["x"]) for a, b in chains]
print(len(two), all(same), [a.ln_bayes_factor for a in one] == [b.ln_bayes_factor for b in two])
"""


def test_fits_do_not_depend_on_the_cores_and_a_script_needs_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["started", "4", "True", "True"]


@pytest.mark.parametrize("apart_fwhm", [2.3, 2.6])
def test_a_neighbour_that_is_not_yet_found_is_no_deviation_of_a_bright_star(apart_fwhm):
    observation = noise_with([(85, 0, 300), (85, apart_fwhm * FWHM, 45)])
    search = trapfit.detect(observation, subtract=[(85, 0)], threshold=1e4, inner_px=75, outer_px=95)
    assert np.abs(search._field.sources[0].deviations[100:]).max(initial=0) == 0  # none that changes


def test_stars_on_one_track_do_not_refit_each_others_deviations(monkeypatch):
    stars = [(90 * np.cos(a), 90 * np.sin(a), peak) for a, peak in [(0, 40), (0.2, 8), (0.5, 30), (0.7, 6)]]
    calls, fit = [], refit.fit_deviations
    monkeypatch.setattr(refit, "fit_deviations", lambda *given: calls.append(1) or fit(*given))
    search = trapfit.detect(noise_with(stars), inner_px=80, outer_px=100, threshold=6)
    assert sorted(c.contrast for c in search.candidates) == pytest.approx([6, 8, 30, 40], rel=0.07)
    assert len(calls) < 2 * len(stars)


def test_a_star_that_the_search_leaves_in_makes_no_far_one_a_false_alarm():
    hidden, far = (90, 2.2 * FWHM, 4), (-88, 10, 1.6)  # so faint, it may be its neighbour's PSF
    observation = noise_with([(90, 0, 300), hidden, far])
    search = trapfit.detect(observation, inner_px=80, outer_px=100, threshold=6)
    assert len(search.candidates) == 2
    fit = trapfit.characterize(observation, search.candidates[1], seed=1, sampler="emcee")
    assert at(search.snr, *hidden[:2]) > fit.snr > 10
    assert fit.verdict == "detected"


@pytest.mark.parametrize("seed", range(4))
def test_a_knot_of_stars_settles_without_a_false_source(seed, monkeypatch):
    turns = np.exp(1j * (np.random.default_rng(seed).uniform(0, 2 * np.pi) + np.array([0, 1.1, 3.6])))
    places = 88 + FWHM * np.append(0, turns * (2.2, 2.7, 4.3))
    stars = np.column_stack([places.real, places.imag, [400, 31, 27, 45]])
    rounds, add = [], SourceFitter.add
    monkeypatch.setattr(SourceFitter, "add", lambda *given: rounds.append(1) or add(*given))
    search = trapfit.detect(noise_with(stars), inner_px=72, outer_px=102, threshold=6)
    found = [(c.x, c.y) for c in search.candidates]
    assert len(found) >= 2
    assert KDTree(stars[:, :2]).query(found)[0].max() < 0.3 * FWHM
    assert not search.negative_sources
    assert len(rounds) <= 5


def test_what_one_bright_star_hides_does_not_hide_a_source_near_another():
    # The faint star and the one that is left in lie equally far from the first.
    stars = [(88, 0, 300), (88, 22, 300), (88, 22 - 2.1 * FWHM, 18), (86, -16.5, 1.5)]
    search = trapfit.detect(noise_with(stars), inner_px=78, outer_px=100, threshold=6)
    assert [round(c.y) for c in search.candidates if c.contrast < 10] in ([-16], [-17])
