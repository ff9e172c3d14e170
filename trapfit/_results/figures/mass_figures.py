"""Masses against distance from the star."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._base import Array
from ..._physics.completeness import MAP_AXES, MAP_MASSES
from . import canvas

Columns = Mapping[str, Array]


def _mass_axes(along: str) -> tuple[Figure, Axes]:
    figure = canvas.new_figure(6.0, 5.3)
    axes = canvas.add_axes(figure, 0.85, 0.75, 4.1, 4.0)
    axes.set(xscale="log", yscale="log", xlabel=f"{along} (au)", ylabel="Mass (Jupiter masses)")
    return figure, axes


def _plain_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 7)
        ticks = np.outer(10.0 ** np.arange(-3, 6), steps).ravel()
        axis.set_ticks(ticks[(ticks >= low) & (ticks <= high)])
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def plot_mass_limits(limits: Columns, companions: Columns, name: str | None, model: str) -> Figure:
    figure, axes = _mass_axes("Projected separation")
    axes.plot(
        limits["separation_au"], limits["mass_mjup"], color=canvas.BLUE, label=f"5-sigma limit ({model})"
    )
    for k in np.flatnonzero(np.isfinite(companions["mass_mjup_p16"])):
        median, low, high = (companions[f"mass_mjup{end}"][k] for end in ("", "_p16", "_p84"))
        place = companions["projected_au"][k], median if np.isfinite(median) else low or high
        marker = "o" if np.isfinite(median) else "^" if low else "v"
        face = canvas.VERMILION if companions["verdict"][k] == "detected" else "white"
        errors = (
            [[median - (low or median / 3)], [min(high, 3 * median) - median]]
            if np.isfinite(median)
            else None
        )
        axes.errorbar(*place, errors, fmt=marker, color=canvas.VERMILION, mfc=face)
        axes.annotate(str(companions["id"][k]), place, (6, 4), textcoords="offset points", size=9)
    if not np.isfinite(limits["mass_mjup"]).any():
        axes.set(xlim=limits["separation_au"][[0, -1]], ylim=(1, 100))
    _plain_ticks(axes)
    axes.legend(fontsize=8, frameon=False)
    return canvas.finish(figure, name)


def plot_completeness(chances: Array, name: str | None, n_stars: int = 1, box: tuple | None = None) -> Figure:
    """A map (mass, axis), summed over some stars. `box` is ((mass, mass), (axis, axis))."""
    figure, axes = _mass_axes("Semi-major axis")
    image = axes.pcolormesh(
        MAP_AXES, MAP_MASSES, chances, vmin=0, vmax=n_stars, cmap="Blues", shading="gouraud"
    )
    levels = [level for level in n_stars * np.array([0.1, 0.5, 0.9]) if level < chances.max()]
    if levels:
        lines = axes.contour(MAP_AXES, MAP_MASSES, chances, levels, colors=canvas.VERMILION, linewidths=1)
        for label in axes.clabel(lines, fmt="%g", fontsize=8):
            label.set_path_effects(canvas.HALO)
    if box is not None:
        axes.plot(np.take(box[1], [0, 1, 1, 0, 0]), np.take(box[0], [0, 0, 1, 1, 0]), "k--", linewidth=1)
    _plain_ticks(axes)
    canvas.add_colorbar(image, "Chance of a detection" if n_stars == 1 else "Stars that would have shown it")
    return canvas.finish(figure, name)
