"""The searched positions, and their division into annuli, zones and tiles."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import Array
from .._base.arrays import radii
from .._base.settings import Settings

ANNULUS_PX = 3  # as in Samland et al. 2021
_TILE_GROWTH, _WIDE_BAND = 2.5, 0.3  # with the band, up to a wide one; it costs no depth
_LARGEST_FIT_FWHM = 12
# Far out the noise changes slowly, so from these zones on they are twice and then four times as wide.
_WIDE_ZONES_FROM, _WIDEST_ZONES_FROM = 7, 11


def annulus_of(separation_px: Array | float) -> Array:
    """The annulus's number at each separation. One on an edge belongs to the annulus inside."""
    return np.ceil(np.asarray(separation_px) / ANNULUS_PX - 1e-9).astype(int)


@dataclass(frozen=True)
class Layout:
    """A zone holds the separations above one edge, up to the next. Edges ignore the search range.

    `band` is the log of the longest wavelength over the shortest. Without `many_frames`, the noise stays
    uneven far out, and zones and fits do not change there.
    """

    inner_px: float
    outer_px: float
    fwhm_px: float
    settings: Settings
    angles_deg: tuple[float, ...] = ()
    band: float = 0.0
    many_frames: bool = True
    has_references: bool = False

    @property
    def half(self) -> int:
        """The index of the star's pixel in a map."""
        return math.floor(self.outer_px)

    @cached_property
    def separation(self) -> Array:
        """Of each pixel (y, x) of a map."""
        return radii(2 * self.half + 1)

    @cached_property
    def searched(self) -> Array:
        """Mask (y, x) of the search range."""
        return (self.separation >= self.inner_px) & (self.separation <= self.outer_px) & (self.separation > 0)

    @cached_property
    def positions(self) -> Array:
        """The sky offset (y, x, 2) of each pixel of a map."""
        offsets = np.arange(-self.half, self.half + 1.0)
        return np.stack(np.meshgrid(offsets, offsets), axis=-1)

    @cached_property
    def zones(self) -> Array:
        """The zone (y, x) of each pixel of a map; -1 where it is not searched."""
        return np.where(self.searched, self.zone_of(self.separation), -1).astype(np.int16)

    def zone_of(self, separation_px: Array | float) -> Array:
        """The zone's number at each separation."""
        steps = np.maximum(np.ceil(np.asarray(separation_px) / self._zone_width - 1e-9) - 1, 0).astype(int)
        wide = np.minimum(steps, (steps + _WIDE_ZONES_FROM) // 2)
        return np.minimum(wide, (wide + _WIDEST_ZONES_FROM) // 2) if self.many_frames else wide

    def span(self, zone: int) -> tuple[float, float]:
        """A zone's edges."""
        edges = (max(edge, (2 * edge - _WIDEST_ZONES_FROM) * self.many_frames) for edge in (zone, zone + 1))
        low, high = (self._zone_width * max(edge, 2 * edge - _WIDE_ZONES_FROM) for edge in edges)
        return float(low), float(high)

    def tile_size(self, separation_px: float) -> tuple[float, float]:
        """The radial and azimuthal extent, in pixels, of the positions that share a noise model."""
        if self.settings.exact:
            return 0.0, 0.0
        # Over a wide band, a planet's own path among the speckles is larger than a tile.
        reach = separation_px * (1 + _TILE_GROWTH * min(self.band, _WIDE_BAND))
        if self.settings.is_temporal:
            return max(self.fwhm_px / 3, reach / 8), max(self.fwhm_px / 3, reach / 5)
        return max(0.7 * self.fwhm_px, reach / 8), max(0.6 * self.fwhm_px, reach / 4)

    def tiles(self, zone: int, growth: float = 1.0) -> list[Array]:
        """The flat map indices of each tile of a zone, with neighbouring tiles in succession.

        `growth` multiplies their usual size.
        """
        members = np.flatnonzero(self.zones == zone)
        separation = self.separation.ravel()[members]
        x, y = self.positions.reshape(-1, 2)[members].T
        turn = (np.arctan2(y, x) / (2 * np.pi) + 1e-6) % 1
        low, high = self.span(zone)
        if self.settings.exact:
            return list(members[np.lexsort((turn, np.rint(separation)))][:, None])
        count = max(1, round((high - low) / growth / self.tile_size((low + high) / 2)[0]))
        band = np.ceil((separation - low) / (high - low) * count - 1e-9).astype(int)
        middles = low + (np.arange(count + 1) - 0.5) * (high - low) / count
        sectors = np.array([max(8, round(2 * np.pi * r / growth / self.tile_size(r)[1])) for r in middles])
        return by_label(members, band * sectors.max() + (turn * sectors[band]).astype(int))

    def tile_around(self, position: Array) -> Array:
        """Positions (n, 2) that outline a tile of the usual size, centred on a position."""
        separation = math.hypot(*position)
        # Farther out a larger tile would only cost time, since the whole ring teaches its noise model.
        reach = min(separation, _LARGEST_FIT_FWHM * self.fwhm_px) if self.many_frames else separation
        radial, azimuthal = (max(size - 1, 0) / 2 for size in self.tile_size(reach))
        r = separation + radial * np.linspace(-1, 1, 3)[:, None]
        turns = azimuthal / max(separation, self.fwhm_px) * np.linspace(-1, 1, 5)
        phi = math.atan2(position[1], position[0]) + turns
        return np.column_stack([(r * np.cos(phi)).ravel(), (r * np.sin(phi)).ravel()])

    def distance_to(self, position: Array) -> Array:
        """Of each pixel (y, x) of a map."""
        return np.hypot(self.positions[..., 0] - position[0], self.positions[..., 1] - position[1])

    def around(self, position: Array, radius_px: float) -> tuple[Array, Array]:
        """The flat indices of the map's pixels within a radius of a position, and their distances."""
        ends = [(math.ceil(at - radius_px), math.floor(at + radius_px)) for at in position]
        xs, ys = (np.arange(max(low, -self.half), min(high, self.half) + 1) for low, high in ends)
        distance = np.hypot(xs - position[0], ys[:, None] - position[1])
        indices = (ys[:, None] + self.half) * (2 * self.half + 1) + xs + self.half
        return indices[distance <= radius_px], distance[distance <= radius_px]

    def sample(self, maps: Array, position: Array) -> Array:
        """Maps (..., y, x) at a position: a distance-weighted mean of the finite pixels around it."""
        beyond = math.dist(position, np.clip(np.rint(position), -self.half, self.half))
        indices, distance = self.around(position, max(1.5 * self.fwhm_px, beyond + 2))
        values = maps[(..., *np.divmod(indices, 2 * self.half + 1))]
        weights = np.isfinite(values) / (distance + 1e-3) ** 8
        total = weights.sum(axis=-1)
        return (np.nan_to_num(values) * weights).sum(axis=-1) / np.where(total > 0, total, np.nan)

    @property
    def _zone_width(self) -> int:
        return ANNULUS_PX * max(2, round(2 * self.fwhm_px / ANNULUS_PX))


def by_label(values: Array, labels: Array) -> list[Array]:
    """The values (n, ...) that share each whole label (n,), in rising order of those."""
    order = np.argsort(labels.astype(np.int32), kind="stable")
    return np.split(values[order], np.flatnonzero(np.diff(labels[order])) + 1)
