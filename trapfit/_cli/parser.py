"""The commands, their help, and their flags, which come from the table of options."""

import argparse
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from .._base.errors import InputError
from .._pipeline.kinds import looks_numeric
from .._pipeline.option_table import GROUPS, OPTIONS, Option
from .._pipeline.options import Options, closest, for_command, layered, read_value
from .._version import __version__
from .call import Call
from .epoch_flags import EPOCH_GROUPS, EPOCH_OPTIONS


@dataclass(frozen=True)
class Command:
    module: str
    usage: str
    summary: str
    examples: tuple[str, ...]


_FILES = "cube.fits --angles angles.fits --psf psf.fits"
_DATA = "CUBE --angles FILE --psf FILE"
_STAR = "--star-position 86.8212 -51.0667 --parallax 51.44 --proper-motion 4.65 83.10 --star-mass 1.75"
COMMANDS = {
    "demo": Command(
        "simulated", "", "simulate planets, run everything, and print the truth beside the result", ("",)
    ),
    "check": Command(
        "check",
        _DATA,
        "say how the input was understood, and what looks wrong",
        (_FILES, "--config target.toml --quick"),
    ),
    "run": Command(
        "analysis",
        _DATA,
        "detect, then characterize and vet every candidate, then report",
        (
            f"{_FILES} --out result",
            f"{_FILES} \\\n      --center 51 51 --pixel-scale 27.19 --angle-offset -104.39 --seed 1",
            "--config result/run.json --out again",
        ),
    ),
    "detect": Command(
        "analysis",
        _DATA,
        "the search alone: maps, candidates and a contrast curve",
        (f"{_FILES} --outer 45 --figures", "--config target.toml --model temporal --fraction 0.1 0.3 0.5"),
    ),
    "fit": Command(
        "analysis",
        f"{_DATA} --at X Y",
        "characterize and vet given sky positions",
        (f"{_FILES} --at 11.7 -3.2", "--config result/run.json --at 11.7 -3.2 --center-err 0.1"),
    ),
    "validate": Command(
        "analysis",
        _DATA,
        "inject planets into your own data, and see how they come back",
        (f"{_FILES} --out validation", "--config target.toml --snr 7 --fits 100"),
    ),
    "simulate": Command(
        "simulated",
        "--out DIR",
        "write a synthetic sequence and its truth",
        ("--out data --seed 1", "--out data --frames 128 --planet 12 -9 5e-4 --wavelengths 1.59 1.67"),
    ),
    "survey": Command(
        "survey",
        "MANIFEST --out DIR",
        "run many targets, resumably, here or on a Dask cluster",
        ("targets.csv --out survey", "targets.csv --out survey --outer 60 --scheduler tcp://127.0.0.1:8786"),
    ),
    "epochs": Command(
        "several_epochs",
        "[RESULT...] [--astrometry CSV] [--stack] STAR_FLAGS",
        "tell companions from background stars, and stack nights over orbits",
        tuple(
            f"{inputs} --out motion \\\n      {_STAR}"
            for inputs in ("run2023 run2025", "--astrometry published.csv", "run2023 run2024 run2025 --stack")
        ),
    ),
}
_CONFIG_NOTE = "Each flag is also a key of the --config file. "
_NOTES = """\
A switch is undone by its --no- form.
Exit status: 0 done, 2 bad input, 1 anything else."""
_MANIFEST = (
    "a table with the columns name, cube, angles, psf and any other option; flags fill its empty cells"
)

_REWORDED: dict[tuple[str, str], dict[str, Any]] = {
    ("simulate", "fwhm"): {"help": "the PSF's width at the shortest wavelength (4)"},
    ("simulate", "wavelengths"): {"usage": "--wavelengths UM", "help": "one number a channel, in microns"},
    ("detect", "figures"): {"help": "write figures and report.html too"},
    ("survey", "overwrite"): {"help": "replace files and results that no survey wrote"},
    ("survey", "seed"): {"help": "each target's seed comes from this (0) and its name"},
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **arguments: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **arguments)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse takes -1e-3 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=28)


def parse(argv: list[str]) -> Call:
    if not argv or argv[0] not in COMMANDS:
        _answer_without_command(argv)
    command, table = argv[0], options_of(argv[0])
    given, unknown = _parser_of(command).parse_known_args(_with_numbers_joined(argv[1:], table))
    if unknown:
        raise InputError(_about_unknown(unknown, command))
    flags = _flag_options(vars(given), table)
    manifest = getattr(given, "manifest", None)
    if getattr(given, "config", None) is None:
        return Call(command, flags, manifest)
    from .._pipeline.config import read_config

    config = Path(given.config).expanduser()
    options, inputs = read_config(config)
    return Call(command, layered(for_command(options, command), flags), manifest, inputs, config)


def _answer_without_command(argv: list[str]) -> NoReturn:
    listing = "\n".join(f"  {name:<10}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        prog="trapfit",
        usage="trapfit COMMAND [options]",
        description="Find directly imaged exoplanets, and measure them with posteriors and evidence.\n\n"
        f"commands:\n{listing}",
        epilog="Start with `trapfit demo`. `trapfit COMMAND --help` gives options and examples.",
    )
    parser.add_argument("--version", action="version", version=f"trapfit {__version__}")
    if not argv:
        parser.print_help(sys.stderr)
        raise SystemExit(2)
    parser.parse_known_args(argv[:1])
    close = closest(argv[0], list(COMMANDS))
    hint = f"Did you mean {close}?" if close else f"Choose one of {', '.join(COMMANDS)}."
    raise InputError(f"There is no command {argv[0]!r}. {hint}")


def _parser_of(name: str) -> _Parser:
    command = COMMANDS[name]
    examples = "\n".join(f"  trapfit {name} {example}".rstrip() for example in command.examples)
    parser = _Parser(
        prog=f"trapfit {name}",
        usage=" ".join(filter(None, ["trapfit", name, command.usage, "[options]"])),
        description=f"{command.summary[0].upper()}{command.summary[1:]}.\n\nexamples:\n{examples}",
        epilog=_NOTES if name == "epochs" else _CONFIG_NOTE + _NOTES,
    )
    if name == "survey":
        parser.add_argument("manifest", metavar="MANIFEST", help=_MANIFEST)
    if name != "epochs":
        parser.add_argument(
            "--config", metavar="FILE", help="options in TOML, or a run.json to repeat; flags win"
        )
    for title, options in (EPOCH_GROUPS if name == "epochs" else GROUPS).items():
        group = parser.add_argument_group(title)
        for option in options:
            if takes(name, option):
                _add(group, replace(option, **_REWORDED.get((name, option.key), {})))
    return parser


def options_of(command: str) -> dict[str, Option]:
    return EPOCH_OPTIONS if command == "epochs" else OPTIONS


def takes(command: str, option: Option) -> bool:
    """A survey's cubes and names come from its manifest alone."""
    if command == "epochs" or option.key not in OPTIONS:
        return command == "epochs" and option.key in EPOCH_OPTIONS
    return command in option.commands and not (command == "survey" and option.key in ("cube", "name"))


def _add(group: Any, option: Option) -> None:
    flag, *placeholders = option.usage.split()
    kind, common = option.kind, {"dest": option.key, "help": option.help}
    if not flag.startswith("-"):
        group.add_argument(nargs="*", metavar=flag, **common)
    elif kind.greedy:
        group.add_argument(flag, action="extend", nargs="+", metavar=placeholders[0], **common)
    elif kind.words == 0:
        group.add_argument(flag, action="store_const", const=True, **common)
        opposite = f"--{flag[5:]}" if flag.startswith("--no-") else f"--no-{flag[2:]}"
        group.add_argument(
            opposite, action="store_const", const=False, dest=option.key, help=argparse.SUPPRESS
        )
    else:
        several = {"nargs": kind.words, "metavar": tuple(placeholders)}
        shape = several if len(placeholders) > 1 else {"metavar": placeholders[0]}
        group.add_argument(flag, action="append" if kind.repeats else "store", **shape, **common)


def _with_numbers_joined(words: list[str], table: dict[str, Option]) -> list[str]:
    """`--channels 0 4-7 cube.fits` as `--channels=0 4-7` and the cube, which argparse would swallow too."""
    open_ended = {option.flag for option in table.values() if option.kind.words is None}
    joined: list[str] = []
    for word in words:
        flag, _, numbers = joined[-1].partition("=") if joined else ("", "", "")
        if flag in open_ended and looks_numeric(word) and looks_numeric(numbers or word):
            joined[-1] = f"{flag}={numbers} {word}" if numbers else f"{flag}={word}"
        else:
            joined.append(word)
    return joined


def _flag_options(given: dict[str, Any], table: dict[str, Option]) -> Options:
    return {
        key: read_value(table[key], value, Path.cwd(), table[key].flag)
        for key, value in given.items()
        if key in table and value not in (None, [])
    }


def _about_unknown(words: list[str], command: str) -> str:
    flag = next((word.split("=")[0] for word in words if re.match(r"--?[^\d.]", word)), None)
    if flag is None:
        return f"{words[0]!r} belongs to no flag. See `trapfit {command} --help`."
    for option in (EPOCH_OPTIONS | OPTIONS).values():
        if option.flag == flag:
            others = ", ".join(name for name in COMMANDS if takes(name, option))
            return f"`trapfit {command}` does not take {flag}. It is for: {others}."
    flags = [option.flag for option in options_of(command).values() if takes(command, option)]
    flags += [] if command == "epochs" else ["--config"]
    close = closest(flag, flags)
    return f"There is no flag {flag}. " + (
        f"Did you mean {close}?" if close else f"See `trapfit {command} --help`."
    )
