"""What is said about the input while it is read."""

import inspect
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from .._base.errors import TrapfitWarning


def _levels_to_user() -> int:
    """The `stacklevel`, for the caller, of the first line outside trapfit."""
    frame, level = inspect.currentframe(), 0
    while frame and str(frame.f_globals.get("__name__")).startswith("trapfit."):
        frame, level = frame.f_back, level + 1
    return level


@dataclass
class Remarks:
    """How the input was understood, and which files each option came from."""

    notes: list[str] = field(default_factory=list)
    sources: dict[str, list[Path]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(text)
        warnings.warn(text, TrapfitWarning, stacklevel=_levels_to_user())

    def source(self, option: str, *paths: Path) -> None:
        known = self.sources.get(option, [])
        self.sources[option] = list(dict.fromkeys([*known, *paths]))
