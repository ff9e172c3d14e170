"""A planet's absolute magnitude against its age and mass, on one fine grid. Nothing is extrapolated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from .._base import Array, InputError
from .bands import Band, refusal
from .track_tables import Nodes, packaged

MASSES = np.geomspace(0.01, 110, 311)  # Jupiter masses, 3% apart
AGES = np.geomspace(1, 10_000, 161)  # Myr
# The tables of each model. A later one takes over where it has tracks.
MODELS = {"atmo": ("atmo",), "bex": ("bex_helios", "bex_petit"), "cond": ("cond", "cond_sphere")}
JOINED = "joined"
_TABLES = MODELS | {JOINED: MODELS["cond"] + MODELS["bex"] + MODELS["atmo"]}
_SEAM_STEPS = 8  # of the grid, over which one table gives way to another
_LEAST_ERROR = 0.03  # mag


@dataclass(frozen=True, eq=False)
class Tracks:
    """Absolute magnitudes (age, mass) in one band, which are NaN off the tables, and their errors.

    An error is that of interpolating, of a filter that stands in, and of a seam between tables. It is not
    that of the model's physics.
    """

    magnitudes: Array
    errors: Array

    def at(self, ages_myr: Array) -> tuple[Array, Array]:
        """Both as (age, mass), at other ages."""
        steps = np.interp(np.log(ages_myr), np.log(AGES), np.arange(len(AGES))).round(6)
        before, after, share = np.floor(steps).astype(int), np.ceil(steps).astype(int), (steps % 1)[:, None]
        magnitudes, errors = (
            g[before] + share * (g[after] - g[before]) for g in (self.magnitudes, self.errors)
        )
        return magnitudes, errors


@cache
def model_tracks(model: str, band: Band) -> Tracks:
    """Of a model that the package carries."""
    tables = list(map(packaged, _TABLES[model]))
    parts = [tracks for nodes in tables if (tracks := tracks_of(nodes, band))]
    if not parts:
        raise refusal(band, "the package" if model == JOINED else model, set[str]().union(*tables))
    joined, *others = parts
    for other in others:
        joined = _laid_over(joined, other)
    return joined


def tracks_of(nodes: Nodes, band: Band) -> Tracks | None:
    """None if the table has no column for the band."""
    column, error = next((each for each in band.columns if each[0] in nodes), (None, 0.0))
    if column is None:
        return None
    from scipy.interpolate import PchipInterpolator, make_interp_spline

    # Where a smooth curve and a straight line part, the table is coarse. Kinks lie between its nodes too.
    smooth = _gridded(nodes, column, PchipInterpolator)
    straight = _gridded(nodes, column, lambda x, y: make_interp_spline(x, y, k=1))
    if np.isnan(smooth).all():
        raise InputError(
            f"The tracks need two ages with two masses each in {band.name}. Give a fuller table."
        )
    gaps = 2 * ndimage.maximum_filter(np.nan_to_num(np.abs(smooth - straight)), _SEAM_STEPS + 1)
    return Tracks(smooth, np.sqrt(gaps**2 + error**2 + _LEAST_ERROR**2) + 0 * smooth)


def _gridded(nodes: Nodes, column: str, curve: Callable[[Array, Array], Callable[[Array], Array]]) -> Array:
    """Along each mass's track first, since a table's tracks end at different ages; then across them."""

    def along(given: Array, values: Array, wanted: Array) -> Array:
        x, index = np.unique(np.log(given[np.isfinite(values)]), return_index=True)
        if len(x) < 2:
            return np.full(len(wanted), np.nan)
        inside = np.abs(np.log(wanted) - np.log(wanted).clip(x[0], x[-1])) < 1e-6
        return np.where(inside, curve(x, values[np.isfinite(values)][index])(np.log(wanted)), np.nan)

    masses = np.unique(nodes["mass"])
    rows = (nodes["mass"] == mass for mass in masses)
    by_track = np.array([along(nodes["age"][own], nodes[column][own], AGES) for own in rows])
    return np.array([along(masses, isochrone, MASSES) for isochrone in by_track.T])


def _laid_over(lower: Tracks, upper: Tracks) -> Tracks:
    has_lower, has_upper = np.isfinite(lower.magnitudes), np.isfinite(upper.magnitudes)
    only_lower = has_lower & ~has_upper
    inside = ndimage.distance_transform_edt(~only_lower) if only_lower.any() else np.inf
    share = np.where(has_lower, np.minimum(inside / _SEAM_STEPS, 1), 1.0)
    below, above = np.nan_to_num(lower.magnitudes), np.nan_to_num(upper.magnitudes)
    variance = (1 - share) * np.nan_to_num(lower.errors) ** 2 + share * np.nan_to_num(upper.errors) ** 2
    variance += share * (1 - share) * (above - below) ** 2
    known = np.where(has_lower | has_upper, 1, np.nan)
    return Tracks(known * (below + share * (above - below)), known * np.sqrt(variance))
