"""The commands. Each is a function, with the options that it takes. Its docstring is its help.

They import what they need only when they run, so that the help is quick.
"""

import itertools
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from .._base import InputError
from .._base.files import in_use, locked
from .._pipeline import option_table as table
from .._pipeline.option_table import Option, named
from .._pipeline.options import Options, keywords, recorded
from .console import announce, shown

# A command gets its options, with "progress" and "command" added. It may return an exit status.
Command = Callable[[Options], int | None]

COMMANDS: dict[str, Command] = {}
TAKES: dict[str, tuple[Option, ...]] = {}

_WRITING = named("out", "overwrite", "seed", "quiet")
_OF_SIMULATE = table.SIMULATION + named("fwhm", "anamorphism", "wavelengths", "seed")
_MOVING_STAR = named("star_position", "parallax", "star_mass")
_OF_EPOCHS = table.EPOCHS + named("name", "sampler", "overwrite", "figures", "seed", "threads")
_OF_OCCURRENCE = table.OCCURRENCE + named("filter", "evolution", "overwrite", "figures", "seed", "threads")
_OF_SURVEY = tuple(option for option in table.WHOLE_RUN if option.key not in ("cube", "name"))


def command(options: tuple[Option, ...]) -> Callable[[Command], Command]:
    def register(function: Command) -> Command:
        COMMANDS[function.__name__] = function
        TAKES[function.__name__] = options
        return function

    return register


@command(_WRITING + named("config", "sampler", "threads"))
def demo(options: Options) -> None:
    """Simulate two planets, run everything, and print the truth beside the result.

    trapfit demo
    """
    from .simulated import demonstrate

    demonstrate(options, _folder(options))


@command(table.SEARCHING + named("config", "quick", "threads"))
def check(options: Options) -> None:
    """Say how the input was understood, what looks wrong, and what a run will cost.

    trapfit check cube.fits --angles angles.fits --psf psf.fits
    trapfit check --config target.toml --quick
    """
    from .check import check_input

    check_input(options)


@command(table.WHOLE_RUN + table.RUNNING)
def run(options: Options) -> None:
    """Detect, then characterize and vet every candidate, then write the report.

    trapfit run cube.fits --angles angles.fits --psf psf.fits --center 51 51 --pixel-scale 27.19 --out result
    trapfit run --config result/run.json --out again
    """
    from .._base import on_cores
    from .._pipeline import checkpoint, cluster, request, stages

    request.check_settings(options, several_fractions=options["command"] == "detect")
    out = _folder(options)
    fractions = options["fraction"] if len(options.get("fraction", ())) > 1 else []
    folders = [out / f"fraction_{fraction}" for fraction in fractions] or [out]
    with stages.claimed(out, *folders, overwrite=options.get("overwrite", False)):
        with on_cores(options.get("threads")):
            plan = request.plan_for(options["command"], options)
        if plan.epoch_mjd is not None and "epoch" not in options:
            print(f"The epoch is MJD {plan.epoch_mjd:.3f}, from the headers. --epoch overrides it.")
        with cluster.connected(options.get("scheduler")) as client:
            if client is not None:
                plan = cluster.spread(plan, lambda: nullcontext(client), options.get("worker_timeout"))
            results = stages.compute(plan, out, *fractions)
        for result, folder in zip(results, folders, strict=True):
            stages.save(result, plan, folder)
        checkpoint.discard(out)
    for result, folder in zip(results, folders, strict=True):
        announce(result.summary(), folder, plan.figures)


@command(table.SEARCHING + table.HOST + table.RUNNING + named("seed", "figures"))
def detect(options: Options) -> None:
    """Make the search alone: maps, candidates and a contrast curve.

    trapfit detect cube.fits --angles angles.fits --psf psf.fits --outer 45 --figures
    trapfit detect --config target.toml --model temporal --fraction 0.1 0.3 0.5
    """
    run(options)


@command(table.SEARCHING + table.FITTING + table.RUNNING + named("at", "seed", "figures"))
def fit(options: Options) -> None:
    """Characterize and vet given sky positions.

    trapfit fit cube.fits --angles angles.fits --psf psf.fits --at 11.7 -3.2
    trapfit fit --config result/run.json --at 11.7 -3.2 --center-err 0.1
    """
    if not options.get("at"):
        raise InputError("There is no position to fit. Give --at X Y, in pixels from the star.")
    run(options)


@command(table.SEARCHING + table.INJECTION + _WRITING + named("config", "threads"))
def validate(options: Options) -> None:
    """Inject planets into your own data, and see how they come back.

    trapfit validate cube.fits --angles angles.fits --psf psf.fits --out validation
    trapfit validate --config target.toml --snr 7 --fits 100
    """
    from .._pipeline import request
    from .._validation.validate import validate

    request.check_settings(options)
    out = _folder(options)
    overwrite = options.get("overwrite", False)
    with locked(out):
        if not overwrite and any(out.glob("[!.]*")):
            raise InputError(f"{out} is not empty. Choose another folder, or give --overwrite.")
        obs = request.open_observation(options)
        request.checked_inputs(options, obs)
        arguments = keywords(options, table.INJECTION + named("seed", "threads"))
        result = validate(
            obs, progress=options["progress"], **arguments, **request.detect_options(options, obs)
        )
        result.save(out, overwrite=overwrite)
    announce(f"{result.summary()}\nSeed: {result.seed}", out, has_report=False)


@command(_OF_SIMULATE + _WRITING + named("config"))
def simulate(options: Options) -> None:
    """Write a synthetic sequence and its truth, and print the command that analyses it.

    trapfit simulate --out data --seed 1
    trapfit simulate --out data --frames 128 --planet 12 -9 5e-4 --wavelengths 1.59 1.67
    """
    from .simulated import write_simulation

    write_simulation(keywords(options, _OF_SIMULATE), _folder(options), options.get("overwrite", False))


@command(_OF_SURVEY + table.RUNNING + named("manifest"))
def survey(options: Options) -> int:
    """Run many targets, resumably, here or on a Dask cluster.

    trapfit survey targets.csv --out survey
    trapfit survey targets.csv --out survey --outer 60 --scheduler tcp://127.0.0.1:8786
    """
    from .._survey.conduct import survey

    if "manifest" not in options or "out" not in options:
        raise InputError("A survey needs a MANIFEST, and --out DIR, in which a rerun finds what is done.")
    arguments = recorded(options) | keywords(options, named("out", "overwrite", "threads", "worker_timeout"))
    result = survey(client=options.get("scheduler"), progress=options["progress"], **arguments)
    print(f"{result.summary()}\nIndex: {shown(result.folder / 'index.html')}")
    return 1 if result.failed else 0


@command(_OF_EPOCHS + _MOVING_STAR + _WRITING)
def epochs(options: Options) -> None:
    """Tell companions from background stars, and stack nights over orbits.

    trapfit epochs run2023 run2025 --stack --out motion \\
        --star-position 86.8212 -51.0667 --parallax 51.44 --proper-motion 4.65 83.10 --star-mass 1.75
    """
    from .._epochs.combine import epochs

    # What is missing of the star gets the library's own message.
    arguments: Options = {
        key: options.get(key) for key in ("star_position", "parallax", "proper_motion", "star_mass")
    }
    if isinstance(arguments["parallax"], list):  # Its error is far below those of any astrometry.
        arguments["parallax"] = arguments["parallax"][0]
    arguments |= keywords(options, _OF_EPOCHS)
    arguments["results"] = [shown(path) for path in options.get("result", ())]
    out = _folder(options)
    result = epochs(out=out, progress=options["progress"], **arguments)
    announce(result.summary(), out, options.get("figures", True))


@command(_OF_OCCURRENCE + table.STAR + _WRITING + named("result"))
def occurrence(options: Options) -> None:
    """Give the number of planets a star, from saved results and with no threshold.

    trapfit occurrence survey --mass 1 13 --sma 10 100 --out rate
    trapfit occurrence survey motion --mass 1 13 --sma 10 100 --fit-slopes --stars stars.csv --out rate
    """
    from .._base.star import Star
    from .._occurrence.estimate import occurrence
    from .._survey.manifest import read_stars

    # A box that is missing gets the library's own message.
    arguments: Options = {"mass": None, "sma": None} | keywords(options, _OF_OCCURRENCE)
    if "stars" in options:
        arguments["stars"] = read_stars(Path(options["stars"]))
    star, out = Star(**keywords(options, table.STAR)), _folder(options)
    result = occurrence(
        options.get("result", ()), star=star, out=out, progress=options["progress"], **arguments
    )
    announce(result.summary(), out, options.get("figures", True))


def _folder(options: Options) -> Path:
    """--out, or else the first of trapfit-run, trapfit-run-2, ... that holds no result."""
    if "out" in options:
        return Path(options["out"])
    first = Path(f"trapfit-{options['command']}").absolute()
    numbered = (Path(f"{first}-{number}") for number in itertools.count(2))
    return next(filter(_is_free, itertools.chain([first], numbered)))


def _is_free(folder: Path) -> bool:
    """What an interrupted run left does not count, so that the same command finds it again."""
    if not folder.is_dir():
        return not (folder.exists() or folder.is_symlink())
    unfinished = (".trapfit-checkpoint", ".trapfit-lock", ".trapfit-staging")
    return all(path.name in unfinished for path in folder.iterdir()) and not in_use(folder)
