"""Do masses, completeness and occurrence rates come true?

python examples/benchmarks/planets.py [nodes] [masses] [completeness] [surveys] [faint_surveys] [many_stars]

True magnitudes are interpolated here, from the published ATMO and COND tables in TRAPFIT_DATA.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from fields import DATA, at, command_line, in_processes, real_speckles, simulated
from scipy import ndimage, optimize, stats
from scipy.interpolate import LinearNDInterpolator

import trapfit
from trapfit._physics import evolution, track_tables
from trapfit._physics.bands import bands_named
from trapfit._physics.field_stars import stars_brighter

warnings.simplefilter("ignore", trapfit.TrapfitWarning)
BAND, SCALE_MAS = "MKO/Lp", 27.0
FIRST_SEED = 170_000
BOX = {"mass": (1, 13), "sma": (10, 100)}
IN_THE_PLANE = (250.0, -45.0)  # RA and Dec, where field stars are many


@cache
def absolute_magnitude():
    """COND's L against log age in Myr and log mass in Jupiters."""
    table = np.genfromtxt(DATA / "evolution" / "COND03.txt", delimiter=",", names=True)
    nodes = np.log(np.column_stack([1000 * table["age"], 1047.57 * table["mass"]]))
    return LinearNDInterpolator(nodes, table["L"])


def contrast_of(mass, age, parsecs, star_magnitude):
    magnitude = absolute_magnitude()(np.log(age), np.log(mass)) + 5 * np.log10(parsecs / 10)
    return 10 ** (-0.4 * (magnitude - star_magnitude))


def on_the_sky(axis, rng):
    """The (x, y) of a planet on an orbit of uniform eccentricity, orientation and phase."""
    eccentricity, mean = rng.random(), rng.uniform(0, 2 * np.pi)
    anomaly = optimize.brentq(lambda e: e - eccentricity * np.sin(e) - mean, 0, 2 * np.pi)
    place = np.cos(anomaly) - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly), 0
    return axis * (stats.special_ortho_group.rvs(3, random_state=rng) @ place)[:2]


def nodes():
    """Each inner node of the packaged tables is left out, and interpolated back."""
    rng = np.random.default_rng(0)
    tables = {"atmo": "MKO/Lp", "bex_petit": "F444W", "bex_helios": "NACO/H", "cond": "MKO/K"}
    for name, band in (tables | {"cond_sphere": "SPHERE/H2"}).items():
        table, (band,) = track_tables.packaged(name), bands_named(band)
        column, found = next(column for column, _ in band.columns if column in table), []
        for k in rng.permutation(len(table["age"]))[:80]:
            tracks = evolution.tracks_of({key: np.delete(values, k) for key, values in table.items()}, band)
            at_age = tracks.at(table["age"][[k]])
            value, error = (
                np.interp(np.log(table["mass"][k]), np.log(evolution.MASSES), g[0]) for g in at_age
            )
            found += [(abs(value - table[column][k]), error)] * bool(np.isfinite(value))
        miss, error = np.transpose(found)
        held = np.mean((miss < 0.1) | (miss < 2 * error))
        print(f"{name}: {len(miss)} nodes, {np.mean(miss < 0.1):.0%} in 0.1 mag, {held:.0%} or two errors")


def masses():
    """One fit stands for many planets: the star's magnitude is set so that its contrast is each one's."""
    sim = trapfit.simulate(n_frames=24, size=61, planets=[(12, 9, 8e-4)], seed=1)
    run = trapfit.run(sim.observation(), threshold=8, sampler="emcee", seed=1)
    rng, held, share = np.random.default_rng(FIRST_SEED), [], run.fits[0].contrast_err / run.fits[0].contrast
    for _ in range(400):
        stated, doubt = 10 ** rng.uniform(1.2, 2.3), rng.uniform(0.1, 0.35)
        mass, age = 10 ** rng.uniform(0.2, 1.6), stated * max(1 + doubt * rng.normal(), 0.1)
        seen = contrast_of(mass, age, 30 + rng.normal(), 0) * (1 + share * rng.normal())
        magnitude = 2.5 * np.log10(run.fits[0].contrast / seen) + 0.05 * rng.normal()
        star = trapfit.Star(magnitude=(magnitude, 0.05), distance=(30, 1), age=(stated, doubt * stated))
        row = run.with_star(star, filter=BAND, evolution="cond").companions[0]
        held.append(
            [
                row[f"mass_mjup_{a}"] < mass < row[f"mass_mjup_{b}"]
                for a, b in (("p16", "p84"), ("p2p5", "p97p5"))
            ]
        )
    print("{} planets: 68% intervals hold {:.0%}, 95% {:.0%}".format(len(held), *np.mean(held, axis=0)))


def one_system(seed):
    """For each of three planets, the map's chance, and whether the run detects it."""
    rng = np.random.default_rng(seed)
    field = simulated(seed // 10, n_frames=32, size=71)[0]
    star = trapfit.Star(magnitude=4, distance=25, age=(40, 10))
    options = {"pixel_scale_mas": SCALE_MAS, "filter": BAND}
    search = trapfit.detect(field.observation(**options), outer_px=32, threads=1)
    grid = trapfit.Run(search=search).with_star(star, evolution="cond").completeness
    grid = grid[(grid["mass_mjup"] > 1) & (grid["mass_mjup"] < 25) & (abs(np.log(grid["sma_au"] / 13)) < 0.8)]
    cells, age = grid[rng.choice(len(grid), 3)], max(rng.normal(40, 10), 5)
    planets = [
        (*on_the_sky(cell["sma_au"] * 40 / SCALE_MAS, rng), float(contrast_of(cell["mass_mjup"], age, 25, 4)))
        for cell in cells
    ]
    inside = [planet for planet in planets if np.hypot(*planet[:2]) < 34]
    observation = field.with_planets(inside).observation(**options)
    run = trapfit.run(observation, outer_px=32, sampler="emcee", seed=1, threads=1)
    found = [(fit.x, fit.y) for fit in run.fits if fit.verdict == "detected"]
    seen = [any(np.hypot(x - u, y - v) < 3 for u, v in found) for x, y, _ in planets]
    return np.column_stack([cells["probability"], seen])


def completeness():
    """Planets on orbits, in frames, against the map."""
    rows = np.vstack(in_processes(one_system, range(FIRST_SEED, FIRST_SEED + 110)))
    for low, high in ((0, 0.2), (0.2, 0.6), (0.6, 1), (0, 1)):
        part = rows[(rows[:, 0] >= low) & (rows[:, 0] < high)]
        print("{} to {}: of {}, {:.1%} expected, {:.1%} detected".format(low, high, len(part), *part.mean(0)))


def empty_search(number):
    """Of a planet-free field. The first is real."""
    real = replace(real_speckles(), psf=real_speckles().psf * 764939.6)
    field = simulated(FIRST_SEED + number - 1, n_frames=32, size=71)[0] if number else real
    return trapfit.detect(field.observation(pixel_scale_mas=SCALE_MAS, filter=BAND), outer_px=32, threads=1)


@cache
def pool():
    """Far more than a survey has stars: those that share a map share its peaks of noise."""
    return in_processes(empty_search, range(300))


def with_sources(search, sources, rng):
    """A search whose maps are turned at random, and hold sources (x, y, contrast)."""
    turns = rng.integers(4)  # They are never negated: speckles are light, and dip less than they peak.
    snr, sigma = np.rot90(search.snr, turns), np.rot90(search.sigma, turns)
    y, x = np.indices(snr.shape) - len(snr) // 2
    for u, v, contrast in sources:
        if np.hypot(u, v) < 32 and np.isfinite(error := at(sigma, u, v)):
            snr = snr + contrast / error * 0.5 ** (4 * ((x - u) ** 2 + (y - v) ** 2) / search.fwhm_px**2)
    known = np.nan_to_num(snr)
    peaks = np.argwhere((known == ndimage.maximum_filter(known, 5)) & (known > 5))
    candidates = [
        trapfit.Candidate(id=k, x=x[i, j], y=y[i, j], contrast=snr[i, j] * sigma[i, j], snr=snr[i, j])
        for k, (i, j) in enumerate(peaks, start=1)
    ]
    return replace(search, snr=snr, sigma=sigma, candidates=tuple(candidates), name=None)


def one_survey(job):
    """The true rate, our percentiles, those of cut and count, and the median S/N of the planets in view."""
    seed, is_faint = job
    rng = np.random.default_rng(seed)
    rate, runs, count, strengths = rng.random(), [], 0, []
    box = BOX | ({"mass": (3.4, 4.4), "sma": (10, 20)} if is_faint else {})
    for _ in range(50):
        search, parsecs, stated = rng.choice(pool()), rng.uniform(25, 50), 10 ** rng.uniform(1.2, 2)
        magnitude = rng.uniform(4, 7)
        position = IN_THE_PLANE
        if is_faint:  # Its map is evenly deep, and its star as bright as gives the box's middle S/N 4.5.
            error = np.nanmedian(search.sigma)
            search = replace(search, sigma=error + 0 * search.sigma)
            position = rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))
            magnitude = 2.5 * np.log10(4.5 * error / contrast_of(3.9, stated, parsecs, 0))
        age, px_per_au = stated * (1 + 0.15 * rng.normal()), 1000 / parsecs / SCALE_MAS
        drawn = np.exp(rng.uniform(*np.log([box["mass"], box["sma"]]).T, (rng.poisson(rate), 2)))
        planets = [
            (*on_the_sky(a * px_per_au, rng), contrast_of(m, age, parsecs, magnitude)) for m, a in drawn
        ]
        steps = np.linspace(8, 22, 141)
        expected = np.diff(stars_brighter(steps, position)) * (64 * SCALE_MAS / 1000) ** 2
        stars = np.repeat(steps[1:] - 0.05, rng.poisson(expected))
        field = [(*rng.uniform(-32, 32, 2), 10 ** (-0.4 * (each - magnitude))) for each in stars]
        search = with_sources(search, planets + field, rng)
        star = trapfit.Star(
            magnitude=magnitude, distance=parsecs, age=(stated, 0.15 * stated), position=position
        )
        runs.append(trapfit.Run(search=search).with_star(star, evolution="cond"))
        # The cut is given an advantage: it is told which peaks are planets.
        likelihood = search.likelihood
        for x, y, contrast in planets:
            _, sigma, freedom = likelihood.at(x, y)
            needed = likelihood.detection_snr(freedom, search.fwhm_px)
            count += any(np.hypot(c.x - x, c.y - y) < 2 and c.snr > needed for c in search.candidates)
            strengths += [float(contrast / sigma)] * bool(np.isfinite(sigma))
    row = trapfit.occurrence(runs, **box, threads=1).table[0]
    posterior = stats.gamma(count + 1, scale=1 / row["effective_stars"])
    counted = posterior.ppf(posterior.cdf(5) * np.array([0.16, 0.84]))
    ours = [row[f"rate_{end}"] for end in ("p16", "p84", "p2p5", "p97p5", "p95")]
    return rate, *ours, *counted, np.mean(abs(np.subtract(strengths or [0], 4.5)) < 1.5), row["rate"]


def report(count, is_faint):
    pool()
    rows = np.array(in_processes(one_survey, [(FIRST_SEED + k, is_faint) for k in range(count)]))
    rate, p16, p84, low, high, limit, c16, c84, share, median = rows.T
    held = [np.mean((a < rate) & (rate < b)) for a, b in ((p16, p84), (low, high), (0, limit))]
    print("{} surveys: 68% intervals hold {:.0%}, 95% {:.0%}, the 95% limit {:.0%}".format(count, *held))
    print(f"mean miss {np.mean(median - rate):+.2f}; {share.mean():.0%} of planets in view at S/N 3 to 6")
    print(f"cut and count's intervals are {np.median((c84 - c16) / (p84 - p16)):.2f} times as wide")


def surveys():
    """Of 50 stars in the galactic plane, with rates from 0 to 1."""
    report(200, False)


def faint_surveys():
    """Of 50 stars all over the sky, with most planets at S/N 3 to 6."""
    report(100, True)


def many_stars():
    """The command on a thousand saved results, each with a planet."""
    sim = trapfit.simulate(n_frames=24, planets=[(14, 9, 3e-4)], seed=1)
    star = trapfit.Star(magnitude=5, distance=30, age=(30, 5), position=IN_THE_PLANE)
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder) / "0"
        trapfit.run(sim.observation(filter=BAND), star=star, out=first, figures=False, seed=1)
        manifest = json.loads((first / "run.json").read_text())
        for number in range(1, 1000):
            copy = shutil.copytree(
                first, first.with_name(str(number)), copy_function=lambda a, b: Path(b).symlink_to(a)
            )
            (copy / "run.json").unlink()
            (copy / "run.json").write_text(json.dumps(manifest | {"name": f"star {number}"}))
        start, words = time.perf_counter(), "--mass 1 13 --sma 10 100 --quiet --out"
        subprocess.run(
            [sys.executable, "-m", "trapfit", "occurrence", folder, *words.split(), f"{folder}/rate"],
            check=True,
        )
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"1000 stars: {time.perf_counter() - start:.0f} s, {memory:.2f} GB")


if __name__ == "__main__":
    for part in command_line(
        __doc__, (nodes, masses, completeness, surveys, faint_surveys, many_stars)
    ).parts:
        part()
