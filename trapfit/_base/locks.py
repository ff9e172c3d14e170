"""Locks between processes: one run at a time in a folder, and one save or load at a time."""

import errno
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import InputError, TrapfitWarning

LOCK_FILE = ".trapfit-lock"
# How a lock that is held fails. File systems without locks have many errors: 524 on Crays, 45 on macOS.
_HELD = (errno.EWOULDBLOCK, errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_TRIES = 100


@contextmanager
def locked(folder: Path, *, patience_s: float = 0.0) -> Iterator[None]:
    """Create `folder` and keep other runs out of it. The system drops the lock however the process ends."""
    created = _create(folder)
    path = folder / LOCK_FILE
    descriptor = _wait_for(path, patience_s)
    try:
        yield
    finally:
        _release(path, descriptor)
        if created:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if the run left nothing


@contextmanager
def in_turn(folder: Path) -> Iterator[None]:
    """Wait for other saves and loads. The folder itself is locked, since it may be read-only."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def in_use(folder: Path) -> bool:
    """Whether a run holds an existing folder, or it cannot be written to."""
    try:
        with locked(folder):
            return False
    except InputError:
        return True


def _create(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True)
    except FileExistsError:
        if folder.is_dir():
            return False
        raise InputError(f"{folder} is a file. Give a folder for the results.") from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    return True


def _unwritable(folder: Path, error: OSError) -> Exception:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return error  # the machine's trouble, not the input's
    return InputError(f"Cannot write in {folder}: {error.strerror}. Give another folder for the results.")


def _wait_for(path: Path, patience_s: float) -> int:
    deadline = time.monotonic() + patience_s
    while (descriptor := _acquire(path)) is None:
        if time.monotonic() >= deadline:
            raise InputError(
                f"Another run is writing to {path.parent}. Wait for it to end, or give another folder."
            )
        time.sleep(0.1)
    return descriptor


def _acquire(path: Path) -> int | None:
    """The open lock file, or None if another run holds it."""
    for _ in range(_TRIES):
        descriptor = _open(path)
        try:
            _lock(descriptor)
        except OSError as error:
            os.close(descriptor)
            if error.errno in _HELD:
                return None
            break
        # The last holder may have removed this very file between our opening and locking it.
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
    message = f"The file system of {path.parent} has no locks: start only one run at a time there."
    warnings.warn(message, TrapfitWarning, stacklevel=2)
    return _open(path)


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise _unwritable(path.parent, error) from None


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(path: Path, descriptor: int) -> None:
        os.close(descriptor)
        with suppress(OSError):
            path.unlink()  # Windows refuses while another run has it open

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(path: Path, descriptor: int) -> None:
        with suppress(OSError):
            path.unlink()  # while still held, so that it is never another run's
        os.close(descriptor)
