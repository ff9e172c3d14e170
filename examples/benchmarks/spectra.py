"""Several wavelengths: the spectra's chi-squared, faint planets, false alarms, references, time and memory.

python examples/benchmarks/spectra.py [PART ...]
"""

import resource
import time

import numpy as np
from fields import at, command_line, in_processes, polar

import trapfit

BANDS = {2: np.array([1.593, 1.667]), 39: np.linspace(0.96, 1.33, 39)}
SMALL = {"n_frames": 32, "size": 71, "fwhm_px": 3.0, "rotation_deg": 50.0}
REACH = {"inner_px": 7, "outer_px": 24, "threads": 1}
FIRST_SEED = 7000


def fitted(observation, search, targets, seed):
    return trapfit.characterize_all(
        observation, targets, search=search, sampler="emcee", seed=seed, threads=1
    )


def planet_free(channels, seed):
    observation = trapfit.simulate(seed=seed, wavelengths_um=BANDS[channels], **SMALL).observation()
    search = trapfit.detect(observation, **REACH)
    return search, any(
        fit.verdict == "detected" for fit in fitted(observation, search, search.candidates, seed)
    )


def trial(job):
    """Five planets in one cube. The first is at S/N 3 in each of 39 channels; the others are red or blue."""
    channels, seed, inject = job
    null, false_alarm = planet_free(channels, seed)
    if not inject:
        return false_alarm, []
    rng, wavelengths = np.random.default_rng(seed), BANDS[channels]
    places = np.transpose(
        polar(rng.permutation(np.linspace(10, 22, 5)), rng.uniform(0, 7) + np.arange(5) * 2 * np.pi / 5)
    )
    planets = []
    for number, (x, y) in enumerate(places):
        slope = (wavelengths / wavelengths.mean()) ** rng.uniform(-3, 3)
        spectrum = 10 * 3 ** rng.random() * at(null.sigma, x, y) * slope
        planets.append(
            (x, y, 3 * at(null.channel_sigma, x, y) if number == 0 and channels == 39 else spectrum)
        )
    simulation = trapfit.simulate(seed=seed, wavelengths_um=wavelengths, planets=planets, **SMALL)
    observation = simulation.observation()
    fits = fitted(observation, trapfit.detect(observation, **REACH), places, seed)

    best = int(np.argmax(planets[-1][2] / at(null.channel_sigma, *places[-1])))
    single = trapfit.characterize(
        simulation.observation(channels=[best]), places[-1], sampler="emcee", seed=seed, **REACH
    )
    rows = []
    for fit, (x, y, spectrum) in zip(fits, planets, strict=True):
        misfit = fit.spectrum.contrast - spectrum
        chi2 = misfit @ np.linalg.solve(fit.spectrum.covariance, misfit) / channels
        rows.append((chi2, fit.verdict == "detected", (fit.x - x) / fit.x_err, (fit.y - y) / fit.y_err))
    tighter = np.hypot(single.x_err, single.y_err) / np.hypot(fits[-1].x_err, fits[-1].y_err)
    return false_alarm, [rows, tighter]


def accuracy():
    for channels in BANDS:
        results = in_processes(trial, [(channels, FIRST_SEED + i, i < 10) for i in range(30)])
        rows, tighter = (np.array([result[1][i] for result in results[:10]]) for i in (0, 1))
        print(
            f"{channels} channels, {rows[..., 0].size} planets: "
            f"mean reduced chi-squared {rows[..., 0].mean():.2f}"
        )
        print(
            f"  rms of the position's error over the reported one: {np.sqrt(np.mean(rows[..., 2:] ** 2)):.2f}"
        )
        print(f"  position tighter than the best channel's by {tighter.min():.2f} to {tighter.max():.2f}")
        if channels == 39:
            print(f"  detected at S/N 3 a channel: {rows[:, 0, 1].sum():.0f} of {len(rows)}")
        print(
            f"  planet-free cubes with a detection: {sum(result[0] for result in results)} of {len(results)}",
            flush=True,
        )


def far_trial(seed):
    options, reach = (
        SMALL | {"size": 107, "wavelengths_um": BANDS[39], "seed": seed},
        REACH | {"inner_px": 28, "outer_px": 45},
    )
    null = trapfit.detect(trapfit.simulate(**options).observation(), **reach)
    places = np.transpose(polar(np.linspace(31, 43, 5), seed + np.arange(5) * 2 * np.pi / 5))
    planets = [(x, y, 3 * at(null.channel_sigma, x, y)) for x, y in places]
    observation = trapfit.simulate(planets=planets, **options).observation()
    return [
        (fit.verdict == "detected", fit.snr)
        for fit in fitted(observation, trapfit.detect(observation, **reach), places, seed)
    ]


def far():
    """S/N 3 in each of 39 channels again, where the speckles move farther between the channels."""
    detected, snr = np.concatenate(in_processes(far_trial, [FIRST_SEED, FIRST_SEED + 1])).T
    print(
        f"At 10 to 14 FWHM: {detected.sum():.0f} of {len(snr)} detected, "
        f"S/N {snr.min():.1f} to {snr.max():.1f}"
    )


def gain_of_references(job):
    """Each map is corrected by its own injections, so the ratio of the errors is that of the depths."""
    wavelengths, seed = job
    observation = trapfit.simulate(
        seed=seed, wavelengths_um=wavelengths, **SMALL | {"n_frames": 64}
    ).observation()
    plain, helped = (
        trapfit.detect(observation, spectral_references=on, threshold=1e3, **REACH) for on in (False, True)
    )
    return np.nanmedian(plain.sigma / helped.sigma), np.nanmedian(plain.channel_sigma / helped.channel_sigma)


def references():
    for wavelengths in (BANDS[2], BANDS[39][::4], np.linspace(0.96, 1.64, 10)):
        combined, single = np.mean(
            in_processes(gain_of_references, [(wavelengths, FIRST_SEED + i) for i in range(4)]), axis=0
        )
        band = f"{len(wavelengths)} channels from {wavelengths[0]:.2f} to {wavelengths[-1]:.2f} um"
        print(
            f"References from other wavelengths, {band}: gain {single:.2f} a channel, {combined:.2f} combined"
        )


def cost():
    planets = [(17.0, -12.0, 1e-4)]
    observation = trapfit.simulate(
        n_frames=64, size=127, wavelengths_um=BANDS[39], planets=planets, seed=FIRST_SEED
    ).observation()
    start = time.perf_counter()
    run = trapfit.run(observation, seed=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    verdicts = [fit.verdict for fit in run.fits]
    print(
        f"39 x 64 x 127 x 127, search to spectrum: "
        f"{time.perf_counter() - start:.0f} s, {peak:.2f} GB, {verdicts}"
    )


if __name__ == "__main__":
    ARGUMENTS = command_line(__doc__, (accuracy, far, references, cost))
    for part in ARGUMENTS.parts:
        part()
