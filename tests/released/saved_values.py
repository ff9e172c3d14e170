"""All that a loaded result tells through its public attributes, as plain values.

The pins were written by these functions, so the places and the digests must stay as they are.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from astropy.table import Table


def describe_values(value, place="result"):
    """A flat mapping from a place, such as `result.fits[0].snr`, to a number, a text or a list of numbers."""
    if isinstance(value, Table):
        value = {name: np.asarray(column) for name, column in value.items()}
    if dataclasses.is_dataclass(value):
        names = {*dir(value)} - {"description"}  # a flag's wording is the code's, not the folder's
        public = {f".{name}": getattr(value, name) for name in sorted(names) if not name.startswith("_")}
        parts = {name: part for name, part in public.items() if not callable(part)}
        if hasattr(value, "orbit_samples"):
            parts |= {f".orbit_samples({id})": value.orbit_samples(id) for id in value.orbits["id"]}
    elif isinstance(value, Mapping):
        parts = {f"[{key}]": part for key, part in value.items()}
    elif isinstance(value, tuple | list):
        parts = {".length": len(value)} | {f"[{k}]": part for k, part in enumerate(value)}
    else:
        return {place: _digest(value) if isinstance(value, np.ndarray) else value}
    return {
        key: leaf for name, part in parts.items() for key, leaf in describe_values(part, place + name).items()
    }


def _digest(array):
    """The shape, the count of finite numbers, and a sum that changes if any of them changes or moves."""
    if array.dtype.kind in "US":
        return " | ".join(array.astype(str))
    numbers = array.astype(float).ravel()
    finite = np.isfinite(numbers)
    return [*array.shape, int(finite.sum()), float(numbers[finite] @ np.sqrt(1 + np.flatnonzero(finite)))]
