"""The figures and the page of several epochs."""

from collections.abc import Mapping

from .._output.figures.canvas import render
from .._results.pages import render_page
from . import epoch_words, motion_figures, stack_figures
from .epoch_records import EpochsRecord

_MOST_FIGURES = 12  # sources are in the order bound, undecided, background


def render_figures(result: EpochsRecord) -> dict[str, bytes]:
    """Each PNG by the name of its file."""
    images = {}
    if len(result._sources) > 1:
        images["field.png"] = render(motion_figures.plot_field(result))
    for source in result._sources[:_MOST_FIGURES]:
        images[f"source_{source.values['id']}.png"] = render(motion_figures.plot_motion(result, source), 130)
    if stack := result._stack:
        images["stack_limits.png"] = render(stack_figures.plot_limits(result, stack))
        for orbit in stack.orbits:
            name = f"orbit_{orbit.values['id']}"
            images[f"{name}.png"] = render(stack_figures.plot_orbit(result, stack, orbit), 130)
            images[f"{name}_corner.png"] = render(stack_figures.plot_orbit_corner(result, stack, orbit), 120)
    return images


def page(result: EpochsRecord, images: Mapping[str, bytes]) -> str:
    return render_page("epochs.html", result=result, images=images, words=epoch_words)
