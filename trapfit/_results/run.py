"""A search and the fits of its candidates, together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._base.errors import InputError
from .disk import DiskRecord
from .fit import FitRecord
from .frozen import Immutable
from .search import Candidate, SearchRecord


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunRecord(Immutable):
    """What a run found. `Run` documents it, and adds its tables, report and files."""

    search: SearchRecord | None = None
    fits: tuple[FitRecord, ...] = ()
    disk: DiskRecord | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        ids = [fit.id for fit in self.fits]
        if self.search is None and not ids:
            raise InputError("The run is empty. Give it a search, fits, or both.")
        if len(set(ids)) < len(ids):
            raise InputError(
                f"The fits have the ids {ids}, and each needs its own. FitRecord the positions together with "
                "characterize_all, or renumber one with dataclasses.replace(fit, id=...)."
            )

    @property
    def _first(self) -> SearchRecord | FitRecord:
        """The part that speaks for the observation."""
        return self.search or self.fits[0]

    @property
    def name(self) -> str | None:
        """The target's name, if it has one."""
        return self._first.name

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """The search's candidates, strongest first; empty without a search."""
        return self.search.candidates if self.search else ()
