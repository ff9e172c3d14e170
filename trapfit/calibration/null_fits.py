"""What the maps without sources say of the noise, for each spectrum and between the channels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array
from ..noise.linear_algebra import directions
from .layout import Layout
from .maps import Maps
from .scale import FEWEST_NULLS, ErrorScale, measure_scale
from .shapes import Family

Result = TypeVar("Result")


def remembered(function: Callable[["NullFits", int], Result]) -> Callable[["NullFits", int], Result]:
    """For what is computed from a row's whole map, and that every source asks for."""

    @wraps(function)
    def remembering(nulls: "NullFits", row: int) -> Result:
        if (function.__name__, row) not in nulls._known:
            nulls._known[function.__name__, row] = function(nulls, row)
        return cast(Result, nulls._known[function.__name__, row])

    return remembering


@dataclass(eq=False)
class NullFits:
    """The fits at every position once the sources are out, which show what noise does.

    Attributes
    ----------
    maps : Maps
        With the axes (row, sense of rotation, y, x). A row is a spectrum, and the first is a flat one.
    layout : Layout
        The searched positions.
    blank : (y, x) bool array
        Positions that are no fair sample of the noise, since a source's fit has taken it up.
    family : Family
        The spectra of the rows.
    """

    maps: Maps
    layout: Layout
    blank: Array
    family: Family
    _known: dict[tuple[str, int], Any] = field(init=False, default_factory=dict)

    @remembered
    def scale(self, row: int) -> ErrorScale:
        """How the null fits of a row scatter."""
        empty = row and np.count_nonzero(np.isfinite(self.maps[row].z).all(axis=0)) < FEWEST_NULLS
        return self.scale(0) if empty else measure_scale(self.maps[row], self.layout, self.blank)

    @remembered
    def snr(self, row: int) -> Array:
        """Calibrated S/N (sense, y, x)."""
        return self.maps[row].z / self.scale(row).factor_at(self.layout.separation)

    @remembered
    def sigma(self, row: int) -> Array:
        """Calibrated error of contrast (y, x)."""
        return self.scale(row).factor_at(self.layout.separation) / np.sqrt(self.maps[row].observed.a)

    @remembered
    def rings(self, row: int) -> tuple[Array, Array, Array]:
        """Whole separations, with the mean response and the mean log of the calibrated error of ``b``."""
        maps, known = self.maps[row].observed, np.isfinite(self.sigma(row))
        rings, ring_of = np.unique(np.rint(self.layout.separation[known]), return_inverse=True)
        values = maps.response[known], np.log(self.sigma(row) * maps.a)[known]
        response, ln_noise = (np.bincount(ring_of, each) / np.bincount(ring_of) for each in values)
        return rings, response, ln_noise

    def factor(self, row: int, separation_px: float) -> float:
        """What the formal error of a source that has been taken out of its noise model is multiplied by."""
        response = np.interp(separation_px, *self.rings(0)[:2])
        return float(self.scale(row).factor_at(separation_px) / np.sqrt(response))

    def rough_snr(self, position: Array, contrasts: ArrayLike) -> float:
        """Of a source with contrasts (channel,), under the shape that is most like its spectrum."""
        row = self.family.nearest(np.array(contrasts))
        shape = self.family.shapes[row]
        return float(
            shape @ np.array(contrasts) / (shape @ shape) / self.layout.sample(self.sigma(row), position)
        )

    def calibrated(self, information: Array, separation_px: float) -> tuple[Array, Array]:
        """The covariance of a spectrum and its inverse, from the formal ``a`` (channel, channel).

        Speckles make up the least known directions, and photon noise the best known, so each has its factor.
        """
        first, ranks = len(self.family.shapes), self.family.ranks
        measured = [self.factor(row, separation_px) for row in range(first, first + len(ranks)) or [0]]
        ln_ranks = np.log1p(np.arange(len(information)))
        factors = np.interp(ln_ranks, ln_ranks[ranks] if len(ranks) else [0], measured)[:, None]
        spectra, duals = directions(information)
        return (spectra * factors).T @ (spectra * factors), (duals / factors).T @ (duals / factors)
