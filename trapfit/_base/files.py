"""Writing that a crash or a full disk cannot leave half done, and that no other process disturbs."""

import errno
import os
import secrets
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import InputError, warn

PathLike = str | os.PathLike[str]

# How file systems say that they cannot sync. 524 is the Linux kernel's own ENOTSUPP.
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, 524)
LOCK_FILE = ".trapfit-lock"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write to, which becomes `path` if the block ends without an error.

    The temporary path is hidden, lies beside `path`, has the same suffix, and does not exist yet.
    After an error it is removed, and whatever was at `path` is untouched.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".trapfit-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        sync_file(temporary)
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()
    sync_folder(path.parent)


def replace_text(path: Path, text: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def sync_file(path: Path) -> None:
    """Wait until the file's bytes are on the disk. Some file systems report a full disk only now."""
    with open(path, "rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise


def sync_folder(folder: Path) -> None:
    """Wait until the folder's entries are on the disk, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
        warn(f"The file system of {folder} has no locks: start only one run at a time there.")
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


class Store:
    """A subfolder for each entry. A damaged entry is missing. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None, name: str, read: Callable, write: Callable) -> None:
        self.folder = folder and folder / name
        self.read = read
        self.write = write

    def get(self, key: Any, default: Any = None) -> Any:
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
            return self.read(self.folder / str(key)) if self.folder else default
        return default

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.folder:
            self.write(value, self.folder / str(key))


NOWHERE = Store(None, "", Path, Path)
