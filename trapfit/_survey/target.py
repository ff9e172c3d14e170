"""One target of a survey: skip it, resume it or run it, and say how that went."""

import gc
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from .._base.errors import InputError
from .._base.locks import locked
from .._formats.entries import Location
from .._output import summaries
from .._output.result_columns import companion_columns, limit_columns
from .._output.run_json import read_manifest
from .._output.swap import MANIFEST, locate
from .._pipeline import request, stages
from .._pipeline.checkpoint import discard
from .._pipeline.checksums import Inputs, contents, key_of
from .._pipeline.notices import collecting_warnings, reason_for
from .._pipeline.options import Options, paths_in, recorded
from .._products import Run
from .._results import tables, text
from .._saved import read_result
from .._version import __version__
from .manifest import Target

# A worker goes on with its target after the survey that sent it is killed. A rerun waits for it this long.
PATIENCE_S = 900.0

MapperMaker = Callable[[Options, Inputs], stages.Mapper]


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """All that the survey keeps of a target. `status` is ``done``, ``unchanged`` or ``failed``."""

    name: str
    status: str
    reason: str = ""
    warnings: tuple[str, ...] = ()
    has_report: bool = False
    companions: tables.Columns = field(default_factory=dict)
    limits: tables.Columns = field(default_factory=dict)
    # For each fit: verdict, separation, position angle, contrast, S/N, ln B and flags, rounded to be read.
    shown: tuple[tuple[str, ...], ...] = ()


def process(
    target: Target, out: Path, *, overwrite: bool, threads: int | None, spread: MapperMaker | None = None
) -> Outcome:
    try:
        with collecting_warnings() as doubts, locked(_folder(target, out), patience_s=PATIENCE_S):
            return _process(target, out / target.name, doubts, overwrite, threads, spread)
    except Exception as error:  # whatever is wrong with one target, the others go on
        return Outcome(name=target.name, status="failed", reason=" ".join(reason_for(error).split()))
    finally:
        gc.collect()  # figures are cycles, and would pile up over many targets


def _folder(target: Target, out: Path) -> Path:
    folder = out / target.name
    if Path(os.path.realpath(folder)).parent != Path(os.path.realpath(out)):
        raise InputError(f"{folder} is a link that leads out of {out}. Remove the link.")
    return folder


def _process(
    target: Target,
    folder: Path,
    doubts: list[str],
    overwrite: bool,
    threads: int | None,
    spread: MapperMaker | None,
) -> Outcome:
    obs = request.open_observation(target.options)
    plan = request.plan_for("run", target.options | {"threads": threads}, obs)
    key = _identity(target.options, plan.provenance["inputs"])
    earlier = stages.recorded_provenance(folder)
    if earlier and earlier.get("survey_key") == key and (run := _finished(folder, plan)):
        return _outcome(run, "unchanged")
    ours = target.owns_folder if earlier is None else "survey_key" in earlier
    if not (ours or overwrite):
        stages.require_vacant(folder)
    if spread is not None:
        plan = replace(plan, mapper=spread(recorded(target.options), plan.provenance["inputs"]))
    run = stages.compute(plan, stages.checkpoint_for(plan, folder))
    run = replace(run, provenance={**run.provenance, "survey_key": key, "warnings": list(doubts)})
    stages.save(run, plan, folder)
    return _outcome(run, "done")


def _identity(options: Options, inputs: Inputs) -> str:
    """It leaves out where the files lie, so that moving the data or the survey repeats no work."""
    names = {key: [_last_part(path) for path in paths] for key, paths in paths_in(options).items()}
    return key_of(__version__, recorded(options) | names, contents(inputs))


def _last_part(path: str) -> list[str]:
    """The file's name with whatever is picked from it, which may hold slashes: data.h5[group/angles]."""
    location = Location.parse(path)
    return [location.path.name, *location.picks]


def _finished(folder: Path, plan: stages.Plan) -> Run | None:
    """The result, unless it is damaged. Files that are missing are written again from it."""
    try:
        run = read_result(folder)
    except InputError:
        return None
    assert isinstance(run, Run)
    files = [MANIFEST, *read_manifest(locate(folder, MANIFEST))["files"]]
    if plan.epoch_mjd is not None and stages.has_detection(run):
        files.append(stages.ORBITIZE)
    if not all((folder / name).exists() and locate(folder, name) == folder / name for name in files):
        stages.save(run, plan, folder)
    discard(folder)
    return run


def _outcome(run: Run, status: str) -> Outcome:
    assert run.search is not None
    unit = "px" if run.search.pixel_scale_mas is None else "mas"
    counts = f" {text.PEAK_COUNTS}" if run.search._peak_counts else ""
    shown = tuple(
        (verdict, f"{separation} {unit}", angle, contrast + counts, *rest)
        for _, verdict, separation, angle, contrast, *rest in summaries.companion_rows(run.fits)[1:]
    )
    return Outcome(
        name=str(run.name),
        status=status,
        warnings=tuple(run.provenance["warnings"]),
        has_report=run.provenance["options"].get("figures", True),
        companions=companion_columns(run.fits, run.search.pixel_scale_mas),
        limits=limit_columns(run.search),
        shown=shown,
    )
