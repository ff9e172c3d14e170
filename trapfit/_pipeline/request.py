"""From options to the observation and the plan that they ask for."""

import warnings
from pathlib import Path
from typing import Any

from .._base.errors import InputError, TrapfitWarning
from .._base.settings import ReferenceGeometry, Settings, Uncertainties
from .._observation.observation import Observation
from .._output.exports import require_epoch
from .checksums import Inputs, describe_inputs
from .option_table import BUDGET, OBSERVATION, OPTIONS, REFERENCES, SEARCH
from .options import Options, keywords, recorded
from .stages import Plan, checked_disk, disk_file
from .templates import read_templates


def open_observation(options: Options) -> Observation:
    given = keywords(options, OBSERVATION)
    cube = given.pop("cube", None)
    if not cube:
        order = " Put it before --references, which takes every path after it." * ("references" in given)
        raise InputError(f"There is no cube. Give the file that holds the frames, or --config.{order}")
    return Observation.from_files(cube[0] if len(cube) == 1 else cube, **given)


def check_settings(options: Options, *, several_fractions: bool = False) -> None:
    """Refuse what is wrong without a look at the data."""
    fractions = options.get("fraction", [])
    if len(fractions) > 1 and not several_fractions:
        raise InputError("--fraction has several values, which only `trapfit detect` takes. Give one.")
    if len(set(fractions)) < len(fractions):
        raise InputError("--fraction has the same value twice. Give each once.")
    if len(fractions) > 1 and options.get("model") != "temporal":
        raise InputError("Several values of --fraction need --model temporal, which alone uses them.")
    for variant in [options | {"fraction": [fraction]} for fraction in fractions] or [options]:
        Settings(**_search_settings(variant))
    if options.get("inner", -1) >= options.get("outer", float("inf")):
        raise InputError("--inner is not less than --outer. Give the least separation, then the greatest.")
    Uncertainties(**keywords(options, BUDGET))
    if "epoch" in options:
        require_epoch(options["epoch"])


def _search_settings(options: Options) -> dict[str, Any]:
    settings = keywords(options, SEARCH)
    if "fraction" in settings:
        settings["fraction"] = settings["fraction"][0]
    for name in settings.keys() & ("subtract", "mask"):
        settings[name] = tuple(map(tuple, settings[name]))
    if geometry := keywords(options, REFERENCES):
        settings["geometry"] = ReferenceGeometry(**geometry)
    if "spectral_references" in options:
        settings["spectral_references"] = options["spectral_references"]
    return settings


def detect_options(options: Options, obs: Observation) -> dict[str, Any]:
    """The keywords of `detect` that decide its result."""
    settings = _search_settings(options)
    if "fraction" in options and options.get("model") != "temporal":
        warnings.warn("--fraction has no effect without --model temporal.", TrapfitWarning, stacklevel=2)
    if options.get("template"):
        settings["templates"] = read_templates(options["template"], obs.wavelengths_um)
    return settings


def inputs_of(options: Options, obs: Observation) -> Inputs:
    templates = {"template": list(map(Path, options["template"]))} if options.get("template") else {}
    return describe_inputs({**obs._sources, **templates, **disk_file(options.get("disk"))})


def plan_for(command: str, options: Options, obs: Observation, *, progress: bool = False) -> Plan:
    if obs.pixel_scale_mas is None and (needy := sorted(options.keys() & ("epoch", "pixel_scale_err"))):
        raise InputError(f"--{needy[0].replace('_', '-')} needs positions in mas. Give --pixel-scale.")
    if None not in (obs._epoch_mjd, obs.pixel_scale_mas) and command in OPTIONS["epoch"].commands:
        options = {"epoch": obs._epoch_mjd} | options
    search = detect_options(options, obs)
    uncertainties = Uncertainties(**keywords(options, BUDGET))
    fit = {"sampler": options.get("sampler", "both"), "uncertainties": uncertainties}
    return Plan(
        obs=obs,
        search=search,
        fit=None if command == "detect" else fit,
        positions=tuple(map(tuple, options["at"])) if command == "fit" else None,
        disk=checked_disk(options.get("disk")),
        seed=options.get("seed"),
        epoch_mjd=options.get("epoch"),
        figures=options.get("figures", command != "detect"),
        threads=options.get("threads"),
        progress=progress,
        provenance={"command": command, "options": recorded(options), "inputs": inputs_of(options, obs)},
    )
