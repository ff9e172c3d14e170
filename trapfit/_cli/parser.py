"""From the words of a command line to a command and its options."""

import argparse
import inspect
import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

from .._base import InputError
from .._pipeline import kinds
from .._pipeline.option_table import GROUPS, OPTIONS, Option
from .._pipeline.options import Options, layered, read_config, read_value, suggestion
from .._version import __version__
from .commands import COMMANDS, TAKES

_NOTES = "A switch is undone by its --no- form. Exit status: 0 done, 2 bad input, 1 anything else."
_FORMATTER = partial(argparse.RawDescriptionHelpFormatter, max_help_position=28)


def parse(argv: list[str]) -> tuple[str, Options]:
    """The command's name, and its flags laid over its config file."""
    if not argv or argv[0] not in COMMANDS:
        _answer_without_command(argv)
    name = argv[0]
    try:
        given, unknown = _parser_of(name).parse_known_args(_for_argparse(argv[1:]))
    except argparse.ArgumentError as error:
        raise InputError(f"{error}. See `trapfit {name} --help`.") from None
    if unknown:
        raise InputError(_about_unknown(unknown, name))
    flags = {
        key: read_value(key, value, Path.cwd(), OPTIONS[key].flag)
        for key, value in vars(given).items()
        if value not in (None, [])
    }
    if "config" in flags:
        return name, layered(read_config(Path(flags["config"]), TAKES[name]), flags)
    return name, flags


def help_of(name: str) -> tuple[str, str]:
    """A command's summary and its examples."""
    summary, _, examples = (inspect.getdoc(COMMANDS[name]) or "").partition("\n\n")
    return summary, examples


def _answer_without_command(argv: list[str]) -> None:
    listing = "\n".join(f"  {name:<12}{help_of(name)[0]}" for name in COMMANDS)
    parser = argparse.ArgumentParser(
        prog="trapfit",
        usage="trapfit COMMAND [options]",
        description=f"Find directly imaged exoplanets, and measure them.\n\ncommands:\n{listing}",
        epilog="Start with `trapfit demo`. `trapfit COMMAND --help` gives options and examples.",
        formatter_class=_FORMATTER,
    )
    parser.add_argument("--version", action="version", version=f"trapfit {__version__}")
    if not argv:
        parser.print_help(sys.stderr)
        raise SystemExit(2)
    parser.parse_known_args(argv[:1])
    raise InputError(f"There is no command {argv[0]!r}. {suggestion(argv[0], COMMANDS, 'trapfit')}")


def _parser_of(name: str) -> argparse.ArgumentParser:
    positionals = [option.usage for option in TAKES[name] if not option.usage.startswith("-")]
    parser = argparse.ArgumentParser(
        usage=" ".join(["trapfit", name, *positionals, "[options]"]),
        description="{}\n\nexamples:\n{}".format(*help_of(name)),
        epilog=_NOTES,
        formatter_class=_FORMATTER,
        allow_abbrev=False,
        exit_on_error=False,
    )
    for title, options in GROUPS.items():
        group = parser.add_argument_group(title)
        for option in options:
            if option in TAKES[name]:
                _add(group, option)
    return parser


def _add(group: Any, option: Option) -> None:
    flag, *placeholders = option.usage.replace("...", "").split()
    add = partial(
        group.add_argument, dest=option.key, help=option.help + ("; repeats" if option.repeats else "")
    )
    action = "append" if option.repeats else "store"
    if not flag.startswith("-"):
        add(nargs="*" if option.read is kinds.paths else "?", metavar=flag)
    elif option.read is kinds.switch:
        opposite = flag.replace("--no-", "--") if flag.startswith("--no-") else flag.replace("--", "--no-")
        add(flag, action="store_const", const=True)
        add(opposite, action="store_const", const=False, help=argparse.SUPPRESS)
    elif option.usage.endswith("..."):
        add(flag, action="extend", nargs="+", metavar=placeholders[0])
    elif option.read in kinds.OPEN_ENDED or len(placeholders) == 1:
        add(flag, action=action, metavar=" ".join(placeholders))
    else:
        add(flag, action=action, nargs=len(placeholders), metavar=tuple(placeholders))


def _for_argparse(words: list[str]) -> list[str]:
    """Join each list of numbers to its flag, or `--channels 0 4-7 cube.fits` would swallow the cube."""
    open_ended = [option.flag for option in OPTIONS.values() if option.read in kinds.OPEN_ENDED]
    joined: list[str] = []
    for word in words:
        flag, _, numbers = joined[-1].partition("=") if joined else ("", "", "")
        if flag in open_ended and kinds.looks_numeric(word) and kinds.looks_numeric(numbers or word):
            joined[-1] = f"{flag}={numbers} {word}" if numbers else f"{flag}={word}"
        elif re.match(r"-\.?\d", word):
            joined.append(f" {word}")  # Without the space, argparse takes -1e-3 for a flag.
        else:
            joined.append(word)
    return joined


def _about_unknown(words: list[str], name: str) -> str:
    flag = next((word.split("=")[0] for word in words if word.startswith("-")), None)
    if flag is None:
        return f"{words[0].strip()!r} belongs to no flag. See `trapfit {name} --help`."
    flags = {command: [option.flag for option in options] for command, options in TAKES.items()}
    others = [command for command in flags if flag in flags[command]]
    if others:
        return f"`trapfit {name}` does not take {flag}. It is for: {', '.join(others)}."
    return f"There is no flag {flag}. {suggestion(flag, flags[name], f'trapfit {name}')}"
