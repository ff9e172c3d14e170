"""Leaving out the channels and frames for which a pipeline or the headers have no value."""

from typing import Any

import numpy as np

from .._base.types import Array
from .._formats.remarks import Remarks
from .._formats.values import indices

NOUNS = {"centers": "star positions", "amplitudes": "amplitudes"}


def leave_out_gaps(
    options: dict[str, Any], given: dict[str, Any], shape: tuple[int, int], remarks: Remarks
) -> None:
    """Add to the user's own choice, for a cube of `shape` (channel, frame). NaN that was `given` stays."""
    gaps = {
        noun: gap
        for option, noun in NOUNS.items()
        if given.get(option) is None and (gap := _gaps(options.get(option), shape)).any()
    }
    if not gaps:
        return
    channels = indices(options.get("channels", slice(None)), shape[0], "--channels", "channel")
    dropped = indices(options.get("drop_frames", ()), shape[1], "--drop-frames", "frame")
    frames = np.delete(np.arange(shape[1]), dropped)
    missing = np.logical_or.reduce([*gaps.values()])[np.ix_(channels, frames)]
    if missing.all() or not missing.any():
        return
    known = (~missing).sum(axis=1)
    kept = known >= known.max() / 2
    lost = frames[missing[kept].any(axis=0)]
    remarks.warn(
        f"Some {' and '.join(gaps)} are missing, which rules out {np.count_nonzero(~kept)} channels and "
        f"{len(lost)} frames."
    )
    options |= {"channels": channels[kept], "drop_frames": np.union1d(dropped, lost)}


def _gaps(values: Any, shape: tuple[int, int]) -> Array:
    """From values of shape (channel, frame or 1), or pairs of them."""
    if not isinstance(values, np.ndarray) or values.shape[:2] not in (shape, (shape[0], 1)):
        return np.zeros(shape, bool)
    return np.broadcast_to(~np.isfinite(values.reshape(*values.shape[:2], -1)).all(axis=-1), shape)
