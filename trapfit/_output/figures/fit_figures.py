"""A fit's diagnostics and its spectrum."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._base.errors import InputError
from ..._results.fit import FitRecord, Spectrum
from . import canvas
from .canvas import BLUE, GREY

FEW_FRAMES = 12  # under this, a bare line would suggest more points than there are


def plot_diagnostics(fit: FitRecord) -> Figure:
    figure = canvas.new_figure(8.0, 5.5)
    reach = float(np.nanmax(np.abs(fit._diagnostics["data"]), initial=5.0))
    # The residual has its own colours: under a bright source's, a 5-sigma misfit would look blank.
    residual_reach = float(np.nanmax(np.abs(fit._diagnostics["residual"]), initial=5.0))
    _draw_stamp(figure, fit, "data", 0.8, reach)
    _draw_stamp(figure, fit, "model", 2.8, reach)
    _draw_stamp(figure, fit, "residual", 5.4, residual_reach)
    _draw_build_up(canvas.add_axes(figure, 0.8, 0.55, 6.5, 1.7), fit)
    return canvas.finish(figure, fit.name, f"Candidate {fit.id} ({fit.verdict})")


def _draw_stamp(figure: Figure, fit: FitRecord, name: str, left: float, reach: float) -> None:
    stamps, scale = fit._diagnostics, fit.pixel_scale_mas
    axes = canvas.add_axes(figure, left, 2.9, 1.9, 1.9)
    axes.set_facecolor("0.88")
    extent = canvas.sky_extent(stamps["stamp_x"], stamps["stamp_y"], scale)
    image = axes.imshow(stamps[name], "RdBu_r", vmin=-reach, vmax=reach, origin="lower", extent=extent)
    image.set_interpolation("nearest")
    axes.plot(*canvas.on_sky(fit.x, fit.y, scale), "+", color="black", path_effects=canvas.HALO, markersize=5)
    axes.set_title(name.capitalize(), size=10, y=1.0)
    axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    canvas.label_sky(axes, scale)
    if name != "data":
        axes.set_ylabel("")
        axes.tick_params(labelleft=False)
        bar = canvas.add_axes(figure, left + 1.97, 2.9, 0.1, 1.9)
        figure.colorbar(image, bar, ticks=MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True))
        bar.set_title("S/N", size=9, y=1.0)


def _draw_build_up(axes: Axes, fit: FitRecord) -> None:
    observed, expected = (np.nancumsum([0, *fit._diagnostics[key]]) for key in ("frame_snr", "frame_model"))
    frames = np.arange(observed.size)
    axes.plot(frames, observed, color=BLUE, marker="." if frames[-1] < FEW_FRAMES else "", label="data")
    axes.plot(frames, expected, "--", color=GREY, linewidth=1, label="a steady source")
    axes.set(xlim=(0, frames[-1]), xlabel="Frames included", ylabel="Cumulative share of S/N")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.legend(loc="upper left", fontsize=9, frameon=False)


def plot_spectrum(fit: FitRecord) -> Figure:
    if fit.spectrum is None:
        raise InputError(f"Candidate {fit.id} has no spectrum. Fit a cube of several wavelengths to get one.")
    figure = canvas.new_figure(8.6, 3.7)
    _draw_contrasts(canvas.add_axes(figure, 0.75, 0.6, 3.6, 2.65), fit.spectrum)
    _draw_correlation(figure, fit.spectrum)
    return canvas.finish(figure, fit.name, f"Candidate {fit.id} ({fit.verdict})")


def _draw_contrasts(axes: Axes, spectrum: Spectrum) -> None:
    largest = float(np.nanmax(np.abs(spectrum.contrast), initial=0))
    unit, label = canvas.contrast_unit(largest, spectrum._peak_counts)
    contrast, error = spectrum.contrast / unit, spectrum.contrast_err / unit
    axes.errorbar(spectrum.wavelength_um, contrast, error, fmt="o", color=BLUE, markersize=3.5, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(xlabel="Wavelength (µm)", ylabel=label)


def _draw_correlation(figure: Figure, spectrum: Spectrum) -> None:
    # Cells are channels, since wavelengths may be unevenly spaced or out of order.
    order = np.argsort(spectrum.wavelength_um)
    axes = canvas.add_axes(figure, 5.1, 0.6, 2.65, 2.65)
    image = axes.imshow(spectrum.correlation[np.ix_(order, order)], "RdBu_r", vmin=-1, vmax=1, origin="lower")
    image.set_interpolation("nearest")
    ticks = np.arange(0, order.size, -(-order.size // 5))
    labels = [f"{wavelength:.2f}" for wavelength in spectrum.wavelength_um[order][ticks]]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, labels)
        axis.set_label_text("Wavelength (µm)")
    bar = canvas.add_axes(figure, 7.83, 0.6, 0.12, 2.65)
    figure.colorbar(image, bar, label="Correlation", ticks=[-1, -0.5, 0, 0.5, 1])
