"""The result of a validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import Array, PathLike
from . import figures, summaries, tables, writer
from .archives import archive
from .frozen import record
from .search import Search
from .text import amplitude_unit

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

TABLES = ("injections", "fits", "bias", "completeness")


@record
class Validation:
    """How injected planets came back.

    Attributes
    ----------
    search : Search
        Of the data as they are.
    snr : float
        Of the planet at each position.
    """

    search: Search
    snr: float
    seed: int
    _injections: Mapping[str, Array]
    _fits: Mapping[str, Array]
    _bias: Mapping[str, Array]
    _completeness: Mapping[str, Array]

    @property
    def injections(self) -> Table:
        """A row for each position: the injected and recovered contrast, and the S/N with and without."""
        return self._table(self._injections)

    @property
    def fits(self) -> Table:
        """A row for each fitted planet. A rank is the share of the posterior that lies below the truth."""
        return self._table(self._fits)

    @property
    def bias(self) -> Table:
        """By annulus: the recovered S/N, the bias of contrast, and the corrected 5-sigma limit."""
        return self._table(self._bias)

    @property
    def completeness(self) -> Table:
        """The share of positions at which a planet would reach S/N 5, by annulus and contrast."""
        return self._table(self._completeness)

    def coverage(self, level: float = 0.68) -> dict[str, float]:
        """The share of the fits whose central interval at this level holds the true x, y and contrast."""
        names = ("x", "y", "contrast")
        held = {name: abs(self._fits[f"rank_of_{name}"] - 0.5) <= level / 2 for name in names}
        return {name: float(each.mean()) if each.size else np.nan for name, each in held.items()}

    def summary(self) -> str:
        """The recovered S/N, the bias and the coverage, as text."""
        header = ("separation (px)", "mean S/N", "scatter", "contrast bias", "5-sigma limit", "corrected")
        columns = ("separation_px", "snr_mean", "snr_scatter", "contrast_bias", "limit", "limit_corrected")
        values = zip(*(self._bias[name] for name in columns), strict=True)
        rows = [tuple(map(format, row, (".1f", ".2f", ".2f", "+.1%", ".3g", ".3g"))) for row in values]
        lines: summaries.Findings = [f"{self._headline()}.", [header, *rows]]
        count = len(self._fits["x"])
        if count:
            detected = np.count_nonzero(self._fits["verdict"] == "detected")
            reach = f"S/N {self.snr:g} to {10 * self.snr:g}"
            lines.append(f"Of {count} fitted at {reach}, {detected} were detected.")
            for level in (0.68, 0.95):
                shares = ", ".join(f"{name} {share:.0%}" for name, share in self.coverage(level).items())
                chance = f"+- {np.sqrt(level * (1 - level) / count):.0%} by chance"
                lines.append(f"The {level:.0%} intervals held the truth for {shares} ({chance}).")
        return summaries.as_text([*lines, *summaries.data_notes(self.search)], self.search.name)

    def plot(self) -> Figure:
        """The recovered S/N, the bias, the completeness and the coverage."""
        return figures.search_figures.plot_validation(self)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the tables, the figure and the search to a folder, as `Run.save` does."""
        files: dict[str, Any] = {"search": self.search.save}
        files |= {f"{name}.ecsv": dict(getattr(self, name)) for name in TABLES}
        files["validation.fits"] = archive({key: v for key, v in vars(self).items() if key != "search"}, {})
        files["validation.png"] = figures.canvas.render(self.plot())
        description = writer.described(self.search.name, snr=self.snr, seed=self.seed)
        writer.save(folder, "validation", files.items(), description, overwrite)

    def __repr__(self) -> str:
        return f"<Validation: {self._headline()}>"

    def _headline(self) -> str:
        snr = self._injections["snr"]
        return f"{len(snr)} planets at S/N {self.snr:g} came back at {snr.mean():.2f} +- {snr.std():.2f}"

    def _table(self, columns: Mapping[str, Array]) -> Table:
        return tables.as_table(tables.with_contrast_unit(columns, amplitude_unit(self.search)))
