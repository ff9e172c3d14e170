"""HTML from the Jinja2 templates in ``templates``. A whole page extends ``page.html``."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Mapping
from functools import cache
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from . import summaries
from .text import Rows, printable, three_digits

if TYPE_CHECKING:
    from .run import Run


def report_files(run: Run, description: Mapping[str, Any]) -> dict[str, Any]:
    """``report.html`` and each PNG, by its path in a result folder. `description` is that of ``run.json``."""
    from .figures import search_figures
    from .figures.canvas import render

    images = {}
    if run.search is not None:
        images["detection.png"] = render(search_figures.plot_map(run.search, fits=run.fits))
        images["contrast_curve.png"] = render(search_figures.plot_contrast_curve(run.search, fits=run.fits))
        if run.search.derotated is not None:
            images["derotated.png"] = render(search_figures.plot_derotated(run.search, fits=run.fits))
        if run.search._set_aside is not None and run.search._set_aside.x.size:
            images["set_aside.png"] = render(run.search.plot_set_aside())
    if run._completeness is not None:
        images["mass_limits.png"] = render(run.plot_mass_limits())
        images["completeness.png"] = render(run.plot_completeness())
    if run.disk is not None:
        images["disk/disk.png"] = render(run.disk.plot())
        images["disk/corner.png"] = render(run.disk.corner(), dpi=110)
    # Figures take a second and a third of a megabyte for each candidate.
    detailed = run.fits if len(run.fits) <= 20 else sorted(run.fits, key=lambda fit: -fit.snr)[:8]
    for fit in detailed:
        images[f"candidate_{fit.id}/corner.png"] = render(fit.corner())
        images[f"candidate_{fit.id}/diagnostics.png"] = render(fit.plot_diagnostics())
        if fit.spectrum is not None:
            images[f"candidate_{fit.id}/spectrum.png"] = render(fit.plot_spectrum())
    shown = {"detailed": detailed, "images": images, "description": description}
    return images | {"report.html": render_page("run.html", run=run, heading=_heading(run), **shown)}


def _heading(run: Run) -> str:
    """The star's name, or else its cube's file, with the folder: many are called ``cube.fits``."""
    match run.provenance:
        case {"inputs": {"cube": [{"path": str(path)}, *_]}} if not run.name:
            return "/".join(PurePath(path).parts[-2:])
    return run.name or "Unnamed target"


def render_page(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped, so that a user's text stays text."""
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Any:
    import jinja2  # A search without a report need not wait for it.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["ranks"] = _ranks
    environment.filters["three_digits"] = three_digits
    environment.globals["summaries"] = summaries
    return environment


def _ranks(rows: Rows) -> list[tuple[int, ...]]:
    """For each row, its place when the table is sorted by each column."""
    ranks = []
    for column in zip(*rows, strict=True):
        order = sorted(range(len(rows)), key=lambda row: _sort_key(column[row]))
        ranks.append(sorted(range(len(rows)), key=order.__getitem__))
    return list(zip(*ranks, strict=True))


def _sort_key(cell: str) -> tuple[float, str]:
    """Numbers, also as in ``(1.2 +- 0.1)e-4``, by their value; words by their letters."""
    found = re.fullmatch(r"\(?(-?[\d.]+)(?: \+- [\d.]+\)?)?(e[-+]?\d+)?", cell)
    return (float(found[1] + (found[2] or "")), "") if found else (math.inf, cell)
