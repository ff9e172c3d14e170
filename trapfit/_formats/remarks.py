"""What is said about the input while it is read."""

from dataclasses import dataclass, field
from pathlib import Path

from .._base import warn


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
        warn(text)

    def source(self, option: str, *paths: Path) -> None:
        known = self.sources.get(option, [])
        self.sources[option] = list(dict.fromkeys([*known, *paths]))
