"""The sizes of input that are accepted. Each upper limit lies well above real data."""

import math
import os
from pathlib import Path

from .._base import InputError

MIN_FRAMES = 4
MAX_IMAGES = 1_000_000
MAX_CHANNELS = 10_000
MAX_SIDE_PX = 16_384
MAX_TEXT_BYTES = 50_000_000
MAX_TABLE_VALUES = 20_000_000


def memory_bytes() -> float:
    """The memory of this machine or container; infinite where the system does not tell."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = math.inf
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    if n_bytes > 1e8 and n_bytes > memory_bytes():
        raise InputError(
            f"{what} needs {n_bytes / 1e9:.1f} GB of memory, and this machine has "
            f"{memory_bytes() / 1e9:.1f} GB. {fix}"
        )


def require_at_most(count: int, limit: int, what: str, noun: str, fix: str) -> None:
    if count > limit:
        raise InputError(f"{what} has {count:,} {noun}, and the limit is {limit:,}. {fix}")


def require_table_size(count: int, path: Path) -> None:
    require_at_most(count, MAX_TABLE_VALUES, str(path), "values", "Check that it is the right file.")


def require_image_size(n_images: int, frame: tuple[int, ...], what: str) -> None:
    require_at_most(n_images, MAX_IMAGES, what, "images", "Bin them first.")
    require_at_most(max(frame), MAX_SIDE_PX, what, "pixels a side", "Crop it.")
