"""Measured positions against the background track and sampled orbits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from .._base.types import Array
from .._output.figures import canvas
from .._output.figures.canvas import BLUE, GREY, VERMILION
from .._output.figures.labels import label_marks
from .epoch_records import EpochsRecord, MotionRecord
from .host_star import YEAR_DAYS
from .kepler import follow
from .published import polar

_CURVES, _MOST_LABELS = 40, 30
_COLOURS = {"bound": BLUE, "undecided": "black", "background": VERMILION}
_MARKERS = {"bound": "o", "undecided": "s", "background": "^"}


def as_year(mjd: Array) -> Array:
    return 2000 + (mjd - 51544.5) / YEAR_DAYS


def frame_sky(axes: Axes, points: Array, margin: float = 0.15) -> None:
    """A square that holds points (n, 2), with north up and east left."""
    middle, half = (
        (points.max(axis=0) + points.min(axis=0)) / 2,
        np.ptp(points, axis=0).max() * (0.5 + margin),
    )
    axes.set(xlim=(middle[0] + half, middle[0] - half), ylim=(middle[1] - half, middle[1] + half))
    axes.ticklabel_format(useOffset=False)
    canvas.label_sky(axes, 1.0)


def plot_motion(result: EpochsRecord, source: MotionRecord) -> Figure:
    stars, offsets = result._field_stars, source.offsets
    nights = np.union1d(source.mjd, [night["mjd"] for night in result._nights])
    margin = max(0.08 * np.ptp(nights), 5.0 if len(nights) > 1 else YEAR_DAYS)
    dates = np.linspace(nights[0] - margin, nights[-1] + margin, 400)
    orbits = follow(source.orbits[:_CURVES], (dates - source.orbit_mjd) / YEAR_DAYS, result._star)[0]
    moving = stars.tracks(source.background[:_CURVES], dates)
    fixed = stars.tracks(stars.fixed[None], np.concatenate([source.mjd[:1], nights, dates]))[0]
    expected, fixed = np.split((fixed - fixed[0] + offsets[0])[1:], [len(nights)])

    figure = canvas.new_figure(10.4, 5.5)
    sky = canvas.add_axes(figure, 0.85, 0.6, 4.1, 4.1)
    panels = [canvas.add_axes(figure, 5.95, bottom, 4.25, 2.0) for bottom in (2.7, 0.6)]
    measured = np.array([polar(*each) for each in zip(offsets, source.covariances, strict=True)]).T
    middle = np.median(np.unwrap(measured[2], period=360))

    def in_polar(tracks: Array) -> tuple[Array, Array]:
        angles = np.degrees(np.arctan2(tracks[..., 0], tracks[..., 1]))
        return np.linalg.norm(tracks, axis=-1), middle + (angles - middle + 200) % 360 - 200

    for tracks, colour, alpha in ((moving, VERMILION, 0.2), (orbits, BLUE, 0.2), (fixed[None], GREY, 1.0)):
        style: dict[str, Any] = {
            "color": colour,
            "alpha": alpha,
            "lw": 1.1,
            "ls": "--" if alpha == 1 else "-",
        }
        sky.plot(tracks[..., 0].T, tracks[..., 1].T, **style)
        separations, angles = in_polar(tracks)
        angles[:, 1:][np.abs(np.diff(angles)) > 180] = np.nan  # no line across the wrap
        for axes, values in zip(panels, (separations, angles), strict=True):
            axes.plot(as_year(dates), values.T, **style)
    sky.plot(*expected.T, "o", color=GREY, mfc="white", ms=5)
    sky.plot(*offsets.T, "o", color="black", ms=3, zorder=4)
    sky.plot(0, 0, "*", color="black", ms=10, mfc="white")
    for offset, covariance in zip(offsets, source.covariances, strict=True):
        variances, directions = np.linalg.eigh(covariance)
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        sky.add_patch(Ellipse(offset, *2 * np.sqrt(variances), angle=angle, fill=False, lw=0.8, zorder=4))
    errors = 2 * np.sqrt(np.diagonal(source.covariances, axis1=1, axis2=2))
    frame_sky(
        sky, np.concatenate([offsets - errors, offsets + errors, expected if len(nights) > 1 else fixed])
    )
    ends = sorted({0, len(offsets) - 1})
    label_marks(sky, [(f"{as_year(source.mjd[k]):.2f}", tuple(offsets[k])) for k in ends], 5)
    rows = zip(panels, in_polar(offsets), measured[[1, 3]], in_polar(fixed), strict=True)
    for axes, values, error, far in rows:
        axes.errorbar(as_year(source.mjd), values, error, fmt="o", color="black", ms=3, lw=1, zorder=4)
        low, high = (
            min((values - 2 * error).min(), np.nanmin(far)),
            max((values + 2 * error).max(), np.nanmax(far)),
        )
        axes.set(xlim=as_year(dates[[0, -1]]), ylim=(low - 0.1 * (high - low), high + 0.1 * (high - low)))
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=6)
    panels[0].set(ylabel="Separation (mas)", xticklabels=[])
    panels[1].set(ylabel="Position angle (deg)", xlabel="Year")
    handles = [
        Line2D([], [], color="black", marker="o", ms=3, ls="", label="measured, 1 sigma"),
        Line2D([], [], color=BLUE, label="orbits"),
        Line2D([], [], color=VERMILION, label="background stars with their own motion"),
        Line2D([], [], color=GREY, ls="--", marker="o", mfc="white", ms=5, label="a fixed background star"),
    ]
    figure.legend(
        handles=handles, ncols=4, loc="center", bbox_to_anchor=(0.53, 0.9), frameon=False, fontsize=9
    )
    title = "Source {id} is {motion}".format(**source.values)
    return canvas.finish(
        figure, result.name, title, f"ln B = {source.values['ln_bound_over_background']:.1f}"
    )


def plot_field(result: EpochsRecord) -> Figure:
    figure = canvas.new_figure(6.2, 6.5)
    axes = canvas.add_axes(figure, 0.85, 0.6, 5.1, 5.1)
    axes.plot(0, 0, "*", color="black", ms=10, mfc="white")
    handles = {}
    for source in result._sources:
        motion = source.values["motion"]
        axes.plot(*source.offsets.T, ".-", color=_COLOURS[motion], lw=0.7, ms=3, alpha=0.6)
        style = {"color": _COLOURS[motion], "marker": _MARKERS[motion], "ms": 5, "ls": "", "label": motion}
        (handles[motion],) = axes.plot(*source.offsets[-1], **style)
    points = np.concatenate([source.offsets for source in result._sources])
    frame_sky(axes, np.concatenate([points, -points]), 0.08)
    marks = [(str(source.values["id"]), tuple(source.offsets[-1])) for source in result._sources]
    label_marks(axes, marks[:_MOST_LABELS], 4)
    figure.legend(
        handles=list(handles.values()), ncols=3, loc="center", bbox_to_anchor=(0.55, 0.905), frameon=False
    )
    return canvas.finish(figure, result.name, "Each source, up to its last place")
