"""How well rings are measured, how often one is found where there is none, and what becomes of planets.

Every third field is real: the beta Pictoris cube without its planet.
"""

import resource
import time
import warnings
from dataclasses import replace

import numpy as np
from fields import at, beta_pic, command_line, in_processes, polar, real_speckles, simulated
from rings import Ring

import trapfit

FIELDS, FIRST_SEED = 50, 300
QUANTITIES = ("radius_px", "inclination_deg", "pa_deg", "brightness")


def field_of(seed):
    """Speckles, and the outer edge of their search. A real field is one of several parts of the sequence."""
    rng = np.random.default_rng([seed, 2])
    if seed % 3:
        frames = int(rng.integers(16, 40))
        return simulated(seed, n_frames=frames, size=61, fwhm_px=3.0, rotation_deg=rng.uniform(30, 90))[0], 23
    field = real_speckles()
    kept = np.sort(rng.choice(len(field.cube), 24, replace=False))
    return replace(field, cube=field.cube[kept], angles=field.angles[kept]), 32


def scene(seed):
    """A ring, and a planet of S/N 10 on or beside it.

    A ring that is nearer to face-on is brighter, since rotation shows less of it.
    """
    (field, outer), rng = field_of(seed), np.random.default_rng([seed, 3])
    search = trapfit.detect(field.observation(), outer_px=outer, threads=1)
    radius, tilt = outer * rng.uniform(0.45, 0.8), np.radians(rng.uniform(40, 90))
    sigma = np.nanmedian([at(search.sigma, *polar(radius, azimuth)) for azimuth in range(19)])
    ring = Ring(
        radius_px=radius,
        width_px=radius * rng.uniform(0.04, 0.15),
        height_px=radius * rng.uniform(0, 0.05) * rng.integers(2),
        inclination_deg=np.degrees(tilt),
        pa_deg=rng.uniform(0, 360),
        forward_scattering=rng.uniform(0, 0.6),
        brightness=6 * 5 ** rng.random() * sigma * 2 * np.pi * radius / search.fwhm_px / np.sin(tilt) ** 3,
    )
    grains = ring.grains()[0]
    place = rng.choice(grains[np.abs(grains) > 2.5 * search.fwhm_px])
    place += search.fwhm_px * rng.uniform(0, 1.5) * rng.integers(2) * np.exp(2j * np.pi * rng.random())
    place *= np.clip(abs(place), 2 * search.fwhm_px, outer - 2) / abs(place)
    return field, outer, ring, (place.real, place.imag, 10 * at(search.sigma, place.real, place.imag))


def analysed(field, outer, seed):
    with warnings.catch_warnings(action="ignore"):
        return trapfit.run(
            field.observation(), disk="ring", outer_px=outer, sampler="emcee", seed=seed, threads=1
        )


def measure(seed):
    field, outer, ring, planet = scene(seed)
    run = analysed(ring.added_to(field).with_planets([planet]), outer, seed)
    disk, ranks = run.disk, []
    for name in QUANTITIES:
        samples, truth = np.array(disk.samples[name]), getattr(ring, name)
        ranks.append(np.mean((samples - truth + 90) % 180 < 90 if name == "pa_deg" else samples < truth))
    near = [fit for fit in run.fits if np.hypot(fit.x - planet[0], fit.y - planet[1]) < fit.fwhm_px]
    pulls = [np.subtract((f.x, f.y, f.contrast), planet) / (f.x_err, f.y_err, f.contrast_err) for f in near]
    return {
        "ranks": ranks,
        "bias": disk.parameters["brightness"] / ring.brightness - 1,
        "snr": disk.snr,
        "found": disk.verdict == "detected",
        "poor": "poor_fit" in disk.raised_flags,
        "planet": any(
            f.verdict == "detected" and np.abs(p).max() < 3 for f, p in zip(near, pulls, strict=True)
        ),
        "pulls": pulls[0] if pulls else np.full(3, np.nan),
        "others": sum(fit.verdict == "detected" for fit in run.fits if fit not in near),
    }


def no_ring(seed):
    return analysed(*field_of(seed), seed).disk.ln_bayes_factor


def report(rows):
    found = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    print(f"{found['found'].sum()} of {len(rows)} rings detected, {found['poor'].sum()} flagged as poor fits")
    print("S/N, 10th, 50th and 90th percentile:", np.percentile(found["snr"], [10, 50, 90]).round())
    print(f"median bias of the brightness: {100 * np.median(found['bias']):+.1f}%")
    for share in (0.68, 0.95):
        held = np.mean(np.abs(found["ranks"] - 0.5) < share / 2, axis=0)
        print(f"{share:.0%} intervals:", *(f"{n} {h:.0%}" for n, h in zip(QUANTITIES, held, strict=True)))
    print(f"point sources detected where there are none: {found['others'].sum()}")
    print(f"planets detected within 3 sigma in x, y and contrast: {found['planet'].sum()} of {len(rows)}")
    print("rms of their errors, in sigma:", np.sqrt(np.nanmean(found["pulls"] ** 2, axis=0)).round(2))


def rings():
    report(in_processes(measure, range(FIRST_SEED, FIRST_SEED + FIELDS)))


def empty():
    found = np.array(in_processes(no_ring, range(FIRST_SEED - FIELDS, FIRST_SEED)))
    print(f"ln B of {FIELDS} fields without a disk: median {np.median(found):.1f}, highest {found.max():.1f}")


def speed():
    field = Ring(30, 3, 1, 80, 30, 0.3, 3e4).added_to(beta_pic())
    wall, cpu = time.perf_counter(), time.process_time()
    run = trapfit.run(field.observation(), disk="ring", seed=1)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{run.summary()}\n{wall:.0f} s, {cpu:.0f} s of CPU, {memory:.2f} GB")


if __name__ == "__main__":
    for part in command_line(__doc__, [speed, rings, empty]).parts:
        part()
