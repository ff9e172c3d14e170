"""From options to the observation and the plan that they ask for."""

import math
from pathlib import Path
from typing import Any

from .._base import InputError, warn
from .._base.settings import ReferenceGeometry, Settings, Uncertainties
from .._base.star import Star
from .._observation.observation import Observation
from .._results.exports import require_epoch
from .checkpoint import Inputs, changed_inputs
from .option_table import BUDGET, HOST, OBSERVATION, REFERENCE_PIXELS, SEARCH, STAR
from .options import Options, keywords, recorded
from .stages import Plan, checked_disk, inputs_of
from .templates import read_templates


def open_observation(options: Options) -> Observation:
    given = keywords(options, OBSERVATION)
    cube = given.pop("cube", None)
    if not cube and "references" in given:
        raise InputError("There is no cube. Put it before --references, which takes every path after it.")
    if not cube:
        raise InputError("There is no cube. Give the file that holds the frames, or --config.")
    return Observation.from_files(cube[0] if len(cube) == 1 else cube, **given)


def check_settings(options: Options, *, several_fractions: bool = False) -> None:
    """Refuse what is wrong without a look at the data."""
    fractions = options.get("fraction", [Settings.fraction])
    if len(fractions) > 1 and not several_fractions:
        raise InputError("--fraction has several values, which only `trapfit detect` takes. Give one.")
    if len(set(fractions)) < len(fractions):
        raise InputError("--fraction has the same value twice. Give each once.")
    if len(fractions) > 1 and options.get("model") != "temporal":
        raise InputError("Several values of --fraction need --model temporal, which alone uses them.")
    if options.get("inner", -math.inf) >= options.get("outer", math.inf):
        raise InputError("--inner is not less than --outer. Give the least separation, then the greatest.")
    for fraction in fractions:
        Settings(**keywords(options | {"fraction": fraction, "template": {}}, SEARCH))
    ReferenceGeometry(**keywords(options, REFERENCE_PIXELS))
    Uncertainties(**keywords(options, BUDGET))
    Star(**keywords(options, STAR))
    if "epoch" in options:
        require_epoch(options["epoch"])


def detect_options(options: Options, obs: Observation) -> dict[str, Any]:
    """The keywords of `detect` that decide its result."""
    settings = keywords(options, SEARCH)
    settings["geometry"] = ReferenceGeometry(**keywords(options, REFERENCE_PIXELS))
    if "fraction" in options:
        settings["fraction"] = options["fraction"][0]
        if options.get("model") != "temporal":
            warn("--fraction has no effect without --model temporal.")
    if options.get("template"):
        settings["templates"] = read_templates(options["template"], obs.wavelengths_um)
    return settings


def checked_inputs(options: Options, obs: Observation) -> Inputs:
    """The inputs' checksums, with a warning if they are not those of a run that is being repeated."""
    inputs = inputs_of(obs, options)
    changed = changed_inputs(options.get("recorded_inputs", {}), inputs)
    if changed:
        warn(f"These inputs differ from those of the recorded run: {', '.join(changed)}.")
    return inputs


def plan_for(command: str, options: Options) -> Plan:
    obs = open_observation(options)
    for key in ("epoch", "pixel_scale_err"):
        if key in options and obs.pixel_scale_mas is None:
            raise InputError(f"--{key.replace('_', '-')} needs positions in mas. Give --pixel-scale.")
    fit = None
    if command != "detect":
        uncertainties = Uncertainties(**keywords(options, BUDGET))
        fit = {"sampler": options.get("sampler", "both"), "uncertainties": uncertainties}
        if obs._header.mjd is not None and obs.pixel_scale_mas is not None:
            options = {"epoch": obs._header.mjd} | options
    return Plan(
        obs=obs,
        search=detect_options(options, obs),
        fit=fit,
        positions=tuple(map(tuple, options.get("at", ()))),
        earlier=Path(options["config"]).parent if "recorded_inputs" in options else None,
        star=Star(**keywords(options, STAR)) if keywords(options, HOST) else None,
        evolution=options.get("evolution"),
        disk=checked_disk(options.get("disk")),
        seed=options.get("seed"),
        epoch_mjd=options.get("epoch"),
        figures=options.get("figures", command != "detect"),
        threads=options.get("threads"),
        progress=options.get("progress", False),
        provenance={"command": command, "options": recorded(options), "inputs": checked_inputs(options, obs)},
    )
