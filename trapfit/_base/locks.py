"""Locks between processes: one run at a time in a folder, and one save or load at a time."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import InputError, TrapfitWarning

LOCK_FILE = ".trapfit-lock"


@contextmanager
def locked(folder: Path, *, patience_s: float = 0.0) -> Iterator[None]:
    """Create `folder` and keep other runs out of it. The system drops the lock however the process ends."""
    from filelock import FileLock, Timeout

    is_new = not folder.exists()
    path = folder / LOCK_FILE
    # A soft lock is only a file, which a killed run would leave behind.
    lock = FileLock(path, timeout=patience_s, fallback_to_soft=False)
    _create(path)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or give another folder."
        ) from None
    except OSError:
        message = f"The file system of {folder} has no locks: start only one run at a time there."
        warnings.warn(message, TrapfitWarning, stacklevel=2)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()  # while it is still held, so that it is never another run's
        lock.release()
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if the run left nothing


def _create(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("a").close()
    except FileExistsError:
        raise InputError(f"{path.parent} is a file. Give a folder for the results.") from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # A full disk is no fault of the input.
        raise InputError(f"Cannot write in {path.parent}: {error.strerror}. Give another folder.") from None


@contextmanager
def in_turn(folder: Path) -> Iterator[None]:
    """Wait for other saves and loads. The folder itself is locked, since it may be read-only."""
    from filelock import lock_descriptor

    with ExitStack() as stack:
        with suppress(OSError):  # Windows and some file systems cannot lock a folder.
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            lock_descriptor(descriptor)
        yield


def in_use(folder: Path) -> bool:
    """Whether a run holds an existing folder, or it cannot be written to."""
    try:
        with locked(folder):
            return False
    except InputError:
        return True
