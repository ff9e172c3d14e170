"""The figures of a fit, of a point source or of a disk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ..._base import Array, InputError
from .. import summaries, text
from ..sky import position_names
from ..text import amplitude_unit
from . import canvas
from .canvas import BLUE, GREY
from .corner import corner_figure

if TYPE_CHECKING:
    from ..disk import Disk
    from ..fit import Fit, Measurement

_DERIVED = ("radius_mas", "near_side_pa_deg", "halo_share", "halo_sigma_px")  # of a ring, and not shown


def plot_corner(fit: Fit, truths: Any, coordinates: str) -> Figure:
    names = [*position_names(coordinates, fit.pixel_scale_mas is not None), "contrast"]
    note = "statistical errors" if summaries.error_notes([fit]) else "total errors"
    figure = _corner_of(fit, names, 360, note, None if truths is None else _as_samples(truths))
    return canvas.finish(figure, fit.name, f"Candidate {fit.id} ({fit.verdict})")


def plot_disk_corner(disk: Disk) -> Figure:
    is_ring = disk.model == "ring"
    names = [name for name in disk.parameters if not (is_ring and name in _DERIVED)]
    figure = _corner_of(disk, names, 180 if is_ring else None, "total errors")
    return canvas.finish(figure, disk.name, f"Disk ({disk.verdict})")


def _as_samples(truths: Any) -> dict[str, Array]:
    try:
        values = (truths.x, truths.y, truths.contrast) if hasattr(truths, "x") else truths
        x, y, contrast = np.asarray_chkfinite(values, float).reshape(3, 1)
    except (AttributeError, TypeError, ValueError):
        message = f"The truths are {truths!r}. Give three numbers: x and y in pixels, and the contrast."
        raise InputError(message) from None
    return {"x": x, "y": y, "contrast": contrast}


def _corner_of(
    result: Measurement, names: list[str], turn: int | None, note: str, truth: Any = None
) -> Figure:
    """The last of the `names` is a contrast. The position angle repeats after a `turn`, in degrees."""
    unit, contrast_label = canvas.contrast_unit(
        max(map(abs, result._quoted[names[-1]])), amplitude_unit(result)
    )

    def plotted(samples: Mapping[str, Array]) -> Array:
        columns = result._quantities(samples)
        columns[names[-1]] = columns[names[-1]] / unit
        if turn:  # Two samplers may lie on either side of north.
            apart = result._quoted["pa_deg"][0] - np.median(columns["pa_deg"])
            columns["pa_deg"] = columns["pa_deg"] + turn * np.round(apart / turn)
        return np.array([columns[name] for name in names])

    words = summaries.labels_of(result)
    labels = [text.titled(None, words[n]) if turn and len(n) > 1 else words[n] for n in names[:-1]]
    labels = [canvas.shortened(label, 24) for label in [*labels, contrast_label]]
    points = {sampler: plotted(chain.total) for sampler, chain in result.chains.items()}
    return corner_figure(points, labels, note, truth and plotted(truth)[:, 0])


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
    unit, label = canvas.contrast_unit(np.nanmax(np.abs(spectrum.contrast), initial=0), amplitude_unit(fit))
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
    unit, label = canvas.contrast_unit(float(sky.max()), amplitude_unit(disk))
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
