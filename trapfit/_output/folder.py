"""Saving a result to a folder."""

from pathlib import Path

from .._base.files import PathLike
from .._results.fit import FitRecord
from .._results.run import RunRecord
from .._results.search import SearchRecord
from .archives import write_covariance, write_disk, write_fit, write_search
from .ecsv import write_ecsv
from .result_columns import (
    candidate_columns,
    companion_columns,
    disk_columns,
    extent_columns,
    limit_columns,
    set_aside_columns,
)
from .run_json import describe, write_manifest
from .swap import MANIFEST, own_files, replacing


def save(run: RunRecord, folder: PathLike, *, kind: str, overwrite: bool, figures: bool) -> None:
    """Write a run's files. `kind` is what `load` is to give back: ``run``, ``search`` or ``fit``."""
    with replacing(Path(folder), overwrite=overwrite) as staging:
        if run.search is not None:
            _write_search_files(run.search, staging)
        for fit in run.fits:
            _write_fit_files(fit, staging / f"candidate_{fit.id}")
        if run.disk is not None:
            write_disk(run.disk, staging)
            write_ecsv(staging / "disk" / "parameters.ecsv", disk_columns(run.disk))
        # An empty table says that nothing was found, which is untrue of candidates that were not fitted.
        if run.fits or not run.candidates:
            write_ecsv(staging / "companions.ecsv", companion_columns(run.fits, run._first.pixel_scale_mas))
        if figures:
            from .report import page, render_figures  # This imports matplotlib.

            images = render_figures(run)
            for name, image in images.items():
                (staging / name).write_bytes(image)
            (staging / "report.html").write_text(page(run, images), encoding="utf-8")
        write_manifest(staging / MANIFEST, describe(run), kind=kind, files=own_files(staging))


def _write_search_files(search: SearchRecord, folder: Path) -> None:
    write_search(search, folder)
    write_ecsv(folder / "candidates.ecsv", candidate_columns(search))
    write_ecsv(folder / "contrast_curve.ecsv", limit_columns(search))
    if search.negative_sources:
        write_ecsv(folder / "negative_sources.ecsv", candidate_columns(search, negative=True))
    if search._set_aside is not None:
        write_ecsv(folder / "set_aside.ecsv", set_aside_columns(search._set_aside))


def _write_fit_files(fit: FitRecord, folder: Path) -> None:
    write_fit(fit, folder)
    if fit.extent is not None:
        write_ecsv(folder / "extent.ecsv", extent_columns(fit))
    if fit.spectrum is not None:
        write_ecsv(folder / "spectrum.ecsv", fit.spectrum._columns())
        write_covariance(fit.spectrum, folder / "spectrum_covariance.fits")
