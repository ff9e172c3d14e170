"""Frames that hold nothing new: repeats, and the means, sums or medians of the frames beside them.

A noise model that sees such a frame learns that the noise cancels in it, and trusts it without bound.
Noise is also the evidence here: no real frame matches others to far better than their own scatter.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._base.types import Array
from .._formats.remarks import Remarks
from .._formats.size_limits import MIN_FRAMES
from .._formats.values import listed
from .samples import Layer

# A few rows of a few channels hold hundreds of pixels, and cost little to read from any file.
ROWS, COLUMNS, CHANNELS = 4, 96, 3
# With fewer pixels, a match could be chance. So many also screen every frame, before all of them confirm.
FEWEST_PIXELS = 32
# Every frame is tried against runs up to this long. Longer ones leave a frame whose noise stands out.
SHORT_RUN = 32
# The numbers that are worked on at once, to bound the memory.
BATCH = 1_000_000
# Of the run's scatter: lossy FITS compression leaves about 0.02, and a real frame 1 or more.
CLOSE_MATCH = 0.05
# The same where the frame was rounded to whole counts, which leaves 0.29 of a count.
ROUNDED_MATCH = 0.4


def without_redundant(
    cube: Layer, channels: Array, frames: Array, remarks: Remarks, has_references: bool
) -> Array:
    """Those of `frames` that are exposures of their own."""
    channels = np.unique(channels[np.linspace(0, len(channels) - 1, CHANNELS).astype(int)])
    sample = _sample(cube, channels)
    if sample is None and not has_references:
        return frames
    if sample is None:  # nothing varies, as when one file is given twice
        combined, repeats = frames[:0], _copies_of_first(cube, channels, frames)
    else:
        # A mean includes the frames that the user leaves out, so all are looked at.
        left = np.flatnonzero(np.any(np.abs(sample) > 0, axis=1))
        combined = _all_combinations(sample, left)
        repeats = _repeats(cube, channels, sample, np.setdiff1d(frames, combined))
        if repeats.size:
            left = np.setdiff1d(left, [*combined, *repeats])
            combined = np.union1d(combined, _all_combinations(sample, left))
    kinds = {
        "repeats of earlier frames": repeats,
        "means, sums or medians of the frames beside them": np.intersect1d(combined, frames),
    }
    named = "; ".join(f"{kind}: {listed(found, 40)}" for kind, found in kinds.items() if found.size)
    kept = np.setdiff1d(frames, [*repeats, *combined])
    if len(kept) < (1 if has_references else MIN_FRAMES):
        remarks.warn(
            f"Some frames hold nothing new ({named}). Too few would be left without them, so they "
            "were kept, and the errors will be too small. Give the single exposures."
        )
        return frames
    if named:
        remarks.warn(f"Dropped frames that hold nothing new, counted from 0 ({named}).")
    return kept


def _sample(cube: Layer, channels: Array) -> Array | None:
    """(frame, pixel) values of the pixels that vary from frame to frame; None if too few do."""
    n_frames, (height, width) = cube.planes.shape[1], cube.images.shape[-2:]
    top = max(height // 2 - ROWS // 2, 0)
    rows, step = slice(top, top + ROWS), -(-width // COLUMNS)
    batches = np.array_split(np.arange(n_frames), 1 + n_frames * ROWS * width // (16 * BATCH))
    bands = [
        np.concatenate(
            [cube.read(channel, batch, rows, slice(None))[..., ::step].copy() for batch in batches]
        )
        for channel in channels
    ]
    sample = np.concatenate(bands, axis=1).reshape(n_frames, -1).astype(float)
    sample[np.isinf(sample)] = np.nan
    sample = sample[:, np.mean(np.abs(sample) > 0, axis=0) > 0.25]  # neither padding nor a mask
    steps = np.abs(np.diff(sample, axis=0))
    steps = steps[np.any(steps > 0, axis=1)]
    varies = np.sum(steps > 0, axis=0) > np.isfinite(steps).sum(axis=0) / 2
    return (
        sample[:, np.any(steps > 0, axis=0)] if varies.sum() >= max(FEWEST_PIXELS, len(varies) / 4) else None
    )


def _whole(cube: Layer, channels: Array, frame: int) -> Array:
    return np.array([cube.read(k, np.array([frame]), slice(None), slice(None)) for k in channels])


def _copies_of_first(cube: Layer, channels: Array, frames: Array) -> Array:
    first = _whole(cube, channels, frames[0])
    return np.array(
        [k for k in frames[1:] if np.array_equal(_whole(cube, channels, k), first, equal_nan=True)], int
    )


def _repeats(cube: Layer, channels: Array, sample: Array, frames: Array) -> Array:
    whole = partial(_whole, cube, channels)
    first: dict[bytes, int] = {}
    pairs = [(frame, first.setdefault(sample[frame].tobytes(), frame)) for frame in frames]
    # A planet can move without touching the sampled rows.
    found = [a for a, b in pairs if a != b and np.array_equal(whole(a), whole(b), equal_nan=True)]
    if len(found) >= len(frames) / 3:
        ends = list(first.values())
        if _is_noise_free(whole(ends[0]), whole(ends[-1])):
            found = []  # the rolls of a simulation
    return np.array(found, int)


def _is_noise_free(one: Array, other: Array) -> bool:
    """Whether two frames differ by a source alone: its wings are under a thousandth of its peak."""
    known = np.isfinite(one) & np.isfinite(other) & (one != 0)
    change = np.abs(one[known] - other[known].astype(float))
    return not change.size or bool(np.median(change) <= 1e-3 * change.max())


def _all_combinations(sample: Array, frames: Array) -> Array:
    """A mean may stand between a median and its run, so the search is repeated without what it found."""
    left = frames
    while len(left) > 2:
        ends = [*_after_their_runs(sample[left])]
        starts = [len(left) - 1 - k for k in _after_their_runs(sample[left[::-1]])]
        if not ends + starts:
            break
        left = np.delete(left, ends + starts)
    return np.setdiff1d(frames, left)


def _after_their_runs(sample: Array) -> Iterator[int]:
    """The frames that are made of those just before them."""
    fullest = np.argsort(np.isnan(sample).sum(axis=0), kind="stable")
    fullest = fullest[: max(FEWEST_PIXELS, np.isfinite(sample).all(axis=0).sum())]
    few = sample[:, fullest[np.linspace(0, len(fullest) - 1, FEWEST_PIXELS).astype(int)]]
    # Each pixel is weighed by its noise, or the star's core alone would decide.
    scatter = _middle(np.abs(few - _middle(few)))
    few = few / np.where(scatter > 0, scatter, np.inf)
    # A real frame is about half as far, squared, from a long mean as from its neighbour.
    # A mean is no distance from itself, but for rounding.
    step, noise = _step(sample[len(sample) // 2]), np.median(scatter)
    nearness = 0.2 if step > 0.4 * noise else 0.02 + (step / noise) ** 2
    lengths = _likely_runs(few, np.arange(2, len(few)), SHORT_RUN, nearness)
    conspicuous = _conspicuous(sample)
    longer = _likely_runs(few, conspicuous, len(few), 0.2)
    lengths |= {frame: lengths.get(frame, set()) | longer.get(frame, set()) for frame in conspicuous}
    start = 0
    for frame in sorted(lengths):
        tried = lengths[frame] | {frame - start}
        runs = (sample[frame - length : frame] for length in tried if length > 1)
        if any(_is_made_of(sample[frame], run, combine) for run in runs for combine in (_mean, _middle)):
            start = frame + 1
            yield frame


def _conspicuous(sample: Array) -> Array:
    """The last frame, and those whose noise is least like the others': as many as long runs would fit."""
    usual = _middle(sample[:: 1 + len(sample) // 200])
    noise = np.nan_to_num(_mean(np.abs(np.diff(sample - usual, axis=1)).T))
    typical = np.median(noise)
    likeness = np.minimum(noise, typical) / np.maximum(np.maximum(noise, typical), np.finfo(float).tiny)
    odd = np.argsort(likeness)[: 16 + len(sample) // SHORT_RUN]
    odd = odd[(likeness[odd] < 0.6) | (np.arange(len(odd)) < 4)]
    return np.union1d(odd[odd > 1], [len(sample) - 1])


def _likely_runs(sample: Array, frames: Array, longest: int, nearness: float) -> dict[int, set[int]]:
    """For the frames that resemble a run before them: the best lengths for its mean and its median."""
    padded = np.concatenate([sample, np.full((longest, sample.shape[1]), np.nan)])
    lags, found = np.arange(1, longest + 1), {}
    for batch in np.array_split(frames, 1 + len(frames) * longest * sample.shape[1] // BATCH):
        own, before = sample[batch, None], padded[batch[:, None] - lags]
        known = np.isfinite(before) & np.isfinite(own)
        count = np.cumsum(known, axis=1, dtype=np.int32)
        means = np.cumsum(np.where(known, before, 0), axis=1) / np.maximum(count, 1)
        # The squared sine of the angle between a frame and a mean is blind to their scales.
        values = np.where(count > 0, own, 0)
        norms = np.vecdot(means, means) * np.vecdot(values, values)
        misfit = 1 - np.vecdot(means, values) ** 2 / np.where(norms > 0, norms, np.inf)
        sides = (np.cumsum(side, axis=1, dtype=np.int32) for side in (before < own, before > own))
        halved = np.mean(2 * np.maximum(*sides) <= count, axis=2)
        misfit[:, 1:][lags[1:] > batch[:, None]], halved[lags > batch[:, None]] = np.inf, 0
        near = misfit[:, 1:].min(axis=1) < nearness * misfit[:, 0]
        # A median has half of its run on either side in every pixel; a real frame, in few.
        likely = near | (halved[:, 1:].max(axis=1) > 0.85)
        for k in np.flatnonzero(likely):
            found[int(batch[k])] = {2 + int(misfit[k, 1:].argmin()), 2 + int(halved[k, 1:].argmax())}
    return found


def _is_made_of(frame: Array, run: Array, combine: Callable[[Array], Array]) -> bool:
    if len(run) > 4 * SHORT_RUN and len(frame) > 4 * FEWEST_PIXELS:  # most fail on a few pixels, at less cost
        few = np.flatnonzero(np.isfinite(frame))[: 2 * FEWEST_PIXELS]
        if not _is_made_of(frame[few], run[:, few], combine):
            return False
    model = combine(run)
    known = np.isfinite(frame) & np.isfinite(model)
    if known.sum() < FEWEST_PIXELS:
        return False
    frame, model, members = frame[known], model[known], run[:: 1 + len(run) // 16, known]
    (miss, first), (slope, _) = _misfits(np.array([frame, members[0]]), model)
    scale = abs(slope)
    # Unless the model explains most of the frame, its slope is noise.
    if not miss < np.mean(np.abs(frame - np.median(frame))) / 4 or miss > scale * first:
        return False
    misses, slopes = _misfits(members, model)
    scatter = scale * np.median(misses / np.maximum(np.abs(slopes), 1))
    step = max(_step(frame), scale * _step(members[0]))
    # Rounding leaves a quarter of a step on average. Frames of a few counts agree by chance.
    limit = max(CLOSE_MATCH * scatter, min(0.35 * step, ROUNDED_MATCH * scatter))
    # A run of equal frames scatters only by the rounding of these sums.
    return bool(miss < limit and scatter > max(step / 2, 1e-12 * np.abs(frame).max()))


def _step(values: Array) -> float:
    """What the values were rounded to."""
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) < 2:
        return np.inf
    # A half float lacks the last 13 bits of a single one.
    is_half = not np.any(levels.astype(np.float32).view(np.uint32) % 2**13)
    return float(max(np.diff(levels).min(), np.median(np.abs(levels)) / 2 ** (10 if is_half else 22)))


def _misfits(frames: Array, model: Array) -> tuple[Array, Array]:
    """Each frame's mean residual from a line in `model`, without its worst fifth, and the line's slope."""
    best = known = np.isfinite(frames)
    frames, count = np.where(known, frames, 0), known.sum(axis=1)
    most = np.arange(len(model)) < 4 * count[:, None] // 5
    for _ in range(3):
        shares = best / np.maximum(best.sum(axis=1, keepdims=True), 1)
        dx, dy = (values - np.vecdot(shares, values)[:, None] for values in (model, frames))
        spread = np.vecdot(shares * dx, dx)
        slopes = np.vecdot(shares * dx, dy) / np.where(spread > 0, spread, np.inf)
        residuals, best = np.where(known, np.abs(dy - slopes[:, None] * dx), np.inf), np.empty_like(known)
        np.put_along_axis(best, np.argsort(residuals), most, axis=1)
    misses = residuals.sum(axis=1, where=best) / np.maximum(most.sum(axis=1), 1)
    return np.where(count > 4, misses, np.inf), slopes * (count > 4)


def _mean(values: Array) -> Array:
    known = np.isfinite(values)
    count = known.sum(axis=0)
    return values.sum(axis=0, where=known) / np.where(count, count, np.nan)


def _middle(values: Array) -> Array:
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)  # NaN sorts last
    return np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)
