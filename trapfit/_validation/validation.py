"""The result of a validation."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base.errors import InputError
from .._base.files import PathLike, atomic_write, replace_text
from .._base.types import Array
from .._output.ecsv import write_ecsv
from .._output.summaries import unit_notes
from .._products import Search
from .._results import tables, text
from .._results.frozen import Immutable
from .._saved import read_result
from . import recovery

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

MARKER = "validation.json"
_FORMAT = 1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Validation(Immutable):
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

    @property
    def injections(self) -> Table:
        """A row for each position: the injected and recovered contrast, and the S/N with and without."""
        return tables.as_table(self._tables()["injections"])

    @property
    def fits(self) -> Table:
        """A row for each fitted planet. A rank is the share of the posterior that lies below the truth."""
        return tables.as_table(self._tables()["fits"])

    @property
    def bias(self) -> Table:
        """By annulus: the recovered S/N, the bias of contrast, and the corrected 5-sigma limit."""
        return tables.as_table(self._tables()["bias"])

    @property
    def completeness(self) -> Table:
        """The share of positions at which a planet would reach S/N 5, by annulus and contrast."""
        return tables.as_table(self._tables()["completeness"])

    def coverage(self, level: float = 0.68) -> dict[str, float]:
        """The share of the fits whose central interval at this level holds the true x, y and contrast."""
        return recovery.coverage(self._fits, level)

    def summary(self) -> str:
        """The recovered S/N, the bias and the coverage, as text."""
        bias = self._tables()["bias"]
        header = ("separation (px)", "mean S/N", "scatter", "contrast bias", "5-sigma limit", "corrected")
        columns = ("separation_px", "snr_mean", "snr_scatter", "contrast_bias", "limit", "limit_corrected")
        forms = (".1f", ".2f", ".2f", "+.1%", ".3g", ".3g")
        values = zip(*(bias[name] for name in columns), strict=True)
        rows = [tuple(map(format, row, forms)) for row in values]
        lines = [f"{self._headline()}.", text.aligned([header, *rows])]
        if count := len(self._fits["x"]):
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
        return "\n".join(lines + unit_notes(self.search))

    def plot(self) -> Figure:
        """The recovered S/N, the bias, the completeness and the coverage."""
        from .recovery_figure import plot_validation

        return plot_validation(self.search, self._injections, self._fits, self.snr)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the tables and the figure to a folder, from which `trapfit.load` gives this back."""
        from .._output.figures.canvas import render

        folder = Path(folder)
        files = {f"{name}.ecsv": columns for name, columns in self._tables().items()}
        present = [name for name in (MARKER, "validation.png", *files) if (folder / name).exists()]
        if present and not overwrite:
            raise InputError(
                f"{folder} already holds {present[0]}. Choose another folder, or give --overwrite."
            )
        picture = render(self.plot())
        self.search.save(folder / "search", overwrite=overwrite)
        # Without the marker, a folder that is half old and half new does not pass for a result.
        (folder / MARKER).unlink(missing_ok=True)
        for name, columns in files.items():
            write_ecsv(folder / name, columns)
        with atomic_write(folder / "validation.png") as path:
            path.write_bytes(picture)
        record = {"format_version": _FORMAT, "snr": self.snr, "seed": self.seed}
        replace_text(folder / MARKER, json.dumps(record))

    def __repr__(self) -> str:
        return f"<Validation: {self._headline()}>"

    def _headline(self) -> str:
        snr = self._injections["snr"]
        return f"{len(snr)} planets at S/N {self.snr:g} came back at {snr.mean():.2f} +- {snr.std():.2f}"

    def _tables(self) -> dict[str, tables.Columns]:
        parts = {
            "injections": self._injections,
            "fits": self._fits,
            "bias": recovery.bias_columns(self._injections, self.snr),
            "completeness": recovery.completeness_columns(self._injections, self.snr),
        }
        in_counts = self.search._peak_counts
        return {name: tables.with_contrast_unit(part, in_counts) for name, part in parts.items()}


def _read_table(path: Path) -> tables.Columns:
    from astropy.table import Table

    return {name: np.array(column) for name, column in Table.read(path).items() if name != "contrast_unit"}


def read_validation(folder: Path) -> Validation:
    try:
        record = json.loads((folder / MARKER).read_text())
        if record["format_version"] > _FORMAT:
            raise InputError(f"{folder} was written by a newer trapfit. Upgrade to read it.")
        injections, fits = _read_table(folder / "injections.ecsv"), _read_table(folder / "fits.ecsv")
        search = read_result(folder / "search")
        assert isinstance(search, Search)
        return Validation(
            search=search, snr=record["snr"], seed=record["seed"], _injections=injections, _fits=fits
        )
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"The validation in {folder} is damaged ({error}). Run it again.") from error
