"""Kepler orbits, and their prior.

An orbit is seven numbers at one moment: its offset (2) and velocity (2) on the sky; its `depth`, the sine of
its angle out of the sky's plane; its speed along the line of sight, as a share of what would unbind it; and
the logarithm of the mass, in sigma. Data fix the first four almost linearly, which elements would not.

The prior is uniform in log semi-major axis, orientation and phase. It is uniform in eccentricity too, but
falls to zero below `_ROUND`, or its density in these coordinates would be infinite on circular orbits.
"""

import math

import numpy as np

from .._base import Array
from ..templates.compilation import kernel, kernel_part
from .stars import YEAR_DAYS, HostStar

PARAMETERS = ("east", "north", "v_east", "v_north", "depth", "v_depth", "mass")
_ROUND = 0.1
_LN_NORM = -2.5 * math.log(2 * math.pi) - math.log(1 - _ROUND / 2)


def follow(orbits: Array, days: Array, star: HostStar) -> tuple[Array, Array]:
    """Offsets (n, time, 2) of orbits (n, 7), and their log prior density (n,) given the offset at time 0.

    What is no bound orbit has offsets of zero and a density of minus infinity.
    """
    offsets = np.zeros((len(orbits), len(days), 2))
    ln_prior = np.full(len(orbits), -np.inf)
    _follow(np.ascontiguousarray(orbits), days / YEAR_DAYS, *star.gravity, offsets, ln_prior)
    return offsets, ln_prior


@kernel
def _follow(
    orbits: Array, years: Array, gravity: float, spread: float, offsets: Array, ln_prior: Array
) -> None:
    for n in range(len(orbits)):
        x, y, vx, vy, depth, share, mass = orbits[n]
        if not (abs(depth) < 1 and abs(share) < 1 and x * x + y * y > 0):
            continue
        gm, projected = gravity * math.exp(spread * mass), math.sqrt(x * x + y * y)
        r = projected / math.sqrt(1 - depth * depth)
        spare = 2 * gm / r - vx * vx - vy * vy
        if not spare > 0:
            continue
        a = gm / (spare * (1 - share * share))
        e_cos = 1 - r / a
        e_sin = (x * vx + y * vy + r * depth * share * math.sqrt(spare)) / math.sqrt(gm * a)
        e = math.sqrt(e_cos * e_cos + e_sin * e_sin)
        # Delaunay's variables are canonical, which gives the density in position and velocity.
        density = r**3 * math.sqrt(spare / (gm * a) ** 3) / max(e, _ROUND)
        ln_prior[n] = math.log(density) + _LN_NORM - mass * mass / 2
        rate = math.sqrt(gm / a**3)
        for k in range(len(years)):
            sine, versine, advance = _advance(rate * years[k], e_cos, e_sin)
            f, g = 1 - a / r * versine, years[k] - (advance - sine) / rate
            offsets[n, k, 0], offsets[n, k, 1] = f * x + g * vx, f * y + g * vy


@kernel_part
def _advance(mean: float, e_cos: float, e_sin: float) -> tuple[float, float, float]:
    """Kepler's equation for a change of eccentric anomaly: its sine, one less its cosine, and itself."""
    low, high = mean - 2, mean + 2
    angle = mean / (1 - e_cos) if abs(mean) < 1 - e_cos else mean
    sine, cosine, step = 0.0, 1.0, 0.0
    for _ in range(100):
        sine, cosine = math.sin(angle), math.cos(angle)
        miss = angle - e_cos * sine + e_sin * (1 - cosine) - mean
        slope = 1 - e_cos * cosine + e_sin * sine
        step = -miss / max(slope - miss * (e_cos * sine + e_sin * cosine) / (2 * slope), slope / 2)
        if abs(step) <= 1e-4 * slope:
            break
        low, high = (low, angle) if miss > 0 else (angle, high)
        angle = angle + step if low < angle + step < high else (low + high) / 2
    near = 1 - step * step / 2
    return sine * near + cosine * step, 1 - cosine * near + sine * step, angle + step


def draw_orbits(offsets: Array, star: HostStar, rng: np.random.Generator) -> Array:
    """Orbits (n, 7) from the prior, which pass through offsets (n, 2) at time 0."""
    level, turn, flip, tilt, heading = rng.random((5, len(offsets)))
    level *= 1 - _ROUND / 2
    e = np.where(level < _ROUND / 2, np.sqrt(2 * _ROUND * level), level + _ROUND / 2)
    # A mirror image in the minor axis makes a uniform eccentric anomaly uniform in time.
    e_cos, e_sin = e * np.cos(2 * np.pi * turn), e * np.sin(2 * np.pi * turn)
    e_cos = np.where(2 * flip < 1 - e_cos, e_cos, -e_cos)
    # Speeds are in units of the escape speed.
    outwards, across = e_sin / np.sqrt(2 - 2 * e_cos), np.sqrt((1 - e * e) / (2 - 2 * e_cos))
    depth = 2 * tilt - 1
    flat, rising = np.sqrt(1 - depth**2), across * np.cos(2 * np.pi * heading)
    on_sky = outwards * flat - rising * depth + 1j * across * np.sin(2 * np.pi * heading)
    share = (outwards * depth + rising * flat) / np.sqrt(1 - np.abs(on_sky) ** 2)
    mass, (gravity, spread) = rng.standard_normal(len(offsets)), star.gravity
    place = offsets @ (1, 1j)
    velocity = on_sky * place * np.sqrt(2 * gravity * np.exp(spread * mass) * flat / np.abs(place) ** 3)
    return np.column_stack([offsets, velocity.real, velocity.imag, depth, share, mass])


def elements(orbits: Array, mjd: float, star: HostStar) -> dict[str, Array]:
    """The elements of orbits (n, 7) at a date, with orbitize!'s conventions.

    Positions cannot tell the two nodes apart, so the one under 180 degrees is taken as ascending.
    """
    east, north, v_east, v_north, depth, share, mass = orbits.T
    factor = np.exp(star.gravity[1] * mass)
    gm, r = star.gravity[0] * factor, np.hypot(east, north) / np.sqrt(1 - depth**2)
    spare = 2 * gm / r - v_east**2 - v_north**2
    place = np.column_stack([north, east, r * depth])
    velocity = np.column_stack([v_north, v_east, share * np.sqrt(spare)])
    a, spin = gm / (spare * (1 - share**2)), np.cross(place, velocity)
    e_cos, e_sin = 1 - r / a, (place * velocity).sum(axis=1) / np.sqrt(gm * a)
    e, anomaly = np.hypot(e_cos, e_sin), np.arctan2(e_sin, e_cos)
    tilt, node = np.arctan2(np.hypot(*spin.T[:2]), spin[:, 2]), np.arctan2(spin[:, 0], -spin[:, 1])
    from_node = np.arctan2(place[:, 2], np.sin(tilt) * (north * np.cos(node) + east * np.sin(node)))
    from_periastron = np.arctan2(np.sqrt(1 - e**2) * np.sin(anomaly), np.cos(anomaly) - e)
    rate = np.sqrt(gm / a**3)
    return {
        "semi_major_axis_au": a / star.parallax,
        "eccentricity": e,
        "inclination_deg": np.degrees(tilt),
        "periastron_deg": np.degrees(from_node - from_periastron + np.pi * (node < 0)) % 360,
        "node_deg": np.degrees(node) % 180,
        "periastron_mjd": mjd - (anomaly - e_sin) / rate * YEAR_DAYS,
        "period_yr": 2 * np.pi / rate,
        "mass_msun": star.mass * factor,
    }
