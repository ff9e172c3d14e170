"""The stages of a run: search, fit, save. Each takes up what an interrupted run left."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.errors import InputError, TrapfitWarning
from .._base.locks import in_turn, locked
from .._base.seeds import chosen_seed
from .._base.types import Position
from .._formats.entries import Location
from .._formats.spelling import is_ring
from .._observation.observation import Observation
from .._output.run_json import read_manifest
from .._output.swap import MANIFEST, locate, refuse_to_replace
from .._products import Disk, Fit, Run, Search
from .._saved import read_search
from .._version import __version__
from .checkpoint import Checkpoint, discard
from .checksums import contents, key_of

if TYPE_CHECKING:
    from .._search.dataset import Dataset

ORBITIZE = "orbitize.csv"

Mapper = Callable[[Callable[..., Any], Iterable[Any]], Iterable[Any]]

_DRAWING = threading.Lock()  # matplotlib is not safe in several threads, and a Dask worker may have them


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """`search` and `fit` are the keywords that decide those stages' results; without `fit` nothing is fitted.

    `positions` are fitted in place of the search's candidates. `mapper` spreads the search over a cluster.
    `disk` is what `checked_disk` gives. `earlier` is a result whose search need not be made again, if it is
    of the same data and settings.
    """

    obs: Observation
    search: Mapping[str, Any]
    fit: Mapping[str, Any] | None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    positions: tuple[Position, ...] | None = None
    earlier: Path | None = None
    disk: Any = None
    seed: int | None = None
    epoch_mjd: float | None = None
    figures: bool = True
    threads: int | None = None
    progress: bool = False
    mapper: Mapper | None = None


@contextmanager
def claimed(out: Path, *, overwrite: bool, subfolders: Sequence[str] = ("",)) -> Iterator[None]:
    """Hold a folder for one run, refusing before any work if the save would replace something."""
    with locked(out):
        if not overwrite:
            for name in subfolders:
                require_vacant(out / name)
        yield


def require_vacant(folder: Path) -> None:
    refuse_to_replace(folder)
    if (folder / ORBITIZE).exists():
        raise InputError(f"{folder} already holds {ORBITIZE}. Choose another folder, or give --overwrite.")


def compute(plan: Plan, checkpoint: Checkpoint | None = None) -> Run:
    seed = checkpoint.seed() if checkpoint and plan.seed is None else chosen_seed(plan.seed)
    if plan.disk is None:
        dataset = _dataset(plan, checkpoint)
        disk, search = None, _earlier_search(plan, dataset) or _search(plan, dataset, checkpoint)
    else:
        dataset, (disk, search) = None, _with_disk(plan, seed)
    fits = _fits(plan, search, dataset, seed, checkpoint)
    # Given positions have their own ids, which the search's candidates would seem to share.
    return Run(
        search=None if plan.positions else search, fits=fits, disk=disk, provenance=_provenance(plan, seed)
    )


def carry_out(plan: Plan, out: Path) -> Run:
    """Compute and save, in a folder that the caller holds."""
    run = compute(plan, checkpoint_for(plan, out))
    save(run, plan, out)
    return run


def carry_out_fractions(plan: Plan, out: Path, subfolders: Mapping[float, str]) -> dict[float, Run]:
    """Search with several fractions in one pass, and save each in its own subfolder."""
    from .._search.detect import searches

    checkpoint = checkpoint_for(plan, out, list(subfolders))
    seed = checkpoint.seed() if plan.seed is None else plan.seed
    runs = {}
    for fraction, search in zip(subfolders, searches(_dataset(plan, checkpoint), *subfolders), strict=True):
        runs[fraction] = Run(search=search, provenance=_provenance(plan, seed, fraction=[fraction]))
        save(runs[fraction], plan, out / subfolders[fraction])
    discard(out)
    return runs


def checkpoint_for(plan: Plan, out: Path, *more: Any) -> Checkpoint:
    data = (plan.obs._fingerprint, plan.obs.name, contents(plan.provenance.get("inputs", {})))
    return Checkpoint(out, key_of(__version__, data, plan.search, more))


def _dataset(plan: Plan, checkpoint: Checkpoint | None) -> "Dataset":
    """As that of `detect`, but its search is resumable, and spread by the plan's mapper."""
    from .._search.dataset import Dataset
    from .._search.detect import settings_from  # These import numba.

    maps = checkpoint.maps if checkpoint else None
    return Dataset(plan.obs, settings_from(**plan.search), plan.threads, plan.progress, maps, plan.mapper)


def _earlier_search(plan: Plan, dataset: "Dataset") -> Search | None:
    if plan.earlier is not None:
        with suppress(InputError, OSError, KeyError), in_turn(plan.earlier):
            version = read_manifest(plan.earlier / MANIFEST)["versions"]["trapfit"]
            search = read_search(plan.earlier)
            found = version, search._field.fingerprint, search._field.settings
            return search if found == (__version__, plan.obs._fingerprint, dataset.settings) else None
    return None


def _search(plan: Plan, dataset: "Dataset", checkpoint: Checkpoint | None) -> Search:
    from .._search.detect import searches

    if checkpoint and (search := checkpoint.search()):
        return search
    (search,) = searches(dataset)
    if checkpoint and plan.fit is not None and (plan.positions or search.candidates):
        checkpoint.keep_search(search)
    return search


def checked_disk(disk: Any) -> Any:
    """None, ``"ring"``, a `DiskModel` or an image; refused before any work if it is none of them."""
    if disk is None:
        return None
    from .._disks.disk_models import model_or_image  # This imports numba.

    return model_or_image(disk)


def disk_file(disk: Any) -> dict[str, list[Path]]:
    """The input file, if the disk is one."""
    return (
        {"disk": [Location.parse(disk).path]}
        if isinstance(disk, str | os.PathLike) and not is_ring(disk)
        else {}
    )


def _with_disk(plan: Plan, seed: int) -> tuple[Disk, Search]:
    """The disk and its searches feed each other, so they are one step, made here and repeated on resuming."""
    from .._disks.disk_fit import fit_disk
    from .._inference.budget import require_pixel_scale
    from .._inference.characterize import fit_options

    assert plan.fit is not None
    options = fit_options(seed, plan.progress, **plan.fit)
    require_pixel_scale(options.uncertainties, plan.obs.pixel_scale_mas)
    dataset = _dataset(replace(plan, mapper=None), None)
    return fit_disk(dataset, plan.disk, options, plan.search.get("outer_px") is not None)


def _fits(
    plan: Plan, search: Search, dataset: "Dataset | None", seed: int, checkpoint: Checkpoint | None
) -> tuple[Fit, ...]:
    targets = plan.positions or search.candidates
    if plan.fit is None or not targets:
        return ()
    from .._inference.characterize import fit_all, fit_options

    options = fit_options(seed, plan.progress, **plan.fit)
    key = key_of(seed, plan.fit, plan.positions, search._field.fingerprint)
    saved = checkpoint.fits(key) if checkpoint else {}
    return fit_all(plan.obs, targets, search, {}, options, plan.threads, saved, dataset)


def _provenance(plan: Plan, seed: int, **options: Any) -> dict[str, Any]:
    if "options" not in plan.provenance:
        return {**plan.provenance, "seed": seed}
    return {**plan.provenance, "options": {**plan.provenance["options"], "seed": seed, **options}}


def save(run: Run, plan: Plan, out: Path) -> None:
    """Replace whatever result is in `out`, and drop the checkpoint once it is safe."""
    # An orbitize! file is the user's own, unless the result that is there had an epoch.
    stale_export = "epoch" in (recorded_provenance(out) or {}).get("options", ())
    with _DRAWING:
        run.save(out, overwrite=True, figures=plan.figures)
    if plan.epoch_mjd is not None and has_detection(run):
        run.to_orbitize(out / ORBITIZE, epoch_mjd=plan.epoch_mjd, overwrite=True)
    elif stale_export:
        (out / ORBITIZE).unlink(missing_ok=True)
    if plan.epoch_mjd not in (None, plan.obs._epoch_mjd) and not has_detection(run):  # the user asked for it
        warnings.warn(f"No companion is detected, so there is no {ORBITIZE}.", TrapfitWarning, stacklevel=2)
    discard(out)


def has_detection(run: Run) -> bool:
    return any(fit.verdict == "detected" for fit in run.fits)


def recorded_provenance(folder: Path) -> dict[str, Any] | None:
    """Of the result in a folder; None if there is none that can be read."""
    try:
        return dict(read_manifest(locate(folder, MANIFEST))["provenance"])
    except InputError:
        return None
