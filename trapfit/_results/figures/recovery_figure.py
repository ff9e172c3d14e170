"""The figure of a validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..summaries import contrast_name
from . import canvas
from .canvas import BLUE, VERMILION

if TYPE_CHECKING:
    from ..validation import Validation


def plot_validation(validation: Validation) -> Figure:
    figure = canvas.new_figure(9.7, 7.2)
    search = validation.search
    axes = canvas.add_axes(figure, 0.8, 4.0, 3.4, 2.7)
    snr = validation._injections["snr"]
    axes.hist(snr, 40, density=True, color=BLUE, alpha=0.5, label=f"{snr.mean():.2f} ± {snr.std():.2f}")
    ideal = np.linspace(-4, 4, 100)
    axes.plot(validation.snr + ideal, np.exp(-(ideal**2) / 2) / np.sqrt(2 * np.pi), "k", label="ideal")
    axes.set(xlabel=f"S/N recovered, of {validation.snr:g} injected", ylabel="Density")
    axes.legend(frameon=False, fontsize=9, loc="upper right")

    axes = canvas.add_axes(figure, 5.9, 4.0, 3.4, 2.7)
    bias = validation._bias
    separations = bias["separation_px"] * canvas.label_separation(axes, search.pixel_scale_mas)
    axes.axhline(0, color=canvas.GREY, linewidth=0.8)
    axes.plot(separations, 100 * bias["contrast_bias"], "o-", color=BLUE, label=contrast_name(search))
    axes.plot(separations, 100 / bias["correction"] - 100, "s--", color=VERMILION, label="S/N")
    axes.set_ylabel("Bias (%)")
    axes.legend(frameon=False, fontsize=9)

    axes = canvas.add_axes(figure, 0.8, 0.6, 3.4, 2.7)
    canvas.label_separation(axes, search.pixel_scale_mas)
    contrasts = np.unique(validation._completeness["contrast"])
    shares = validation._completeness["completeness"].reshape(len(separations), -1)
    mesh = axes.pcolormesh(separations, contrasts, shares.T, vmin=0, vmax=1, cmap="Blues", shading="nearest")
    axes.set(yscale="log", ylabel=canvas.contrast_label(search._peak_counts), ylim=contrasts[[0, -1]])
    canvas.add_colorbar(mesh, "Share that reaches S/N 5")

    _draw_coverage(canvas.add_axes(figure, 5.9, 0.6, 3.4, 2.7), validation)
    return canvas.finish(figure, search.name, "Injection and recovery")


def _draw_coverage(axes: Axes, validation: Validation) -> None:
    axes.set(xlim=(0, 1), xlabel="Probability of the interval")
    axes.set(ylim=(0, 1), ylabel="Share that holds the truth")
    count = len(validation._fits["x"])
    if count == 0:
        axes.text(0.5, 0.5, "No planet was fitted", ha="center")
        return
    levels = np.linspace(0, 1, 101)
    chance = 2 * np.sqrt(levels * (1 - levels) / count)
    axes.fill_between(levels, levels - chance, levels + chance, color="0.88", label=f"ideal for {count} fits")
    x, y, contrast = np.transpose([list(validation.coverage(level).values()) for level in levels])
    axes.plot(levels, x, color=BLUE, label="x")
    axes.plot(levels, y, "--", color=VERMILION, label="y")
    axes.plot(levels, contrast, "k:", label=contrast_name(validation.search))
    axes.legend(frameon=False, fontsize=9, loc="upper left")
