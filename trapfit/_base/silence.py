"""Ignoring or collecting the warnings of one thread.

`warnings.catch_warnings` swaps the whole process's filters. It would hide other threads' warnings too and,
where two threads overlap, leave its filter in place for good.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .errors import TrapfitWarning

_GUARD = threading.Lock()
_COLLECTED: dict[int, list[str]] = {}
_REDIRECTION = ExitStack()


class _InThread:
    """A filter's pattern that matches only in the thread that made it."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return self.thread == threading.get_ident() and re.match(self.pattern, text) is not None


@contextmanager
def silenced(pattern: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose text starts with `pattern`."""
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


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Give a list that receives this thread's trapfit warnings, each once, in place of showing them."""

    def collect(message: Warning | str, category: type[Warning], *where: Any) -> None:
        messages = _COLLECTED.get(threading.get_ident())
        if messages is None or not issubclass(category, TrapfitWarning):
            show(message, category, *where)
        elif str(message) not in messages:
            messages.append(str(message))

    with _GUARD:
        if not _COLLECTED:  # The first thread redirects the warnings, and the last one restores them.
            _REDIRECTION.enter_context(warnings.catch_warnings(action="always", category=TrapfitWarning))
            show = warnings.showwarning
            warnings.showwarning = collect  # type: ignore[assignment]
        _COLLECTED[threading.get_ident()] = []
    try:
        yield _COLLECTED[threading.get_ident()]
    finally:
        with _GUARD:
            del _COLLECTED[threading.get_ident()]
            if not _COLLECTED:
                _REDIRECTION.close()
