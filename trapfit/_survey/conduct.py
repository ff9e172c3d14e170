"""Run every target of a manifest."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._base.errors import InputError
from .._base.files import PathLike
from .._base.locks import locked
from .._pipeline.cluster import connected
from .._pipeline.options import Options, read_options
from . import overview
from .manifest import COLUMNS, read_targets
from .ranking import Survey
from .target import Outcome, process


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
    manner = {"threads": threads} | ({} if worker_timeout_s is None else {"worker_timeout": worker_timeout_s})
    defaults = read_options(options | manner, Path.cwd(), "the call of survey")
    threads, timeout_s = defaults.pop("threads", None), defaults.pop("worker_timeout", None)
    if foreign := [key for key in defaults if key not in COLUMNS or key in ("name", "cube")]:
        raise InputError(f"{foreign[0]} is not an option for all of a survey's targets. Leave it out.")
    return conduct(Path(manifest), Path(out), defaults, client, timeout_s, overwrite, threads, progress)


def conduct(
    manifest: Path,
    out: Path,
    defaults: Options,
    client: Any,
    timeout_s: float | None,
    overwrite: bool,
    threads: int | None,
    progress: bool,
    announce: Callable[[Outcome], None] = lambda outcome: None,
) -> Survey:
    targets, out, outcomes = read_targets(manifest, defaults), out.absolute(), {}
    with ExitStack() as stack:
        client = None if client is None else stack.enter_context(connected(client))
        stack.enter_context(locked(out))
        targets = overview.begin(out, targets, overwrite=overwrite)
        if client is None:
            coming = (process(target, out, overwrite=overwrite, threads=threads) for target in targets)
        else:
            from .dask_tasks import process_on_cluster

            coming = process_on_cluster(client, targets, out, overwrite, timeout_s)
            stack.enter_context(closing(coming))
        for outcome in tqdm(coming, total=len(targets), unit="target", disable=not progress, leave=False):
            outcomes[outcome.name] = outcome
            announce(outcome)
        result = Survey(out, tuple(outcomes[target.name] for target in targets))
        overview.write_overview(result)
    return result
