"""What a survey found, over all its targets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base.types import Array
from .._output.result_columns import companion_columns
from .._results import tables, text

if TYPE_CHECKING:
    from astropy.table import Table

    from .target import Outcome

MOST_SHOWN = 20
_LIMITS = ("separation_px", "contrast", "contrast_p16", "contrast_p84", "contrast_corrected")


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The outcome of `survey`. `trapfit.load(folder / name)` gives one target's whole result.

    Attributes
    ----------
    folder : Path
    """

    folder: Path
    _outcomes: tuple[Outcome, ...]

    @property
    def targets(self) -> Table:
        """One row a target, in the manifest's order, with the columns of ``targets.ecsv``."""
        return tables.as_table(self._target_columns())

    @property
    def companions(self) -> Table:
        """Every fitted candidate, ranked by its Bayes factor, with the columns of ``companions.ecsv``."""
        return tables.as_table(self._companion_columns())

    @property
    def contrast_curves(self) -> Table:
        """One row for each target and separation, with the columns of ``contrast_curves.ecsv``."""
        return tables.as_table(self._limit_columns())

    @property
    def failed(self) -> dict[str, str]:
        """The reason for each target that failed, by its name."""
        return {outcome.name: outcome.reason for outcome in self._outcomes if outcome.status == "failed"}

    def summary(self) -> str:
        """The counts, the strongest candidates and the failures, as text."""
        ranked = self._ranked()
        rows = [(text.printable(name), str(number), *cells) for name, number, cells in ranked[:MOST_SHOWN]]
        lines = [self._headline(), *([text.aligned([RANKING_HEADER, *rows])] if rows else [])]
        if len(ranked) > MOST_SHOWN:
            lines.append(f"  and {len(ranked) - MOST_SHOWN} more in companions.ecsv")
        lines += [text.printable(f"{name} failed: {why}") for name, why in self.failed.items()]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Survey of {self._headline()}>"

    def _headline(self) -> str:
        counts = Counter(outcome.status for outcome in self._outcomes)
        tally = ", ".join(f"{counts[s]} {s}" for s in ("done", "unchanged", "failed") if counts[s])
        found = text.counted(sum(_detections(outcome) for outcome in self._outcomes), "companion")
        return f"{text.counted(len(self._outcomes), 'target')}: {tally}; {found} detected"

    def _target_columns(self) -> tables.Columns:
        outcomes = self._outcomes
        # An empty cell would be read back as a masked value, which is not a string.
        return {
            "name": np.array([o.name for o in outcomes]),
            "status": np.array(["failed" if o.status == "failed" else "done" for o in outcomes]),
            "candidates": np.array([len(o.shown) for o in outcomes]),
            "detected": np.array([_detections(o) for o in outcomes]),
            "reason": np.array([o.reason or "none" for o in outcomes]),
            "warnings": np.array([" ".join(o.warnings) or "none" for o in outcomes]),
        }

    def _unranked(self) -> tuple[tables.Columns, Array]:
        parts = [(outcome.name, outcome.companions) for outcome in self._outcomes]
        columns = _stacked(parts, companion_columns((), None))
        return columns, np.lexsort((columns["id"], columns["name"], -columns["ln_bayes_factor"]))

    def _companion_columns(self) -> tables.Columns:
        columns, order = self._unranked()
        ranked = {key: values[order] for key, values in columns.items()}
        return {"rank": np.arange(1, len(order) + 1)} | ranked

    def _ranked(self) -> list[tuple[str, int, tuple[str, ...]]]:
        """Each candidate's target, id and rounded numbers."""
        columns, order = self._unranked()
        shown = [cells for outcome in self._outcomes for cells in outcome.shown]
        return [(str(columns["name"][k]), int(columns["id"][k]), shown[k]) for k in order]

    def _limit_columns(self) -> tables.Columns:
        parts = [(outcome.name, outcome.limits) for outcome in self._outcomes]
        return _stacked(parts, dict.fromkeys(_LIMITS, np.empty(0)))


RANKING_HEADER = ("target", "id", "verdict", "separation", "PA (deg)", "contrast", "S/N", "ln B", "flags")


def _detections(outcome: Outcome) -> int:
    return list(outcome.companions.get("verdict", ())).count("detected")


def _stacked(parts: Sequence[tuple[str, tables.Columns]], blank: tables.Columns) -> tables.Columns:
    """Tables one below another, each row with its target's name. Columns in mas are NaN without a scale."""
    parts = [(name, columns) for name, columns in parts if columns] or [("", blank)]
    lengths = [len(columns["contrast"]) for _, columns in parts]
    stacked = {"name": np.repeat([name for name, _ in parts], lengths)}
    widest = max((columns for _, columns in parts), key=len)
    for key in dict.fromkeys(key for columns in (widest, *(each for _, each in parts)) for key in columns):
        absent = text.PSF_MULTIPLES if key == "contrast_unit" else np.nan
        pieces = [columns.get(key, np.full(len(columns["contrast"]), absent)) for _, columns in parts]
        stacked[key] = np.concatenate(pieces)
    return stacked
