"""Reading any saved result."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from .._base import PathLike
from .._base.files import in_turn
from .._results import reader
from .._results.archives import read_archive
from .._results.swap import MANIFEST, VALIDATION, locate

if TYPE_CHECKING:
    from .._epochs.epoch_result import Epochs
    from .._occurrence.rate_result import Occurrence


def load(
    folder: PathLike,
) -> reader.Run | reader.Search | reader.Fit | reader.Validation | Epochs | Occurrence:
    """Read a saved result. Nothing is unpickled, and nothing in the folder changes.

    Parameters
    ----------
    folder : path
        Written by a command or by a result's ``save``, or one of its ``candidate_<id>`` folders.

    Returns
    -------
    Run, Search, Fit, Validation, Epochs or Occurrence
        What was saved. `run`, `detect` and `fit` save a `Run`; a ``candidate_<id>`` folder holds a `Fit`.

    Raises
    ------
    InputError
        If the folder holds no complete result, a damaged one, or one in a newer format.
    """
    folder = Path(folder)
    if locate(folder, VALIDATION).exists():
        return reader.read_validation(folder)
    with in_turn(folder):
        manifest = locate(folder, MANIFEST)
        kind = reader.read_manifest(manifest)["kind"] if manifest.is_file() else None
        if kind == "occurrence":
            from .._occurrence.rate_result import Occurrence

            return read_archive(locate(folder, "occurrence.fits"), Occurrence)
        if kind == "epochs":
            from .._epochs.epoch_result import Epochs  # This imports numba.

            return read_archive(locate(folder, "epochs.fits"), Epochs)
    return reader.read_result(folder)
