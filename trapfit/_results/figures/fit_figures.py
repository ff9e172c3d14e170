"""The diagnostics and the spectrum of a point source, and the maps of a disk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ..._base.errors import InputError
from . import canvas
from .canvas import BLUE, GREY

if TYPE_CHECKING:
    from ..disk import Disk
    from ..fit import Fit


def plot_diagnostics(fit: Fit) -> Figure:
    figure = canvas.new_figure(8.2, 5.5)
    stamps = fit._diagnostics
    middle = (stamps["stamp_x"].mean(), stamps["stamp_y"].mean())
    for name, left in {"data": 0.8, "model": 2.8, "residual": 5.55}.items():
        # The residual has its own colours: under a bright source's, a 5-sigma misfit would look blank.
        reach = np.nanmax(np.abs(stamps["residual" if name == "residual" else "data"]), initial=5.0)
        axes = canvas.add_axes(figure, left, 2.9, 1.9, 1.9)
        image = canvas.draw_sky(axes, stamps[name], fit.pixel_scale_mas, middle, vmin=-reach, vmax=reach)
        axes.plot(*canvas.on_sky(fit.x, fit.y, fit.pixel_scale_mas), "k+", path_effects=canvas.HALO, ms=5)
        axes.set_title(name.capitalize(), size=10, y=1.0)
        if name != "data":
            axes.set(ylabel="", yticklabels=[])
            canvas.add_colorbar(image, "S/N")

    axes = canvas.add_axes(figure, 0.8, 0.55, 6.65, 1.7)
    count = len(stamps["frame_snr"])
    marker = "." if count < 12 else ""  # A bare line would suggest more frames than there are.
    axes.plot(np.nancumsum([0, *stamps["frame_snr"]]), color=BLUE, marker=marker, label="data")
    axes.plot(np.nancumsum([0, *stamps["frame_model"]]), "--", color=GREY, lw=1, label="a steady source")
    axes.set(xlim=(0, count), xlabel="Frames included", ylabel="Cumulative share of S/N")
    axes.locator_params("x", integer=True, steps=[1, 2, 5, 10])
    axes.legend(loc="upper left", fontsize=9, frameon=False)
    return canvas.finish(figure, fit.name, f"Candidate {fit.id} ({fit.verdict})")


def plot_spectrum(fit: Fit) -> Figure:
    spectrum = fit.spectrum
    if spectrum is None:
        raise InputError(f"Candidate {fit.id} has no spectrum. Fit a cube of several wavelengths to get one.")
    figure = canvas.new_figure(8.6, 3.7)
    axes = canvas.add_axes(figure, 0.75, 0.6, 3.6, 2.65)
    unit, label = canvas.contrast_unit(np.nanmax(np.abs(spectrum.contrast), initial=0), fit._peak_counts)
    points = (spectrum.wavelength_um, spectrum.contrast / unit, spectrum.contrast_err / unit)
    axes.errorbar(*points, fmt="o", color=BLUE, markersize=3.5, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(xlabel="Wavelength (µm)", ylabel=label)

    # Cells are channels, since wavelengths may be unevenly spaced or out of order.
    order = np.argsort(spectrum.wavelength_um)
    axes = canvas.add_axes(figure, 5.1, 0.6, 2.65, 2.65)
    correlation = spectrum.correlation[np.ix_(order, order)]
    image = axes.imshow(correlation, "RdBu_r", vmin=-1, vmax=1, origin="lower", interpolation="nearest")
    ticks = np.arange(0, order.size, (order.size + 4) // 5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [f"{wavelength:.2f}" for wavelength in spectrum.wavelength_um[order][ticks]])
        axis.set_label_text("Wavelength (µm)")
    canvas.add_colorbar(image, "Correlation")
    return canvas.finish(figure, fit.name, f"Candidate {fit.id} ({fit.verdict})")


def plot_disk(disk: Disk) -> Figure:
    maps = disk.snr_maps
    trim = (len(disk.image) - len(maps["data"])) // 2
    sky = ndimage.gaussian_filter(disk.image, disk.fwhm_px / 2.355)[trim:-trim, trim:-trim]
    unit, label = canvas.contrast_unit(float(sky.max()), disk._peak_counts)
    data, residual = (max(np.nanpercentile(np.abs(maps[name]), 99.9), 5.0) for name in ("data", "residual"))
    panels = {
        "Data": (maps["data"], "S/N", {"vmin": -data, "vmax": data}),
        "Model, as the data show it": (maps["model"], "S/N", {"vmin": -data, "vmax": data}),
        "Residual": (maps["residual"], "S/N", {"vmin": -residual, "vmax": residual}),
        "Model on the sky": (sky / unit, f"{label} a pixel", {"vmin": 0, "cmap": "magma"}),
    }
    figure = canvas.new_figure(9.4, 7.9)
    for index, (title, (image, meaning, style)) in enumerate(panels.items()):
        row, column = divmod(index, 2)
        axes = canvas.add_axes(figure, 0.85 + 4.6 * column, 4.3 - 3.7 * row, 2.9, 2.9)
        canvas.add_colorbar(canvas.draw_sky(axes, image, disk.pixel_scale_mas, **style), meaning)
        axes.plot(0, 0, "k+", path_effects=canvas.HALO, markersize=5)
        axes.set_title(title, size=10, y=1.0)
    return canvas.finish(figure, disk.name, f"Disk ({disk.verdict})")
