"""The corner plot: corner's contours, on a figure that does not belong to pyplot."""

import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..._base.errors import InputError
from ..._base.types import Array
from ..._results import text
from ..._results.fit import FitRecord
from ..._results.sky import median_and_error, with_sky_coordinates
from .. import summaries
from . import canvas

_COLOURS = {"emcee": canvas.BLUE, "dynesty": canvas.VERMILION}
_SHARES = (0.95, 0.68)
_PANEL, _GAP, _MARGIN = 1.7, 0.08, 0.85  # inches
_BINS = 28
_SMOOTHING_BINS = 0.9

Range = tuple[float, float]


def plot_corner(fit: FitRecord, *, truths: Any = None, coordinates: str = "polar") -> Figure:
    names = _quantities(fit, coordinates)
    unit, contrast_label = canvas.contrast_unit(max(abs(fit.contrast), fit.contrast_err), fit._peak_counts)
    # The quoted sampler comes first, and is drawn filled.
    samplers = sorted(fit.chains, key=lambda sampler: sampler != fit._sampler)
    points = {sampler: _points(fit, fit.chains[sampler].total, names, unit) for sampler in samplers}
    truth = None if truths is None else _points(fit, _as_samples(truths), names, unit)[:, 0]
    figure = corner_figure(points, [*(_label(name) for name in names[:2]), contrast_label], truth)
    title = f"68 and 95% regions,\n{'statistical' if summaries.error_notes([fit]) else 'total'} errors"
    add_legend(figure, samplers, title, with_truth=truth is not None)
    return canvas.finish(figure, fit.name, f"Candidate {fit.id} ({fit.verdict})")


def corner_figure(points: Mapping[str, Array], labels: Sequence[str], truth: Array | None = None) -> Figure:
    """The panels for each sampler's (quantity, sample) values. The first sampler is drawn filled."""
    ranges, side = _ranges(list(points.values()), truth), len(labels) * (_PANEL + _GAP)
    figure = canvas.new_figure(side + 1.01, side + 1.41)
    panels = _add_panels(figure, ranges, labels)
    for (row, column), axes in panels.items():
        for k, (sampler, samples) in enumerate(points.items()):
            style = (_COLOURS[sampler], k == 0)
            if row == column:
                _draw_histogram(axes, samples[row], ranges[row], *style)
            else:
                _draw_contours(axes, samples[[column, row]], (ranges[column], ranges[row]), *style)
    if truth is not None:
        _draw_truth(panels, truth)
    return figure


def _label(name: str) -> str:
    label = summaries.LABELS[name]
    return label if name in ("x", "y") else label[0].upper() + label[1:]


def _quantities(fit: FitRecord, coordinates: str) -> tuple[str, str, str]:
    in_mas = fit.pixel_scale_mas is not None
    if coordinates == "polar":
        return "separation_mas" if in_mas else "separation_px", "pa_deg", "contrast"
    if coordinates == "offsets":
        return ("ra_offset_mas", "dec_offset_mas", "contrast") if in_mas else ("x", "y", "contrast")
    raise InputError(f"There are no coordinates {coordinates!r}. Choose polar or offsets.")


def _as_samples(truths: Any) -> dict[str, Array]:
    try:
        values = (truths.x, truths.y, truths.contrast) if hasattr(truths, "x") else truths
        x, y, contrast = (np.array([float(value)]) for value in values)
        if np.isfinite([x, y, contrast]).all():
            return {"x": x, "y": y, "contrast": contrast}
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(f"The truths are {truths!r}. Give three numbers: x and y in pixels, and the contrast.")


def _points(fit: FitRecord, samples: Mapping[str, Array], names: Sequence[str], unit: float) -> Array:
    """(3, sample) values as they are plotted, with angles on the same turn as the quoted one."""
    columns = with_sky_coordinates(samples, fit.pixel_scale_mas)
    columns["contrast"] = columns["contrast"] / unit
    columns["pa_deg"] = columns["pa_deg"] + 360 * np.round((fit.pa_deg - np.median(columns["pa_deg"])) / 360)
    return np.stack([columns[name] for name in names])


def _ranges(points: Sequence[Array], truth: Array | None) -> list[Range]:
    marks = [row for samples in points for row in np.percentile(samples, [0.5, 99.5], axis=1)]
    marks += [] if truth is None else [truth]
    low, high = np.min(marks, axis=0), np.max(marks, axis=0)
    # A stuck chain has no width of its own.
    margin = np.where(high - low > 1e-9 * np.abs(high), 0.18 * (high - low), 0.5)
    return list(zip(low - margin, high + margin, strict=True))


def _add_panels(
    figure: Figure, ranges: Sequence[Range], labels: Sequence[str]
) -> dict[tuple[int, int], Axes]:
    panels, last = {}, len(labels) - 1
    for row in range(last + 1):
        for column in range(row + 1):
            left, bottom = (_MARGIN + steps * (_PANEL + _GAP) for steps in (column, last - row))
            axes = panels[row, column] = canvas.add_axes(figure, left, bottom - 0.05, _PANEL, _PANEL)
            axes.set_xlim(ranges[column])
            axes.xaxis.set_major_locator(_ticks())
            axes.ticklabel_format(useOffset=False, style="plain")
            axes.tick_params(labelbottom=row == last, labelleft=column == 0)
            axes.tick_params("x", labelrotation=45)
            if row == last:
                axes.set_xlabel(labels[column])
                axes.xaxis.set_label_coords(0.5, -0.29)
            if row == column:
                axes.set_yticks([])
                continue
            axes.set_ylim(ranges[row])
            axes.yaxis.set_major_locator(_ticks())
            if column == 0:
                axes.set_ylabel(labels[row])
                axes.yaxis.set_label_coords(-0.36, 0.5)
    return panels


def _ticks() -> MaxNLocator:
    return MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3)


def _draw_histogram(axes: Axes, samples: Array, limits: Range, colour: str, quoted: bool) -> None:
    counts, edges = np.histogram(samples, 30, limits)
    shares = counts / samples.size
    axes.stairs(shares, edges, color=colour, linestyle="-" if quoted else "--", linewidth=1.2)
    if quoted:
        axes.stairs(shares, edges, color=colour, fill=True, alpha=0.2)
        for percentile in np.percentile(samples, [16, 50, 84]):
            axes.axvline(percentile, color=colour, linestyle=":", linewidth=0.9)
        value, error, power = text.rounded(*median_and_error(samples))
        factor = f" ({canvas.power_of_ten(power)})" if power else ""
        axes.set_title(f"{value} ± {error}{factor}", size=10, y=1.0, pad=4)


@cache
def _corner_core() -> Any:
    """corner's drawing module alone. Its package imports ArviZ where it can, which takes over a second."""
    package = importlib.util.find_spec("corner")
    path = Path(package.origin).with_name("core.py") if package and package.origin else Path()
    spec = importlib.util.spec_from_file_location("corner.core", path) if path.is_file() else None
    if spec is None or spec.loader is None:
        import corner

        return corner
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _draw_contours(
    axes: Axes, samples: Array, limits: tuple[Range, Range], colour: str, quoted: bool
) -> None:
    ticks = axes.xaxis.get_major_locator(), axes.yaxis.get_major_locator()
    _corner_core().hist2d(
        *samples,
        ax=axes,
        bins=_BINS,
        range=limits,
        smooth=_SMOOTHING_BINS,
        levels=_levels(samples, limits),
        color=colour,
        quiet=True,
        plot_datapoints=False,
        plot_density=False,
        no_fill_contours=True,
        fill_contours=quoted,
        contourf_kwargs={
            "colors": [to_rgba(colour, alpha) for alpha in (0, 0.18, 0.42)],
            "antialiased": True,
        },
        contour_kwargs={"linewidths": 1.1, "linestyles": "-" if quoted else "--"},
    )
    axes.xaxis.set_major_locator(ticks[0])
    axes.yaxis.set_major_locator(ticks[1])


def _levels(samples: Array, limits: tuple[Range, Range]) -> Array:
    """The shares of the smoothed density whose contours hold the stated shares of the samples."""
    covariance = np.cov(samples * _BINS / np.ptp(limits, axis=1)[:, None])
    smoothed = covariance + (_SMOOTHING_BINS**2 + 1 / 12) * np.eye(2)
    narrowing = np.sqrt(max(np.linalg.det(covariance), 0) / np.linalg.det(smoothed))
    return 1 - (1 - np.sort(_SHARES)) ** max(narrowing, 0.5)


def _draw_truth(panels: Mapping[tuple[int, int], Axes], truth: Array) -> None:
    for (row, column), axes in panels.items():
        axes.axvline(truth[column], color="black", linewidth=0.9, gid="truth")
        if row != column:
            axes.axhline(truth[row], color="black", linewidth=0.9)
            axes.plot(truth[column], truth[row], "s", color="black", markersize=4)


def add_legend(figure: Figure, samplers: Sequence[str], title: str, *, with_truth: bool = False) -> None:
    styles: Iterable[tuple[str, Any]] = zip(samplers, ("-", "--"), strict=False)
    lines = [Line2D([], [], color=_COLOURS[name], linestyle=style, label=name) for name, style in styles]
    if with_truth:
        lines.append(Line2D([], [], color="black", linewidth=0.9, marker="s", markersize=4, label="truth"))
    place = (0.96, 0.89)
    figure.legend(handles=lines, title=title, bbox_to_anchor=place, loc="upper right", frameon=False)
