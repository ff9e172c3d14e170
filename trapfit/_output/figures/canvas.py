"""What all figures share.

Axes are placed by hand and labels avoid mathtext: a layout engine and the math parser would each take
longer than the drawing does.
"""

import io
import math
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.text import Text

from ..._base.silence import silenced
from ..._results.text import PEAK_COUNTS, printable

# Blue and vermilion stay apart in grey and under colour blindness.
BLUE, VERMILION, GREY = "#0072b2", "#d55e00", "#555555"
HALO: list[AbstractPathEffect] = [withStroke(linewidth=2.5, foreground="white")]

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Sheet(Figure):
    """A figure that shows in Jupyter even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, dpi=100)


def new_figure(width: float, height: float) -> Figure:
    figure = Sheet(figsize=(width, height))
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place given in inches."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.tick_params(direction="in", top=True, right=True, labelsize=9)
    return axes


def finish(figure: Figure, *title: str | None) -> Figure:
    """Add a title, made of the parts that are not empty. It is shown as typed, never read as TeX."""
    parts = [shortened(part, 40) for part in title if part]
    top = 1 - 0.1 / figure.get_figheight()
    figure.suptitle(": ".join(parts), y=top, fontsize=11, parse_math=False)
    without_tex(figure)
    return figure


def without_tex(part: Figure | Axes) -> None:
    if matplotlib.rcParams["text.usetex"]:
        for text in part.findobj(Text):
            text.set_usetex(False)


def shortened(text: str, length: int) -> str:
    text = printable(text)
    return text if len(text) <= length else text[: length - 1] + "…"


def render(figure: Figure, dpi: int = 160) -> bytes:
    """The figure as a PNG."""
    buffer = io.BytesIO()
    options: dict[str, Any] = {"format": "png", "dpi": dpi, "pil_kwargs": {"compress_level": 2}}
    # A name in a script that the font lacks is drawn as boxes, and is whole in the report.
    with silenced("Glyph .* missing|Matplotlib currently does not support"):
        figure.savefig(buffer, **options)
    return buffer.getvalue()


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_SUPERSCRIPTS)


def contrast_label(peak_counts: bool) -> str:
    return PEAK_COUNTS.capitalize() if peak_counts else "Contrast"


def contrast_unit(typical: float, peak_counts: bool) -> tuple[float, str]:
    """A power of ten to divide contrasts by, so that ticks are short, and the axis label that says so."""
    power = math.floor(math.log10(typical)) if 0 < typical < math.inf else 0
    label = contrast_label(peak_counts)
    return (1.0, label) if -1 <= power <= 3 else (10.0**power, f"{label} ({power_of_ten(power)})")


def label_separation(axes: Axes, pixel_scale_mas: float | None) -> float:
    """Label the x axis, and give the length of a pixel on it."""
    axes.set_xlabel(f"Separation ({'px' if pixel_scale_mas is None else 'mas'})")
    return pixel_scale_mas or 1.0


def label_sky(axes: Axes, pixel_scale_mas: float | None) -> None:
    axes.set_xlabel("x (px)" if pixel_scale_mas is None else "RA offset (mas)")
    axes.set_ylabel("y (px)" if pixel_scale_mas is None else "Dec offset (mas)")


def on_sky(x: Any, y: Any, pixel_scale_mas: float | None) -> tuple[Any, Any]:
    """Pixel offsets in the units of `label_sky`."""
    return (x, y) if pixel_scale_mas is None else (-x * pixel_scale_mas, y * pixel_scale_mas)


def sky_extent(x: Any, y: Any, pixel_scale_mas: float | None) -> tuple[float, float, float, float]:
    """The edges of an image whose pixel centres are at these even steps. East comes out on the left."""
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    left, bottom = on_sky(x[0] - half_x, y[0] - half_y, pixel_scale_mas)
    right, top = on_sky(x[-1] + half_x, y[-1] + half_y, pixel_scale_mas)
    return left, right, bottom, top
