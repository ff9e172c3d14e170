"""How often the verdicts of `trapfit epochs` are right, and what a stack costs.

    python examples/benchmarks/epochs.py verdicts   companions and stars, a week to five years apart
    python examples/benchmarks/epochs.py crowd      a hundred stars in two epochs
    python examples/benchmarks/epochs.py stacks     six nights: empty, and with a planet of S/N 3.5 on each
    python examples/benchmarks/epochs.py speed      time and memory against the number of nights

Positions come from the simulator's geometry, which shares no code with the analysis.
"""

import argparse
import resource
import time
import warnings
from collections import Counter

import numpy as np
from fields import in_processes

import trapfit
from trapfit._epochs.astrometry import Astrometry, MovingSource
from trapfit._epochs.matching import match
from trapfit._epochs.motion import judge_motion
from trapfit._epochs.nights import Night
from trapfit._epochs.stars import BackgroundStars, checked_populations, host_star
from trapfit._simulation.years import orbit_offsets, parallax_offsets
from trapfit.inference import FieldLikelihood

FRAMES = {"size": 65, "n_frames": 24}
AXES = "ra_offset_mas", "dec_offset_mas"
INNER_PX, OUTER_PX, PIXEL_MAS = 6, 30, 10.283


def random_star(rng, parallaxes=(10, 100)):
    parallax = np.exp(rng.uniform(*np.log(parallaxes)))
    return {
        "star_position": (rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))),
        "parallax": parallax,
        "proper_motion": rng.normal(0, 20, 2) * parallax / 4.74,  # 20 km/s on each axis
        "star_mass": rng.uniform(0.5, 2.5),
    }


def background_stars(star, mjd):
    return BackgroundStars(host_star(*star.values(), None), checked_populations(None), mjd)


def companion_track(star, dates, axes_mas, rng):
    """On a random orbit, about a star whose mass is a tenth off."""
    axis, mass = (
        np.exp(rng.uniform(*np.log(axes_mas))) / star["parallax"],
        star["star_mass"] * rng.lognormal(0, 0.1),
    )
    angles = np.degrees(np.arccos(rng.uniform(-1, 1))), *rng.uniform(0, 360, 2)
    passage = dates[0] + rng.uniform(0, 365.25 * np.sqrt(axis**3 / mass))
    return star["parallax"] * orbit_offsets(
        np.array([axis, rng.uniform(0, 0.95), *angles, passage]), dates, mass
    )


def background_track(star, dates, start, own):
    path = (star["proper_motion"] - own) * (dates[:, None] - dates[0]) / 365.25
    path += parallax_offsets(star["star_position"], star["parallax"] - 0.1 * np.hypot(*own), dates)
    return start - (path - path[0])


def measured(track, dates, error, rng, understated=1.0):
    root = error * np.array([[1, 0], rng.uniform((-0.5, 0.7), (0.5, 1.4))])
    noise = understated * rng.standard_normal((len(dates), 2)) @ root.T
    return [
        Astrometry(date, offset, root @ root.T, "") for date, offset in zip(dates, track + noise, strict=True)
    ]


def verdicts(arguments):
    """Stars move by Student's t, and one source in ten has twice its quoted errors: neither is the prior."""
    rows, forecasts = [], Counter()
    for trial in range(2 * (arguments.count or 500)):
        rng = np.random.default_rng([arguments.seed, trial])
        star, kind = random_star(rng), ("bound", "background")[trial % 2]
        baseline = np.exp(rng.uniform(np.log(7), np.log(5 * 365.25)))
        dates = rng.uniform(57000, 61000) + baseline * np.sort([0, 1, *rng.random(rng.integers(3))])
        dates = np.append(dates, dates[-1] + np.arange(1, 7400))  # for a later epoch
        count = len(dates) - 7399
        if kind == "bound":
            track = companion_track(star, dates, (200, 4000), rng)
        else:
            own = rng.normal((-2, -3), 4 / np.sqrt(rng.chisquare(4) / 4))
            track = background_track(star, dates[:count], start := rng.normal(0, 1200, 2), own)
        error, understated = np.exp(rng.uniform(np.log(1), np.log(10))), 1 + (rng.random() < 0.1)
        measurements = measured(track[:count], dates[:count], error, rng, understated)
        stars = background_stars(star, dates[0])
        values = judge_motion(MovingSource(measurements), [], stars, rng)
        rows.append((kind, values["motion"], values["ln_bound_over_background"], baseline))
        if np.isfinite(date := values["decisive_from_mjd"]):
            if kind == "bound":
                place = track[np.searchsorted(dates, date) - 1]
            else:
                place = background_track(star, np.array([dates[0], date]), start, own)[1]
            measurements += measured(place[None], [date], error, rng, understated)
            motion = judge_motion(MovingSource(measurements), [], stars, rng)["motion"]
            forecasts["right" if motion == kind else motion if motion == "undecided" else "wrong"] += 1
    kinds, motions, ln_odds, baselines = map(np.array, zip(*rows, strict=True))
    for kind in ("bound", "background"):
        print(f"truly {kind}: {dict(Counter(motions[kinds == kind].tolist()))}")
    for low, high in ((7, 30), (30, 180), (180, 730), (730, 1830)):
        inside = (baselines >= low) & (baselines < high)
        print(
            f"{low} to {high} days: {np.mean(motions[inside] == kinds[inside]):.0%} of {inside.sum()} right"
        )
    right = (ln_odds > 0) == (kinds == "bound")
    for low, high in ((1, 3), (3, 10), (7, 14), (10, 100), (100, np.inf), (10, np.inf)):
        inside = (np.abs(ln_odds) >= np.log(low)) & (np.abs(ln_odds) < np.log(high))
        expected = np.mean(1 / (1 + np.exp(-np.abs(ln_odds[inside]))))
        print(
            f"odds of {low} to {high}: {right[inside].sum()} of {inside.sum()} right, {expected:.1%} claimed"
        )
    print(f"another epoch on the date given: {dict(forecasts)}")


def crowd(arguments):
    """The stars are 350 mas apart, and the field moves by 500 to 900. Half of the fields are misaligned."""
    tally, sigma = Counter(), np.where(np.hypot(*np.mgrid[-200:201, -200:201]) < 200, 2e-7, np.nan)
    maps = FieldLikelihood(0 * sigma, sigma, np.array([0, 200]), np.full(2, 50))
    for trial in range(arguments.count or 20):
        rng = np.random.default_rng([arguments.seed, trial])
        star, dates, angle = random_star(rng), np.array([59000.0, 59800.0]), rng.uniform(0, 2 * np.pi)
        star |= {
            "parallax": 60.0,
            "proper_motion": rng.uniform(250, 400) * np.array([np.cos(angle), np.sin(angle)]),
        }
        tracks = [companion_track(star, dates, (500, 1200), rng)]
        while sum(np.hypot(*track[0]) < 2000 for track in tracks) < 100:
            track = background_track(star, dates, rng.uniform(-3000, 3000, 2), rng.normal(0, 5, 2))
            if np.linalg.norm(track - tracks, axis=2).min() > 60:
                tracks.append(track)
        shift, turn = (rng.normal(0, 30, 2), np.radians(rng.normal(0, 1))) if trial % 2 else (0, 0)
        nights, truth, contrasts = [], {}, rng.lognormal(-9, 1, len(tracks))
        for k, date in enumerate(dates):
            turned = np.array([[np.cos(k * turn), np.sin(k * turn)], [-np.sin(k * turn), np.cos(k * turn)]])
            measurements = []
            for number in np.argsort(-contrasts):
                if np.hypot(*tracks[number][k]) < 2000:
                    offset = turned @ tracks[number][k] + k * shift + rng.normal(0, 2, 2)
                    contrast = contrasts[number] * rng.lognormal(0, 0.15)
                    measurements.append(
                        Astrometry(date, offset, 4 * np.eye(2), str(number), k, contrast, 15.0, 0.002)
                    )
            truth[k] = {each.origin for each in measurements}
            nights.append(
                Night("", date, 10.0, 40.0, 0, False, trapfit.Uncertainties(), maps, (), measurements)
            )
        matches, _, notes = match(nights, [], background_stars(star, dates[0]), rng)
        pairs = [
            [each.origin for each in source.measurements]
            for source in matches
            if len(source.measurements) > 1
        ]
        tally["stars in both epochs"] += len(truth[0] & truth[1])
        tally["matched rightly"] += sum(one == other for one, other in pairs)
        tally["matched wrongly"] += sum(one != other for one, other in pairs)
        tally[f"warnings, {'misaligned' if trial % 2 else 'aligned'}"] += bool(notes)
    print(dict(tally))


def night(seed, planets=()):
    """As `trapfit run`, but only a candidate that might be `detected` is fitted."""
    observation = trapfit.simulate(seed=seed, planets=planets, **FRAMES).observation()
    search = trapfit.detect(observation, outer_px=OUTER_PX + 2, threads=1)
    strong = [candidate for candidate in search.candidates if candidate.snr > 5]
    fits = trapfit.characterize_all(observation, strong, sampler="emcee", seed=1, threads=1) if strong else ()
    return trapfit.Run(search=search, fits=tuple(fits))


def six_nights(seed, trial):
    rng = np.random.default_rng([seed, trial])
    dates = 60000 + 3 * 365.25 * np.sort([0, 1, *rng.random(4)])
    return rng, random_star(rng, (15, 70)), dates, rng.integers(2**32, size=6).tolist()


def visible_track(star, dates, rng):
    """In pixels, of a random orbit that stays in the searched field."""
    while True:
        track = companion_track(star, dates, (80, 400), rng) * (-1, 1) / PIXEL_MAS
        if np.hypot(*track.T).min() > INNER_PX and np.hypot(*track.T).max() < OUTER_PX:
            return track


def one_stack(job):
    """Its numbers of orbits, of true and of false detections; the mean S/N a night; errors of position."""
    seed, trial, snr = job
    rng, star, dates, seeds = six_nights(seed, trial)
    *track, middle = visible_track(star, np.append(dates, dates.mean()), rng)
    runs = [night(seed) for seed in seeds]
    if snr:
        errors = [run.search.likelihood.at(*place)[1] for run, place in zip(runs, track, strict=True)]
        runs = [night(s, [(*place, snr * e)]) for s, place, e in zip(seeds, track, errors, strict=True)]
    seen = np.mean([run.search.likelihood.at(*place)[0] for run, place in zip(runs, track, strict=True)])
    with warnings.catch_warnings(action="ignore"):
        options = {"stack": True, "sampler": "emcee", "seed": trial, "threads": 1}
        orbits = trapfit.epochs(runs, dates=dates, **star, **options).orbits
    found = [row for row in orbits if row["verdict"] == "detected"]
    misses = [[row[name] for name in AXES] - PIXEL_MAS * middle * (-1, 1) for row in found]
    pulls = [
        miss / [row[f"{name}_err"] for name in AXES]
        for row, miss in zip(found, misses, strict=True)
        if snr and np.hypot(*miss) < 4 * PIXEL_MAS
    ]
    return len(orbits), len(pulls[:1]), len(found) - len(pulls[:1]), seen, *(pulls or [[np.nan] * 2])[0]


def stacks(arguments):
    """As many with a planet as without."""
    count = arguments.count or 30
    for snr, trials in ((arguments.snr, range(count)), (0, range(count, 2 * count))):
        rows = np.array(in_processes(one_stack, [(arguments.seed, trial, snr) for trial in trials]))
        listed, true, false = np.count_nonzero(rows[:, :3], axis=0)
        print(
            f"{count} stacks at {snr} errors: {listed} list an orbit, {true} detect it, {false} a false one"
        )
        if true:
            pulls = np.abs(rows[rows[:, 1] > 0, 4:])
            within = " and ".join(f"{np.mean(pulls < width):.0%}" for width in (1, 2))
            print(f"  mean S/N {rows[:, 3].mean():.2f}; {within} of positions within one and two errors")


def speed(arguments):
    """With everything: sources, samplers and limits. There is one faint planet, in a field of 45 px."""
    star = {"star_position": (86.8, -51.1), "parallax": 40.0, "proper_motion": (5, 83), "star_mass": 1.5}
    for count in (6, 12, 24):
        dates, orbit = (
            np.linspace(60000, 61096, count),
            (6.0, 0.2, 30, 40, 50, 58000, 1.3e-4 / np.sqrt(count)),
        )
        sequences = trapfit.simulate_epochs(
            dates, orbits=[orbit], seed=arguments.seed, size=91, n_frames=24, **star
        )
        searches = [trapfit.detect(each.observation(), outer_px=45) for each in sequences]
        wall, cpu = time.perf_counter(), time.process_time()
        result = trapfit.epochs(searches, dates=dates, stack=True, seed=1, threads=2, **star)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        times = f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU"
        print(f"{count} nights, {result.orbits['verdict'].tolist()}: {times}, {peak:.2f} GB at most so far")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (verdicts, crowd, stacks, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, help="of trials")
    parser.add_argument("--seed", type=int, default=2)
    # A faint planet raises the noise that it is measured against, so that 3.75 errors show as S/N 3.5.
    parser.add_argument("--snr", type=float, default=3.75, help="the contrast, in errors of the empty map")
    warnings.simplefilter("ignore", trapfit.TrapfitWarning)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
