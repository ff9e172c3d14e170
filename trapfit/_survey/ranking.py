"""What a survey found, over all its targets."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base import Array
from .._base.files import replace_text
from .._results import figures, summaries, text
from .._results.pages import render_page
from .._results.physical import mass_map_columns
from .._results.run import Run
from .._results.tables import Columns, as_table, companion_columns
from .._results.writer import write_file

if TYPE_CHECKING:
    from astropy.table import Table

MOST_SHOWN = 20
_HEADER = ("target", "id", "verdict", "separation", "PA (deg)", "contrast", "S/N", "ln B", "flags")
_LIMITS = ("separation_px", "contrast", "contrast_p16", "contrast_p84", "contrast_corrected")


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """All that the survey keeps of a target, since a thousand whole results would not fit in memory."""

    name: str
    status: str  # done, unchanged or failed
    reason: str = ""
    warnings: tuple[str, ...] = ()
    has_report: bool = False
    detected: int = 0
    deepest: str = ""
    companions: Columns = field(default_factory=dict)
    limits: Columns = field(default_factory=dict)
    rows: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each fit by its id, rounded to be read
    completeness: Array | None = None


def outcome_of(run: Run, status: str) -> Outcome:
    assert run.search is not None
    unit = "px" if run.search.pixel_scale_mas is None else "mas"
    counts = f" {text.amplitude_unit(run.search) or ''}".rstrip()
    rows = {}
    for number, verdict, separation, angle, contrast, *rest in summaries.companion_rows(run.fits)[1:]:
        rows[number] = (verdict, f"{separation} {unit}", angle, contrast + counts, *rest)
    limits = run._limit_columns
    finite = limits["contrast_corrected"][np.isfinite(limits["contrast_corrected"])]
    return Outcome(
        name=str(run.name),
        status=status,
        warnings=tuple(run.provenance["warnings"]),
        has_report=run.provenance["options"].get("figures", True),
        detected=[fit.verdict for fit in run.fits].count("detected"),
        deepest=f"{finite.min():.1e}{counts}" if finite.size else "",
        companions=run._companion_columns,
        completeness=run._completeness,
        limits=limits,
        rows=rows,
    )


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The outcome of `survey`. `trapfit.load(folder / name)` gives one target's whole result.

    Attributes
    ----------
    folder : Path
    """

    folder: Path
    _outcomes: dict[str, Outcome]

    @property
    def targets(self) -> Table:
        """One row a target, in the manifest's order, with the columns of ``targets.ecsv``."""
        return as_table(self._tables["targets.ecsv"])

    @property
    def companions(self) -> Table:
        """Every fitted candidate, ranked by its Bayes factor, with the columns of ``companions.ecsv``."""
        return as_table(self._tables["companions.ecsv"])

    @property
    def contrast_curves(self) -> Table:
        """One row for each target and separation, with the columns of ``contrast_curves.ecsv``."""
        return as_table(self._tables["contrast_curves.ecsv"])

    @property
    def failed(self) -> dict[str, str]:
        """The reason for each target that failed, by its name."""
        return {
            name: outcome.reason for name, outcome in self._outcomes.items() if outcome.status == "failed"
        }

    def summary(self) -> str:
        """The counts, the strongest candidates and the failures, as text."""
        lines = [self._headline(Counter(outcome.status for outcome in self._outcomes.values()))]
        header, *rows = self._ranking()
        if rows:
            lines += text.aligned([header, *rows[:MOST_SHOWN]]).split("\n")
        if len(rows) > MOST_SHOWN:
            lines.append(f"  and {len(rows) - MOST_SHOWN} more in companions.ecsv")
        lines += [f"{name} failed: {reason}" for name, reason in self.failed.items()]
        return "\n".join(map(text.printable, lines))

    def __repr__(self) -> str:
        return f"<Survey of {self.summary().splitlines()[0]}>"

    def _headline(self, statuses: Counter[str]) -> str:
        tally = ", ".join(f"{count} {status}" for status, count in sorted(statuses.items()))
        found = text.counted(sum(outcome.detected for outcome in self._outcomes.values()), "companion")
        return f"{text.counted(len(self._outcomes), 'target')}: {tally}; {found} detected"

    def _ranking(self) -> text.Rows:
        companions = self._tables["companions.ecsv"]
        ranked = zip(companions["name"].tolist(), map(str, companions["id"]), strict=True)
        return [_HEADER, *((name, number, *self._outcomes[name].rows[number]) for name, number in ranked)]

    @cached_property
    def _tables(self) -> dict[str, Columns]:
        outcomes = self._outcomes.values()
        # An empty cell would be read back as a masked value, which is not a string.
        targets = {
            "name": np.array([o.name for o in outcomes]),
            "status": np.array(["failed" if o.status == "failed" else "done" for o in outcomes]),
            "candidates": np.array([len(o.rows) for o in outcomes]),
            "detected": np.array([o.detected for o in outcomes]),
            "reason": np.array([o.reason or "none" for o in outcomes]),
            "warnings": np.array([" ".join(o.warnings) or "none" for o in outcomes]),
        }
        companions = _stacked([(o.name, o.companions) for o in outcomes], companion_columns((), None))
        order = np.lexsort((companions["id"], companions["name"], -companions["ln_bayes_factor"]))
        ranked = {"rank": np.arange(1, len(order) + 1)} | {key: companions[key][order] for key in companions}
        limits = _stacked([(o.name, o.limits) for o in outcomes], dict.fromkeys(_LIMITS, np.empty(0)))
        tables = {"companions.ecsv": ranked, "contrast_curves.ecsv": limits, "targets.ecsv": targets}
        if self._maps:
            summed = np.sum(self._maps, axis=0)
            tables["completeness.ecsv"] = mass_map_columns(summed / len(self._maps)) | {
                "stars": summed.ravel()
            }
        return tables

    @property
    def _maps(self) -> list[Array]:
        """The completeness of the targets that have one."""
        return [o.completeness for o in self._outcomes.values() if o.completeness is not None]

    def _save(self) -> None:
        for name, columns in self._tables.items():
            write_file(self.folder / name, columns)
        headline = self._headline(Counter(self._tables["targets.ecsv"]["status"]))
        parts = {"tables": self._tables, "ranking": self._ranking(), "targets": self._outcomes}
        picture = None
        if self._maps:
            figure = figures.mass_figures.plot_completeness(np.sum(self._maps, axis=0), None, len(self._maps))
            picture = figures.canvas.render(figure)
        page = render_page("survey.html", headline=headline, completeness=picture, **parts)
        replace_text(self.folder / "index.html", page)


def _stacked(parts: list[tuple[str, Columns]], blank: Columns) -> Columns:
    """Tables one below another, each row with its target's name. Columns in mas are NaN without a scale."""
    parts = [(name, columns) for name, columns in parts if columns] or [("", blank)]
    tables = [columns for _, columns in parts]
    counts = [len(table["contrast"]) for table in tables]
    if any(count and "contrast_unit" not in table for count, table in zip(counts, tables, strict=True)):
        tables = list(map(_beside_ratios, tables))
    stacked = {"name": np.repeat([name for name, _ in parts], counts)}
    widest_first = sorted(tables, key=len, reverse=True)
    for key in dict.fromkeys(key for table in widest_first for key in table):
        absent = {"contrast_unit": text.PSF_MULTIPLES, "evolution": "none"}.get(key, np.nan)
        stacked[key] = np.concatenate(
            [table.get(key, np.full(count, absent)) for count, table in zip(counts, tables, strict=True)]
        )
    return stacked


def _beside_ratios(table: Columns) -> Columns:
    """Contrasts that are no flux ratios get columns of their own, named `amplitude`."""
    if "contrast_unit" not in table:
        return table
    moved = (key if key == "contrast_unit" else key.replace("contrast", "amplitude") for key in table)
    return dict(zip(moved, table.values(), strict=True))
