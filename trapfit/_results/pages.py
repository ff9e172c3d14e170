"""HTML from the Jinja2 templates in ``templates``. A whole page extends ``page.html``."""

import base64
import math
import re
from functools import cache
from typing import Any

from .text import Rows, printable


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
