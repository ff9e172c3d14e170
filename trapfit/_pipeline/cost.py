"""What a run will take. The rates were measured on one core of an AMD EPYC, and are rough."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.settings import Settings
from .._formats.size_limits import memory_bytes
from .._observation.observation import Observation
from .._results.text import counted
from .._search.dataset import Dataset
from .._search.detect import settings_from

START_S = 1.5
EXACT_SLOWDOWN = 14
THREAD_EFFICIENCY = 0.85
LIBRARIES_BYTES = 350e6
COPIES, RESCALED_COPIES = 2.7, 7  # of the searched region: of one channel, and of several on one grid
READ_S, EVEN_S = 4e-8, 2e-7  # for each sample: to read and clean it, and to search it in an even zone
MARGIN_FWHM = 5
COSTLY_REFERENCES = 40  # of a larger library, only so many combinations enter each fit


def cost_lines(obs: Observation, options: Mapping[str, Any], threads: int | None) -> list[str]:
    dataset = Dataset(obs, settings_from(**options), threads)
    layout, positions = dataset.layout, int(np.count_nonzero(dataset.layout.searched))
    even = int(np.count_nonzero(layout.searched & (layout.separation > dataset.even_from_px)))
    search_s = (positions - even) * _position_s(
        dataset.settings, _exposures(obs)
    ) + even * EVEN_S * _exposures(obs)
    search_s *= obs.n_channels / max(1, THREAD_EFFICIENCY * dataset.threads)
    start_s = START_S + READ_S * _samples(dataset)
    needed, present = _memory_bytes(dataset), memory_bytes()
    lines = [
        f"Search: {positions:,} positions from {layout.inner_px:g} to {layout.outer_px:g} px",
        f"Time: about {_duration(start_s + search_s)} on {counted(dataset.threads, 'thread')}. "
        f"Sources can add {_duration(3 * search_s)} to the search, "
        f"and each takes {_duration(_fit_s(obs))} to take out and fit",
        f"Memory: about {needed / 1e9:.1f} GB",
    ]
    if needed > present:
        lines.append(f"This machine has {present / 1e9:.1f} GB. Lower --outer, or give --channels.")
    return lines


def _exposures(obs: Observation) -> int:
    return obs.n_frames + min(obs.n_references, COSTLY_REFERENCES)


def _position_s(settings: Settings, n_frames: int) -> float:
    shared_s = 2e-4 * (n_frames / 64) ** 1.1 if settings.is_temporal else 6.5e-5 + 5.6e-7 * n_frames
    return shared_s * (EXACT_SLOWDOWN if settings.exact else 1)


def _fit_s(obs: Observation) -> float:
    return 0.7 + obs.n_channels * (0.1 + 0.004 * _exposures(obs))


def _samples(dataset: Dataset) -> float:
    obs = dataset.observation
    side = 2 * (dataset.layout.outer_px + MARGIN_FWHM * obs.fwhm_px) + 1
    return (
        obs.n_channels
        * (obs.n_frames + obs.n_references)
        * min(side, obs._shape[2])
        * min(side, obs._shape[3])
    )


def _memory_bytes(dataset: Dataset) -> float:
    obs = dataset.observation
    copies = (COPIES if obs.n_channels == 1 else RESCALED_COPIES) + 2 * bool(obs._pixels.weights_flag)
    return LIBRARIES_BYTES + 4 * _samples(dataset) * copies


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
