"""A command as it was called."""

import itertools
import sys
from dataclasses import dataclass, field
from pathlib import Path

from .._base.locks import in_use
from .._pipeline.checksums import Inputs
from .._pipeline.options import Options


@dataclass(frozen=True)
class Call:
    """`options` are the flags laid over the `config` file. `recorded_inputs` come from a run.json."""

    command: str
    options: Options
    manifest: str | None = None
    recorded_inputs: Inputs = field(default_factory=dict)
    config: Path | None = None

    @property
    def overwrite(self) -> bool:
        return bool(self.options.get("overwrite"))

    @property
    def progress(self) -> bool:
        return sys.stderr.isatty() and not self.options.get("quiet")

    def say(self, text: str = "") -> None:
        if not self.options.get("quiet"):
            print(text, flush=True)

    def folder(self) -> Path:
        """--out, or else the first of trapfit-run, trapfit-run-2, ... that holds no result."""
        if "out" in self.options:
            return Path(self.options["out"])
        first = f"trapfit-{self.command}"
        names = itertools.chain([first], (f"{first}-{number}" for number in itertools.count(2)))
        return next(Path(name).absolute() for name in names if _is_free(Path(name)))


def _is_free(folder: Path) -> bool:
    """What an interrupted run left does not count, so that the same command finds it again."""
    if not folder.is_dir():
        return not (folder.exists() or folder.is_symlink())
    unfinished = (".trapfit-checkpoint", ".trapfit-lock", ".trapfit-staging")
    return all(path.name in unfinished for path in folder.iterdir()) and not in_use(folder)


def shown(path: Path | str) -> str:
    """A path as the user would type it from here."""
    path, here = Path(path), Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
