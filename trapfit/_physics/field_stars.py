"""How many background stars there are, from the Besancon model's counts in K (Robin et al. 2003)."""

from functools import cache

import erfa
import numpy as np

from .._base import Array, Position
from .track_tables import packaged

_MAGNITUDES = np.arange(4.0, 22)
# Per magnitude, in log10 of the count: among the brightest stars, and at most beyond the faintest.
_BRIGHT_SLOPE, _FAINT_SLOPE = 0.4, 0.3
_USUAL_PLACE_DEG = 90.0, 20.0  # galactic; half of the sky is nearer to the plane, and richer


def stars_brighter(magnitudes: Array, position: Position | None) -> Array:
    """Per square arcsecond, towards (RA, Dec) in degrees. Field stars are as bright in any band as in K."""
    log_counts = _log_counts(position)
    slope = min(log_counts[-1] - log_counts[-2], _FAINT_SLOPE)
    beyond = slope * np.maximum(magnitudes - _MAGNITUDES[-1], 0)
    beyond += _BRIGHT_SLOPE * np.minimum(magnitudes - _MAGNITUDES[0], 0)
    return 10 ** (np.interp(magnitudes, _MAGNITUDES, log_counts) + beyond) / 3600**2


@cache
def _log_counts(position: Position | None) -> Array:
    from scipy.interpolate import interpn

    place = _USUAL_PLACE_DEG if position is None else np.degrees(erfa.icrs2g(*np.radians(position)))
    table = packaged("star_counts")
    longitudes, latitudes = np.unique(table["l"]), np.unique(table["b"])
    grid = np.column_stack([table[f"k{k:.0f}"] for k in _MAGNITUDES]).reshape(
        len(latitudes), len(longitudes), -1
    )
    around = np.append(longitudes, 360), np.concatenate([grid, grid[:, :1]], axis=1)
    return interpn((latitudes, around[0]), around[1], (np.clip(place[1], -80, 80), place[0] % 360))[0]
