"""The result of a validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._base.files import PathLike
from .._base.types import Array
from . import summaries, tables, text, writer
from .archives import archive
from .frozen import record
from .run import Run
from .search import Search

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
        return tables.as_table(self._columns("injections"))

    @property
    def fits(self) -> Table:
        """A row for each fitted planet. A rank is the share of the posterior that lies below the truth."""
        return tables.as_table(self._columns("fits"))

    @property
    def bias(self) -> Table:
        """By annulus: the recovered S/N, the bias of contrast, and the corrected 5-sigma limit."""
        return tables.as_table(self._columns("bias"))

    @property
    def completeness(self) -> Table:
        """The share of positions at which a planet would reach S/N 5, by annulus and contrast."""
        return tables.as_table(self._columns("completeness"))

    def coverage(self, level: float = 0.68) -> dict[str, float]:
        """The share of the fits whose central interval at this level holds the true x, y and contrast."""
        held = {
            name: abs(self._fits[f"rank_of_{name}"] - 0.5) <= level / 2 for name in ("x", "y", "contrast")
        }
        return {name: float(each.mean()) if each.size else np.nan for name, each in held.items()}

    def summary(self) -> str:
        """The recovered S/N, the bias and the coverage, as text."""
        header = ("separation (px)", "mean S/N", "scatter", "contrast bias", "5-sigma limit", "corrected")
        columns = ("separation_px", "snr_mean", "snr_scatter", "contrast_bias", "limit", "limit_corrected")
        forms = (".1f", ".2f", ".2f", "+.1%", ".3g", ".3g")
        values = zip(*(self._bias[name] for name in columns), strict=True)
        rows = [tuple(map(format, row, forms)) for row in values]
        lines = [text.titled(self.search.name, f"{self._headline()}."), text.aligned([header, *rows])]
        count = len(self._fits["x"])
        if count:
            detected = np.count_nonzero(self._fits["verdict"] == "detected")
            lines.append(
                f"Of {count} fitted at S/N {self.snr:g} to {10 * self.snr:g}, {detected} were detected."
            )
            for level in (0.68, 0.95):
                shares = ", ".join(f"{name} {share:.0%}" for name, share in self.coverage(level).items())
                chance = np.sqrt(level * (1 - level) / count)
                lines.append(
                    f"The {level:.0%} intervals held the truth for {shares} (+- {chance:.0%} by chance)."
                )
        return "\n".join(lines + summaries.unit_notes(self.search))

    def plot(self) -> Figure:
        """The recovered S/N, the bias, the completeness and the coverage."""
        from .figures.recovery_figure import plot_validation

        return plot_validation(self)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the tables, the figure and the search to a folder, as `Run.save` does."""
        from .figures.canvas import render

        run = Run(search=self.search)
        search_files = writer.with_manifest(writer.run_files(run, False), "search", writer.describe(run))
        files = {f"search/{name}": content for name, content in search_files}
        files |= {f"{name}.ecsv": self._columns(name) for name in TABLES}
        files["validation.fits"] = archive({key: v for key, v in vars(self).items() if key != "search"}, {})
        files["validation.png"] = render(self.plot())
        description = writer.described(self.search.name, snr=self.snr, seed=self.seed)
        writer.save(folder, "validation", files.items(), description, overwrite)

    def __repr__(self) -> str:
        return f"<Validation: {self._headline()}>"

    def _headline(self) -> str:
        snr = self._injections["snr"]
        return f"{len(snr)} planets at S/N {self.snr:g} came back at {snr.mean():.2f} +- {snr.std():.2f}"

    def _columns(self, name: str) -> tables.Columns:
        return tables.with_contrast_unit(getattr(self, f"_{name}"), self.search._peak_counts)
