"""A look inside the fit at one position, like figures 1 to 3 of Samland et al. 2021."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._base import Array, InputError, Position, on_cores, whole_number
from .._observation.observation import Observation
from .._results.figures import canvas
from .._results.search import Candidate
from .._results.text import amplitude_unit
from .._search.dataset import Dataset, require_on_detector
from .._search.detect import as_position, settings_from
from .._search.sources import SourceFitter
from ..noise.linear_algebra import orthonormal
from ..noise.zone import Zone
from ..templates.forward import psf_at, spline_coefficients, throughput
from ..templates.pixels import Pixels

_COMPONENTS_SHOWN = 5
_COLOURS = {"unused": "white", "left out": "black", "reference pixels": "#9ecae1", "fitted": canvas.VERMILION}


def explain(
    observation: Observation, position: Candidate | Position, *, channel: int = 0, **search_options: Any
) -> Figure:
    """Draw the pixels behind a position, their leading components, and one light curve with its fit.

    Parameters
    ----------
    observation : Observation
    position : Candidate or (x, y)
        A sky offset in pixels. It is refined, within one FWHM, to the best fit.
    channel : int
        Counts the channels in use, from 0.
    **search_options
        As for `detect`.

    Returns
    -------
    matplotlib.figure.Figure
        The light curve is that of the pixel which the planet lights most. Its systematics are drawn from the
        leading components, as ``temporal`` has them; the contrast is that of the chosen model.
    """
    x, y = as_position(position, "explain")
    require_on_detector(observation, x, y)
    whole_number(channel, "The channel", 0, observation.n_channels - 1)
    settings = settings_from(**search_options | {"subtract": [*search_options.get("subtract", ()), (x, y)]})
    dataset = Dataset(observation, settings, None)
    with on_cores(None):
        fitter = SourceFitter(dataset)
        fitter.add([np.array(known) for known in settings.subtract])
        *others, source = fitter.sources
        best = np.array([source.x, source.y])
        zone = dataset.zone(dataset.residual(others), dataset.span_around(best))
        choice = zone.select(dataset.layout.tile_around(best))
    if choice is None:
        raise InputError(f"No usable pixels lie along the track of ({x:g}, {y:g}). Check the position.")

    fitted, masks = choice
    references = zone.curves(zone.pixels.part(masks[0]), channel).astype(float)
    if not zone.data.keeps_mean:
        references -= np.median(references, axis=0)
    components = np.linalg.svd(references, full_matrices=False)[0]
    components = components[:, : max(round(settings.fraction * len(components)), 1)]
    figure = canvas.new_figure(11.2, 5.6)
    _draw_pixels(
        canvas.add_axes(figure, 0.7, 0.9, 4.1, 4.1),
        zone,
        fitted,
        zone.pixels.part(masks[0]).index >= 0,
        best,
        channel,
    )
    _draw_components(canvas.add_axes(figure, 5.8, 3.1, 5.2, 1.9), components)
    curve_axes = canvas.add_axes(figure, 5.8, 0.6, 5.2, 2.3)
    _draw_light_curve(curve_axes, zone, fitted, components, best, channel, source.contrasts[channel])
    unit = amplitude_unit(observation) or "contrast"
    title = f"({source.x:.1f}, {source.y:.1f}) px, {unit} {source.contrasts[channel]:.3g}"
    return canvas.finish(figure, observation.name, title)


def _draw_pixels(axes: Axes, zone: Zone, fitted: Pixels, references: Array, position: Array, k: int) -> None:
    kinds = np.select([fitted.index >= 0, references, ~zone.data.usable], [3, 2, 1])
    star_x, star_y = zone.channel.centers.mean(axis=0)
    height, width = kinds.shape
    extent = (-0.5 - star_x, width - 0.5 - star_x, -0.5 - star_y, height - 0.5 - star_y)
    colours = ListedColormap(list(_COLOURS.values()))
    axes.imshow(kinds, colours, vmin=0, vmax=3, origin="lower", extent=extent, interpolation="nearest")
    xs, ys = zone.track.in_channel(zone.layers.channels[k]).locate(position[None])
    axes.plot(xs.ravel() - star_x, ys.ravel() - star_y, "k", linewidth=1.2)
    axes.plot(0, 0, "k*")
    reach = math.hypot(*position) * zone.magnified[1] + zone.margin_px + 3
    axes.set(xlim=(-reach, reach), xlabel="Detector x from the star (px)")
    axes.set(ylim=(-reach, reach), ylabel="Detector y from the star (px)")
    handles = [Patch(color=colour, label=name) for name, colour in list(_COLOURS.items())[1:]]
    axes.legend(
        handles=handles, ncols=3, frameon=False, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.12)
    )


def _draw_components(axes: Axes, components: Array) -> None:
    shown = components[:, :_COMPONENTS_SHOWN]
    for order, component in enumerate(shown.T, 1):
        wiggle = 0.45 * (component - component.mean()) / np.abs(component).max()
        axes.plot(order + wiggle, color=canvas.BLUE, linewidth=1)
    axes.set(ylabel="Component", yticks=range(1, shown.shape[1] + 1), ylim=(shown.shape[1] + 0.7, 0.3))
    axes.tick_params(labelbottom=False)


def _draw_light_curve(
    axes: Axes, zone: Zone, fitted: Pixels, components: Array, position: Array, k: int, contrast: float
) -> None:
    own = zone.exposures[k]
    spline = spline_coefficients(psf_at(own.channel, position), zone.dtype)
    stamps = np.zeros((1, len(zone.track.centers), len(fitted)), zone.dtype)
    zone.track.in_channel(own.channel).render(spline, fitted, position[None], stamps)
    unit = zone.track.mixing @ stamps[0]
    n_frames = len(unit)
    unit, series = (
        np.pad(each, [(0, len(components) - n_frames), (0, 0)]) for each in (unit, zone.data.trends())
    )
    pixel = int(np.argmax(unit.std(axis=0)))
    data = zone.curves(fitted, k)[:, pixel].astype(float) * own.unit
    planet = contrast * throughput(zone.channel, math.hypot(*position)) * unit[:, pixel] * own.unit
    basis = orthonormal(np.column_stack([components, series]))
    systematics = basis @ (basis.T @ (data - planet))
    axes.plot(data, ".", color=canvas.GREY, markersize=4, label="data")
    axes.plot(systematics, "--", color=canvas.BLUE, linewidth=1, label="systematics")
    axes.plot(systematics + planet, color=canvas.VERMILION, linewidth=1, label="with the planet")
    axes.set(xlabel="Frame", ylabel="Counts, less their mean")
    if zone.data.keeps_mean:
        axes.set(ylabel="Counts")
    if len(data) > n_frames:
        axes.axvline(n_frames - 0.5, color=canvas.GREY, linewidth=0.6)
        axes.set(xlabel="Frames, then reference stars")
    axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.2)
    axes.legend(frameon=False, fontsize=9, ncols=3, loc="upper center")
