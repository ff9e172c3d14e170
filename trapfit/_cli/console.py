"""What the commands print. Results go to standard output; warnings, errors and progress to standard error."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._base.errors import TrapfitWarning


def one_line(text: str) -> str:
    """With control characters spelled out, so that a name cannot steer the terminal."""
    text = " ".join(part.strip() for part in text.strip().split("\n"))
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _report(text: str) -> None:
    if bars := sys.modules.get("tqdm"):
        bars.tqdm.write(text, file=sys.stderr)  # above any progress bar
    else:
        print(text, file=sys.stderr)


def warn(message: str) -> None:
    _report(f"warning: {one_line(message)}")


def error(message: str) -> None:
    _report("trapfit: error: " + "\n  ".join(map(one_line, message.split("\n"))))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as one line, without the place in the code that gave it."""
    seen = set[str]()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            warn(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", TrapfitWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def discard_output() -> None:
    """After the reader of a pipe has left, keep Python from complaining as it flushes on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
