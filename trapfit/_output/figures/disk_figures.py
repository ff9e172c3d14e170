"""A disk on the sky, and its corner plot."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ..._base.types import Array
from ..._results.disk import DiskRecord
from .. import disk_text
from . import canvas
from .corner import add_legend, corner_figure

_SIDE = 2.9  # inches
_NOT_IN_CORNER = ("radius_mas", "near_side_pa_deg", "halo_share", "halo_sigma_px")


def plot_disk(disk: DiskRecord) -> Figure:
    figure, maps = canvas.new_figure(8.4, 7.5), disk.snr_maps
    reach, least = (max(float(np.nanpercentile(np.abs(maps[k]), 99.9)), 5.0) for k in ("data", "residual"))
    trim = (len(disk.image) - len(maps["data"])) // 2
    sky = ndimage.gaussian_filter(disk.image, disk.fwhm_px / 2.355)[trim:-trim, trim:-trim]
    unit, label = canvas.contrast_unit(float(sky.max()), disk._peak_counts)
    _panel(figure, disk, maps["data"], "Data", (0, 1), (-reach, reach), "S/N")
    _panel(figure, disk, maps["model"], "Model, as the data show it", (1, 1), (-reach, reach), "S/N")
    _panel(figure, disk, maps["residual"], "Residual", (0, 0), (-least, least), "S/N")
    brightest = float(sky.max()) / unit or 1.0
    _panel(figure, disk, sky / unit, "Model on the sky", (1, 0), (0, brightest), f"{label} a pixel")
    return canvas.finish(figure, disk.name, f"Disk ({disk.verdict})")


def _panel(
    figure: Figure,
    disk: DiskRecord,
    image: Array,
    title: str,
    place: tuple[int, int],
    limits: tuple[float, float],
    unit: str,
) -> None:
    left, bottom, offsets = (
        0.85 + 3.7 * place[0],
        0.6 + 3.3 * place[1],
        np.arange(len(image)) - len(image) // 2,
    )
    axes = canvas.add_axes(figure, left, bottom, _SIDE, _SIDE)
    axes.set_facecolor("0.88")
    extent, colours = (
        canvas.sky_extent(offsets, offsets, disk.pixel_scale_mas),
        "RdBu_r" if limits[0] else "magma",
    )
    shown = axes.imshow(image, colours, vmin=limits[0], vmax=limits[1], origin="lower", extent=extent)
    shown.set_interpolation("nearest")
    axes.plot(0, 0, "+", color="black", path_effects=canvas.HALO, markersize=5)
    axes.set_title(title, size=10, y=1.0)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    canvas.label_sky(axes, disk.pixel_scale_mas)
    axes.set(xlabel=axes.get_xlabel() * (not place[1]), ylabel=axes.get_ylabel() * (not place[0]))
    axes.tick_params(labelleft=not place[0], labelbottom=not place[1])
    bar = canvas.add_axes(figure, left + _SIDE + 0.07, bottom, 0.1, _SIDE)
    figure.colorbar(shown, bar, ticks=MaxNLocator(5, steps=[1, 2, 5, 10])).set_label(unit, size=9, labelpad=3)


def plot_disk_corner(disk: DiskRecord) -> Figure:
    names = [name for name in disk._quoted if disk.model != "ring" or name not in _NOT_IN_CORNER]
    labels = [disk_text.label(disk, name) for name in names]
    unit, label = canvas.contrast_unit(disk.parameters["brightness"], False)
    labels[names.index("brightness")] = label.replace("Contrast", "brightness")
    points = {}
    for sampler in sorted(disk.chains, key=lambda sampler: sampler != disk._sampler):
        samples = dict(disk.chains[sampler].total)
        samples["brightness"] = samples["brightness"] / unit
        if disk.model == "ring":
            turns = np.round((disk.parameters["pa_deg"] - np.median(samples["pa_deg"])) / 180)
            samples["pa_deg"] = samples["pa_deg"] + 180 * turns
        points[sampler] = np.array([samples[name] for name in names])
    figure = corner_figure(points, [canvas.shortened(each, 24) for each in labels])
    if len(names) > 1:
        add_legend(figure, list(points), "68 and 95% regions,\ntotal errors")
    return canvas.finish(figure, disk.name, f"Disk ({disk.verdict})")
