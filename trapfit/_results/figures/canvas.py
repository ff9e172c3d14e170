"""What all figures share.

Axes are placed by hand, since a layout engine would take longer than the drawing does.
"""

import io
import math
from functools import partial
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ..._base import Array, silenced
from ..text import printable

# Blue and vermilion stay apart in grey and under colour blindness.
BLUE, VERMILION, GREY = "#0072b2", "#d55e00", "#555555"
HALO: list[AbstractPathEffect] = [withStroke(linewidth=2.5, foreground="white")]

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_figure(width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    # With this, Jupyter shows it even if pyplot was never imported.
    vars(figure)["_repr_png_"] = partial(render, figure, dpi=100)
    return figure


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place given in inches."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.tick_params(which="both", direction="in", top=True, right=True, labelsize=9)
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


def contrast_label(unit: str | None) -> str:
    return "Contrast" if unit is None else unit[0].upper() + unit[1:]


def contrast_unit(typical: float, unit: str | None) -> tuple[float, str]:
    """A power of ten to divide contrasts by, so that ticks are short, and the axis label that says so."""
    power = math.floor(math.log10(typical)) if 0 < typical < math.inf else 0
    label = contrast_label(unit)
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


def draw_sky(axes: Axes, image: Array, scale: float | None, middle: Any = (0, 0), **style: Any) -> Any:
    """A (y, x) image with north up and east left. Its middle is at this (x, y) from the star, in pixels."""
    rows, columns = image.shape
    left, bottom = on_sky(middle[0] - columns / 2, middle[1] - rows / 2, scale)
    right, top = on_sky(middle[0] + columns / 2, middle[1] + rows / 2, scale)
    axes.set_facecolor("0.88")  # It shows where the image is NaN.
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    label_sky(axes, scale)
    style = {"cmap": "RdBu_r", "origin": "lower", "interpolation": "nearest"} | style
    return axes.imshow(image, extent=(left, right, bottom, top), **style)


def add_colorbar(image: Any, label: str, **options: Any) -> None:
    """To the right of the image's axes."""
    options = {"ticks": MaxNLocator(5, steps=[1, 2, 5, 10])} | options
    bar = image.figure.colorbar(image, image.axes.inset_axes((1.03, 0, 0.04, 1)), label=label, **options)
    bar.ax.tick_params(labelsize=9)
    bar.minorticks_off()
