"""The result of `occurrence`, and its files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import Array, PathLike
from .._results import figures, summaries, writer
from .._results.archives import archive
from .._results.frozen import record
from .._results.pages import render_page
from .._results.physical import mass_map_columns
from .._results.tables import as_table
from .._results.text import counted, three_digits

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_LABELS = {"rate": "Planets a star", "mass_slope": "Slope in mass", "sma_slope": "Slope in semi-major axis"}
_MOST_LISTED = 50


@record
class Occurrence:
    """The number of planets a star, in a box of mass and semi-major axis.

    Attributes
    ----------
    mass, sma : (least, most)
        The box, in Jupiter masses and au.
    notes : tuple of str
        What a reader of the rate should know.
    provenance : mapping
        The options, in values that JSON can hold.
    """

    mass: tuple[float, float]
    sma: tuple[float, float]
    notes: tuple[str, ...]
    provenance: Mapping[str, Any]
    _row: Mapping[str, float]
    _samples: Mapping[str, Array]
    _stars: Mapping[str, Array]
    _completeness: Array

    @property
    def rate(self) -> float:
        """The posterior's median. `table` has its percentiles."""
        return self._row["rate"]

    @property
    def table(self) -> Table:
        """One row, with the columns of ``occurrence.ecsv``."""
        return as_table(self._tables["occurrence.ecsv"])

    @property
    def stars(self) -> Table:
        """One row a star, with the columns of ``hosts.ecsv``."""
        return as_table(self._stars)

    @property
    def completeness(self) -> Table:
        """The stars' mean chance of a detection against mass and semi-major axis, and their sum."""
        return as_table(self._tables["completeness.ecsv"])

    @property
    def samples(self) -> Table:
        """Equally weighted samples of ``rate``, and of ``mass_slope`` and ``sma_slope`` if fitted."""
        return as_table(self._samples)

    @property
    def _tables(self) -> dict[str, Any]:
        completeness = mass_map_columns(self._completeness / self._row["n_stars"])
        return {
            "occurrence.ecsv": {name: np.array([value]) for name, value in self._row.items()},
            "hosts.ecsv": self._stars,
            "completeness.ecsv": completeness | {"stars": self._completeness.ravel()},
            "samples.ecsv": self._samples,
        }

    def _findings(self) -> summaries.Findings:
        row = self._row
        box = "{:g} to {:g} Jupiter masses, at {:g} to {:g} au".format(*self.mass, *self.sma)
        rows: Any = [("", "median", "16 to 84%", "95% upper limit")]
        labels = {"rate": "planets a star", "counted_rate": "the same, by cut and count"}
        labels |= {"mass_slope": "slope in mass", "sma_slope": "slope in semi-major axis"}
        for name in (name for name in labels if f"{name}_p16" in row):
            median, low, high, limit = (three_digits(row[name + end]) for end in ("", "_p16", "_p84", "_p95"))
            rows.append((labels[name], median, f"{low} to {high}", limit))
        depth = (
            f"The survey is as good as {three_digits(row['effective_stars'])} stars whose every such planet "
            f"would be detected. It has {counted(int(row['n_detected']), 'detection')} in the box."
        )
        return [f"planets of {box}, around {counted(int(row['n_stars']), 'star')}", rows, depth, *self.notes]

    def summary(self) -> str:
        """The rate beside the classical one, as text."""
        return summaries.as_text(self._findings())

    def corner(self) -> Figure:
        """The posterior of the rate, and of the slopes if they were fitted."""
        from .._results.figures.corner import corner_figure

        points = {"posterior": np.array([*self._samples.values()])}
        return figures.canvas.finish(
            corner_figure(points, [_LABELS[name] for name in self._samples], "under uniform priors")
        )

    def plot_completeness(self) -> Figure:
        """The summed completeness, with the box."""
        stars = int(self._row["n_stars"])
        return figures.mass_figures.plot_completeness(self._completeness, None, stars, (self.mass, self.sma))

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = True) -> None:
        """Write every output file to a folder, as `Run.save` does."""
        files = self._tables | {"occurrence.fits": archive(self, {})}
        if figures:
            from .._results.figures.canvas import render

            images = {
                "corner.png": render(self.corner()),
                "completeness.png": render(self.plot_completeness()),
            }
            page = render_page(
                "occurrence.html", findings=self._findings(), images=images, stars=self._ranking()
            )
            files |= images | {"report.html": page}
        description = writer.described(None, fits=[], provenance=self.provenance)
        writer.save(folder, "occurrence", files.items(), description, overwrite)

    def _ranking(self) -> list[tuple[str, ...]]:
        """The stars that speak most for a planet."""
        names, *numbers = (
            self._stars[key] for key in ("name", "n_epochs", "completeness", "expected_planets")
        )
        order = np.argsort(-numbers[-1])[:_MOST_LISTED]
        rows = [(str(names[k]), *(three_digits(column[k]) for column in numbers)) for k in order]
        return [("star", "epochs", "completeness in the box", "planets expected among its peaks"), *rows]

    def __repr__(self) -> str:
        low, high = (three_digits(self._row[f"rate_{end}"]) for end in ("p16", "p84"))
        return f"<Occurrence: {three_digits(self.rate)} planets a star, {low} to {high}>"
