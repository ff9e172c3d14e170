"""Errors, responses and false-alarm probabilities come true. examples/benchmarks has larger trials."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, stats
from skies import OUTER, at, empty, gaussian, pulls, track, with_planets

import trapfit
from trapfit import InputError
from trapfit._base.settings import Settings
from trapfit.calibration.layout import Layout
from trapfit.calibration.maps import Maps
from trapfit.calibration.scale import measure_scale

# trap-hci 2.2.0 on the planet-free beta Pic cube: separation in pixels, and 5-sigma flux limit.
TRAP_HCI = {7: 1689, 10: 781, 14: 233, 18: 100, 24: 61}
ANGLES = np.linspace(0, 90, 16)
FWHM_PX = 2.5
RING = {"inner_px": 7, "outer_px": 12, "threads": 1}

# Drawn speckles have no star to be symmetric about.
pytestmark = pytest.mark.filterwarnings("ignore:The star does not seem")


def speckles(seed, size=33, grain_px=1.0, lifetime_frames=2.0):
    """Gaussian noise (frame, y, x) that is smooth in space and time, with an rms of 1."""
    white = np.random.default_rng([seed, 0]).normal(size=(len(ANGLES), size, size))
    smooth = ndimage.gaussian_filter(white, (lifetime_frames, grain_px, grain_px), mode="wrap")
    return smooth / smooth.std()


def noise(seed, size=33):
    return speckles(seed, size) + np.random.default_rng([seed, 1]).normal(size=(len(ANGLES), size, size))


def planets(rows, size):
    """The frames of some planets (x, y, peak)."""
    cube = np.zeros((len(ANGLES), size, size))
    for x, y, peak in rows:
        places = track(ANGLES, (size // 2, size // 2), x, y)[:, None, None]
        cube += peak * gaussian((size, size), places.real, places.imag, FWHM_PX)
    return cube


def observed(cube):
    return trapfit.Observation(cube, angles=ANGLES, psf=gaussian((15, 15), 7, 7, FWHM_PX))


def around(separation_px, count):
    """Whole pixels (x, y) that are spread evenly around the star."""
    turns = separation_px * np.exp(2j * np.pi * (np.arange(count) + 0.2) / count)
    return np.rint([turns.real, turns.imag]).T


@pytest.fixture(scope="module")
def empty_searches():
    """Their threshold is out of reach, so the maps keep their highest peaks."""
    return [trapfit.detect(observed(noise(seed)), threshold=9, **RING) for seed in range(100)]


@pytest.fixture(scope="module")
def real_speckles(data_folder):
    files = {name: data_folder / "betapic_naco" / f"{name}.fits" for name in ("cube", "angles", "psf")}
    cube, angles, psf = (fits.getdata(path).astype(float) for path in files.values())
    frequency = np.fft.fftfreq(101)
    places = (11.75 + 11.71j) * np.exp(-1j * np.radians(angles.reshape(-1, 1, 1))) + (32 + 32j)
    phase = np.exp(-2j * np.pi * (frequency * places.real + frequency[:, None] * places.imag))
    planet = 547 * np.fft.ifft2(np.fft.fft2(psf, (101, 101)) * phase).real
    return trapfit.Observation(cube - planet, angles=-angles, psf=psf, center=(51, 51))


def test_real_speckles_are_searched_twice_as_deep_as_by_trap_hci_and_hold_no_planet(real_speckles):
    search = trapfit.detect(real_speckles, outer_px=35)
    separation = np.hypot(*np.mgrid[-35:36, -35:36])
    gains = [
        limit / (5 * np.sqrt(np.mean(search.contrast[abs(separation - r) <= 1.5] ** 2)))
        for r, limit in TRAP_HCI.items()
    ]
    assert min(gains) > 1
    assert np.nanmedian(search.sigma / search.raw_sigma) > 1.2
    assert np.exp(np.mean(np.log(gains))) > 2
    fitted = trapfit.characterize_all(real_speckles, search.candidates, sampler="emcee", seed=1)
    assert "detected" not in [fit.verdict for fit in fitted]


def test_five_sigma_injections_come_back_from_real_speckles(real_speckles):
    snr = trapfit.validate(real_speckles, outer_px=30, step_px=3, n_fits=0).injections["snr"]
    assert snr.mean() == pytest.approx(5, abs=0.3)
    assert snr.std() < 1.25


def test_errors_match_the_scatter():
    found = []
    for seed in range(11, 17):
        turns = np.exp(1j * (seed + 2.1 * np.arange(3))) * (9, 14, 19)
        simulation, planets = with_planets([(turn.real, turn.imag, 15) for turn in turns], seed)
        observation = simulation.observation()
        search = trapfit.detect(observation, outer_px=OUTER)
        for truth in planets:
            likelihood = trapfit.likelihood(observation, truth[:2], search=search)
            found.append((likelihood.best[:3] - truth) / np.sqrt(np.diag(likelihood.covariance))[:3])
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.25)
    assert abs(np.mean(found, axis=0)[2]) < 0.6


@pytest.fixture(scope="module")
def pulls_under_a_wrong_noise_model():
    """Of x, y and contrast. `temporal` takes pixels to be independent, and this noise is far smoother."""
    found = []
    for seed in range(4):
        cube = speckles(seed, 55, grain_px=1.8, lifetime_frames=0)
        truths = [(x, y, 7.0) for x, y in around(17, 7)]
        observation = observed(cube + planets(truths, 55))
        search = trapfit.detect(observation, model="temporal", fraction=0.1, inner_px=13, outer_px=21)
        for truth in truths:
            likelihood = trapfit.likelihood(observation, truth[:2], search=search)
            found.append((likelihood.best[:3] - truth) / np.sqrt(np.diag(likelihood.covariance))[:3])
    return np.array(found)


def test_errors_of_contrast_come_true_under_a_wrong_noise_model(pulls_under_a_wrong_noise_model):
    assert np.sqrt(np.mean(pulls_under_a_wrong_noise_model[:, 2] ** 2)) == pytest.approx(1, abs=0.35)


def test_errors_of_position_come_true_under_a_wrong_noise_model(pulls_under_a_wrong_noise_model):
    assert np.sqrt(np.mean(pulls_under_a_wrong_noise_model[:, :2] ** 2)) == pytest.approx(1, abs=0.25)


def test_faint_planets_come_back_whole_although_they_raise_their_own_noise_levels():
    shares = []
    for seed in range(4):
        cube = noise(seed, 55)
        before = trapfit.detect(observed(cube), threshold=9, outer_px=22)
        truths = [(x, y, 2 * at(before.sigma, x, y)) for x, y in around(17, 7)]
        after = trapfit.detect(observed(cube + planets(truths, 55)), threshold=9, outer_px=22)
        shares += [at(after.contrast - before.contrast, x, y) / peak for x, y, peak in truths]
    # A zone has two probes, so a seed's share scatters by 0.03, about a mean of 0.95.
    assert np.mean(shares) == pytest.approx(1, abs=0.08)


def test_the_degrees_of_freedom_allow_for_the_scatter_of_the_error_scale(empty_searches):
    """With nu degrees of freedom, the log of a measured scale scatters by 1 / sqrt(2 nu)."""
    scatter = np.std([np.log(at(search.sigma / search.raw_sigma, 9, 0)) for search in empty_searches])
    likelihood = trapfit.likelihood(observed(noise(0)), (9, 0), search=empty_searches[0])
    assert 10 < likelihood.degrees_of_freedom < 1 / (2 * scatter**2)


def test_the_likelihood_has_the_tails_of_students_t():
    observation = observed(noise(0) + planets([(9, 0, 3.0)], 33))
    # A doubt of the PSF's width would lower the whole peak.
    likelihood = trapfit.likelihood(observation, (9, 0), psf_zoom=1, **RING)
    sigmas = np.arange(1.0, 6.0)
    points = likelihood.best + np.outer(sigmas, (0, 0, np.sqrt(likelihood.covariance[2, 2])))
    student = stats.multivariate_t(np.zeros(3), df=likelihood.degrees_of_freedom)
    expected = student.logpdf(np.outer(sigmas, (0, 0, 1))) - student.logpdf(np.zeros(3))
    np.testing.assert_allclose(likelihood(points) - likelihood(likelihood.best), expected, rtol=0.05)


def test_noise_with_a_bright_tail_makes_a_peak_less_surprising():
    """Blobs that flash in single frames skew the null fits to the side of a planet, or away from it."""
    rng = np.random.default_rng(0)
    flashes = ndimage.gaussian_filter(1.0 * (rng.random((len(ANGLES), 55, 55)) < 0.01), (0, 1, 1))
    cube = 30 * flashes + rng.normal(size=flashes.shape)
    bright, dark = (trapfit.likelihood(observed(sign * cube), (15, 0), outer_px=22) for sign in (1, -1))
    assert bright.degrees_of_freedom < 0.8 * dark.degrees_of_freedom


@pytest.mark.parametrize(
    ("sequence", "looks"),
    [
        ({"angles_deg": tuple(np.linspace(0, 28.6, 30))}, 5),
        ({"angles_deg": tuple(np.linspace(0, 28.6, 30)), "has_references": True}, 3),
        ({"angles_deg": (0, 0, 30, 30)}, 2),
        ({"angles_deg": (0, 0), "band": 0.5}, 3),
    ],
)
def test_the_fewer_speckles_pass_a_place_the_longer_its_tail(sequence, looks):
    """At 4 FWHM, half a radian brings two more past, and so does a band of 0.5 in log wavelength."""
    fits = np.random.default_rng(0).normal(size=(5, 2, 61, 61))
    fits[1] = 1

    def doubt(**sequence):
        layout = Layout(4, 30, 4.0, Settings(), **sequence)
        return 1 / measure_scale(Maps(*fits), layout, ~layout.searched).freedom_at(16)

    one_look = doubt(angles_deg=(0, 0))
    assert one_look - doubt(**sequence) == pytest.approx(0.055 * (1 - 1 / looks), rel=0.01)


def test_false_alarm_probabilities_come_true(empty_searches):
    """Each field counts twice, since its negative is noise too. Only those with the highest peaks are fitted.

    Five of the 200 should have a probability under 0.025. Were it four times too small, about 20 would.
    """
    peaks = {
        (seed, sign): np.nanmax(sign * search.snr)
        for seed, search in enumerate(empty_searches)
        for sign in (1, -1)
    }
    probabilities = []
    for seed, sign in sorted(peaks, key=peaks.get)[-24:]:
        observation = observed(sign * noise(seed))
        strongest = trapfit.detect(observation, threshold=3, **RING).candidates[0]
        fit = trapfit.characterize(observation, strongest, sampler="emcee", seed=1)
        probabilities.append(fit.false_alarm_probability)
    alarms = np.count_nonzero(np.array(probabilities) < 0.025)
    fewest, most = stats.binom(len(peaks), 0.025).interval(0.9)
    assert fewest <= alarms <= most


def test_the_highest_peaks_of_noise_are_not_detected_and_a_faint_planet_is():
    for seed in range(11, 15):
        simulation, search = empty(seed)
        row, column = np.unravel_index(np.nanargmax(search.snr), search.snr.shape)
        highest = (column - OUTER, row - OUTER)
        fit = trapfit.characterize(simulation.observation(), highest, search=search, sampler="emcee", seed=1)
        assert fit.snr > 2.5
        assert fit.verdict != "detected"
    simulation, (truth,) = with_planets([(-7.2, -15.4, 7)], 11)
    fit = trapfit.characterize(simulation.observation(), truth[:2], outer_px=OUTER, sampler="emcee", seed=1)
    assert fit.verdict == "detected"
    assert np.abs(pulls(fit, truth)).max() < 3


@pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
def test_a_validation_measures_saves_and_loads(model, tmp_path):
    observation = empty(11)[0].observation()
    validation = trapfit.validate(observation, model=model, outer_px=18, step_px=2, n_fits=2, seed=1)
    assert validation.injections["snr"].mean() == pytest.approx(5, abs=0.35)
    assert validation.injections["snr"].std() < 1.25
    assert np.abs(validation.bias["contrast_bias"]).max() < 0.1
    table = validation.completeness
    ring = table[table["separation_px"] == table["separation_px"][-1]]
    half = np.interp(0.5, ring["completeness"], ring["contrast"])
    assert half == pytest.approx(validation.bias["limit_corrected"][-1], rel=0.12)
    assert len(validation.fits) == 2

    validation.save(tmp_path)
    with pytest.raises(InputError, match="overwrite"):
        validation.save(tmp_path)
    assert trapfit.load(tmp_path).summary() == validation.summary()


def test_explain_draws_the_pixels_that_are_fitted():
    observation = with_planets([(12.0, 5.0, 40)])[0].observation()
    pixels, components, curve = trapfit.explain(observation, (12, 5), outer_px=OUTER).axes
    track = pixels.lines[0].get_xydata()
    np.testing.assert_allclose(np.hypot(*track.T), 13, atol=0.2)
    assert len(components.lines) == 5
    data, systematics, model = (line.get_ydata() for line in curve.lines)
    assert np.std(data - model) < 0.7 * np.std(data - systematics)
