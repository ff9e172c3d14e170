"""Labels beside their marks, clear of each other, of the marks and of the frame."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from ..._base import Position
from .canvas import HALO, without_tex

CROWD = 24  # More labels would hide the figure, so then only the first few marks get one.
_ANGLES = np.radians([0, 180, 90, 270, *(angle for angle in range(15, 360, 15) if angle % 90)])


def label_marks(
    axes: Axes, marks: Sequence[tuple[str, Position]], radius_pt: float, avoid: Sequence[Artist] = ()
) -> None:
    """Give each mark the nearest free place, once the axes have their limits. Far labels get a line."""
    crowded = len(marks) > CROWD
    marks = marks[: CROWD // 3] if crowded else marks
    axes.autoscale_view()
    without_tex(axes)  # Text is measured here.
    per_point = axes.figure.dpi / 72
    radius = radius_pt * per_point
    centers = axes.transData.transform(np.reshape([place for _, place in marks], (-1, 2)))
    taken = [Bbox([center, center]).padded(radius) for center in centers]
    taken += [artist.get_window_extent() for artist in avoid]
    for (words, place), center in zip(marks, centers, strict=True):
        if not axes.bbox.padded(radius).contains(*center):
            continue
        label = axes.annotate(words, place, (0, 0), textcoords="offset points", annotation_clip=False)
        label.set(size=9, ha="center", va="center", path_effects=HALO, zorder=5, usetex=False)
        if crowded:  # Only a line can single out one of a crowd, so the label stands off.
            label.set_bbox({"facecolor": "white", "linewidth": 0.5, "pad": 1.5})
        box = _free_place(label.get_window_extent(), radius + 14 * crowded, taken, axes.bbox)
        taken.append(box)
        label.xyann = tuple((box.corners().mean(axis=0) - center) / per_point)
        line = (np.clip(center, box.min, box.max) - center) / per_point
        if np.hypot(*line) > radius_pt + 4:
            style = {"arrowstyle": "-", "lw": 0.8, "shrinkA": 0, "shrinkB": radius_pt, "path_effects": HALO}
            axes.annotate("", place, tuple(line), textcoords="offset points", arrowprops=style)


def _free_place(box: Bbox, radius: float, taken: list[Bbox], frame: Bbox) -> Bbox:
    """Move a box off the mark that it is centred on: as little as can be, and straight up if it may."""
    for gap, angle in product(range(1, 330, 8), _ANGLES):
        direction = np.array([np.sin(angle), np.cos(angle)])
        to_edge = direction / np.abs(direction).max() * (np.divide(box.size, 2) + radius)
        moved = box.translated(*(to_edge + gap * direction))
        if frame.count_contains(moved.corners()) == 4 and not moved.count_overlaps(taken):
            return moved
    return box
