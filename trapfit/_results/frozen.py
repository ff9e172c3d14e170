"""Immutability that reaches into arrays and mappings, and survives pickling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, dataclass_transform

import numpy as np
from immutabledict import immutabledict  # Unlike MappingProxyType, it can be sent to another process.

from .._base.settings import Settings

Record = TypeVar("Record")


def freeze(value: Any) -> Any:
    """A read-only equal of `value`. Arrays are copied, so that their first owner cannot change them."""
    if isinstance(value, np.ndarray) and (value.flags.writeable or not value.flags.owndata):
        value = value.copy()
        value.flags.writeable = False
    if isinstance(value, Settings):
        return replace(value, templates=freeze(value.templates))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return immutabledict({key: freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(freeze(item) for item in value)
    return value


def freeze_fields(result: Any, state: Mapping[str, Any] | None = None) -> None:
    """Freeze the fields of a new dataclass, or of an unpickled one, whose arrays come back writeable."""
    vars(result).update({name: freeze(value) for name, value in (state or vars(result)).items()})


@dataclass_transform(kw_only_default=True, frozen_default=True)
def record(kind: type[Record]) -> type[Record]:
    """Make a frozen dataclass whose contents are frozen too."""
    for method in {"__post_init__", "__setstate__"} - vars(kind).keys():
        setattr(kind, method, freeze_fields)
    return dataclass(frozen=True, kw_only=True, eq=False)(kind)
