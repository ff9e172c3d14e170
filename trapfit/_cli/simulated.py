"""The commands that make their own data: simulate and demo."""

import math
import shlex
from pathlib import Path

import numpy as np

from .._base import InputError
from .._pipeline.option_table import OPTIONS
from .._pipeline.options import Options
from .._results import text
from .._simulation.sequence import simulate
from .._simulation.simulation import Simulation
from .console import announce, shown

# (x, y, contrast) in a frame of the default size. Other sizes keep the layout.
PLANETS = ((-14.3, 9.6, 4e-4), (19.4, -21.2, 6e-5))
PLANETS_SIZE_PX = 101
DEMO_SEED = 2


def write_simulation(arguments: Options, out: Path, overwrite: bool) -> None:
    is_empty = arguments.pop("no_planets", False)
    if is_empty and arguments.get("planets"):
        raise InputError("--planet and --no-planets contradict each other. Give one.")
    scale = arguments.get("size", PLANETS_SIZE_PX) / PLANETS_SIZE_PX
    arguments.setdefault("planets", [] if is_empty else np.multiply(PLANETS, (scale, scale, 1)).tolist())
    if isinstance(arguments.get("wavelengths"), str):
        raise InputError("A simulation takes --wavelengths as numbers, in microns, such as 1.59 1.67.")
    if "wavelengths" in arguments:
        arguments["wavelengths_um"] = np.atleast_1d(arguments.pop("wavelengths"))
    simulation = simulate(**arguments)
    simulation.save(out, overwrite=overwrite)
    shape = " x ".join(map(str, simulation.cube.shape))
    planets = text.counted(len(simulation.planets), "planet")
    print(f"Simulated {shape} with {planets}, seed {simulation.seed}. Truth: {shown(out / 'truth.ecsv')}")
    print(f"Analyse it with:\n  {_command_line(_options_for(simulation, out))}")


def demonstrate(options: Options, out: Path) -> None:
    from .._pipeline import request, stages

    seed = options.get("seed", DEMO_SEED)
    overwrite = options.get("overwrite", False)
    with stages.claimed(out, overwrite=overwrite):
        print("Simulating a coronagraphic sequence with two planets, then finding and fitting them.\n")
        simulation = simulate(planets=PLANETS, seed=seed)
        folder = simulation.save(out / "simulated", overwrite=overwrite)
        files = _options_for(simulation, folder) | {"seed": seed}
        plan = request.plan_for("run", files | {"name": "demo"} | options)
        (result,) = stages.compute(plan, out)
        stages.save(result, plan, out)
    rows: text.Rows = [("planet", "", "x (px)", "y (px)", "contrast", "verdict")]
    for number, (x, y, contrast) in enumerate(simulation.planets, start=1):
        rows.append((str(number), "truth", f"{x:.2f}", f"{y:.2f}", f"{contrast:.2e}", ""))
        near = [fit for fit in result.fits if math.dist((fit.x, fit.y), (x, y)) < simulation.fwhm_px]
        if near:
            fit = near[0]
            pairs = ((fit.x, fit.x_err), (fit.y, fit.y_err), (fit.contrast, fit.contrast_err))
            rows.append(("", "found", *(text.plus_minus(*pair) for pair in pairs), fit.verdict))
        else:
            rows.append(("", "missed", "", "", "", ""))
    announce(
        f"{result.summary()}\n\nThe truth beside the result:\n{text.aligned(rows)}\n", out, has_report=True
    )
    print(f"The same from the files:\n  {_command_line(files)}")


def _options_for(simulation: Simulation, folder: Path) -> Options:
    """The options that describe a saved simulation truly."""
    options: Options = {"cube": [str(folder / "cube.fits")]}
    for key in ("angles", "psf", "wavelengths", "centers", "amplitudes", "bad_pixels", "smear", "references"):
        path = folder / f"{OPTIONS[key].keyword or key}.fits"
        if path.exists():
            options[key] = str(path)
    options["pixel_scale"] = round(simulation.pixel_scale_mas, 4)
    if simulation.anamorphism != (1, 1):
        options["anamorphism"] = list(simulation.anamorphism)
    return options


def _command_line(options: Options) -> str:
    words = ["trapfit", "run"]
    for key, value in options.items():
        if key != "cube":
            words.append(OPTIONS[key].flag)
        words += [shown(str(item)) for item in (value if isinstance(value, list) else [value])]
    return shlex.join(words)
