"""Labels beside their marks, clear of each other, of the marks and of the frame."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from ..._base.types import Array, Position
from .canvas import HALO, without_tex

CROWD = 24  # More labels would hide the figure, so then only the first few marks get one.


def label_marks(
    axes: Axes, marks: Sequence[tuple[str, Position]], radius_pt: float, avoid: Sequence[Artist] = ()
) -> None:
    """Give each mark the nearest free place, once the axes have their limits. Far labels get a line."""
    crowded = len(marks) > CROWD
    marks = marks[: CROWD // 3] if crowded else marks
    axes.autoscale_view()
    without_tex(axes)  # Text is measured here.
    per_point = axes.figure.dpi / 72
    centers = axes.transData.transform(np.reshape([place for _, place in marks], (-1, 2))) / per_point
    frame = axes.bbox.get_points() / per_point
    # Boxes are (lower left, upper right), in points.
    taken = [center + np.array([[-radius_pt], [radius_pt]]) for center in centers]
    taken += [artist.get_window_extent().get_points() / per_point for artist in avoid]
    for (words, place), center in zip(marks, centers, strict=True):
        if not np.isfinite(center).all() or not Bbox(frame).padded(radius_pt).contains(*center):
            continue
        label = axes.annotate(words, place, (0, 0), textcoords="offset points", annotation_clip=False)
        label.set(size=9, ha="center", va="center", path_effects=HALO, zorder=5, usetex=False)
        if crowded:
            label.set_bbox({"facecolor": "white", "linewidth": 0.5, "pad": 1.5})
        half = np.array(label.get_window_extent().size) / per_point / 2 + 1
        offsets = _places_around(half, radius_pt + 10 * crowded)  # only a line can single out one of a crowd
        boxes = (center + offsets)[:, None] + np.array([-half, half])
        outside = 4 * half.prod() - _shared_area(boxes, frame)
        covered = sum((_shared_area(boxes, box) for box in taken), outside)
        best = int(np.argmin(covered.round(3)))
        label.xyann = tuple(offsets[best])
        taken.append(boxes[best])
        line = np.clip(center, *boxes[best]) - center
        if np.hypot(*line) > radius_pt + 3:
            style = {"arrowstyle": "-", "lw": 0.8, "shrinkA": 0, "shrinkB": radius_pt, "path_effects": HALO}
            axes.annotate("", place, tuple(line), textcoords="offset points", arrowprops=style)


def _places_around(half: Array, radius: float) -> Array:
    """(n, 2) offsets for the middle of a label: nearest first, and of those, straight above first."""
    turns = np.radians([0, 180, 90, 270, *(angle for angle in range(15, 360, 15) if angle % 90)])
    directions = np.column_stack([np.sin(turns), np.cos(turns)])
    to_edge = directions / np.abs(directions).max(axis=1, keepdims=True)
    return np.concatenate([to_edge * (half + radius) + gap * directions for gap in range(0, 240, 6)])


def _shared_area(boxes: Array, box: Array) -> Array:
    sides = np.minimum(boxes[:, 1], box[1]) - np.maximum(boxes[:, 0], box[0])
    return np.nan_to_num(np.maximum(sides, 0).prod(axis=1))
