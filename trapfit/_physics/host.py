"""A star with the band and the tracks through which a contrast becomes a flux, a magnitude and a mass."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from .._base import Array, InputError
from .._base.header import Header
from .._base.star import Star
from .bands import Band, bands_named, refusal
from .evolution import AGES, JOINED, MODELS, Tracks, model_tracks, tracks_of
from .track_tables import read_tracks

MAG_PER_LN = 2.5 / math.log(10)


@dataclass(frozen=True, eq=False)
class Host:
    """All that a result needs for its physical units. It is saved with the result.

    `evolution` names a model of the package, or else the file that `own_nodes` were read from. `jansky`
    is the flux of a unit contrast, if the cube is calibrated.
    """

    star: Star
    filter: str | None = None
    jansky: float | None = None
    evolution: str = JOINED
    own_nodes: dict[str, list[float]] | None = None

    @classmethod
    def of(cls, header: Header) -> "Host":
        """With nothing known of the star."""
        return cls(Star(), header.filter, header.jansky)

    def changed(self, star: Any, filter: str | None = None, evolution: Any = None) -> "Host":
        """By what a user gave, which is refused here if it cannot give what it asks for."""
        if not isinstance(star, Star | None):
            raise InputError(f"The star is {star!r:.80}. Give a trapfit.Star.")
        host = replace(self, star=star or Star(), filter=filter or self.filter)
        if str(evolution).lower() in (*MODELS, JOINED):
            host = replace(host, evolution=str(evolution).lower(), own_nodes=None)
        elif evolution is not None:
            host = host._with_table(evolution)
        if host.star.age:
            if not host.bands:
                raise InputError(
                    "--age asks for masses, which need the data's band. Give --filter, as in NACO/Lp."
                )
            host.tracks()
        return host

    def _with_table(self, path: Any) -> "Host":
        if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
            raise InputError(f"--evolution is {path!r:.200}. Give {', '.join(MODELS)}, or a table's file.")
        nodes = read_tracks(Path(path))
        wanted = {"age", "mass", *(column for band in self.bands for column, _ in band.columns)}
        for band in self.bands:
            if not nodes.keys() & dict(band.columns):
                raise refusal(band, Path(path).name, set(nodes) - {"age", "mass"})
        kept = {name: values.tolist() for name, values in nodes.items() if name in wanted}
        return replace(self, evolution=Path(path).name, own_nodes=kept)

    @property
    def bands(self) -> tuple[Band, ...]:
        """One, or one for each channel."""
        return bands_named(self.filter) if self.filter else ()

    @property
    def zero_point(self) -> tuple[float, float] | None:
        """The apparent magnitude of a unit contrast, and its error."""
        if self.jansky and self._vega_jy:
            return -2.5 * math.log10(self.jansky / self._vega_jy), 0.0
        return self.star.magnitude

    @property
    def unit_flux(self) -> tuple[float, float] | None:
        """The flux in Jy of a unit contrast, and the error of its logarithm."""
        if self.jansky:
            return self.jansky, 0.0
        if self.star.magnitude and self._vega_jy:
            return self._vega_jy * 10 ** (-0.4 * self.star.magnitude[0]), self.star.magnitude[1] / MAG_PER_LN
        return None

    @property
    def _vega_jy(self) -> float | None:
        return self.bands[0].vega_jy if len(self.bands) == 1 else None

    @property
    def absolute_zero_point(self) -> tuple[float, float]:
        """The absolute magnitude of a unit contrast, and its error."""
        assert self.zero_point and self.star.parsecs
        (magnitude, error), (parsecs, parsecs_err) = self.zero_point, self.star.parsecs
        return magnitude - 5 * math.log10(parsecs / 10), math.hypot(
            error, 2 * MAG_PER_LN * parsecs_err / parsecs
        )

    @property
    def lacks(self) -> list[str]:
        """The flags without which there are no masses."""
        given = {"--age": self.star.age, "--distance": self.star.parsecs, "--star-magnitude": self.zero_point}
        return [flag for flag, value in (given | {"--filter": self.filter}).items() if not value]

    def ages(self, count: int) -> Array:
        """Equally probable ones, in Myr."""
        age, error = self.star.age
        if not error:
            return np.array([age])
        first, last = special.ndtr((AGES[[0, -1]] - age) / error)
        return age + error * special.ndtri(first + (last - first) * (np.arange(count) + 0.5) / count)

    def tracks(self, model: str | None = None) -> list[Tracks]:
        """For each band; by default of this host's own model."""
        if model is None and self.own_nodes is not None:
            return self._own_tracks
        return [model_tracks(model or self.evolution, band) for band in self.bands]

    @cached_property
    def _own_tracks(self) -> list[Tracks]:
        nodes = {name: np.array(values, float) for name, values in (self.own_nodes or {}).items()}
        found = [(band, tracks_of(nodes, band)) for band in self.bands]
        if lacking := [band for band, tracks in found if tracks is None]:
            raise refusal(lacking[0], self.evolution, set(nodes) - {"age", "mass"})
        return [tracks for _, tracks in found if tracks]

    def contrasts(self, ages_myr: Array) -> Array:
        """Of planets (age, mass), in the mean of the bands.

        Below the tables they are zero, and above them those of the heaviest that they hold.
        """
        magnitudes = np.array([tracks.at(ages_myr)[0] for tracks in self.tracks()])
        contrasts = np.mean(10 ** (-0.4 * (magnitudes - self.absolute_zero_point[0])), axis=0)
        last_known = np.maximum.accumulate(np.isfinite(contrasts) * np.arange(contrasts.shape[1]), axis=1)
        return np.nan_to_num(np.take_along_axis(contrasts, last_known, axis=1))
