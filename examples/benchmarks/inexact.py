"""Do results stay right under the defaults, when the input is what observers have?

python examples/benchmarks/inexact.py [coverage] [pairs] [false_alarms] [faint_planets] [angle_offsets]

`coverage` needs hcipy. FIELDS and FIRST_SEED in the environment set the number of fields and their seeds.
"""

import os
import warnings
from dataclasses import replace

import numpy as np
from fields import at, beta_pic, command_line, in_processes, polar, real_speckles, simulated
from scipy import ndimage

import trapfit

warnings.simplefilter("ignore", trapfit.TrapfitWarning)
QUANTITIES = ("x", "y", "contrast")
KINDS = {
    "one band": {"n_frames": 24},
    "two rolls": {"n_frames": 8, "rolls_deg": [0, 10]},
    "references": {"n_frames": 8, "rolls_deg": [0, 10], "n_references": 10},
    "wavelengths": {"n_frames": 12, "rotation_deg": 25, "wavelengths_um": [1.0, 1.1, 1.2, 1.3]},
}


def seeds(usual):
    first = int(os.environ.get("FIRST_SEED", 30_000))
    return range(first, first + int(os.environ.get("FIELDS", usual)))


def fitted(observation, search, targets):
    return trapfit.characterize_all(observation, targets, search=search, sampler="emcee", seed=1, threads=1)


def widened(psf, factor):
    """At the same flux."""
    middle = (np.array(psf.shape) - 1) / 2
    return ndimage.affine_transform(psf, [1 / factor] * 2, middle * (1 - 1 / factor), order=5) / factor**2


def one_night(seed):
    """Rows of: inexact, separation in FWHM, S/N, three ranks, three errors, detected, false detections."""
    from wavefronts import night

    rng = np.random.default_rng(seed)
    separations = np.interp(rng.permutation(4) + rng.random(4), range(5), (1.8, 3, 4.5, 6, 8))
    taken, places = night(seed, separations * np.exp(1j * (rng.uniform(0, 7) + np.arange(4) * 1.4)))
    places = np.column_stack([places.real, places.imag])
    sigma = trapfit.detect(taken.observation(), threads=1).sigma
    strengths = 6 * 50 ** rng.random(4)
    contrasts = strengths * [at(sigma, *place) for place in places]
    center = np.add(taken.center, polar(rng.uniform(0, 2), rng.uniform(0, 7)))
    inexact = replace(taken, center=tuple(center), psf=widened(taken.psf, rng.uniform(0.8, 1.2)))
    rows = []
    for is_inexact, given in enumerate((taken, inexact)):
        observation = given.observation(contrasts)
        search = trapfit.detect(observation, threads=1)
        others = [c for c in search.candidates if np.hypot(*(places - (c.x, c.y)).T).min() > search.fwhm_px]
        fits = fitted(observation, search, [*places, *others])
        false = sum(fit.verdict == "detected" for fit in fits[4:])
        for k, fit in enumerate(fits[:4]):
            truth = zip(QUANTITIES, (*places[k], contrasts[k]), strict=True)
            ranks = [np.mean(fit.chains["emcee"].total[name] < value) for name, value in truth]
            errors = fit.x_err, fit.y_err, fit.contrast_err / contrasts[k]
            outcome = fit.verdict == "detected", false / 4
            rows.append((is_inexact, separations[k], strengths[k], *ranks, *errors, *outcome))
    return rows


def coverage():
    """HCIPy planets at S/N 6 to 300: with exact inputs, and with the centre and the PSF's width off."""
    rows = np.vstack(in_processes(one_night, seeds(52)))
    groups = {"all": rows[:, 1] > 0, "inside 3 FWHM": rows[:, 1] < 3, "S/N under 20": rows[:, 2] < 20}
    for is_inexact, title in enumerate(("exact", "centre off by 0 to 2 px, width by up to 20%")):
        print(title)
        for name, group in groups.items():
            part = rows[group & (rows[:, 0] == is_inexact)]
            held = [np.round(100 * np.mean(abs(part[:, 3:6] - 0.5) < p / 2, axis=0)) for p in (0.68, 0.95)]
            errors = np.median(part[:, 6:9], axis=0).round(3)
            print(f"  {name}: {len(part)} planets, 68% hold {held[0]}, 95% hold {held[1]}, errors {errors}")
        part = rows[rows[:, 0] == is_inexact]
        print(f"  detected {part[:, 9].mean():.0%}; false detections {part[:, 10].sum():.0f}")


def one_pair(seed):
    """Its gap in FWHM and flux ratio; whether both are listed, have their fluxes, leave a false source."""
    rng = np.random.default_rng(seed)
    field = real_speckles() if seed % 2 else simulated(seed, n_frames=40)[0]
    empty = trapfit.detect(field.observation(), outer_px=32, threads=1)
    gap, ratio = rng.uniform(0.7, 4), 50 ** rng.random()
    middle = np.array(polar(rng.uniform(17, 22), rng.uniform(0, 7)))
    places = middle + np.outer((-0.5, 0.5), polar(gap * empty.fwhm_px, rng.uniform(0, 7)))
    faint = rng.uniform(15, 60) * at(empty.sigma, *places[1])
    planets = np.column_stack([places, (ratio * faint, faint)])
    observation = field.with_planets(planets).observation()
    search = trapfit.detect(observation, outer_px=32, threads=1)
    found = [[c for c in search.candidates if np.hypot(c.x - x, c.y - y) < 1.2] for x, y in places]
    others = [c for c in search.candidates if c not in found[0] + found[1]]
    false = any(fit.verdict == "detected" for fit in fitted(observation, search, others))
    fits = fitted(observation, search, [found[0][0], found[1][0]]) if all(found) else ()
    right = [
        abs(fit.contrast - c) < 3 * fit.contrast_err for fit, c in zip(fits, planets[:, 2], strict=False)
    ]
    return gap, ratio, all(found), all(found) and all(right), false or bool(search.negative_sources)


def pairs():
    """Two sources 0.7 to 4 FWHM apart, in real and in simulated speckles. The fainter has S/N 15 to 60."""
    rows = np.array(in_processes(one_pair, seeds(100)))
    for low, high in ((0.7, 1.3), (1.3, 2.5), (2.5, 4), (0.7, 4)):
        part = rows[(rows[:, 0] > low) & (rows[:, 0] < high)]
        listed, right, false = part[:, 2:].sum(axis=0).astype(int)
        print(f"{low} to {high} FWHM: of {len(part)}, {listed} listed, {right} right, {false} leave a source")


def one_empty_field(job):
    """The least false-alarm probability of its candidates, and whether one is detected."""
    kind, seed = job
    observation = trapfit.simulate(size=71, seed=seed, **KINDS[kind]).observation()
    search = trapfit.detect(observation, threads=1)
    fits = fitted(observation, search, search.candidates[:3])
    least = min((fit.false_alarm_probability for fit in fits), default=1)
    return least, any(fit.verdict == "detected" for fit in fits)


def false_alarms():
    """Planet-free simulations of each kind of data."""
    for kind in KINDS:
        least, detected = np.transpose(in_processes(one_empty_field, [(kind, seed) for seed in seeds(300)]))
        counts = f"{np.sum(least < 0.1)} under 0.1, {np.sum(least < 0.01)} under 0.01"
        print(f"{kind}: of {len(least)} fields, {counts}, {detected.sum():.0f} with a detection")


def one_faint_planet(job):
    kind, seed = job
    rng = np.random.default_rng(seed)
    empty = trapfit.detect(trapfit.simulate(size=71, seed=seed, **KINDS[kind]).observation(), threads=1)
    place = polar(rng.uniform(2, 7) * empty.fwhm_px, rng.uniform(0, 7))
    planet = (*place, 7 * at(empty.sigma, *place))
    observation = trapfit.simulate(size=71, seed=seed, planets=[planet], **KINDS[kind]).observation()
    search = trapfit.detect(observation, threads=1)
    near = [c for c in search.candidates if np.hypot(c.x - place[0], c.y - place[1]) < search.fwhm_px]
    return any(fit.verdict == "detected" for fit in fitted(observation, search, near[:1]))


def faint_planets():
    """Planets of seven times the map's error, 2 to 7 FWHM from the star."""
    for kind in KINDS:
        found = in_processes(one_faint_planet, [(kind, seed) for seed in seeds(60)])
        print(f"{kind}: {sum(found)} of {len(found)} detected")


def one_offset(degrees):
    observation = beta_pic().observation(angle_offset_deg=degrees)
    search = trapfit.detect(observation, outer_px=28, threads=1)
    (fit,) = fitted(observation, search, search.candidates[:1])
    return fit.contrast, fit.contrast / fit.snr


def angle_offsets():
    """The flux of beta Pic b should not depend on where north is."""
    flux, noise = np.transpose(in_processes(one_offset, np.arange(15) * 24.7))
    print(f"flux {flux.min():.0f} to {flux.max():.0f}, scatter {flux.std():.1f}, noise {noise.mean():.1f}")


if __name__ == "__main__":
    for part in command_line(__doc__, (coverage, pairs, false_alarms, faint_planets, angle_offsets)).parts:
        part()
