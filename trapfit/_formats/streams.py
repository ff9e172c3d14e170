"""Opening files, compressed or not, with one clear message when that fails."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from .._base.errors import InputError

OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _opener(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(6)
    return next((opener for magic, opener in OPENERS.items() if start.startswith(magic)), None)


def is_compressed(path: Path) -> bool:
    return _opener(path) is not None


def open_stream(path: Path) -> IO[bytes]:
    return (_opener(path) or open)(path, "rb")


@contextmanager
def reading(path: Path, errors: tuple[type[Exception], ...] = DAMAGE) -> Iterator[None]:
    """Turn the `errors` of reading `path` into an `InputError`."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a file.")
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Save the data to a file, and give that.")
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied. Check who may read it.") from error
    except errors as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path} is truncated or damaged ({cause}). Copy or write it again.") from error


def truncated(path: Path, claimed: int, held: int) -> InputError:
    return InputError(
        f"{path} is truncated: its header calls for {claimed:,} bytes, and it holds {held:,}. Copy it again."
    )
