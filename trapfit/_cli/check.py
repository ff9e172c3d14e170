"""`trapfit check`: a look at the input, and at what a run will cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import collecting_warnings
from .._formats.size_limits import memory_bytes
from .._observation.inspection import describe
from .._observation.observation import Observation
from .._pipeline import request
from .._pipeline.options import Options
from .._results.text import counted
from .._search.dataset import Dataset
from .._search.detect import CLEAR_RATIO, detect, settings_from
from .console import one_line

CLEAR_SNR = 5.5  # Noise seldom reaches this anywhere in a field.
START_S = 1.5
EXACT_SLOWDOWN = 14
THREAD_EFFICIENCY = 0.85
LIBRARIES_BYTES = 350e6
COPIES, RESCALED_COPIES = 2.7, 7  # of the searched region: of one channel, and of several on one grid
READ_S, EVEN_S = 4e-8, 2e-7  # for each sample: to read and clean it, and to search it in an even zone
MARGIN_FWHM = 5
COSTLY_REFERENCES = 40  # of a larger library, only so many combinations enter each fit


def check_input(options: Options) -> None:
    request.check_settings(options, several_fractions=True)
    with collecting_warnings() as doubts:
        obs = request.open_observation(options)
        settings = request.detect_options(options, obs)
        if "recorded_inputs" in options:
            request.checked_inputs(options, obs)
    _section("Understood", [line for line in describe(obs) if line not in doubts])
    _section("Warnings", doubts or ["None."])
    _section("Cost, roughly", cost_lines(obs, settings, options.get("threads")))
    if not options.get("quick"):
        _section("Sign of the angles", _try_signs(options, obs, settings))


def _section(title: str, lines: list[str]) -> None:
    print(title, *map(one_line, lines), sep="\n  ")


def _try_signs(options: Options, obs: Observation, settings: Options) -> list[str]:
    no_answer = "so the data cannot tell. Check it on a known companion."
    if not obs._timeline.rotates:
        return [f"The field does not rotate, and the sign changes only position angles, {no_answer}"]
    # A flag may have negated the angles, or the known sign of their pipeline.
    steps_given = np.diff(np.unwrap(obs._given_deg, period=360))
    is_flipped = steps_given @ np.diff(obs._timeline.angles_deg) < 0
    change = "--no-flip-angles" if is_flipped else "--flip-angles"
    with collecting_warnings():
        other = request.open_observation(options | {"flip_angles": not is_flipped})
    # A source that is subtracted or masked could not show which sign is right.
    settings = settings | {"subtract": (), "mask": ()}
    settings |= {"threads": options.get("threads"), "progress": options["progress"]}
    snr, source = _strongest(obs, settings)
    other_snr, other_source = _strongest(other, settings)
    if max(snr, other_snr) < CLEAR_SNR:
        conclusion = f"Neither sign shows a clear source, {no_answer}"
    elif snr > CLEAR_RATIO * other_snr:
        conclusion = "The sign as given shows a source. Keep it."
    elif other_snr > CLEAR_RATIO * snr:
        conclusion = f"The other sign shows a source. Give {change}."
    else:
        conclusion = f"Both signs show about as much, {no_answer}"
    return [f"As given: {source}", f"With {change}: {other_source}", conclusion]


def _strongest(obs: Observation, settings: Options) -> tuple[float, str]:
    """The highest S/N of a search, and a few words on it."""
    with collecting_warnings():  # One of the two searches has the wrong sign, and would say so.
        search = detect(obs, **settings)
    if not search.candidates:
        snr = float(np.nanmax(search.snr))
        return snr, f"no candidate; the highest S/N is {snr:.1f}"
    best = search.candidates[0]
    place = f"{best.separation_px:.1f} px, position angle {best.pa_deg:.1f} degrees"
    return best.snr, f"S/N {best.snr:.1f} at {place}"


def cost_lines(obs: Observation, options: Mapping[str, Any], threads: int | None) -> list[str]:
    """The rates were measured on one core of an AMD EPYC, and are rough."""
    dataset = Dataset(obs, settings_from(**options), threads)
    layout, settings = dataset.layout, dataset.settings
    exposures = obs.n_frames + min(obs.n_references, COSTLY_REFERENCES)
    position_s = 2e-4 * (exposures / 64) ** 1.1 if settings.is_temporal else 6.5e-5 + 5.6e-7 * exposures
    position_s *= EXACT_SLOWDOWN if settings.exact else 1
    is_even = layout.separation[layout.searched] > dataset.even_from_px
    search_s = np.where(is_even, EVEN_S * exposures, position_s).sum()
    search_s *= obs.n_channels / max(1, THREAD_EFFICIENCY * dataset.threads)
    fit_s = 0.7 + obs.n_channels * (0.1 + 0.004 * exposures)
    sides = np.minimum(2 * (layout.outer_px + MARGIN_FWHM * obs.fwhm_px) + 1, obs._shape[2:])
    samples = obs.n_channels * (obs.n_frames + obs.n_references) * sides.prod()
    copies = (COPIES if obs.n_channels == 1 else RESCALED_COPIES) + 2 * bool(obs._pixels.weights_flag)
    needed = LIBRARIES_BYTES + 4 * samples * copies
    total_s = START_S + READ_S * samples + search_s
    lines = [
        f"Search: {len(is_even):,} positions from {layout.inner_px:g} to {layout.outer_px:g} px",
        f"Time: about {_duration(total_s)} on {counted(dataset.threads, 'thread')}. Sources can add "
        f"{_duration(3 * search_s)} to the search, and each takes {_duration(fit_s)} to take out and fit",
        f"Memory: about {needed / 1e9:.1f} GB",
    ]
    if needed > memory_bytes():
        lines.append(f"This machine has {memory_bytes() / 1e9:.1f} GB. Lower --outer, or give --channels.")
    return lines


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
