"""The one place where a seed is drawn. Every random number follows from one that is recorded."""

import hashlib
import secrets
from numbers import Integral
from typing import Any

from .errors import InputError


def chosen_seed(seed: Any = None) -> int:
    """The user's seed, or a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number of 0 or more.")
    return int(seed)


def target_seed(survey_seed: int, name: str) -> int:
    """It depends on neither the order of the rows, the other targets, nor where the work is done."""
    return int.from_bytes(hashlib.sha256(f"{survey_seed} {name}".encode()).digest()[:4], "big")
