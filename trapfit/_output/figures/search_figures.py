"""A search's figures: the S/N map, the contrast curve, and what was set aside."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..._base.errors import InputError
from ..._base.types import Array, Position
from ..._results.fit import FitRecord
from ..._results.search import Candidate, SearchRecord
from ..._results.sky import magnitudes
from ..summaries import sector
from . import canvas
from .canvas import BLUE, GREY, HALO, VERMILION
from .labels import CROWD, label_marks

_RINGS = {"detected": "-", "ambiguous": "--", "rejected": ":", "not fitted": "-."}
# A hundredth of an Earth's reflected light, and beyond any imager.
_FAINTEST_RATIO = 1e-12
_SIDE = 4.25  # of the map, in inches
_ONE_ROW_ABOVE: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 5,
    "columnspacing": 1,
    "borderaxespad": 0.2,
    "borderpad": 0,
}


def plot_map(search: SearchRecord, *, template: str | None = None, fits: Sequence[FitRecord] = ()) -> Figure:
    """With `fits`, they are marked by verdict in place of the candidates."""
    snr, scale = _chosen_map(search, template), search.pixel_scale_mas
    figure = canvas.new_figure(6.0, 5.3)
    axes = canvas.add_axes(figure, 0.85, 0.6, _SIDE, _SIDE)
    y, x = (np.arange(size) - size // 2 for size in snr.shape)
    _draw_snr(figure, axes, snr, canvas.sky_extent(x, y, scale))
    axes.set_autoscale_on(False)
    _mark_sources(axes, search, fits)
    canvas.label_sky(axes, scale)
    usual = None if search.any_spectrum_snr is None else "best spectral shape"
    return canvas.finish(figure, search.name, template or usual)


def _draw_snr(figure: Figure, axes: Axes, snr: Array, extent: tuple[float, float, float, float]) -> None:
    # Colours are linear in the noise and logarithmic above it, so a faint source shows beside a bright one.
    peak = float(np.nanmax(np.abs(snr), initial=6.0))
    reach = min(peak, 50.0)
    norm = AsinhNorm(linear_width=3.0, vmin=-reach, vmax=reach)
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.88")
    image = axes.imshow(snr, colours, norm, origin="lower", extent=extent, interpolation="nearest")
    ticks = [sign * tick for tick in (2, 5, 10, 20, 50) for sign in (-1, 1) if tick <= reach]
    bar = canvas.add_axes(figure, 5.2, 0.6, 0.16, _SIDE)
    extend = "both" if peak > reach else "neither"
    scale = figure.colorbar(image, bar, label="S/N", extend=extend, ticks=[0, *ticks], format="{x:g}")
    scale.minorticks_off()


def _chosen_map(search: SearchRecord, template: str | None) -> Array:
    if template is None and search.any_spectrum_snr is not None:
        return search.any_spectrum_snr
    if template is None or template == "flat":
        return search.snr
    if template not in search.template_snr:
        known = ", ".join(map(repr, search.template_snr)) or "none"
        raise InputError(f"The search has no template {template!r}. Its templates are: {known}.")
    return search.template_snr[template]


def _marked(search: SearchRecord, fits: Sequence[FitRecord]) -> list[tuple[Candidate | FitRecord, str]]:
    """Each fit with its verdict, and each candidate that has no fit."""
    fitted = [(fit.x, fit.y) for fit in fits]
    others = [c for c in search.candidates if all(math.dist((c.x, c.y), p) > search.fwhm_px for p in fitted)]
    status = "not fitted" if fits else "candidate"
    return [*((fit, fit.verdict) for fit in fits), *((candidate, status) for candidate in others)]


def _mark_sources(axes: Axes, search: SearchRecord, fits: Sequence[FitRecord]) -> None:
    scale = search.pixel_scale_mas
    radius = 1.2 * search.fwhm_px * (scale or 1.0)
    rings, marks, marked = {}, [], _marked(search, fits)
    stroke: dict[str, Any] = {"linewidth": 0.3} if len(marked) > CROWD else {"path_effects": HALO}
    for source, verdict in marked:
        x, y = canvas.on_sky(source.x, source.y, scale)
        ring = Circle((x, y), radius, fill=False, color="black", linestyle=_RINGS.get(verdict, "-"))
        axes.add_patch(ring).set(**stroke)
        rings[verdict] = Line2D([], [], color="black", linewidth=1, linestyle=ring.get_linestyle())
        marks.append((f"{source.id}: S/N {source.snr:.1f}", (x, y)))
    legend = rings if fits else {}
    for ghost in search.negative_sources:
        x, y = canvas.on_sky(ghost.x, ghost.y, scale)
        box = Rectangle((x - radius, y - radius), 2 * radius, 2 * radius, fill=False, color=BLUE)
        axes.add_patch(box).set_path_effects(HALO)
        marks.append((f"N{ghost.id}: S/N {ghost.snr:.1f}", (x, y)))
        legend["negative source"] = Line2D([], [], color=BLUE, marker="s", mfc="none", linestyle="")
    drawn = [*axes.plot(0, 0, "*", color="black", markersize=9), *_draw_compass(axes)]
    if legend:
        axes.legend(legend.values(), legend.keys(), fontsize=8, frameon=False, **_ONE_ROW_ABOVE)
    label_marks(axes, marks, 1.2 * search.fwhm_px * 72 * _SIDE / max(search.snr.shape), drawn)


def _draw_compass(axes: Axes) -> list[Artist]:
    arrow = {"arrowstyle": "<-", "color": "black", "shrinkA": 0, "shrinkB": 0}
    style: dict[str, Any] = {"arrowprops": arrow, "ha": "center", "va": "center", "size": 9}
    tips = {"N": (0.96, 0.15), "E": (0.85, 0.04)}
    return [axes.annotate(name, (0.96, 0.04), tip, "axes fraction", **style) for name, tip in tips.items()]


def plot_contrast_curve(search: SearchRecord, *, fits: Sequence[FitRecord] = ()) -> Figure:
    figure = canvas.new_figure(6.0, 5.3)
    axes = canvas.add_axes(figure, 0.85, 1.3, 4.45, 3.55)
    limits, scale = search._limits, canvas.label_separation(axes, search.pixel_scale_mas)
    separation = limits["separation_px"] * scale
    spread = (limits["contrast_p16"], limits["contrast_p84"])
    axes.plot(
        separation, limits["contrast_corrected"], color=BLUE, label="5-sigma limit, small-sample corrected"
    )
    axes.plot(separation, limits["contrast"], "--", color=GREY, linewidth=1, label="5-sigma limit, Gaussian")
    axes.fill_between(
        separation, *spread, color=GREY, alpha=0.2, linewidth=0, label="its 16 to 84% in azimuth"
    )
    marks = _mark_contrasts(axes, _marked(search, fits), scale)
    axes.set_xlim(left=0)
    axes.set_ylabel(canvas.contrast_label(search._peak_counts))
    if np.any(limits["contrast"] > 0):
        _use_log_scale(axes)
        # Outside this range contrast is in the units of an unscaled PSF, and a magnitude would mislead.
        low, high = axes.get_ylim()
        if low > _FAINTEST_RATIO and high < 1 and not search._peak_counts:
            _add_magnitude_axis(axes)
    label_marks(axes, marks, 4)
    # Inside the axes, the legend's markers would pass for sources.
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=8, frameon=False)
    return canvas.finish(figure, search.name, sector(search) or None)


def _mark_contrasts(
    axes: Axes, sources: Sequence[tuple[Candidate | FitRecord, str]], scale: float
) -> list[tuple[str, Position]]:
    labelled, marks = set(), []
    for source, verdict in sources:
        contrast, marker, label = source.contrast, "s" if verdict == "not fitted" else "o", verdict
        if isinstance(source, FitRecord) and verdict == "rejected":
            contrast, marker, label = source.contrast_upper_limit, "v", "rejected: 95% upper limit"
        point = (source.separation_px * scale, contrast)
        face = VERMILION if verdict in ("detected", "candidate") else "white"
        axes.plot(*point, marker, color=VERMILION, mfc=face, label=None if verdict in labelled else label)
        marks.append((str(source.id), point))
        labelled.add(verdict)
    return marks


def _use_log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(_log_tick))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(which="minor", direction="in")


def _add_magnitude_axis(axes: Axes) -> None:
    twin = axes.twinx()
    twin.set_ylabel("Contrast (mag)")
    twin.tick_params(direction="in", labelsize=9)

    def follow(axes: Axes) -> None:
        twin.set_ylim(*magnitudes(axes.get_ylim()))

    follow(axes)
    axes.callbacks.connect("ylim_changed", follow)


def _log_tick(value: float, _: object) -> str:
    power = math.floor(math.log10(value) + 1e-9)
    if -2 <= power <= 4:
        return f"{value:g}"
    digit = round(value / 10.0**power)
    return ("" if digit == 1 else f"{digit}\N{MULTIPLICATION SIGN}") + canvas.power_of_ten(power)


def plot_set_aside(search: SearchRecord) -> Figure:
    aside = search._set_aside
    if aside is None:
        raise InputError("This result does not record what was set aside. Repeat the search to see it.")
    left, right, bottom, top = aside.region
    figure, side = canvas.new_figure(6.0, 5.3), 4.0
    axes = canvas.add_axes(figure, 0.85, 0.85, side, side)
    axes.set(xlim=(left - 0.5, right + 0.5), ylim=(bottom - 0.5, top + 0.5), aspect="equal")
    axes.set(xlabel="Column of the cube (px)", ylabel="Row of the cube (px)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    # A marker is one pixel wide, but no fewer inches than can be seen.
    area = (72 * max(side / (1 + max(right - left, top - bottom)), 0.035)) ** 2
    whole = aside.bad_channels > 0
    most = max(int(np.max(aside.samples[~whole], initial=0)), 2)
    x, y, samples = aside.x[~whole], aside.y[~whole], aside.samples[~whole]
    marks = axes.scatter(x, y, area, samples, marker="s", linewidths=0, cmap="cool", norm=LogNorm(1, most))
    bar = canvas.add_axes(figure, 5.0, 0.85, 0.16, side)
    ticks = np.unique(np.round(np.geomspace(1, most, 5))).tolist()
    label = f"Samples set aside, of {aside.samples_a_pixel} a pixel"
    figure.colorbar(marks, bar, label=label, ticks=ticks, format="{x:.0f}").minorticks_off()
    axes.scatter(aside.x[whole], aside.y[whole], area, "black", marker="s", linewidths=0)
    axes.plot(*aside.star, "*", color=VERMILION, markersize=10, label="star")
    axes.plot([], [], "s", color="black", markersize=5, label="whole pixel, in at least one channel")
    figure.legend(loc="lower center", ncols=2, fontsize=8, frameon=False)
    return canvas.finish(figure, search.name, "Set aside")
