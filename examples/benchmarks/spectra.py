"""Spectra, positions and false alarms on cubes of several wavelengths; and what the largest cube costs.

    python examples/benchmarks/spectra.py [PART ...]

The cubes are those of spectral_cubes.py, and half of them need HCIPy. spectral_depth.py measures their depth.
"""

import tempfile
import warnings

import numpy as np
from fields import at, command_line, in_processes
from scipy import stats
from spectral_cubes import BANDS, CASES
from speed import measured

import trapfit

FIRST_SEED = 220_000
SEPARATIONS_FWHM = np.array([2.5, 4.0, 5.5, 7.0, 8.5])
SNR_RANGE = (8, 100)
# For each case, by its channels: cubes with five planets, and cubes with none. 39 channels take longest.
FILLED, EMPTY = {2: 2, 10: 2, 39: 1}, {2: 12, 10: 10, 39: 3}


def reach(case):
    return {"inner_px": 1.5 * case.fwhm_px, "outer_px": 9 * case.fwhm_px + 2, "threads": 1}


def jobs(counts, first_seed):
    """(case, seed), the slowest first."""
    cases = sorted((case for case in CASES for _ in range(counts[case.channels])), key=lambda c: -c.channels)
    return list(zip(cases, range(first_seed, first_seed + len(cases)), strict=True))


def best_channel_error(case, arguments, place, spectrum):
    """The least error of position in the bluest, the brightest and the reddest channel alone."""
    errors = []
    for k in {0, int(np.argmax(spectrum)), case.channels - 1}:
        observation = trapfit.Observation(**arguments, channels=[k])
        ring = {"inner_px": max(abs(place) - 5, 3), "outer_px": abs(place) + 5, "threads": 1}
        covariance = trapfit.likelihood(observation, (place.real, place.imag), **ring).covariance
        errors.append(np.sqrt(np.trace(covariance[:2, :2])))
    return min(errors)


def planets_in(job):
    """Each planet's channels, S/N, chi-squared, bias, pulls in x and y, gain in position and verdict."""
    case, seed = job
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    turns = rng.random() + 0.4 * np.arange(len(SEPARATIONS_FWHM))
    places = SEPARATIONS_FWHM * case.fwhm_px * np.exp(2j * np.pi * turns)
    night = case.night(seed, places)
    sigma = trapfit.detect(trapfit.Observation(**night()), threshold=1e3, **reach(case)).sigma
    spectra = [
        np.exp(rng.uniform(*np.log(SNR_RANGE))) * at(sigma, p.real, p.imag) * case.spectrum(name)
        for p, name in zip(places, np.roll(["flat", "methane"] * 3, seed), strict=False)
    ]
    arguments = night(spectra)
    observation = trapfit.Observation(**arguments)
    search = trapfit.detect(observation, **reach(case))
    positions = [(p.real, p.imag) for p in places]
    fits = trapfit.characterize_all(observation, positions, search=search, seed=1, sampler="emcee", threads=1)
    rows = []
    for fit, place, truth in zip(fits, places, spectra, strict=True):
        miss, weights = fit.spectrum.contrast - truth, np.linalg.inv(fit.spectrum.covariance)
        gain = best_channel_error(case, arguments, place, truth) / np.hypot(fit.x_err, fit.y_err)
        pulls = (fit.x - place.real) / fit.x_err, (fit.y - place.imag) / fit.y_err
        chi_squared, bias = miss @ weights @ miss / len(miss), miss.mean() / truth.mean()
        rows.append((case.channels, fit.snr, chi_squared, bias, *pulls, gain, fit.verdict == "detected"))
        print(
            f"  {case}, {abs(place):4.1f} px:",
            *(f"{v:7.2f}" for v in rows[-1][1:-1]),
            fit.verdict,
            flush=True,
        )
    return rows


def spectra():
    rows = np.concatenate(in_processes(planets_in, jobs(FILLED, FIRST_SEED)))
    for name, part in {"all": rows, **{f"{n} channels": rows[rows[:, 0] == n] for n in BANDS}}.items():
        _, _, chi_squared, bias, *pulls, gain, detected = part.T
        held = [np.mean(np.abs(pulls) < stats.norm.isf((1 - level) / 2)) for level in (0.6827, 0.95)]
        print(
            f"{name}: {len(part)} spectra, chi-squared {chi_squared.mean():.2f}, bias {bias.mean():+.1%} "
            f"+- {stats.sem(bias):.1%}; positions held {held[0]:.0%} and {held[1]:.0%}, and are "
            f"{np.median(gain):.1f} (least {gain.min():.2f}) times surer than in the best channel; "
            f"{detected.sum():.0f} detected"
        )


def least_false_alarm(job):
    warnings.simplefilter("ignore")
    case, seed = job
    observation = trapfit.Observation(**case.night(seed)())
    search = trapfit.detect(observation, **reach(case))
    fits = trapfit.characterize_all(observation, search.candidates, seed=1, sampler="emcee", threads=1)
    for fit in fits:
        print(
            f"  {case}, seed {seed}: S/N {fit.snr:.1f} as {fit.spectrum.best_template}, {fit.verdict}",
            flush=True,
        )
    return min([1, *(f.false_alarm_probability for f in fits)]), any(f.verdict == "detected" for f in fits)


def false_alarms():
    least, detected = np.transpose(in_processes(least_false_alarm, jobs(EMPTY, FIRST_SEED + 100)))
    counts = ", ".join(f"{np.sum(least < level)} under {level}" for level in (0.01, 0.03, 0.1))
    print(f"{detected.sum():.0f} of {len(least)} planet-free cubes have a detection; probabilities: {counts}")


def cost():
    simulation = trapfit.simulate(
        n_frames=64,
        size=127,
        wavelengths_um=np.linspace(0.96, 1.33, 39),
        planets=[(17.0, -12.0, 1e-4)],
        seed=FIRST_SEED,
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = simulation.save(scratch)
        sides = [
            w for name in ("angles", "psf", "wavelengths") for w in (f"--{name}", folder / f"{name}.fits")
        ]
        seconds, peak, _ = measured("run", folder / "cube.fits", *sides, "--seed", 1, "--out", folder / "out")
    print(f"39 x 64 x 127 x 127, from its file to spectra: {seconds:.0f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    for part in command_line(__doc__, (cost, spectra, false_alarms)).parts:
        part()
