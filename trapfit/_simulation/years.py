"""Sequences of one star on several dates, with planets on orbits and stars in the background.

The geometry shares no code with the analysis of epochs, so that each tests the other.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, InputError, number_within
from .._base.settings import chosen_seed
from . import arguments
from .sequence import MAS_PER_RADIAN, simulate
from .simulation import Simulation

_GAUSS = 0.01720209895  # radians a day, at 1 au from the Sun
_YEAR_DAYS = 365.25


def simulate_epochs(
    dates: ArrayLike,
    *,
    star_position: Sequence[float],
    parallax: float,
    proper_motion: Sequence[float],
    star_mass: float,
    orbits: Iterable[Sequence[float]] = (),
    background_stars: Iterable[Sequence[float]] = (),
    seed: int | None = None,
    **options: Any,
) -> tuple[Simulation, ...]:
    """Simulate a sequence on each of several dates, with new speckles and noise each time.

    Parameters
    ----------
    dates : (epoch,) array
        Modified Julian dates.
    star_position, parallax, proper_motion, star_mass
        As in `epochs`: (RA, Dec) in degrees, mas, (east, north) in mas/yr, and suns.
    orbits : list of (a, e, inclination, periastron, node, periastron_mjd, contrast)
        Planets, with the semi-major axis in au and the angles in degrees, as orbitize! counts them.
    background_stars : list of (east, north, own_east, own_north, contrast)
        Distant stars: their offsets in mas on the first date, and their own proper motions in mas/yr.
    seed : int, optional
        One seed gives the same speckles and noise whatever the sources.
    **options
        Any other argument of `simulate`.

    Returns
    -------
    tuple of Simulation
        One for each date. Its ``planets`` are the planets and then the stars, less those outside the frames.
    """
    dates = arguments.numbers("dates, as MJDs,", dates, 15020, 88000)
    parallax = number_within(parallax, "parallax, in mas,", 0.2, 800)
    star_mass = number_within(star_mass, "star_mass, in suns,", 0.001, 200)
    position = arguments.numbers("star_position", star_position, -360, 360, 2)
    motion = arguments.numbers("proper_motion", proper_motion, -np.inf, np.inf, 2)
    planets = _rows("orbits", orbits, 7)
    stars = _rows("background_stars", background_stars, 5)
    if "planets" in options:
        raise InputError("Planets move between epochs. Give orbits in place of planets.")
    if ((planets[:, 0] <= 0) | (planets[:, 1] < 0) | (planets[:, 1] >= 1)).any():
        raise InputError("An orbit needs a semi-major axis above 0, and an eccentricity from 0 to below 1.")
    offsets = [parallax * orbit_offsets(planet[:6], dates, star_mass) for planet in planets]
    if len(stars):
        years = (dates[:, None] - dates[0]) / _YEAR_DAYS
        path = motion * years + parallax_offsets(position, parallax, dates)
        offsets += [star[:2] + star[2:4] * years - (path - path[0]) for star in stars]
    contrasts = [*planets[:, -1], *stars[:, -1]]
    seeds = np.random.SeedSequence(chosen_seed(seed)).generate_state(len(dates)).tolist()
    empty = simulate(seed=seeds[0], **options)  # The optics decide the pixel scale.
    reach = empty.cube.shape[-1] / 2
    simulations = []
    for k, own_seed in enumerate(seeds):
        places = np.reshape([each[k] for each in offsets], (-1, 2))
        places = places * (-1, 1) / empty.pixel_scale_mas
        sources = [(x, y, contrast) for (x, y), contrast in zip(places, contrasts, strict=True)]
        inside = [source for source in sources if max(map(abs, source[:2])) <= reach]
        simulations.append(simulate(planets=inside, seed=own_seed, **options))
    return tuple(simulations)


def _rows(name: str, rows: Any, width: int) -> Array:
    rows = rows if isinstance(rows, Iterable) else [rows]
    table = [arguments.numbers(f"Each of {name}", row, -np.inf, np.inf, width) for row in rows]
    return np.reshape(table, (-1, width))


def orbit_offsets(elements: Array, dates: Array, star_mass: float) -> Array:
    """(date, 2) offsets east and north, in au."""
    a, e, *angles_deg, passage = elements
    tilt, periastron, node = np.radians(angles_deg)
    mean = (_GAUSS * np.sqrt(star_mass / a**3) * (dates - passage)) % (2 * np.pi)
    anomaly = np.full(len(dates), np.pi)  # from here, Newton's method always converges
    for _ in range(50):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    in_plane = a * (np.cos(anomaly) - e + 1j * np.sqrt(1 - e**2) * np.sin(anomaly))
    in_plane *= np.exp(1j * periastron)
    on_sky = (in_plane.real + 1j * np.cos(tilt) * in_plane.imag) * np.exp(1j * node)
    return np.column_stack([on_sky.imag, on_sky.real])


def parallax_offsets(position: Array, parallax: float, dates: Array) -> Array:
    """(date, 2) offsets east and north, in mas, of the star from the Earth, against the barycentre."""
    from astropy.coordinates import SkyCoord, get_body_barycentric
    from astropy.time import Time

    star = SkyCoord(*position, MAS_PER_RADIAN / parallax, unit=("deg", "deg", "au"))
    times = Time(dates, format="mjd", scale="tdb")
    earth = get_body_barycentric("earth", times, ephemeris="builtin")
    offsets = star.spherical_offsets_to(SkyCoord(star.cartesian - earth))
    return np.column_stack([each.to_value("mas") for each in offsets])
