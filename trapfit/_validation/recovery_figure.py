"""The figure of a validation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.types import Array
from .._output.figures import canvas
from .._output.summaries import contrast_name
from .._results.search import SearchRecord
from . import recovery

_STYLES = ((canvas.BLUE, "-"), (canvas.VERMILION, "--"), ("black", ":"))


def plot_validation(
    search: SearchRecord, injections: Mapping[str, Array], fits: Mapping[str, Array], snr: float
) -> Figure:
    figure = canvas.new_figure(9.7, 7.2)
    panels = [canvas.add_axes(figure, left, bottom, 3.4, 2.7) for bottom in (4.0, 0.6) for left in (0.8, 5.9)]
    _recovered(panels[0], injections["snr"], snr)
    _bias(panels[1], search, recovery.bias_columns(injections, snr))
    _completeness(panels[2], search, *recovery.completeness_grid(injections, snr))
    _coverage(panels[3], search, fits)
    return canvas.finish(figure, search.name, "Injection and recovery")


def _recovered(axes: Axes, snr: Array, injected: float) -> None:
    label = f"{snr.mean():.2f} ± {snr.std():.2f}"
    axes.hist(snr, 40, density=True, color=canvas.BLUE, alpha=0.5, label=label)
    ideal = np.linspace(-4, 4, 100)
    axes.plot(injected + ideal, np.exp(-(ideal**2) / 2) / np.sqrt(2 * np.pi), "k", label="ideal")
    axes.set(xlabel=f"S/N recovered, of {injected:g} injected", ylabel="Density")
    axes.legend(frameon=False, fontsize=9, loc="upper right")


def _bias(axes: Axes, search: SearchRecord, bias: Mapping[str, Array]) -> None:
    separation = bias["separation_px"] * canvas.label_separation(axes, search.pixel_scale_mas)
    axes.axhline(0, color=canvas.GREY, linewidth=0.8)
    axes.plot(separation, 100 * bias["contrast_bias"], "o-", color=canvas.BLUE, label=contrast_name(search))
    axes.plot(separation, 100 / bias["correction"] - 100, "s--", color=canvas.VERMILION, label="S/N")
    axes.set_ylabel("Bias (%)")
    axes.legend(frameon=False, fontsize=9)


def _completeness(
    axes: Axes, search: SearchRecord, separations: Array, contrasts: Array, shares: Array
) -> None:
    separations = separations * canvas.label_separation(axes, search.pixel_scale_mas)
    mesh = axes.pcolormesh(separations, contrasts, shares.T, vmin=0, vmax=1, cmap="Blues", shading="nearest")
    axes.set(yscale="log", ylabel=canvas.contrast_label(search._peak_counts), ylim=contrasts[[0, -1]])
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.04, 1)), label="Share that reaches S/N 5")


def _coverage(axes: Axes, search: SearchRecord, fits: Mapping[str, Array]) -> None:
    count, levels = len(fits["x"]), np.linspace(0, 1, 101)
    axes.set(xlim=(0, 1), xlabel="Probability of the interval")
    axes.set(ylim=(0, 1), ylabel="Share that holds the truth")
    if count == 0:
        axes.text(0.5, 0.5, "No planet was fitted", ha="center")
        return
    chance = 2 * np.sqrt(levels * (1 - levels) / count)
    axes.fill_between(
        levels, levels - chance, levels + chance, color="0.88", label=f"ideal, for {count} fits"
    )
    shares = np.array([list(recovery.coverage(fits, level).values()) for level in levels]).T
    for name, share, (colour, style) in zip(("x", "y", contrast_name(search)), shares, _STYLES, strict=True):
        axes.plot(levels, share, style, color=colour, label=name)
    axes.legend(frameon=False, fontsize=9, loc="upper left")
