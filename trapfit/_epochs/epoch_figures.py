"""Measured positions against the background track and sampled orbits, and the figures of a stack."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from .._base import Array
from .._results.figures import canvas
from .._results.figures.canvas import BLUE, GREY, VERMILION, render
from .._results.figures.corner import corner_figure
from .._results.figures.labels import label_marks
from .._results.text import PEAK_COUNTS
from .astrometry import polar
from .epoch_tables import Row, calendar_date
from .kepler import elements, follow
from .stars import YEAR_DAYS, BackgroundStars

if TYPE_CHECKING:
    from .epoch_result import Epochs

_CURVES = 40  # posterior samples that are drawn


def render_figures(result: Epochs) -> dict[str, bytes]:
    """Each PNG by the name of its file."""
    images = {}
    if len(result._sources) > 1:
        images["field.png"] = render(_plot_field(result))
    for source in result._sources[:12]:  # The bound ones come first.
        images[f"source_{source['id']}.png"] = render(plot_motion(result, source), 130)
    if result._stack:
        images["stack_limits.png"] = render(plot_limits(result))
        for orbit in result._stack["orbits"]:
            images[f"orbit_{orbit['id']}.png"] = render(plot_orbit(result, orbit), 130)
            images[f"orbit_{orbit['id']}_corner.png"] = render(plot_orbit_corner(result, orbit), 120)
    return images


def _year(mjd: Array) -> Array:
    return 2000 + (mjd - 51544.5) / YEAR_DAYS


def _add_sky(figure: Figure, side: float, points: Array, margin: float) -> Axes:
    """A square that holds points (n, 2), with north up and east left, and the star."""
    axes = canvas.add_axes(figure, 0.85, 0.6, side, side)
    east, north = (points.max(axis=0) + points.min(axis=0)) / 2
    half = np.ptp(points, axis=0).max() * (0.5 + margin)
    axes.set(xlim=(east + half, east - half), ylim=(north - half, north + half))
    axes.ticklabel_format(useOffset=False)
    axes.plot(0, 0, "k*", ms=10, mfc="white", zorder=3)
    canvas.label_sky(axes, 1.0)
    return axes


def plot_motion(result: Epochs, source: Row) -> Figure:
    stars = BackgroundStars(result._star, result._populations, result._origin_mjd)
    offsets = source["offsets"]
    nights = np.union1d(source["mjd"], [night["mjd"] for night in result._nights])
    margin = max(0.08 * np.ptp(nights), 5.0 if len(nights) > 1 else YEAR_DAYS)
    dates = np.linspace(nights[0] - margin, nights[-1] + margin, 400)
    orbits = follow(source["orbits"][:_CURVES], dates - source["orbit_mjd"], result._star)[0]
    # The fixed star starts at the first position.
    fixed = stars.tracks(stars.fixed[None], np.concatenate([source["mjd"][:1], nights, dates]))[0]
    expected, fixed = np.split((fixed - fixed[0] + offsets[0])[1:], [len(nights)])
    moving = stars.tracks(source["background"][:_CURVES], dates)
    families: dict[str, tuple[Array, dict[str, Any]]] = {
        "background stars with their own motion": (moving, {"color": VERMILION, "alpha": 0.2}),
        "orbits": (orbits, {"color": BLUE, "alpha": 0.2}),
        "a fixed background star": (fixed[None], {"color": GREY, "linestyle": "--"}),
    }

    figure = canvas.new_figure(10.4, 5.5)
    errors = 2 * np.sqrt(np.diagonal(source["covariances"], axis1=1, axis2=2))
    shown = np.concatenate([offsets - errors, offsets + errors, expected if len(nights) > 1 else fixed])
    sky = _add_sky(figure, 4.1, shown, 0.15)
    handles = sky.plot(*offsets.T, "ko", ms=3, zorder=4, label="measured, 1 sigma")
    for label, (tracks, style) in families.items():
        sky.plot(tracks[..., 0].T, tracks[..., 1].T, lw=1.1, **style)
        handles += sky.plot([], [], style.get("linestyle", "-"), color=style["color"], label=label)
    sky.plot(*expected.T, "o", color=GREY, mfc="white", ms=5)
    for offset, covariance in zip(offsets, source["covariances"], strict=True):
        variances, directions = np.linalg.eigh(covariance)
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        sky.add_patch(Ellipse(offset, *2 * np.sqrt(variances), angle=angle, fill=False, lw=0.8, zorder=4))
    years = _year(source["mjd"])
    label_marks(sky, [(f"{years[k]:.2f}", tuple(offsets[k])) for k in sorted({0, len(years) - 1})], 5)

    measured = np.array(list(map(polar, offsets, source["covariances"]))).T
    middle = np.median(np.unwrap(measured[2], period=360))
    for k, label in enumerate(("Separation (mas)", "Position angle (deg)")):
        axes = canvas.add_axes(figure, 5.95, 2.7 - 2.1 * k, 4.25, 2.0)
        for tracks, style in families.values():
            curves = _in_polar(tracks, middle)
            curves[1, :, 1:][np.abs(np.diff(curves[1])) > 180] = np.nan  # No line crosses the wrap.
            axes.plot(_year(dates), curves[k].T, lw=1.1, **style)
        values = _in_polar(offsets, middle)[k]
        error = measured[2 * k + 1]
        axes.errorbar(years, values, error, fmt="ko", ms=3, lw=1, zorder=4)
        shown = np.concatenate([values - 2 * error, values + 2 * error, _in_polar(fixed, middle)[k]])
        limits = (shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
        axes.set(xlim=_year(dates[[0, -1]]), ylim=limits, ylabel=label)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=6)
        axes.tick_params(labelbottom=k == 1)
    axes.set_xlabel("Year")
    figure.legend(handles=handles, ncols=4, loc="center", bbox_to_anchor=(0.53, 0.9), frameon=False)
    evidence = f"ln B = {source['ln_bound_over_background']:.1f}"
    return canvas.finish(figure, result.name, f"Source {source['id']} is {source['motion']}", evidence)


def _in_polar(tracks: Array, middle: float) -> Array:
    """Separations and position angles of offsets (..., 2), with the angles on the turn of `middle`."""
    angles = np.degrees(np.arctan2(tracks[..., 0], tracks[..., 1]))
    return np.array([np.linalg.norm(tracks, axis=-1), middle + (angles - middle + 200) % 360 - 200])


def _plot_field(result: Epochs) -> Figure:
    figure = canvas.new_figure(6.2, 6.5)
    points = np.concatenate([source["offsets"] for source in result._sources])
    axes = _add_sky(figure, 5.1, np.concatenate([points, -points]), 0.08)
    styles = {"bound": ("o", BLUE), "undecided": ("s", "black"), "background": ("^", VERMILION)}
    legend = {}
    for source in result._sources:
        marker, colour = styles[source["motion"]]
        axes.plot(*source["offsets"].T, ".-", color=colour, lw=0.7, ms=3, alpha=0.6)
        (legend[source["motion"]],) = axes.plot(*source["offsets"][-1], marker, color=colour, ms=5)
    label_marks(axes, [(str(source["id"]), tuple(source["offsets"][-1])) for source in result._sources], 4)
    figure.legend(legend.values(), legend, ncols=3, loc="center", bbox_to_anchor=(0.55, 0.905), frameon=False)
    return canvas.finish(figure, result.name, "Each source, up to its last place")


def plot_orbit(result: Epochs, orbit: Row) -> Figure:
    figure = canvas.new_figure(10.9, 5.2)
    nights = orbit["nights"]
    places = np.column_stack([nights["ra_offset_mas"], nights["dec_offset_mas"]])
    sky = _add_sky(figure, 4.0, np.concatenate([places, [[0, 0]]]), 0.25)
    margin = max(0.15 * np.ptp(nights["mjd"]), 30)
    days = np.linspace(nights["mjd"][0] - margin, nights["mjd"][-1] + margin, 300) - orbit["mjd"]
    samples = next(iter(orbit["chains"].values()))
    tracks = follow(samples[:: max(len(samples) // _CURVES, 1)], days, result._star)[0]
    sky.plot(tracks[..., 0].T, tracks[..., 1].T, color=BLUE, alpha=0.2, lw=1)
    errors = {"xerr": nights["ra_offset_mas_err"], "yerr": nights["dec_offset_mas_err"]}
    sky.errorbar(places[:, 0], places[:, 1], fmt="ko", ms=3, lw=1, zorder=4, **errors)

    used = np.isfinite(nights["snr"])
    stamps = []
    for k in np.sort(np.argsort(-np.nan_to_num(nights["snr"]))[:11]):
        snr = f"{nights['snr'][k]:.1f}" if used[k] else "unused"
        stamps.append((f"{calendar_date(nights['mjd'][k])}: {snr}", orbit["stamps"][k]))
    stamps.append(("all, added", orbit["stamps"][used].sum(axis=0) / math.sqrt(max(used.sum(), 1))))
    columns = math.ceil(math.sqrt(len(stamps)))
    side = min(5.0 / columns - 0.08, 4.3 / math.ceil(len(stamps) / columns) - 0.28)
    top = max(5.0, float(stamps[-1][1].max()))
    for k, (title, stamp) in enumerate(stamps):
        row, column = divmod(k, columns)
        left = 5.15 + column * (side + 0.08)
        axes = canvas.add_axes(figure, left, 4.6 - side - row * (side + 0.3), side, side)
        image = axes.imshow(stamp, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top, extent=(1, -1, -1, 1))
        axes.plot(0, 0, "ko", mfc="none", ms=25 * side, mew=0.6)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, size=8, pad=3)
    label = f"S/N within {orbit['stamp_mas']:.0f} mas of the best orbit"
    figure.colorbar(image, canvas.add_axes(figure, 10.2, 0.6, 0.13, 4.0), label=label)
    return canvas.finish(figure, result.name, f"Orbit {orbit['id']} ({orbit['verdict']})")


def plot_orbit_corner(result: Epochs, orbit: Row) -> Figure:
    points = {}
    for sampler, samples in orbit["chains"].items():
        found = elements(samples, orbit["mjd"], result._star)
        size = np.log10(found["semi_major_axis_au"])
        points[sampler] = np.array([*samples.T[:2], size, found["eccentricity"], found["inclination_deg"]])
    labels = ["RA offset (mas)", "Dec offset (mas)", "log10 a (au)", "Eccentricity", "Inclination (deg)"]
    figure = corner_figure(points, labels, f"offsets on {calendar_date(orbit['mjd'])}")
    return canvas.finish(figure, result.name, f"Orbit {orbit['id']} ({orbit['verdict']})")


def plot_limits(result: Epochs) -> Figure:
    stack = result._stacked()
    figure = canvas.new_figure(6.6, 4.6)
    axes = canvas.add_axes(figure, 0.9, 0.6, 5.4, 3.5)
    in_counts = {night["band"]: night["contrast_unit"] == PEAK_COUNTS for night in result._nights}
    for band in np.unique(stack["limits"]["band"]):
        chosen = stack["limits"]["band"] == band
        rows = {name: np.ma.masked_invalid(column[chosen]) for name, column in stack["limits"].items()}
        axis = rows["semi_major_axis_au"]
        colour = (BLUE, VERMILION, GREY, "#009e73")[(band - 1) % 4]
        unit = f" ({PEAK_COUNTS})" if in_counts[band] else ""
        which = f"band {band}{unit}: " if len(in_counts) > 1 else ""
        axes.fill_between(axis, rows["contrast_p16"], rows["contrast_p84"], color=colour, alpha=0.15, lw=0)
        axes.plot(axis, rows["contrast_detected"], color=colour, label=f"{which}needed for a detection")
        axes.plot(axis, rows["contrast"], "--", color=colour, label=f"{which}5 sigma, with 68% of orbits")
    for orbit in stack["orbits"]:
        place = (orbit["semi_major_axis_au"], orbit["contrast"])
        axes.errorbar(*place, orbit["contrast_err"], orbit["semi_major_axis_au_err"], fmt="ko", ms=4)
        axes.annotate(str(orbit["id"]), place, (5, 5), textcoords="offset points", size=9)
    axes.set(
        xlabel="Semi-major axis (au)",
        ylabel=canvas.contrast_label(PEAK_COUNTS if all(in_counts.values()) else None),
    )
    axes.set(xscale="log", yscale="log")
    axes.legend(frameon=False, fontsize=9)
    return canvas.finish(figure, result.name, "The depth of the stack")
