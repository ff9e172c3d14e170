"""How injected planets came back: the bias and the completeness."""

from collections.abc import Mapping

import numpy as np

from .._base import Array
from ..calibration.layout import annulus_of

DETECTION_SNR = 5.0
_CONTRAST_STEPS = 60


def _annuli(injections: Mapping[str, Array], snr: float) -> list[dict[str, Array]]:
    number = annulus_of(injections["separation_px"])
    columns = dict(injections)
    columns["sigma"] = columns["injected_contrast"] / snr
    # With the noise at the position taken off, few injections give a precise response.
    columns["gain"] = (columns["snr"] - columns["null_snr"]) / snr
    columns["response"] = (columns["contrast"] / columns["sigma"] - columns["null_snr"]) / snr
    return [{name: values[number == n] for name, values in columns.items()} for n in np.unique(number)]


def bias_columns(injections: Mapping[str, Array], snr: float) -> dict[str, Array]:
    rows = [
        {
            "separation_px": annulus["separation_px"].mean(),
            "snr_mean": annulus["snr"].mean(),
            "snr_scatter": annulus["snr"].std(),
            "contrast_bias": annulus["response"].mean() - 1,
            "correction": 1 / annulus["gain"].mean(),
            "limit": DETECTION_SNR * np.median(annulus["sigma"]),
        }
        for annulus in _annuli(injections, snr)
    ]
    columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    return columns | {"limit_corrected": columns["limit"] * columns["correction"]}


def completeness_columns(injections: Mapping[str, Array], snr: float) -> dict[str, Array]:
    """A row for each annulus and contrast. The response is taken as linear."""
    annuli, sigma = _annuli(injections, snr), injections["injected_contrast"] / snr
    contrasts = np.geomspace(sigma.min(), 12 * sigma.max(), _CONTRAST_STEPS)
    expected = [each["null_snr"] + np.outer(contrasts, each["gain"] / each["sigma"]) for each in annuli]
    return {
        "separation_px": np.repeat([each["separation_px"].mean() for each in annuli], len(contrasts)),
        "contrast": np.tile(contrasts, len(annuli)),
        "completeness": np.concatenate([np.mean(each >= DETECTION_SNR, axis=1) for each in expected]),
    }
