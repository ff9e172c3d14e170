"""What is found from several epochs, as plain records."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._base.types import Array
from .._results.frozen import Immutable
from .field_stars import FieldStars
from .host_star import HostStar


@dataclass(frozen=True, kw_only=True, eq=False)
class MotionRecord(Immutable):
    """One source. `values` is its row of ``sources.ecsv``; offsets are (east, north) in mas.

    `orbits` (n, 7) are posterior samples at `orbit_mjd`. `background` (n, 5) are those of a background star.
    `n_firm` of its sightings would stand on their own.
    """

    values: Mapping[str, Any]
    n_firm: int
    mjd: Array
    snr: Array
    offsets: Array
    covariances: Array
    origins: tuple[str, ...]
    orbit_mjd: float
    orbits: Array
    background: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class OrbitRecord(Immutable):
    """One peak of the stack. `values` is its row of ``orbits.ecsv``, and `nights` has a row for each night.

    `chains` are each sampler's orbits (n, 7); `stamps` (night, y, x) are S/N around the best track.
    """

    values: Mapping[str, Any]
    nights: Mapping[str, Array]
    chains: Mapping[str, Array]
    diagnostics: Mapping[str, Mapping[str, float]]
    stamps: Array
    stamp_mas: float


@dataclass(frozen=True, kw_only=True, eq=False)
class StackRecord(Immutable):
    """The search over orbits. Its evidence is for a planet anywhere in the prior; orbits are at `mjd`."""

    mjd: float
    ln_bayes_factor: float
    ln_bayes_factor_err: float
    false_alarm_probability: float
    null_ln_bayes_factors: Array
    orbits_tried: int
    prior: str
    orbits: tuple[OrbitRecord, ...]
    limits: Mapping[str, Array]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EpochsRecord(Immutable):
    """What `epochs` found. `Epochs` documents it, and adds its tables, figures and files.

    `_nights` are the rows of ``nights.ecsv``. Background stars are given at `_origin_mjd`.
    """

    name: str | None
    seed: int
    notes: tuple[str, ...]
    provenance: Mapping[str, Any]
    _star: HostStar
    _populations: Array
    _origin_mjd: float
    _nights: tuple[Mapping[str, Any], ...]
    _sources: tuple[MotionRecord, ...]
    _stack: StackRecord | None

    @property
    def _field_stars(self) -> FieldStars:
        return FieldStars(self._star, self._populations, self._origin_mjd)


def calendar_date(mjd: float) -> str:
    return (datetime.date(1858, 11, 17) + datetime.timedelta(days=mjd)).isoformat()
