"""The commands that make their own data: simulate and demo."""

import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._pipeline import request, stages
from .._pipeline.option_table import OPTIONS, SIMULATION
from .._pipeline.options import Options, keywords
from .._products import Run
from .._results import text
from .._simulation.sequence import simulate as simulate_sequence
from .._simulation.simulation import Simulation
from .call import Call, shown

# (x, y, contrast) in a frame of the default size. Other sizes keep the layout.
PLANETS = ((-14.3, 9.6, 4e-4), (19.4, -21.2, 6e-5))
PLANETS_SIZE_PX = 101
DEMO_SEED = 2
# The side files that describe a simulation truly, by the option that takes each.
_SIDE_FILES = {key: key for key in ("angles", "psf", "wavelengths", "centers", "amplitudes", "bad_pixels")}
_SIDE_FILES |= {"smear": "smear_deg", "references": "references"}


def simulate(call: Call) -> None:
    out = call.folder()
    simulation = simulate_sequence(**_arguments(call.options))
    simulation.save(out, overwrite=call.overwrite)
    shape = " x ".join(map(str, simulation.cube.shape))
    planets = text.counted(len(simulation.planets), "planet")
    call.say(f"Simulated {shape} with {planets}, seed {simulation.seed}. Truth: {shown(out / 'truth.ecsv')}")
    call.say(f"Analyse it with:\n  {_command_line(_options_for(simulation, out))}")


def _arguments(options: Options) -> dict[str, Any]:
    arguments = keywords(options, [*SIMULATION, *(OPTIONS[key] for key in ("fwhm", "anamorphism", "seed"))])
    planets, empty = arguments.pop("planet", None), arguments.pop("no_planets", False)
    if planets and empty:
        raise InputError("--planet and --no-planets contradict each other. Give one.")
    if planets is None:
        scale = options.get("size", PLANETS_SIZE_PX) / PLANETS_SIZE_PX
        planets = [] if empty else [(x * scale, y * scale, contrast) for x, y, contrast in PLANETS]
    if "wavelengths" in options:
        if isinstance(options["wavelengths"], str):
            raise InputError("A simulation takes --wavelengths as numbers, in microns, such as 1.59 1.67.")
        arguments["wavelengths_um"] = np.atleast_1d(options["wavelengths"])
    return arguments | {"planets": planets}


def _options_for(simulation: Simulation, folder: Path) -> Options:
    files = {key: folder / f"{stem}.fits" for key, stem in _SIDE_FILES.items()}
    options: Options = {"cube": [str(folder / "cube.fits")]}
    options |= {key: str(path) for key, path in files.items() if path.exists()}
    options["pixel_scale"] = round(simulation.pixel_scale_mas, 4)
    return options | (
        {} if simulation.anamorphism == (1, 1) else {"anamorphism": list(simulation.anamorphism)}
    )


def _command_line(options: Options) -> str:
    words = ["trapfit", "run"]
    for key, value in options.items():
        words += [] if key == "cube" else [OPTIONS[key].flag]
        items = value if isinstance(value, list) else [value]
        words += [shown(item) if isinstance(item, str) else str(item) for item in items]
    return shlex.join(words)


def demo(call: Call) -> None:
    out, seed = call.folder(), call.options.get("seed", DEMO_SEED)
    with stages.claimed(out, overwrite=call.overwrite):
        call.say("Simulating a coronagraphic sequence with two planets, then finding and fitting them.")
        simulation = simulate_sequence(planets=PLANETS, seed=seed)
        data = simulation.save(out / "simulated", overwrite=call.overwrite)
        options = _options_for(simulation, data) | {"name": "demo", "seed": seed} | call.options
        plan = request.plan_for("run", options, request.open_observation(options), progress=call.progress)
        result = stages.carry_out(plan, out)
    call.say(f"\n{result.summary()}\n\nThe truth beside the result:\n{_comparison(simulation, result)}\n")
    call.say(f"Report: {shown(out / 'report.html')}")
    call.say(f"The same from the files:\n  {_command_line(_options_for(simulation, data) | {'seed': seed})}")


def _comparison(simulation: Simulation, result: Run) -> str:
    rows: text.Rows = [("planet", "", "x (px)", "y (px)", "contrast", "verdict")]
    for number, (x, y, contrast) in enumerate(simulation.planets, start=1):
        rows.append((str(number), "truth", f"{x:.2f}", f"{y:.2f}", f"{contrast:.2e}", ""))
        near = (fit for fit in result.fits if math.dist((fit.x, fit.y), (x, y)) < simulation.fwhm_px)
        if fit := next(near, None):
            pairs = ((fit.x, fit.x_err), (fit.y, fit.y_err), (fit.contrast, fit.contrast_err))
            rows.append(("", "found", *(text.plus_minus(*pair) for pair in pairs), fit.verdict))
        else:
            rows.append(("", "missed", "", "", "", ""))
    return text.aligned(rows)
