"""Frames that hold nothing new: repeats, and the means, sums or medians of the frames beside them.

A noise model that sees such a frame learns that the noise cancels in it, and trusts it without bound.
Noise is also the evidence here: no real frame matches others to far better than their own scatter.
"""

from collections.abc import Iterator

import numpy as np

from .._base import Array, InputError
from .._base.arrays import middle
from .._formats.remarks import Remarks
from .._formats.size_limits import MIN_FRAMES
from .._formats.values import listed
from .samples import Frames

# With fewer pixels, a match could be chance.
FEWEST_PIXELS = 32


def drop_redundant(cube: Frames, needs_rotation: bool, remarks: Remarks) -> None:
    """Narrow the cube to the frames that are exposures of their own."""
    channels = np.unique(cube.channels[[0, len(cube.channels) // 2, -1]])
    sample = _sample(cube, channels)
    steps = np.abs(np.diff(sample, axis=0))
    steps = steps[np.any(steps > 0, axis=1)]
    varies = np.sum(steps > 0, axis=0) > np.isfinite(steps).sum(axis=0) / 2
    is_noisy = varies.sum() >= max(FEWEST_PIXELS, len(varies) / 4)
    if not is_noisy and needs_rotation:
        return
    repeats = _repeats(cube, channels, sample)
    # A mean includes the frames that the user leaves out, and may or may not include the repeats.
    changing = sample[:, np.any(steps > 0, axis=0)]
    left = np.flatnonzero(np.any(np.abs(changing) > 0, axis=1) & is_noisy)
    combined = _combinations(changing, left)
    if repeats:
        combined += _combinations(changing, np.setdiff1d(left, combined + repeats))
    kinds = {
        "repeats of earlier frames": np.setdiff1d(repeats, combined),
        "means, sums or medians of the frames beside them": np.intersect1d(cube.frames, combined),
    }
    named = "; ".join(
        f"{kind}: {listed(found.astype(int), 40)}" for kind, found in kinds.items() if found.size
    )
    kept = np.setdiff1d(cube.frames, combined + repeats)
    if named and needs_rotation and len(kept) < MIN_FRAMES:
        raise InputError(
            f"Some frames hold nothing new ({named}), and too few are left without them. Give the single "
            "exposures, or frames of other stars with --references."
        )
    if named:
        remarks.warn(f"Dropped frames that hold nothing new, counted from 0 ({named}).")
        cube.frames = kept


def _sample(cube: Frames, channels: Array) -> Array:
    """Values (frame, pixel) from four rows, which hold hundreds of pixels and cost little to read."""
    _, n_frames, height, width = cube.shape
    box = ((0, height // 2 - 2), (width, height // 2 + 2))
    sample = np.hstack(
        [cube.data.read(k, slice(None), box)[..., :: 1 + width // 97].astype(float) for k in channels]
    )
    sample = np.where(np.isinf(sample), np.nan, sample).reshape(n_frames, -1)
    return sample[:, np.mean(np.abs(sample) > 0, axis=0) > 0.25]  # neither padding nor a mask


def _repeats(cube: Frames, channels: Array, sample: Array) -> list[int]:
    def whole(frame: int) -> Array:
        return np.array([cube.data.read(k, [frame], dtype=float) for k in channels])

    first: dict[bytes, int] = {}
    pairs = [(frame, first.setdefault(sample[frame].tobytes(), frame)) for frame in cube.frames]
    # A planet can move without touching the sampled rows.
    found = [a for a, b in pairs if a != b and np.array_equal(whole(a), whole(b), equal_nan=True)]
    if len(found) < len(cube.frames) / 3:
        return found
    # The rolls of a simulation without noise repeat, and differ from each other by a source alone.
    one = whole(cube.frames[0])
    change = np.abs(one - whole(max(first.values())))[one != 0]
    change = change[np.isfinite(change)]
    return [] if change.any() and np.median(change) <= 1e-3 * change.max() else found


def _combinations(sample: Array, frames: Array) -> list[int]:
    """A mean may stand between a median and its run, so the search is repeated without what it found."""
    if len(frames) < 3:
        return []
    found = [order[k] for order in (frames, frames[::-1]) for k in _after_their_runs(sample[order])]
    return found + _combinations(sample, np.setdiff1d(frames, found)) if found else []


def _after_their_runs(sample: Array) -> Iterator[int]:
    """The frames that are made of those just before them."""
    holes = np.isnan(sample).sum(axis=0)
    full = sample[:, holes <= np.median(holes)]
    full = full[:, :: 1 + full.shape[1] // 128]
    full = np.where(np.isnan(full), middle(full), full)
    # Each pixel is weighed by its noise, or the star's core alone would decide.
    spread = middle(np.abs(full - middle(full)))
    full /= np.where(spread > 0, spread, np.inf)
    sums = np.cumsum(np.vstack([0 * full[:1], full]), axis=0)
    # Every frame is tried against the short runs, and a ladder of longer ones.
    ladder = np.unique(np.geomspace(1, len(sample), 2 * len(sample).bit_length()).round().astype(int))
    start = 0
    for frame in range(2, len(sample)):
        # A real frame is at least half as far, squared, from a mean of others as from its neighbour.
        misfits = _misfits(full[frame], sums[frame] - sums[np.maximum(frame - ladder, 0)])
        if misfits.min() > 0.35 * misfits[0] and frame < len(sample) - 1:
            continue
        runs = sums[frame] - sums[: frame - 1]
        misfits = _misfits(full[frame], runs)
        # A summary is far closer to its run than the members are.
        is_close = misfits < 0.5 * _misfits(full[frame - 1], runs)
        firsts = [
            first for first in (start, *np.argsort(misfits)[:6]) if first < frame - 1 and is_close[first]
        ]
        if any(_is_made_of(sample[frame], sample[first:frame]) for first in firsts):
            start = frame + 1
            yield frame


def _misfits(frame: Array, sums: Array) -> Array:
    """The squared sines of the angles between a frame and some sums, which are blind to their scales."""
    norms = np.vecdot(sums, sums) * (frame @ frame)
    return 1 - (sums @ frame) ** 2 / np.where(norms > 0, norms, np.inf)


def _is_made_of(frame: Array, run: Array) -> bool:
    """Whether a frame is a multiple of the run's mean or median, to far better than the run's scatter."""
    known = np.isfinite(frame) & np.isfinite(run).any(axis=0)
    if known.sum() < FEWEST_PIXELS:
        return False
    frame, run = frame[known], run[:, known]
    for model in (np.nanmean(run, axis=0), middle(run)):
        miss, scale = _miss(frame, model)
        # Unless the model explains most of the frame, its slope is noise.
        if miss < np.mean(np.abs(frame - np.median(frame))) / 4:
            members = [_miss(member, model) for member in run[:: 1 + len(run) // 5]]
            spread = scale * np.median([each / max(slope, 1) for each, slope in members])
            step = max(_step(frame), scale * _step(run[0]))
            # Lossy FITS compression leaves 0.02 of the scatter, and rounding a quarter of a step.
            # Frames of a few counts agree by chance, and equal frames differ by rounding alone.
            is_close = miss < max(0.05 * spread, min(0.35 * step, 0.4 * spread))
            if is_close and spread > max(step / 2, 1e-12 * np.abs(frame).max()):
                return True
    return False


def _miss(frame: Array, model: Array) -> tuple[float, float]:
    """The mean residual from a line in `model`, without the worst fifth, and the size of the line's slope."""
    terms = np.column_stack([model, np.ones_like(model)])[np.isfinite(frame)]
    frame = frame[np.isfinite(frame)]
    best = np.arange(len(frame))
    for _ in range(3):
        line = np.linalg.lstsq(terms[best], frame[best])[0]
        residuals = np.abs(frame - terms @ line)
        best = np.argsort(residuals)[: 4 * len(frame) // 5]
    return (float(residuals[best].mean()) if len(best) > 3 else np.inf), abs(line[0])


def _step(values: Array) -> float:
    """What the values were rounded to."""
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) < 2:
        return np.inf
    # A half float lacks the last 13 bits of a single one.
    is_half = not np.any(levels.astype(np.float32).view(np.uint32) % 2**13)
    return float(max(np.diff(levels).min(), np.median(np.abs(levels)) / 2 ** (10 if is_half else 22)))
