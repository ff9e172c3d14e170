"""Coverage, bias and false alarms: on real speckles, on trapfit's simulator and on HCIPy.

    python examples/benchmarks/calibration.py [KIND ...] [--fields 100] [--first-seed 5000] [--figure PNG]

Each field is searched without planets, and again with four between 1.5 and 8 FWHM. S/N is the contrast over
the planet-free search's error at that place. In `real` and `simulated`, three are at S/N 5 to 50 and one at
S/N 7. In `hcipy`, which needs that package, there is one at 5 to 20, 20 to 60, 60 to 1000 and 5 to 1000.
"""

import argparse
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from fields import at, in_processes, polar, real_speckles, simulated
from matplotlib.figure import Figure

import trapfit

QUANTITIES = ("x", "y", "contrast")
KINDS = ("real", "simulated", "hcipy")
EDGES_FWHM = (1.5, 2.75, 4.5, 6.25, 8.0)  # a field has one planet between each two
HCIPY_SNR = ((5, 20), (20, 60), (60, 1000), (5, 1000))


def fitted(observation, search, targets, seed):
    return trapfit.characterize_all(
        observation, targets, search=search, sampler="emcee", seed=seed, threads=1
    )


def row(fit):
    names = ("x", "y", "snr", "ln_bayes_factor", "false_alarm_probability", "verdict", "raised_flags")
    return {name: getattr(fit, name) for name in names}


def searched(observation, seed):
    search = trapfit.detect(observation, threads=1)
    return search, [row(fit) for fit in fitted(observation, search, search.candidates, seed)]


@cache
def real_null():
    return searched(real_speckles().observation(), 0)


def sequence(kind, seed, places_fwhm):
    """The planet-free search and its candidates, the places in pixels, and what adds planets there."""
    if kind == "hcipy":
        from wavefronts import night

        taken, places = night(seed, places_fwhm @ (1, 1j))
        return (
            *searched(taken.observation(), seed),
            np.column_stack([places.real, places.imag]),
            taken.observation,
        )
    null, false = real_null() if kind == "real" else searched(simulated(seed)[0].observation(), seed)
    places = places_fwhm * null.fwhm_px

    def observation(contrasts):
        planets = np.column_stack([places, contrasts])
        field = (
            real_speckles().with_planets(planets) if kind == "real" else simulated(seed, planets=planets)[0]
        )
        return field.observation()

    return null, false, places, observation


def trial(job):
    kind, seed = job
    warnings.simplefilter("ignore", trapfit.TrapfitWarning)
    rng = np.random.default_rng(seed)
    separations = np.interp(rng.permutation(4) + rng.random(4), range(5), EDGES_FWHM)
    places = np.transpose(polar(separations, rng.uniform(0, 2 * np.pi) + np.arange(4) * np.pi / 2))
    strengths = (
        np.exp(rng.uniform(*np.log(HCIPY_SNR).T)) if kind == "hcipy" else [*(5 * 10 ** rng.random(3)), 7.0]
    )
    null, false, places, with_planets = sequence(kind, seed, places)
    contrasts = [snr * at(null.sigma, *place) for place, snr in zip(places, strengths, strict=True)]
    observation = with_planets(contrasts)
    search = trapfit.detect(observation, threads=1)
    others = [
        c for c in search.candidates if np.hypot(*(places - (c.x, c.y)).T).min() > 1.01 * search.fwhm_px
    ]
    fits = fitted(observation, search, [*places, *others], seed)
    injections = [
        row(fit)
        | {
            "injected_snr": snr,
            "separation_fwhm": np.hypot(*truth[:2]) / null.fwhm_px,
            "bias": fit.contrast / truth[2] - 1,
            "widening": next(flag.value for flag in fit.flags if flag.name == "psf_mismatch"),
            "ranks": [
                np.mean(fit.chains["emcee"].total[n] < v) for n, v in zip(QUANTITIES, truth, strict=True)
            ],
        }
        for fit, truth, snr in zip(fits, np.column_stack([places, contrasts]), strengths, strict=False)
    ]
    beside = [row(fit) for fit in fits[len(places) :]]
    return {"kind": kind, "seed": seed, "false": false, "beside": beside, "injections": injections}


def coverage(rows, level):
    return np.mean(np.abs(np.array([r["ranks"] for r in rows]) - 0.5) <= level / 2, axis=0)


def planets(trials, kind, low=0, high=np.inf):
    rows = [r for each in trials if each["kind"] == kind for r in each["injections"]]
    return [r for r in rows if low <= r["injected_snr"] <= high]


def fields_of(trials, kind, which):
    """The candidates that are no planets, of each field `false` without planets or `beside` them."""
    fields = [each[which] for each in trials if each["kind"] == kind]
    return fields[:1] if (kind, which) == ("real", "false") else fields


def detections(rows):
    return f"{sum(r['verdict'] == 'detected' for r in rows)} of {len(rows)}"


def report(trials, kind):
    everything = planets(trials, kind)
    groups = {f"S/N {low} to {high}": planets(trials, kind, low, high) for low, high in HCIPY_SNR[:3]}
    groups = groups if kind == "hcipy" else {"S/N 5 to 50": everything}
    groups["inside 3 FWHM"] = [r for r in everything if r["separation_fwhm"] < 3]
    print(kind)
    for name, rows in groups.items():
        bias = np.median([r["bias"] for r in rows])
        shares = "; ".join(f"{level:.0%}: {np.round(100 * coverage(rows, level))}" for level in (0.68, 0.95))
        print(f"  {name}, {len(rows)} planets. {shares}; median bias {bias:+.1%}")
    if kind != "hcipy":
        print("  detected at S/N 7:", detections(planets(trials, kind, 7, 7)))
    print("  detected above S/N 10:", detections(planets(trials, kind, 10)))
    widening = [r["widening"] for r in planets(trials, kind, 10, 50)]
    print(
        f"  errors at S/N 10 to 50 widened by: median {np.median(widening):.2f}, mean {np.mean(widening):.2f}"
    )
    for which, name in (("false", "planet-free fields"), ("beside", "fields with planets")):
        fields = fields_of(trials, kind, which)
        alarms = sum(any(r["verdict"] == "detected" for r in field) for field in fields)
        least = np.array([min([1, *(r["false_alarm_probability"] for r in field)]) for field in fields])
        print(
            f"  {name} with a false detection: {alarms} of {len(fields)}; with a false-alarm probability "
            f"under 0.01, 0.03, 0.1: {[int(np.sum(least < p)) for p in (0.01, 0.03, 0.1)]}"
        )


def draw(trials, path):
    figure = Figure(figsize=(13.5, 3.6), layout="constrained")
    *panels, roc = figure.subplots(1, 4)
    levels = np.linspace(0, 1, 101)
    for axes, kind, title in zip(panels, KINDS, ("Real speckles", "Simulator", "HCIPy"), strict=True):
        spread = planets(trials, kind)
        chance = 2 * np.sqrt(levels * (1 - levels) / len(spread))
        axes.fill_between(levels, levels - chance, levels + chance, color="0.88", label="ideal, ± 2 sigma")
        for name, shares in zip(QUANTITIES, np.transpose([coverage(spread, p) for p in levels]), strict=True):
            axes.plot(levels, shares, label=name)
        axes.set(xlim=(0, 1), ylim=(0, 1), title=f"{title}, {len(spread)} planets")
        axes.set(xlabel="Probability of the interval", ylabel="Share that holds the truth")
        axes.legend(frameon=False)
    faint, nulls = planets(trials, "simulated", 5, 7), fields_of(trials, "simulated", "false")
    for name, label, style in (("ln_bayes_factor", "ln B", "-"), ("snr", "S/N", "--")):
        noise = np.sort([max(r[name] for r in field) for field in nulls if field])[::-1]
        found = [np.mean([r[name] > level for r in faint]) for level in noise]
        roc.step(np.arange(len(noise)) / len(nulls), found, style, where="post", label=label)
    roc.set(xlim=(0, 0.2), title=f"{len(faint)} simulated, at S/N 5 to 7")
    roc.set(xlabel="Share of empty fields with an alarm", ylabel="Share of planets found")
    roc.legend(frameon=False, title="threshold on", loc="lower right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--figure", default="calibration.png")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.fields)
    results = in_processes(trial, [(kind, seed) for kind in arguments.kinds for seed in seeds])
    Path(arguments.figure).with_suffix(".json").write_text(json.dumps(results))
    for kind in arguments.kinds:
        report(results, kind)
    if set(arguments.kinds) == set(KINDS):
        draw(results, arguments.figure)
