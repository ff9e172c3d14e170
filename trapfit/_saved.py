"""Reading a saved run, search or fit."""

from dataclasses import replace
from pathlib import Path

from ._base.errors import InputError
from ._base.files import PathLike
from ._base.locks import in_turn
from ._output.archives import DETECTION, DISK, POSTERIOR
from ._output.encoding import damaged, read_record
from ._output.run_json import read_manifest
from ._output.swap import MANIFEST, locate
from ._products import Disk, Fit, Run, Search


def read_result(folder: PathLike) -> Run | Search | Fit:
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that the result was saved to.")
    with in_turn(folder):
        if locate(folder, MANIFEST).exists():
            return _load_listed(folder)
        if (folder / POSTERIOR).exists():
            return read_fit(folder)
    raise InputError(
        f"{folder} holds no finished result: it has no {MANIFEST}. "
        "Give the folder that the result was saved to, or repeat the run."
    )


def kind_of(folder: Path) -> str | None:
    """What the folder's manifest says that it holds, if it has one."""
    with in_turn(folder):
        path = locate(folder, MANIFEST)
        return read_manifest(path)["kind"] if path.is_file() else None


def _load_listed(folder: Path) -> Run | Search | Fit:
    path = locate(folder, MANIFEST)
    manifest = read_manifest(path)
    if manifest["kind"] == "epochs":
        raise InputError(f"{folder} holds the result of `trapfit epochs`. Give the folders of the runs.")
    search = read_search(locate(folder, DETECTION).parent) if DETECTION in manifest["files"] else None
    posteriors = (locate(folder, f"candidate_{fit['id']}/{POSTERIOR}") for fit in manifest["fits"])
    fits = tuple(read_fit(posterior.parent) for posterior in posteriors)
    if manifest["kind"] == "run" and (search or fits):
        disk = read_record(locate(folder, DISK), Disk) if DISK in manifest["files"] else None
        return Run(search=search, fits=fits, disk=disk, provenance=manifest["provenance"])
    if manifest["kind"] == "search" and search:
        return search
    if manifest["kind"] == "fit" and fits:
        return fits[0]
    raise damaged(path, f"it lists no files for a result of the kind {manifest['kind']!r}")


def read_search(folder: PathLike) -> Search:
    """The search in a folder's ``detection.fits``, with candidates that can be characterized."""
    search = read_record(Path(folder) / DETECTION, Search)
    candidates = tuple(replace(source, _field=search._field) for source in search.candidates)
    negative = tuple(replace(source, _field=search._field) for source in search.negative_sources)
    return replace(search, candidates=candidates, negative_sources=negative)


def read_fit(folder: PathLike) -> Fit:
    """The fit in a folder's ``posterior.fits``."""
    return read_record(Path(folder) / POSTERIOR, Fit)
