"""Corner plots, with every sampler that ran."""

from collections.abc import Mapping, Sequence
from typing import Any

import corner
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._base import Array
from .. import text
from ..sky import median_and_error
from . import canvas

_LOPSIDED = 1.5  # one side of an interval over the other
_PANEL = 1.78  # inches, with the gap to the next
_LINES: Any = (canvas.BLUE, "-"), (canvas.VERMILION, "--")
_STYLE: dict[str, Any] = {"bins": 24, "smooth": 0.5, "levels": (0.68, 0.95), "max_n_ticks": 4, "quiet": True}
_STYLE |= {"plot_datapoints": False, "plot_density": False, "no_fill_contours": True, "truth_color": "black"}


def corner_figure(points: Mapping[str, Array], labels: Sequence[str], note: str, truth: Any = None) -> Figure:
    """The panels for each sampler's (quantity, sample) values. The quoted sampler is drawn filled."""
    ends = [row for samples in points.values() for row in np.percentile(samples, [0.5, 99.5], axis=1)]
    low, high = np.percentile(ends if truth is None else [*ends, truth], [0, 100], axis=0)
    # A stuck chain has no width of its own.
    margin = np.where(high - low > 1e-9 * np.abs(high), 0.18 * (high - low), 0.5)
    ranges = np.column_stack([low - margin, high + margin]).tolist()
    width, height = len(labels) * _PANEL + 1.2, len(labels) * _PANEL + 1.6
    figure = canvas.new_figure(width, height)
    quoted, *others = sorted(points, key=lambda sampler: sampler != "emcee")
    filled = {"fill_contours": True, "quantiles": (0.16, 0.5, 0.84), "truths": truth}
    lines = []
    for sampler, (colour, line) in zip([quoted, *others], _LINES, strict=False):
        style = _STYLE | (filled if sampler == quoted else {})
        style["hist_kwargs"] = {"density": True, "linestyle": line}
        style["contour_kwargs"] = {"linestyles": line, "linewidths": 1.1}
        corner.corner(points[sampler].T, range=ranges, color=colour, labels=labels, fig=figure, **style)
        lines.append(Line2D([], [], color=colour, linestyle=line, label=sampler))
    for axes, samples in zip(figure.axes[:: len(labels) + 1], points[quoted], strict=True):
        axes.set_title(_title(samples), size=10, y=1.0, pad=4)
    for axes in figure.axes:
        axes.tick_params(labelsize=9)
    figure.subplots_adjust(1 / width, 0.95 / height, 1 - 0.2 / width, 1 - 0.65 / height)
    if len(labels) > 1:
        lines += [] if truth is None else [Line2D([], [], color="black", label="truth")]
        title = f"68 and 95% regions,\n{note}"
        figure.legend(handles=lines, title=title, bbox_to_anchor=(0.96, 0.89), frameon=False)
    return figure


def _title(samples: Array) -> str:
    """The median with its error; or with both, where they clearly differ."""
    value, error, power = text.rounded(*median_and_error(samples))
    factor = f" ({canvas.power_of_ten(power)})" if power else ""
    below, above = np.diff(np.percentile(samples, [16, 50, 84])) / 10.0**power
    if max(below, above) <= _LOPSIDED * min(below, above):
        return f"{value} ± {error}{factor}"
    decimals = len(error.partition(".")[2])
    return f"{value} +{above:.{decimals}f} -{below:.{decimals}f}{factor}"
