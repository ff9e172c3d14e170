"""Corner plots. The corner package is not used: it imports pyplot and ArviZ, which takes seconds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from ..._base.types import Array
from .. import text
from ..sky import median_and_error
from . import canvas

_PANEL = 1.78  # inches, with the gap to the next
_BINS = 28


def corner_figure(points: Mapping[str, Array], labels: Sequence[str], note: str, truth: Any = None) -> Figure:
    """The panels for each sampler's (quantity, sample) values. The quoted sampler is drawn filled."""
    ends = [row for samples in points.values() for row in np.percentile(samples, [0.5, 99.5], axis=1)]
    low, high = np.percentile(ends if truth is None else [*ends, truth], [0, 100], axis=0)
    # A stuck chain has no width of its own.
    margin = np.where(high - low > 1e-9 * np.abs(high), 0.18 * (high - low), 0.5)
    ranges = np.column_stack([low - margin, high + margin])
    samplers = sorted(points, key=lambda sampler: sampler != "emcee")
    styles: dict[str, Any] = dict(zip(samplers, [(canvas.BLUE, "-"), (canvas.VERMILION, "--")], strict=False))
    figure = canvas.new_figure(len(labels) * _PANEL + 1.01, len(labels) * _PANEL + 1.41)
    for row, column in np.transpose(np.tril_indices(len(labels))):
        axes = _add_panel(figure, row, column, ranges, labels)
        for sampler, style in styles.items():
            if row == column:
                _draw_histogram(axes, points[sampler][row], ranges[row], *style)
            else:
                _draw_contours(axes, points[sampler][[column, row]], ranges[[column, row]], *style)
        if truth is not None:
            axes.axvline(truth[column], color="black", linewidth=0.9, gid="truth")
            if row != column:
                axes.axhline(truth[row], color="black", linewidth=0.9)
    styles |= {} if truth is None else {"truth": ("black", "-")}
    lines = [
        Line2D([], [], color=colour, linestyle=line, label=name) for name, (colour, line) in styles.items()
    ]
    if len(labels) > 1:
        title = f"68 and 95% regions,\n{note}"
        figure.legend(handles=lines, title=title, bbox_to_anchor=(0.96, 0.89), frameon=False)
    return figure


def _add_panel(figure: Figure, row: int, column: int, ranges: Array, labels: Sequence[str]) -> Axes:
    below = len(labels) - 1 - row
    axes = canvas.add_axes(figure, 0.85 + column * _PANEL, 0.8 + below * _PANEL, _PANEL - 0.08, _PANEL - 0.08)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10], min_n_ticks=3)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params(labelbottom=below == 0, labelleft=column == 0)
    axes.tick_params("x", labelrotation=45)
    axes.set(xlim=ranges[column], xlabel=labels[column] if below == 0 else "")
    if row == column:
        axes.set_yticks([])
    else:
        axes.set(ylim=ranges[row], ylabel=labels[row] if column == 0 else "")
    axes.xaxis.set_label_coords(0.5, -0.29)
    axes.yaxis.set_label_coords(-0.36, 0.5)
    return axes


def _draw_histogram(axes: Axes, samples: Array, limits: Any, colour: str, line: str) -> None:
    counts, edges = np.histogram(samples, _BINS, limits)
    axes.stairs(counts / samples.size, edges, color=colour, linestyle=line, linewidth=1.2)
    if line == "-":
        axes.stairs(counts / samples.size, edges, color=colour, fill=True, alpha=0.2)
        for percentile in np.percentile(samples, [16, 50, 84]):
            axes.axvline(percentile, color=colour, linestyle=":", linewidth=0.9)
        value, error, power = text.rounded(*median_and_error(samples))
        factor = f" ({canvas.power_of_ten(power)})" if power else ""
        axes.set_title(f"{value} ± {error}{factor}", size=10, y=1.0, pad=4)


def _draw_contours(axes: Axes, samples: Array, limits: Array, colour: str, line: str) -> None:
    """The levels are those of the smoothed density that hold 95 and 68% of the (2, n) samples themselves."""
    counts, edges = np.histogramdd(samples.T, _BINS, limits.tolist())
    density = ndimage.gaussian_filter(counts, 0.9)
    in_bins = _BINS * (samples - limits[:, :1]) / np.diff(limits) - 0.5
    levels = np.unique(np.percentile(ndimage.map_coordinates(density, in_bins, order=1), [5, 32]))
    x, y = ((side[1:] + side[:-1]) / 2 for side in edges)
    if line == "-":
        shades = [to_rgba(colour, 0.18), to_rgba(colour, 0.42)]
        axes.contourf(x, y, density.T, [*levels, 2 * density.max()], colors=shades, antialiased=True)
    axes.contour(x, y, density.T, levels, colors=colour, linewidths=1.1, linestyles=line)
