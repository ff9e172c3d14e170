"""The PSF's file is a measurement: what it lacks or gets wrong must not move a contrast."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skies import flag, gaussian, pulls, track, with_planets

import trapfit
from trapfit._base.arrays import radii
from trapfit._base.matrices import Coefficients
from trapfit.templates.forward import middle_of

PLACE = (11.3, -6.2)
RING = {"inner_px": 8, "outer_px": 18}
SEEDED = settings(max_examples=6, deadline=None, derandomize=True)


@cache
def planted(snr=30):
    simulation, (truth,) = with_planets([(*PLACE, snr)])
    return simulation, truth


def observed(psf, cube=None, snr=30):
    simulation = planted(snr)[0]
    return trapfit.Observation(
        simulation.cube if cube is None else cube, angles=simulation.angles_deg, psf=psf
    )


@cache
def with_the_true_psf():
    return trapfit.detect(observed(planted()[0].psf), **RING).candidates[0]


def fitted(observation, **options):
    search = trapfit.detect(observation, **RING | options)
    return trapfit.characterize(observation, search.candidates[0], sampler="emcee", seed=1), search


def noisy(psf, share, seed=0):
    return psf + np.random.default_rng(seed).normal(0, share * psf.max(), psf.shape)


def with_pixel(psf, value):
    psf = psf.copy()
    psf[len(psf) // 2 + 1, len(psf) // 2 - 1] = value * psf.max()
    return psf


FLAWS = {
    "round mask": lambda psf: psf * (radii(len(psf)) <= 5),
    "mask of NaN": lambda psf: np.where(radii(len(psf)) <= 6, psf, np.nan),
    "padded with zeros": lambda psf: np.pad(middle_of(psf, 5), 12),
    "oblong": lambda psf: middle_of(psf, 9)[4:-3],
    "clipped negatives": lambda psf: np.maximum(noisy(psf, 0.01), 0),
    "threshold": lambda psf: psf * (psf > 0.01 * psf.max()),
    "rounded": lambda psf: np.round(30 * psf / psf.max()) * psf.max() / 30,
    "dead pixel": lambda psf: with_pixel(psf, 0),
    "hot pixel": lambda psf: with_pixel(noisy(psf, 0.002), 1.6),
    "NaN pixel": lambda psf: with_pixel(psf, np.nan),
    "smooth noise": lambda psf: psf + ndimage.gaussian_filter(noisy(psf, 0.02) - psf, 0.7),
    "noisy exposures": lambda psf: [noisy(np.roll(psf, k, 1), 0.02, k) for k in range(3)],
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_of_the_file_does_not_move_the_source(flaw):
    (found,), right = (
        trapfit.detect(observed(FLAWS[flaw](planted()[0].psf)), **RING).candidates,
        with_the_true_psf(),
    )
    assert found.contrast == pytest.approx(right.contrast, rel=0.04)
    assert np.hypot(found.x - right.x, found.y - right.y) < 0.08


@SEEDED
@given(half=st.integers(5, 16), noise=st.floats(0, 0.03), seed=st.integers(0, 99))
def test_any_stamp_and_any_noise(half, noise, seed):
    simulation, truth = planted()
    fit, _ = fitted(observed(noisy(middle_of(simulation.psf, half), noise, seed)))
    assert fit.verdict == "detected"
    assert fit.contrast == pytest.approx(with_the_true_psf().contrast, rel=0.08)
    assert np.abs(pulls(fit, truth)).max() < 3


def test_the_noise_of_the_file_enters_a_bright_sources_errors():
    psf = planted(100)[0].psf
    clean, poor = (fitted(observed(each, snr=100))[0] for each in (psf, noisy(psf, 0.03)))
    assert poor.contrast_err > 1.5 * clean.contrast_err
    assert np.abs(pulls(poor, planted(100)[1])).max() < 3


def changing_source(seed, contrast=0.05):
    """A source whose flux, place and width change from frame to frame, and its mean image."""
    simulation, rng = with_planets([])[0], np.random.default_rng(seed)
    places = track(simulation.angles_deg, simulation.center, *PLACE)
    jitter = rng.normal(0, 0.15, (len(places), 2)).view(complex)[:, 0]
    jitter -= jitter.mean()
    fluxes, widths = simulation.psf.max() * rng.normal(1, 0.08, len(places)), rng.normal(4, 0.15, len(places))

    def images(shape, places):
        return np.array(
            [
                f * gaussian(shape, p.real, p.imag, w)
                for f, p, w in zip(fluxes, places + jitter, widths, strict=True)
            ]
        )

    cube = simulation.cube + contrast * images(simulation.cube.shape[1:], places)
    return observed(images((31, 31), 15 + 15j).mean(axis=0), cube), (*PLACE, contrast)


@pytest.mark.parametrize(("seed", "model"), [(1, "spatiotemporal"), (2, "spatiotemporal"), (3, "temporal")])
def test_a_bright_source_that_changes(seed, model):
    observation, truth = changing_source(seed)
    fit, search = fitted(observation, model=model)
    assert fit.verdict == "detected"
    assert fit.snr > 200
    assert np.abs(pulls(fit, truth)).max() < 3
    assert fit.contrast_err < 0.1 * fit.contrast
    assert flag(fit, "psf_mismatch").raised
    low, high = np.quantile(fit.samples["contrast"], (0.005, 0.995))
    assert (high - low) / 2 > 2.9 * fit.contrast_err  # a Gaussian has 2.6
    assert [candidate.id for candidate in search.candidates if candidate.snr > 5] == [1]


def test_a_faint_source_learns_from_a_bright_one_how_sure_the_psf_is():
    faint = (-6.0, 11.0, 12)
    steady, (_, truth) = with_planets([(*PLACE, 300), faint])
    light = with_planets([(*PLACE, 300)])[0].cube - with_planets([])[0].cube
    flicker = 0.1 * np.cos(np.arange(len(light)))[:, None, None]
    calm, unsteady = (
        trapfit.characterize(observed(steady.psf, cube), truth[:2], sampler="emcee", seed=1, **RING)
        for cube in (steady.cube, steady.cube + flicker * light)
    )
    assert np.sqrt(unsteady.contrast_err**2 - calm.contrast_err**2) / truth[2] == pytest.approx(
        0.06, abs=0.025
    )


def test_a_steady_bright_source_keeps_its_precision():
    simulation, truth = planted(300)
    fit, _ = fitted(simulation.observation())
    assert fit.raised_flags == ()
    assert fit.contrast_err < 1.5 * fit.contrast / fit.snr
    assert np.abs(pulls(fit, truth)).max() < 3


def test_the_user_hears_when_the_noise_models_disagree(monkeypatch):
    """Deviations usually mend a wrong PSF, so they are held off here."""
    monkeypatch.setattr("trapfit._search.refit.LASTING_SNR", np.inf)
    with pytest.warns(trapfit.TrapfitWarning, match="noise models disagree"):
        fit, _ = fitted(planted(300)[0].observation(psf=gaussian((31, 31), 15, 15, 2.6), fwhm_px=2.6))
    assert "models_disagree" in fit.raised_flags
    assert "noise models disagree" in fit.reason


def test_coefficients_equal_the_dense_gaussian():
    rng = np.random.default_rng(0)
    design, data, prior = rng.normal(size=(20, 6)), rng.normal(size=20), rng.uniform(0.1, 2, 6)
    fit = Coefficients.of(design.T @ design, design.T @ data, prior)
    marginal = np.eye(20) + design * prior @ design.T
    gain = prior[:, None] * design.T @ np.linalg.inv(marginal)
    np.testing.assert_allclose(fit.mean, gain @ data)
    np.testing.assert_allclose(fit.root @ fit.root.T, np.diag(prior) - gain @ design * prior, atol=1e-10)
    dense = data @ data - data @ np.linalg.solve(marginal, data) - np.linalg.slogdet(marginal)[1]
    assert fit.ln_evidence == pytest.approx(dense / 2)
