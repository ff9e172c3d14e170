"""The geometry and the priors, against dense versions and other people's code."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, SkyCoord
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from made_nights import HOST, STAR, behind, on_orbit
from scipy import stats

import trapfit
from trapfit._epochs.kepler import draw_orbits, elements, follow
from trapfit._epochs.stars import host_star
from trapfit._simulation.years import orbit_offsets, parallax_offsets

DATES = 60000 + np.array([-9000, -400, -1, 0, 30, 700, 20000.0])


def drawn(count, seed, separation=150.0):
    return draw_orbits(
        np.tile([0.6 * separation, -0.8 * separation], (count, 1)), HOST, np.random.default_rng(seed)
    )


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(20, 5000))
def test_the_kernel_follows_the_elements(seed, separation):
    orbits = drawn(20, seed, separation)
    found = elements(orbits, 60000, HOST)
    rows = np.column_stack(list(found.values()))
    dense = [HOST.parallax * orbit_offsets(row[:6], DATES, row[7]) for row in rows]
    np.testing.assert_allclose(follow(orbits, DATES - 60000, HOST)[0], dense, atol=0.005)


def test_orbits_agree_with_orbitize():
    kepler = pytest.importorskip("orbitize.kepler")
    orbits = drawn(300, 1)
    a, e, tilt, periastron, node, passage, period, mass = elements(orbits, 60000, HOST).values()
    tau = (passage - 58849) / (365.25 * period) % 1
    angles = np.radians([tilt, periastron, node])
    east, north, _ = kepler.calc_orbit(
        DATES, a, e, *angles, tau, HOST.parallax + 0 * a, mass, tolerance=1e-12
    )
    ours = follow(orbits, DATES - 60000, HOST)[0]
    assert np.abs(ours - np.array([east, north]).T).max() < 0.01


def test_draws_have_the_stated_prior():
    found = elements(drawn(20000, 2), 60000, HOST)
    e, phase = found["eccentricity"], (60000 - found["periastron_mjd"]) / (365.25 * found["period_yr"]) % 1
    levels = [np.where(e < 0.1, 5 * e**2, e - 0.05) / 0.95, phase, found["periastron_deg"] % 180 / 180]
    levels.append((1 + np.cos(np.radians(found["inclination_deg"]))) / 2)
    assert min(stats.kstest(level, "uniform").pvalue for level in levels) > 1e-3


def test_the_kernels_density_is_that_of_the_draws():
    rng, speed = np.random.default_rng(3), 1.3 * np.sqrt(2 * HOST.gravity[0] / 150)
    box = np.array([speed, speed, 1, 1, 4.5])
    points = np.column_stack([drawn(1, 0)[[0] * 400_000, :2], rng.uniform(-box, box, (400_000, 5))])
    weights = np.exp(follow(points, np.zeros(0), HOST)[1]) * np.prod(2 * box)
    assert weights.mean() == pytest.approx(1, abs=0.03)
    squares = np.average(points[:, 2:] ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(squares, np.mean(drawn(100_000, 4)[:, 2:] ** 2, axis=0), rtol=0.04)


@pytest.mark.parametrize("position", [(86.8, -51.1), (223.6, -34.1), (350.0, 80.0), (0.0, 0.0)])
def test_parallax_agrees_with_astropys_frames(position):
    dates = np.linspace(57000, 57400, 9)
    frame = GCRS(obstime=Time(dates, format="mjd", scale="tdb"))
    near, far = (SkyCoord(*position, pc, unit=("deg", "deg", "pc")).transform_to(frame) for pc in (20, 1e9))
    # Both have the same aberration, which also stretches and turns their difference by 1e-4 or more.
    theirs = np.transpose([each.to_value(units.mas) for each in far.spherical_offsets_to(near)])
    ours = 50 * host_star(position, 50, (0, 0), 1, None).parallax_factors(dates)
    np.testing.assert_allclose(ours, theirs, atol=0.04)
    np.testing.assert_allclose(ours, parallax_offsets(position, 50, dates), atol=1e-3)


def test_the_simulator_moves_its_sources():
    dates, options = [60000, 60400], {"n_frames": 4, "size": 65, "seed": 1, **STAR}
    stars = [(100, 150, 3, -2, 2e-4), (-300, -300, 0, 0, 1e-4)]
    orbit = (6.0, 0.2, 30, 40, 50, 58000, 1e-4)
    first, second = trapfit.simulate_epochs(dates, orbits=[orbit], background_stars=stars, **options)
    places = np.array([planet[:2] for planet in second.planets]) * (-1, 1) * second.pixel_scale_mas
    np.testing.assert_allclose(places, [on_orbit(dates)[1], behind(dates, (100, 150), (3, -2))[1]])
    assert len(first.planets) == 3 and first.seed != second.seed
    with pytest.raises(trapfit.InputError, match="7 numbers"):
        trapfit.simulate_epochs(dates, orbits=[orbit[:6]], **options)
