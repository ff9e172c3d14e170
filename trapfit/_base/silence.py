"""Ignoring other libraries' warnings in one thread.

`warnings.catch_warnings` swaps the whole process's filters. It would hide other threads' warnings too and,
where two threads overlap, leave its filter in place for good.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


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
