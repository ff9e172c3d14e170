"""A survey's targets as Dask tasks. Dask places them, and runs them again when a worker dies."""

import uuid
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from distributed import KilledWorker, worker_client

from .._base.errors import InputError
from .._pipeline.cluster import as_task, mapper_for
from .._pipeline.notices import reason_for
from .._pipeline.worker_watch import NoWorkersError, WorkerWatch
from .._version import __version__
from .manifest import RECORD, Target
from .target import Outcome, process


def process_on_cluster(
    client: Any, targets: Sequence[Target], out: Path, overwrite: bool, timeout_s: float | None
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. With more threads than targets, each target's search is spread too."""
    spread = len(targets) < sum(client.nthreads().values())
    task = partial(_task, out=out, overwrite=overwrite, spread=spread, version=__version__)
    watch, suspects = WorkerWatch(client, timeout_s), []
    for target, result in _results(watch, task, targets):
        if isinstance(result, KilledWorker):
            suspects.append(target)
        else:
            yield _outcome(target, result)
    # Dask blames every task that a dying worker held. Alone, only the guilty one fails again.
    for suspect in suspects:
        yield from (_outcome(*pair) for pair in _results(watch, task, [suspect]))


def _results(watch: WorkerWatch, task: Any, targets: Sequence[Target]) -> Iterator[tuple[Target, Any]]:
    waiting = {watch.client.submit(task, t, key=f"trapfit-{uuid.uuid4().hex}"): t for t in targets}
    try:
        while waiting:
            future = watch.first_done(waiting)
            target = waiting.pop(future)
            try:
                result = watch.result(future)
            except Exception as error:
                result = error
            future.release()
            yield target, result
    except NoWorkersError as error:
        yield from ((target, error) for target in waiting.values())
    finally:
        if waiting and watch.client.status == "running":
            watch.client.cancel(list(waiting))


def _outcome(target: Target, result: Outcome | Exception) -> Outcome:
    if isinstance(result, Outcome):
        return result
    killed = "Each worker that ran it died, most likely for lack of memory. Give the workers more."
    reason = killed if isinstance(result, KilledWorker) else " ".join(reason_for(result).split())
    return Outcome(name=target.name, status="failed", reason=reason)


def _task(target: Target, *, out: Path, overwrite: bool, spread: bool, version: str) -> Outcome:
    with as_task(version):
        if not (out / RECORD).exists():
            raise InputError(
                f"A worker cannot see {out}. Put the survey on a file system that all of them share."
            )
        # worker_client gives this task's thread back to Dask while it waits for the parts of its search.
        maker = partial(mapper_for, worker_client) if spread else None
        return process(target, out, overwrite=overwrite, threads=1, spread=maker)
