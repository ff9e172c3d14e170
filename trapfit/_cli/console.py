"""What the commands print. Results go to standard output; warnings, errors and progress to standard error."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from .._base.errors import TrapfitWarning

log = logging.getLogger("trapfit")


def one_line(text: str) -> str:
    """With control characters spelled out, so that a name cannot steer the terminal."""
    text = " ".join(part.strip() for part in text.strip().split("\n"))
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shown(path: Path | str) -> str:
    """A path as the user would type it from here."""
    path = Path(path)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def announce(summary: str, out: Path, has_report: bool) -> None:
    print(summary)
    print(f"Report: {shown(out / 'report.html')}" if has_report else f"Results: {shown(out)}")


@contextmanager
def plain_notices() -> Iterator[None]:
    """Show trapfit's log, and each warning once, without the place in the code that gave it."""
    handler = logging.Handler()
    handler.emit = _write  # type: ignore[method-assign]
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    warn_once = cache(log.warning)
    try:
        with warnings.catch_warnings(action="always", category=TrapfitWarning):
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _write(record: logging.LogRecord) -> None:
    from tqdm import tqdm  # It writes above any progress bar.

    message = record.getMessage()
    if record.levelno >= logging.ERROR:
        tqdm.write("trapfit: error: " + "\n  ".join(map(one_line, message.split("\n"))), sys.stderr)
    elif record.levelno >= logging.WARNING:
        tqdm.write(f"warning: {one_line(message)}", sys.stderr)
    else:
        tqdm.write(one_line(message), sys.stdout)
