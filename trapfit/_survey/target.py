"""One target of a survey: skip it, resume it or run it, and say how that went."""

import gc
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .._base import InputError, collecting_warnings
from .._base.errors import reason_for
from .._base.files import locked
from .._formats.entries import Location
from .._pipeline import request, stages
from .._pipeline.checkpoint import Inputs, contents, discard, key_of
from .._pipeline.options import Options, paths_in, recorded
from .._results.reader import read_manifest, read_result
from .._results.run import Run
from .._results.swap import MANIFEST, locate
from .._version import __version__
from .manifest import RECORD
from .ranking import Outcome, outcome_of

# A worker goes on with its target after the survey that sent it is killed. A rerun waits for it this long.
PATIENCE_S = 900.0


def failure(target: Options, error: Exception) -> Outcome:
    return Outcome(name=target["name"], status="failed", reason=" ".join(reason_for(error).split()))


def process(
    target: Options,
    out: Path,
    owned: set[str],
    overwrite: bool,
    spread: Callable[..., stages.Plan] | None = None,
) -> Outcome:
    """`owned` names the folders that held no result when a survey first came to them."""
    folder = out / target["name"]
    try:
        if not (out / RECORD).exists():
            raise InputError(f"A worker cannot see {out}. Put the survey on a shared file system.")
        if Path(os.path.realpath(folder)).parent != Path(os.path.realpath(out)):
            raise InputError(f"{folder} is a link that leads out of {out}. Remove the link.")
        with collecting_warnings() as doubts, locked(folder, patience_s=PATIENCE_S):
            plan = request.plan_for("run", target)
            key = _identity(target, plan.provenance["inputs"])
            earlier = stages.recorded_provenance(folder)
            run = _finished(folder, plan) if earlier and earlier.get("survey_key") == key else None
            if run is not None:
                return outcome_of(run, "unchanged")
            is_ours = folder.name in owned if earlier is None else "survey_key" in earlier
            if not (is_ours or overwrite):
                stages.require_vacant(folder)
            (run,) = stages.compute(spread(plan) if spread else plan, folder)
            run = replace(run, provenance={**run.provenance, "survey_key": key, "warnings": list(doubts)})
            stages.save(run, plan, folder)
            return outcome_of(run, "done")
    except Exception as error:  # Whatever is wrong with one target, the others go on.
        return failure(target, error)
    finally:
        gc.collect()  # Figures are cycles, and would pile up over many targets.


def _identity(options: Options, inputs: Inputs) -> str:
    """It leaves out where the files lie, so that moving the data or the survey repeats no work."""
    names = {}
    for key, paths in paths_in(options).items():
        names[key] = [(place.path.name, place.picks) for place in map(Location.parse, paths)]
    return key_of(__version__, recorded(options) | names, contents(inputs))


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
