"""`trapfit check`: a look at the input before the real run."""

import numpy as np

from .._base.silence import collecting_warnings
from .._observation.inspection import describe
from .._observation.observation import Observation
from .._pipeline import request
from .._pipeline.cost import cost_lines
from .._pipeline.options import Options
from .._search.detect import detect
from .console import one_line

CLEAR_SNR = 5.5  # Noise seldom reaches this anywhere in a field.
CLEAR_RATIO = 1.3  # With the wrong sign a bright source is smeared into an arc, which still leaves a peak.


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
    search = detect(obs, **settings)
    if not search.candidates:
        snr = float(np.nanmax(search.snr))
        return snr, f"no candidate; the highest S/N is {snr:.1f}"
    best = search.candidates[0]
    place = f"{best.separation_px:.1f} px, position angle {best.pa_deg:.1f} degrees"
    return best.snr, f"S/N {best.snr:.1f} at {place}"
