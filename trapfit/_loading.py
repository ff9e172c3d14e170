"""Reading any saved result."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ._base.files import PathLike
from ._products import Fit, Run, Search
from ._saved import kind_of, read_result
from ._validation.validation import MARKER, Validation, read_validation

if TYPE_CHECKING:
    from ._epochs.epoch_result import Epochs


def load(folder: PathLike) -> Run | Search | Fit | Validation | Epochs:
    """Read a saved result. Nothing is unpickled, and nothing in the folder changes.

    Parameters
    ----------
    folder : path
        Written by a command or by a result's ``save``, or one of its ``candidate_<id>`` folders.

    Returns
    -------
    Run, Search, Fit, Validation or Epochs
        What was saved. `run`, `detect` and `fit` save a `Run`; a ``candidate_<id>`` folder holds a `Fit`.

    Raises
    ------
    InputError
        If the folder holds no complete result, a damaged one, or one in a newer format.
    """
    if (Path(folder) / MARKER).exists():
        return read_validation(Path(folder))
    if kind_of(Path(folder)) == "epochs":
        from ._epochs.epoch_result import read_epochs  # This imports numba.

        return read_epochs(Path(folder))
    return read_result(folder)
