"""The stages of a run: search, fit, save. Each takes up what an interrupted run left.

The numerical core is called from here. It is imported late, since numba is slow to load.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base import InputError, Position, on_cores, warn
from .._base.files import Store, in_turn, locked
from .._base.settings import Settings, chosen_seed
from .._base.star import Star
from .._formats.entries import Location
from .._observation.observation import Observation
from .._physics.host import Host
from .._results.fit import Fit
from .._results.physical import require_channels, require_flux_ratios
from .._results.reader import read_fit, read_manifest, read_result, read_search
from .._results.run import Run
from .._results.search import Search
from .._results.swap import MANIFEST, locate, refuse_to_replace
from .._results.writer import write_fit, write_search
from .._version import __version__
from . import checkpoint
from .checkpoint import Inputs, key_of
from .option_table import HOST, OBSERVATION, OPTIONS
from .options import Options, paths_in

if TYPE_CHECKING:
    from .._search.dataset import Dataset

ORBITIZE = "orbitize.csv"

_DRAWING = threading.Lock()  # matplotlib is not safe in several threads, and a Dask worker may have them.


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What a run is to do."""

    obs: Observation
    search: Mapping[str, Any]  # the keywords of `detect`
    fit: Mapping[str, Any] | None  # those of `characterize`, or None to fit nothing
    provenance: Mapping[str, Any]
    positions: tuple[Position, ...] = ()  # to fit in place of the search's candidates
    earlier: Path | None = None  # a result whose search will do, if it has the same data and settings
    star: Star | None = None
    evolution: Any = None
    disk: Any = None
    seed: int | None = None
    epoch_mjd: float | None = None
    figures: bool = True
    threads: int | None = None
    progress: bool = False
    mapper: Callable[..., Iterable[Any]] | None = None  # spreads the search over a cluster


def checked_disk(disk: Any) -> Any:
    """None, ``"ring"``, a `DiskModel` or an image. Anything else is refused before any work."""
    if disk is None:
        return None
    from .._disks.disk_models import model_or_image

    return model_or_image(disk)


def inputs_of(obs: Observation, options: Options) -> Inputs:
    """The checksums of the files that the observation was read from, and of those that other options name."""
    sources = dict(obs._sources)
    for key, paths in paths_in(options).items():
        if OPTIONS[key] not in OBSERVATION:
            sources[key] = [Location.parse(path).path for path in paths]
    return checkpoint.describe_inputs(sources)


@contextmanager
def claimed(out: Path, *subfolders: Path, overwrite: bool) -> Iterator[None]:
    """Hold a folder for one run, refusing before any work if the save would replace something."""
    with locked(out):
        if not overwrite:
            for folder in subfolders or [out]:
                require_vacant(folder)
        yield


def require_vacant(folder: Path) -> None:
    refuse_to_replace(folder)
    if (folder / ORBITIZE).exists():
        raise InputError(f"{folder} already holds {ORBITIZE}. Choose another folder, or give --overwrite.")


def compute(plan: Plan, out: Path | None, *fractions: float) -> list[Run]:
    """One run, or one for each fraction of components. Finished parts are kept in `out`, if there is one."""
    obs = plan.obs
    host = Host.of(obs._header).changed(plan.star, None, plan.evolution)
    require_flux_ratios(host, obs._peak_counts)
    require_channels(host, obs.wavelengths_um)
    earlier = None if fractions else _with_another_star(plan, plan.earlier) or _with_another_star(plan, out)
    runs = [earlier] if earlier else _measure(plan, out, fractions)
    if plan.star is None and plan.evolution is None:
        return runs
    return [run.with_star(host.star, evolution=plan.evolution) for run in runs]


def _with_another_star(plan: Plan, folder: Path | None) -> Run | None:
    """The result in a folder, without its star, if nothing else differs from the plan."""
    if folder is None or "options" not in plan.provenance:
        return None
    with suppress(InputError, KeyError):
        manifest = read_manifest(locate(folder, MANIFEST))
        saved = manifest["provenance"]
        seed = saved["options"]["seed"] if plan.seed is None else plan.seed
        wanted = _provenance(plan, seed)
        (old, old_star), (new, new_star) = map(_apart_from_the_star, (saved, wanted))
        if old == new and old_star != new_star and manifest["versions"]["trapfit"] == __version__:
            run = read_result(folder)
            assert isinstance(run, Run)
            return replace(run, provenance=wanted, host=None)
    return None


def _apart_from_the_star(provenance: Mapping[str, Any]) -> tuple[str, str]:
    """A key for all that decides the search and the fits, and one for the rest."""
    star = {option.key for option in HOST}
    parts = provenance["options"], checkpoint.contents(provenance["inputs"])
    others = [{key: value for key, value in part.items() if key not in star} for part in parts]
    return key_of(provenance["command"], others), key_of(parts)


def _measure(plan: Plan, out: Path | None, fractions: tuple[float, ...]) -> list[Run]:
    from .._search.dataset import Dataset
    from .._search.detect import searches, settings_from

    settings = settings_from(**plan.search)
    inputs = {key: files for key, files in plan.provenance["inputs"].items() if key != "evolution"}
    data = (plan.obs._fingerprint, plan.obs.name, plan.obs._header, checkpoint.contents(inputs))
    kept = checkpoint.folder_for(out, key_of(__version__, data, settings, fractions))
    arrays = Store(kept, "arrays", checkpoint.read_arrays, checkpoint.write_arrays)
    seed = chosen_seed(plan.seed)
    if plan.seed is None:  # A resumed run goes on with the seed that it drew.
        if drawn := arrays.get("seed"):
            seed = int(drawn["seed"])
        else:
            arrays["seed"] = {"seed": seed}
    if plan.disk is not None:
        return [_with_disk(plan, Dataset(plan.obs, settings, plan.threads, plan.progress), seed, kept)]
    dataset = Dataset(plan.obs, settings, plan.threads, plan.progress, arrays, plan.mapper)
    if fractions:
        found = zip(fractions, searches(dataset, *fractions), strict=True)
        return [Run(search=search, provenance=_provenance(plan, seed, fraction=[f])) for f, search in found]
    searched = Store(kept, "searches", read_search, write_search)
    search = _earlier_search(plan, dataset.settings) or searched.get("whole")
    if search is None:
        (search,) = searches(dataset)
        if plan.fit is not None:
            searched["whole"] = search
    fits = _fits(plan, search, dataset, seed, kept)
    # Given positions have their own ids, which the search's candidates would seem to share.
    return [Run(search=None if plan.positions else search, fits=fits, provenance=_provenance(plan, seed))]


def _with_disk(plan: Plan, dataset: "Dataset", seed: int, kept: Path | None) -> Run:
    """The disk and its searches feed each other, so they are one step, made here and repeated on resuming."""
    from .._disks.disk_fit import fit_disk
    from .._fitting.joint_fit import FitOptions

    options = FitOptions(seed, progress=plan.progress, **plan.fit or {})
    options.require_pixel_scale(plan.obs)
    with on_cores(plan.threads):
        disk, search = fit_disk(dataset, plan.disk, options, plan.search.get("outer_px") is not None)
    fits = _fits(plan, search, None, seed, kept)
    return Run(search=search, fits=fits, disk=disk, provenance=_provenance(plan, seed))


def _fits(
    plan: Plan, search: Search, dataset: "Dataset | None", seed: int, kept: Path | None
) -> tuple[Fit, ...]:
    targets = plan.positions or search.candidates
    if plan.fit is None or not targets:
        return ()
    from .._fitting.characterize import FitOptions, fit_all

    key = key_of(seed, plan.fit, plan.positions, plan.disk, search._field.fingerprint)
    saved = Store(kept, f"fits-{key}", read_fit, write_fit)
    options = FitOptions(seed, progress=plan.progress, **plan.fit)
    return fit_all(plan.obs, targets, search, {}, options, plan.threads, saved, dataset)


def _earlier_search(plan: Plan, settings: Settings) -> Search | None:
    if plan.earlier is not None and plan.positions:
        with suppress(InputError, OSError, KeyError), in_turn(plan.earlier):
            version = read_manifest(plan.earlier / MANIFEST)["versions"]["trapfit"]
            search = read_search(plan.earlier)
            same_data = search._field.fingerprint == plan.obs._fingerprint
            settings = replace(settings, psf_zoom=settings.psf_zoom or search.settings.psf_zoom)
            if version == __version__ and same_data and search.settings == settings:
                return search
    return None


def _provenance(plan: Plan, seed: int, **options: Any) -> dict[str, Any]:
    if "options" not in plan.provenance:  # The run was made from Python.
        return {**plan.provenance, "seed": seed}
    return {**plan.provenance, "options": {**plan.provenance["options"], "seed": seed, **options}}


def save(run: Run, plan: Plan, out: Path) -> None:
    """Replace whatever result is in `out`, and drop the checkpoint once it is safe."""
    # An orbitize! file is the user's own, unless the result that is there had an epoch.
    has_stale_export = "epoch" in (recorded_provenance(out) or {}).get("options", ())
    with _DRAWING:
        run.save(out, overwrite=True, figures=plan.figures)
    if plan.epoch_mjd is not None and has_detection(run):
        run.to_orbitize(out / ORBITIZE, epoch_mjd=plan.epoch_mjd, overwrite=True)
    elif has_stale_export:
        (out / ORBITIZE).unlink(missing_ok=True)
    if plan.epoch_mjd not in (None, plan.obs._header.mjd) and not has_detection(
        run
    ):  # The user asked for it.
        warn(f"No companion is detected, so there is no {ORBITIZE}.")
    checkpoint.discard(out)


def has_detection(run: Run) -> bool:
    return any(fit.verdict == "detected" for fit in run.fits)


def recorded_provenance(folder: Path) -> dict[str, Any] | None:
    """Of the result in a folder; None if there is none that can be read."""
    try:
        return dict(read_manifest(locate(folder, MANIFEST))["provenance"])
    except InputError:
        return None
