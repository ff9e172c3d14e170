"""What trapfit raises and warns with."""

import errno
import inspect
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class TrapfitWarning(UserWarning):
    """Input or a result that can be used, but deserves a look."""


def warn(text: str) -> None:
    """Give a `TrapfitWarning` that points at the user's own line, unless warnings are being collected."""
    if (collected := _collected.get()) is not None:
        collected += [] if text in collected else [text]
        return
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).startswith("trapfit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, TrapfitWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Give a list that receives this thread's trapfit warnings, each once, in place of showing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def whole_number(value: Any, what: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{what} is {value!r}. Give a whole number {_span(least, most)}.")
    return int(value)


def number_within(value: Any, what: str, least: float, most: float = math.inf) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most or math.isinf(value):
        raise InputError(f"{what} is {value!r}. Give a finite number {_span(least, most)}.")
    return float(value)


def _span(least: float, most: float) -> str:
    return f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"


def reason_for(error: BaseException) -> str:
    """Why something failed, in a sentence or two."""
    if isinstance(error, InputError | TimeoutError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Lower --outer or --threads, or use --bin-frames or --channels."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"Writing failed: {error.strerror}. Finished work is kept. Make room, and run it again."
    return f"{type(error).__name__}: {error}"


class _InThread:
    """A filter's pattern that matches only in the thread that made it."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return self.thread == threading.get_ident() and re.match(self.pattern, text) is not None


@contextmanager
def silenced(pattern: str = "") -> Iterator[None]:
    """Ignore warnings that start with `pattern`. Unlike `warnings.catch_warnings`, it is safe in threads."""
    matcher = _InThread(pattern)
    entry = ("ignore", matcher, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None  # another thread may have copied the list
        with suppress(ValueError):
            filters.remove(entry)
