"""The figures of a search: its maps, its limits, what it set aside, and its validation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator

from ..._base import InputError
from ..sky import magnitudes
from ..summaries import contrast_name, sector
from ..text import amplitude_unit
from . import canvas
from .canvas import BLUE, GREY, HALO, VERMILION
from .labels import CROWD, label_marks

if TYPE_CHECKING:
    from ..fit import Fit
    from ..search import Search
    from ..validation import Validation

_RINGS = {"detected": "-", "ambiguous": "--", "rejected": ":", "not fitted": "-."}
# A hundredth of an Earth's reflected light, and beyond any imager.
_FAINTEST_RATIO = 1e-12
_SIDE = 4.1  # of a map, in inches


def plot_map(search: Search, *, template: str | None = None, fits: Sequence[Fit] = ()) -> Figure:
    """With `fits`, they are marked by verdict in place of the candidates."""
    maps = {**search.template_snr, "flat": search.snr}
    if template is not None and template not in maps:
        known = ", ".join(map(repr, maps))
        raise InputError(f"The search has no template {template!r}. Its templates are: {known}.")
    snr = maps[template or "flat"]
    if template is None and search.any_spectrum_snr is not None:
        snr = search.any_spectrum_snr
        template = "best spectral shape"
    # Colours are linear in the noise and logarithmic above it, so a faint source shows beside a bright one.
    peak = float(np.nanmax(np.abs(snr), initial=6.0))
    reach = min(peak, 50.0)
    image = _draw_field(search, snr, AsinhNorm(3.0, -reach, reach), fits)
    ticks = [sign * tick for tick in (2, 5, 10, 20, 50) for sign in (-1, 1) if tick <= reach]
    extend = "both" if peak > reach else "neither"
    canvas.add_colorbar(image, "S/N", extend=extend, ticks=[0, *ticks], format="{x:g}")
    return canvas.finish(image.figure, search.name, template)


def plot_derotated(search: Search, *, fits: Sequence[Fit] = ()) -> Figure:
    if search.derotated is None:
        raise InputError("This result holds no derotated image. Repeat the search to get one.")
    # The colours are linear, as observers know them. The brightest speckles near the star may saturate.
    values = np.abs(search.derotated[np.isfinite(search.derotated)])
    reach = float(np.percentile(values, 99.5)) if values.any() else 1.0
    image = _draw_field(search, search.derotated, Normalize(-reach, reach), fits)
    canvas.add_colorbar(image, "In the cube's units", extend="both", format="{x:g}")
    return canvas.finish(image.figure, search.name, "Classical image")


def _marked(search: Search, fits: Sequence[Fit]) -> list[tuple[Any, str]]:
    """Each fit with its verdict, and each candidate that has no fit."""
    fitted = [(fit.x, fit.y) for fit in fits]
    others = [c for c in search.candidates if all(math.dist((c.x, c.y), p) > search.fwhm_px for p in fitted)]
    status = "not fitted" if fits else "candidate"
    return [*((fit, fit.verdict) for fit in fits), *((candidate, status) for candidate in others)]


def _draw_field(search: Search, values: Any, norm: Normalize, fits: Sequence[Fit]) -> Any:
    """A map on a new figure, with a ring around each source and a box around each negative one."""
    axes = canvas.add_axes(canvas.new_figure(6.0, 5.3), 0.85, 0.65, _SIDE, _SIDE)
    scale = search.pixel_scale_mas
    image = canvas.draw_sky(axes, values, scale, norm=norm)
    axes.set_autoscale_on(False)
    radius = 1.2 * search.fwhm_px * (scale or 1.0)
    marked = _marked(search, fits)
    stroke: dict[str, Any] = {"linewidth": 0.3} if len(marked) > CROWD else {"path_effects": HALO}
    legend = {}
    marks = []
    for source, verdict in marked:
        x, y = canvas.on_sky(source.x, source.y, scale)
        ring = Circle((x, y), radius, fill=False, color="black", linestyle=_RINGS.get(verdict, "-"), **stroke)
        legend[verdict] = axes.add_patch(ring)
        marks.append((f"{source.id}: S/N {source.snr:.1f}", (x, y)))
    for ghost in search.negative_sources:
        x, y = canvas.on_sky(ghost.x, ghost.y, scale)
        box = Rectangle((x - radius, y - radius), 2 * radius, 2 * radius, fill=False, color=BLUE, **stroke)
        legend["negative source"] = axes.add_patch(box)
        marks.append((f"N{ghost.id}: S/N {ghost.snr:.1f}", (x, y)))
    if legend:
        one_row: dict[str, Any] = {"ncols": 5, "columnspacing": 1, "borderaxespad": 0.2, "borderpad": 0}
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
        axes.legend(legend.values(), legend.keys(), fontsize=8, **one_row, **above)
    drawn: list[Any] = axes.plot(0, 0, "*", color="black", markersize=9)
    arrow = {"arrowstyle": "<-", "color": "black", "shrinkA": 0, "shrinkB": 0}
    style: dict[str, Any] = {"arrowprops": arrow, "ha": "center", "va": "center", "size": 9}
    for name, tip in {"N": (0.96, 0.15), "E": (0.85, 0.04)}.items():
        drawn.append(axes.annotate(name, (0.96, 0.04), tip, "axes fraction", **style))
    label_marks(axes, marks, 1.2 * search.fwhm_px * 72 * _SIDE / max(values.shape), drawn)
    return image


def plot_contrast_curve(search: Search, *, fits: Sequence[Fit] = ()) -> Figure:
    figure = canvas.new_figure(6.0, 5.3)
    axes = canvas.add_axes(figure, 0.85, 1.3, 4.45, 3.55)
    limits = search._limits
    scale = canvas.label_separation(axes, search.pixel_scale_mas)
    radii = limits["separation_px"] * scale
    axes.plot(radii, limits["contrast_corrected"], color=BLUE, label="5-sigma limit, small-sample corrected")
    axes.plot(radii, limits["contrast"], "--", color=GREY, linewidth=1, label="5-sigma limit, Gaussian")
    spread = (limits["contrast_p16"], limits["contrast_p84"])
    axes.fill_between(radii, *spread, color=GREY, alpha=0.2, linewidth=0, label="its 16 to 84% in azimuth")
    marks = []
    for source, verdict in _marked(search, fits):
        is_limit = verdict == "rejected"
        point = (source.separation_px * scale, source.contrast_upper_limit if is_limit else source.contrast)
        marker = {"rejected": "v", "not fitted": "s"}.get(verdict, "o")
        face = VERMILION if verdict in ("detected", "candidate") else "white"
        label = "rejected: 95% upper limit" if is_limit else verdict
        axes.plot(*point, marker, color=VERMILION, mfc=face, label=label)
        marks.append((str(source.id), point))
    axes.set_xlim(left=0)
    axes.set_ylabel(canvas.contrast_label(amplitude_unit(search)))
    if np.any(limits["contrast"] > 0):
        axes.set_yscale("log")
        # Outside this range contrast is in the units of an unscaled PSF, and a magnitude would mislead.
        low, high = axes.get_ylim()
        if low > _FAINTEST_RATIO and high < 1 and not amplitude_unit(search):
            twin = axes.secondary_yaxis("right", (magnitudes, lambda mag: np.power(10**-0.4, mag)))
            twin.set_ylabel("Contrast (mag)")
            twin.yaxis.set(major_locator=MaxNLocator(integer=True), major_formatter="{x:g}")
            twin.tick_params(direction="in", labelsize=9)
            twin.minorticks_off()
    label_marks(axes, marks, 4)
    # Inside the axes, the legend's markers would pass for sources.
    legend = {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend.keys(), loc="lower center", ncols=2, fontsize=8, frameon=False)
    return canvas.finish(figure, search.name, sector(search))


def plot_set_aside(search: Search) -> Figure:
    aside = search._set_aside
    if aside is None:
        raise InputError("This result does not record what was set aside. Repeat the search to see it.")
    left, right, bottom, top = aside.region
    figure = canvas.new_figure(6.0, 5.3)
    axes = canvas.add_axes(figure, 0.85, 0.8, _SIDE, _SIDE)
    axes.set(xlim=(left - 0.5, right + 0.5), ylim=(bottom - 0.5, top + 0.5), aspect="equal")
    axes.set(xlabel="Column of the cube (px)", ylabel="Row of the cube (px)")
    axes.locator_params(nbins=6, integer=True, steps=[1, 2, 5, 10])
    # A marker is one pixel wide, but no fewer inches than can be seen.
    area = (72 * max(_SIDE / (1 + max(right - left, top - bottom)), 0.035)) ** 2
    whole = aside.bad_channels > 0
    most = max(int(np.max(aside.samples[~whole], initial=0)), 2)
    style: dict[str, Any] = {"marker": "s", "linewidths": 0, "cmap": "cool", "norm": LogNorm(1, most)}
    marks = axes.scatter(aside.x[~whole], aside.y[~whole], area, aside.samples[~whole], **style)
    label = f"Samples set aside, of {aside.samples_a_pixel} a pixel"
    canvas.add_colorbar(marks, label, ticks=np.unique(np.geomspace(1, most, 5).round()), format="{x:.0f}")
    axes.scatter(aside.x[whole], aside.y[whole], area, "black", marker="s", linewidths=0)
    axes.plot(*aside.star, "*", color=VERMILION, markersize=10, label="star")
    axes.plot([], [], "s", color="black", markersize=5, label="whole pixel, in at least one channel")
    figure.legend(loc="lower center", ncols=2, fontsize=8, frameon=False)
    return canvas.finish(figure, search.name, "Set aside")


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
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(separations, 100 * bias["contrast_bias"], "o-", color=BLUE, label=contrast_name(search))
    axes.plot(separations, 100 / bias["correction"] - 100, "s--", color=VERMILION, label="S/N")
    axes.set_ylabel("Bias (%)")
    axes.legend(frameon=False, fontsize=9)

    axes = canvas.add_axes(figure, 0.8, 0.6, 3.4, 2.7)
    canvas.label_separation(axes, search.pixel_scale_mas)
    contrasts = np.unique(validation._completeness["contrast"])
    shares = validation._completeness["completeness"].reshape(len(separations), -1)
    mesh = axes.pcolormesh(separations, contrasts, shares.T, vmin=0, vmax=1, cmap="Blues", shading="nearest")
    axes.set(yscale="log", ylabel=canvas.contrast_label(amplitude_unit(search)), ylim=contrasts[[0, -1]])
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
