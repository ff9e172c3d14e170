"""Results built from known numbers, so that the output can be tested without a search."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass

import numpy as np

from trapfit import Candidate, Fit, Flag, Run, Search, Uncertainties
from trapfit._base.settings import Settings
from trapfit._results.fit import Chain, Spectrum
from trapfit._results.search import Field, Source

MARKUP = "</title><script>document.title='ran'</script><img src=x> $\\frac{ & \"β\" Pic"
WAVELENGTHS = np.array([1.0, 1.2, 1.4])
SETTINGS = Settings(inner_px=4.0, outer_px=15.0, mask=((1.0, 2.0),), templates={"T dwarf": (1.0, 2.0, 1.0)})


def blob(x, y, x0, y0):
    return np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 6)


def make_search(*, name="HD 1", scale=10.0, positions=((-6.0, 8.0),), channels=False):
    rng = np.random.default_rng(1)
    y, x = np.mgrid[-15:16, -15:16]
    radius = np.hypot(x, y)
    sigma = np.where((radius >= 4) & (radius <= 15), 1e-4 / (1 + radius), np.nan)
    snr = rng.normal(size=x.shape) + sum(12 * blob(x, y, *at) for at in positions) + 0 * sigma
    field = Field(
        settings=SETTINGS,
        sources=tuple(Source(x=x0, y=y0, contrasts=(1e-4,)) for x0, y0 in positions),
        nulls={"b": rng.normal(size=(2, 31, 31)).astype("f4"), "used": radius > 4, "none": np.zeros((0, 2))},
        fingerprint="abc",
    )
    separations = np.arange(4.0, 16.0)
    limit = 5e-4 / (1 + separations)
    factors = {"contrast": 1, "contrast_p16": 0.8, "contrast_p84": 1.2, "contrast_corrected": 1.5}
    return Search(
        contrast=snr * sigma,
        raw_sigma=sigma / 2,
        sigma=sigma,
        snr=snr,
        channel_contrast=np.stack([snr * sigma] * 3) if channels else None,
        channel_sigma=np.stack([sigma] * 3) if channels else None,
        template_snr={name: snr * 1.1} if channels else {},
        candidates=tuple(
            Candidate(id=i, x=x0, y=y0, contrast=1e-4, snr=13.0 - i, _field=field)
            for i, (x0, y0) in enumerate(positions, start=1)
        ),
        name=name,
        fwhm_px=4.0,
        pixel_scale_mas=scale,
        wavelengths_um=WAVELENGTHS if channels else None,
        _limits={"separation_px": separations} | {key: limit * factor for key, factor in factors.items()},
        _field=field,
    )


def make_chain(at, scale, walkers, seed):
    """Errors: 0.1 px statistical and 0.2 px total, 5% and 10% in contrast; x and y correlate by +0.6."""
    mixing = np.linalg.cholesky([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    u, v, w = mixing @ np.random.default_rng(seed).normal(size=(3, 4000))
    statistical, total = (
        {"x": at[0] + 0.1 * k * u, "y": at[1] + 0.1 * k * v, "contrast": 1e-4 * (1 + 0.05 * k * w)}
        for k in (1, 2)
    )
    if scale is not None:
        total["pixel_scale_mas"] = np.full(4000, scale)
    diagnostics = {"effective_samples": 4000.0, "autocorrelation_time": np.nan if walkers == 1 else 1.0}
    return Chain(
        statistical=statistical, total=total, walkers=walkers, converged=True, diagnostics=diagnostics
    )


def make_spectrum(name):
    statistical = 1e-10 * np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])
    contrast = np.array([1e-4, 2e-4, 1.5e-4])
    return Spectrum(
        wavelength_um=WAVELENGTHS,
        contrast=contrast,
        covariance=statistical + np.outer(contrast, contrast) * 0.05**2,
        statistical_covariance=statistical,
        template_ln_bayes_factors={name: 55.0},
    )


def make_diagnostics(at):
    rng = np.random.default_rng(2)
    x, y = (np.arange(-8.0, 9.0) + round(value) for value in at)
    model, noise = 12 * blob(x, y[:, None], *at), rng.normal(size=(17, 17))
    stamps = {"data": model + noise, "model": model, "residual": noise, "stamp_x": x, "stamp_y": y}
    return stamps | {"frame_snr": 0.3 + rng.normal(size=40) / 40**0.5, "frame_model": np.full(40, 0.3)}


def make_fit(*, id=1, name="HD 1", scale=10.0, at=(-6.0, 8.0), channels=False, verdict="detected"):
    return Fit(
        id=id,
        name=name,
        chains={"emcee": make_chain(at, scale, 8, seed=3), "dynesty": make_chain(at, scale, 1, seed=4)},
        snr=12.0,
        ln_bayes_factor=50.0,
        ln_bayes_factor_err=0.2,
        ln_evidence_no_planet=-1234.5,
        prior="uniform in area, log-uniform in contrast",
        prior_sensitivity={"uniform in contrast": 48.0, "far too faint": -np.inf},
        false_alarm_probability=1e-9,
        false_alarm_note="extrapolated",
        contrast_upper_limit=1.2e-4,
        verdict=verdict,
        reason="The evidence is strong.",
        flags=(
            Flag(name="halves_differ", value=0.4, limit=3.0, raised=False),
            Flag(name="few_nulls", value=6.0, limit=10.0, raised=verdict != "detected"),
        ),
        calibration={"contrast_scale": 1.3, "degrees_of_freedom": 14.0},
        spectrum=make_spectrum(name) if channels else None,
        fitted_with=(),
        seed=2**100,
        fwhm_px=4.0,
        pixel_scale_mas=scale,
        wavelengths_um=WAVELENGTHS if channels else None,
        uncertainties=Uncertainties(center_px=0.17),
        _settings=SETTINGS,
        _diagnostics=make_diagnostics(at),
    )


def make_run(*, positions=((-6.0, 8.0),), verdict="detected", **options):
    return Run(
        search=make_search(positions=positions, **options),
        fits=[make_fit(id=i, at=at, verdict=verdict, **options) for i, at in enumerate(positions, start=1)],
        provenance={"command": "run", "options": {"center": [51, 51]}, "inputs": {"cube": {"sha256": "0f"}}},
    )


def assert_same(first, second):
    """Every field, private ones included, is equal to the last bit."""
    assert type(first) is type(second)
    if is_dataclass(first):
        for entry in fields(first):
            assert_same(getattr(first, entry.name), getattr(second, entry.name))
    elif isinstance(first, Mapping):
        assert_same(tuple(first.items()), tuple(second.items()))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(first, second, strict=True)
