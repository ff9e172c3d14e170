"""Coverage, bias, false alarms and the share detected at S/N 7, on real and on simulated speckles.

    python examples/benchmarks/calibration.py [--fields 100] [--first-seed 5000] [--figure calibration.png]

Each field is searched without planets, and again with four between 1.5 and 8 FWHM: three at S/N 5 to 50
and one at S/N 7, where S/N is the contrast over the planet-free search's error at that place.
"""

import argparse
import json
from functools import cache
from pathlib import Path

import numpy as np
from fields import at, in_processes, polar, real_speckles, simulated
from matplotlib.figure import Figure

import trapfit

QUANTITIES = ("x", "y", "contrast")
KINDS = ("real", "simulated")


def fitted(observation, search, targets, seed):
    return trapfit.characterize_all(
        observation, targets, search=search, sampler="emcee", seed=seed, threads=1
    )


def row(fit):
    names = ("snr", "ln_bayes_factor", "false_alarm_probability", "verdict", "raised_flags")
    return {name: getattr(fit, name) for name in names}


@cache
def without_planets(kind, seed):
    observation = (real_speckles() if kind == "real" else simulated(seed)[0]).observation()
    search = trapfit.detect(observation, threads=1)
    return search, [row(fit) for fit in fitted(observation, search, search.candidates, seed)]


def trial(job):
    kind, seed = job
    rng = np.random.default_rng(seed)
    null, false = without_planets(kind, 0 if kind == "real" else seed)
    separations = (1.5 + 6.5 * (rng.permutation(4) + rng.random(4)) / 4) * null.fwhm_px
    places = np.transpose(polar(separations, rng.uniform(0, 2 * np.pi) + np.arange(4) * np.pi / 2))
    strengths = [*(5 * 10 ** rng.random(3)), 7.0]
    planets = [(x, y, snr * at(null.sigma, x, y)) for (x, y), snr in zip(places, strengths, strict=True)]
    field = real_speckles().with_planets(planets) if kind == "real" else simulated(seed, planets=planets)[0]
    observation = field.observation()
    fits = fitted(observation, trapfit.detect(observation, threads=1), places, seed)
    injections = [
        row(fit)
        | {
            "injected_snr": snr,
            "separation_fwhm": np.hypot(*truth[:2]) / null.fwhm_px,
            "bias": fit.contrast / truth[2] - 1,
            "ranks": [
                np.mean(fit.chains["emcee"].total[n] < v) for n, v in zip(QUANTITIES, truth, strict=True)
            ],
        }
        for fit, truth, snr in zip(fits, planets, strengths, strict=True)
    ]
    return {"kind": kind, "seed": seed, "false": false, "injections": injections}


def coverage(rows, level):
    return np.mean(np.abs(np.array([r["ranks"] for r in rows]) - 0.5) <= level / 2, axis=0)


def split(trials, kind):
    """The injections at S/N 5 to 50, those at S/N 7, and each planet-free field's candidates."""
    trials = [each for each in trials if each["kind"] == kind]
    spread, seven = [r for t in trials for r in t["injections"][:3]], [t["injections"][3] for t in trials]
    return spread, seven, [t["false"] for t in (trials[:1] if kind == "real" else trials)]


def report(trials):
    for kind in KINDS:
        spread, seven, nulls = split(trials, kind)
        inner = [r for r in spread if r["separation_fwhm"] < 3]
        for name, rows in ((kind, spread), ("  inside 3 FWHM", inner)):
            shares = "; ".join(
                f"{level:.0%}: {np.round(100 * coverage(rows, level), 1)}" for level in (0.68, 0.95)
            )
            print(
                f"{name}, {len(rows)} injections. {shares}; "
                f"median bias {np.median([r['bias'] for r in rows]):+.1%}"
            )
        print(f"  detected at S/N 7: {sum(r['verdict'] == 'detected' for r in seven)} of {len(seven)}")
        bright = [r for r in spread if r["injected_snr"] >= 10]
        print(
            f"  detected at S/N 10 to 50: {sum(r['verdict'] == 'detected' for r in bright)} of {len(bright)}"
        )
        alarms = sum(any(r["verdict"] == "detected" for r in field) for field in nulls)
        least = np.array([min([1, *(r["false_alarm_probability"] for r in field)]) for field in nulls])
        print(f"  planet-free fields with a detection: {alarms} of {len(nulls)}")
        print(
            "  with a false-alarm probability under 0.01, 0.03, 0.1:",
            [int(np.sum(least < p)) for p in (0.01, 0.03, 0.1)],
        )


def draw(trials, path):
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    *panels, roc = figure.subplots(1, 3)
    levels = np.linspace(0, 1, 101)
    for axes, kind in zip(panels, KINDS, strict=True):
        spread = split(trials, kind)[0]
        chance = 2 * np.sqrt(levels * (1 - levels) / len(spread))
        axes.fill_between(levels, levels - chance, levels + chance, color="0.88", label="ideal, ± 2 sigma")
        for name, shares in zip(QUANTITIES, np.transpose([coverage(spread, p) for p in levels]), strict=True):
            axes.plot(levels, shares, label=name)
        axes.set(xlim=(0, 1), ylim=(0, 1), title=f"{kind.capitalize()} speckles, {len(spread)} planets")
        axes.set(xlabel="Probability of the interval", ylabel="Share that holds the truth")
        axes.legend(frameon=False)
    spread, seven, nulls = split(trials, "simulated")
    faint = [r for r in spread + seven if r["injected_snr"] <= 7]
    for name, label, style in (("ln_bayes_factor", "ln B", "-"), ("snr", "S/N", "--")):
        noise = np.sort([max(r[name] for r in field) for field in nulls if field])[::-1]
        found = [np.mean([r[name] > level for r in faint]) for level in noise]
        roc.step(np.arange(len(noise)) / len(nulls), found, style, where="post", label=label)
    roc.set(xlim=(0, 0.2), title=f"{len(faint)} simulated planets at S/N 5 to 7")
    roc.set(xlabel="Share of planet-free fields with a false alarm", ylabel="Share of planets found")
    roc.legend(frameon=False, title="threshold on", loc="lower right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--figure", default="calibration.png")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.fields)
    results = in_processes(trial, [(kind, seed) for kind in KINDS for seed in seeds])
    Path(arguments.figure).with_suffix(".json").write_text(json.dumps(results))
    report(results)
    draw(results, arguments.figure)
