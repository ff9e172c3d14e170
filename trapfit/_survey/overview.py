"""The files that a survey writes beside its targets' folders."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .._base.errors import InputError
from .._base.files import replace_text
from .._output.ecsv import write_ecsv
from .._output.encoding import FORMAT_VERSION
from .._output.swap import MANIFEST
from .._pipeline.stages import require_vacant
from .index import index_page
from .manifest import RECORD, SURVEY_FILES, Target
from .ranking import Survey


def begin(out: Path, targets: Sequence[Target], *, overwrite: bool) -> list[Target]:
    """Record which folders are the survey's own, so that a rerun replaces nothing of the user's."""
    if (out / MANIFEST).exists():
        raise InputError(f"{out} holds the result of a single run. Give the survey another folder.")
    owned = _owned(out)
    present = [name for name in SURVEY_FILES if (out / name).exists()]
    if present and owned is None and not overwrite:
        raise InputError(f"{out} already holds {present[0]}. Choose another folder, or give --overwrite.")
    for leftover in out.glob(".trapfit-????????????.*"):  # of a write that was killed
        leftover.unlink()
    folders = (owned or set()) | {t.name for t in targets if overwrite or _is_vacant(out / t.name)}
    if folders != owned:
        record = {"format_version": FORMAT_VERSION, "folders": sorted(folders)}
        replace_text(out / RECORD, json.dumps(record, indent=2) + "\n")
    return [replace(target, owns_folder=target.name in folders) for target in targets]


def _owned(out: Path) -> set[str] | None:
    try:
        return set(map(str, json.loads((out / RECORD).read_bytes())["folders"]))
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _is_vacant(folder: Path) -> bool:
    try:
        require_vacant(folder)
    except InputError:
        return False
    return True


def write_overview(survey: Survey) -> None:
    write_ecsv(survey.folder / "targets.ecsv", survey._target_columns())
    write_ecsv(survey.folder / "companions.ecsv", survey._companion_columns())
    write_ecsv(survey.folder / "contrast_curves.ecsv", survey._limit_columns())
    replace_text(survey.folder / "index.html", index_page(survey))
