"""Run every target of a manifest."""

import json
import logging
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._base import InputError, PathLike
from .._base.files import locked, replace_text
from .._pipeline.cluster import connected
from .._pipeline.options import read_options
from .._pipeline.stages import require_vacant
from .._results.archives import FORMAT_VERSION
from .._results.swap import MANIFEST
from .dask_tasks import process_on_cluster
from .manifest import COLUMNS, RECORD, SURVEY_FILES, read_targets
from .ranking import Outcome, Survey
from .target import process

log = logging.getLogger("trapfit")


def survey(
    manifest: PathLike,
    *,
    out: PathLike,
    client: Any = None,
    worker_timeout_s: int | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Survey:
    """Run many targets, and rank all their candidates by evidence.

    A second call does only what is missing, or what has changed in its inputs or settings.
    A target that fails does not raise: it is listed in the result's `failed`, and the others finish.
    Each target's status and warnings go to the logger ``trapfit``.

    Parameters
    ----------
    manifest : path
        A CSV or ECSV table with the columns ``name``, ``cube``, ``angles``, ``psf``, and any other option
        of the command line. Its paths start from its own folder.
    out : path
        Gets a folder for each target, the tables and ``index.html``.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address. By default the targets run here, one after another.
    worker_timeout_s : int, optional
        Seconds to wait while the cluster has no workers, by default an hour. The targets that are left
        then fail, and a second call resumes them.
    overwrite : bool
        Whether to replace files and results in `out` that no survey wrote.
    threads : int, optional
        For a local survey; by default one for each core. On a cluster each task uses one.
    progress : bool
        Whether to show a progress bar.
    **options
        Options of the command line, such as ``outer=60`` or ``sampler="emcee"``, for the cells that
        the manifest leaves empty. Each target's seed is derived from ``seed`` and its name.

    Returns
    -------
    Survey
        With the tables `companions`, `contrast_curves` and `targets`, and `failed` and ``summary()``.

    Raises
    ------
    InputError
        Before any work, if the manifest has a fault or another run is using `out`.
    """
    options |= {"threads": threads, "worker_timeout_s": worker_timeout_s}
    defaults = read_options(options, Path.cwd(), "the call of survey")
    threads = defaults.pop("threads", None)
    timeout_s = defaults.pop("worker_timeout", None)
    for key in defaults:
        if key not in COLUMNS or key in ("name", "cube"):
            raise InputError(f"{key} is not an option for all of a survey's targets. Leave it out.")
    targets = read_targets(Path(manifest), defaults)
    out = Path(out).absolute()
    names = [target["name"] for target in targets]
    outcomes = {}
    with connected(client) as cluster, locked(out):
        owned = _claim_folders(out, names, overwrite)
        task = partial(process, out=out, owned=owned, overwrite=overwrite)
        if cluster is None:
            coming = (task(target | {"threads": threads}) for target in targets)
        else:
            coming = process_on_cluster(cluster, task, targets, timeout_s)
        with closing(coming):
            for outcome in tqdm(coming, total=len(targets), unit="target", disable=not progress, leave=False):
                outcomes[outcome.name] = outcome
                _log(outcome)
        result = Survey(out, {name: outcomes[name] for name in names})
        result._save()
    return result


def _log(outcome: Outcome) -> None:
    if outcome.status == "failed":
        log.error("%s failed: %s", outcome.name, outcome.reason)
        return
    if outcome.status == "done":
        for message in outcome.warnings:
            log.warning("%s: %s", outcome.name, message)
    log.info("%s: %s", outcome.name, outcome.status)


def _claim_folders(out: Path, names: list[str], overwrite: bool) -> set[str]:
    """Record which folders are the survey's own, so that a rerun replaces nothing of the user's."""
    if (out / MANIFEST).exists():
        raise InputError(f"{out} holds the result of a single run. Give the survey another folder.")
    recorded = None
    with suppress(OSError, ValueError, TypeError, KeyError):
        recorded = set(map(str, json.loads((out / RECORD).read_bytes())["folders"]))
    present = [name for name in SURVEY_FILES if (out / name).exists()]
    if present and recorded is None and not overwrite:
        raise InputError(f"{out} already holds {present[0]}. Choose another folder, or give --overwrite.")
    for leftover in out.glob(".trapfit-????????????.*"):  # of a write that was killed
        leftover.unlink()
    owned = set(recorded or ())
    for name in names:
        with suppress(InputError):
            if not overwrite:
                require_vacant(out / name)
            owned.add(name)
    if owned != recorded:
        record = {"format_version": FORMAT_VERSION, "folders": sorted(owned)}
        replace_text(out / RECORD, json.dumps(record, indent=2) + "\n")
    return owned
