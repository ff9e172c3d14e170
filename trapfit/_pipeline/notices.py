"""What is said of a run: its warnings, and why it failed."""

import errno
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .._base.errors import InputError, TrapfitWarning
from .worker_watch import NoWorkersError

_GUARD = threading.Lock()
_COLLECTED: dict[int, list[str]] = {}
_REDIRECTION = ExitStack()


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Give a list that receives this thread's trapfit warnings, each once, in place of showing them."""
    thread, messages = threading.get_ident(), list[str]()
    with _GUARD:
        if not _COLLECTED:
            _redirect()
        _COLLECTED[thread] = messages
    try:
        yield messages
    finally:
        with _GUARD:
            del _COLLECTED[thread]
            if not _COLLECTED:
                _REDIRECTION.close()


def _redirect() -> None:
    # catch_warnings changes the whole process, so the first thread enters it and the last one leaves.
    _REDIRECTION.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", TrapfitWarning)
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        messages = _COLLECTED.get(threading.get_ident())
        if messages is None or not issubclass(category, TrapfitWarning):
            show(message, category, *where, **more)
        elif str(message) not in messages:
            messages.append(str(message))

    warnings.showwarning = collect  # type: ignore[assignment]


def reason_for(error: BaseException) -> str:
    """Why something failed, in a sentence or two."""
    if isinstance(error, InputError | NoWorkersError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Lower --outer or --threads, or use --bin-frames or --channels."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"Writing failed: {error.strerror}. Finished work is kept. Make room, and run it again."
    return f"{type(error).__name__}: {error}"
