"""The experiments of Samland et al. 2021, on the planet-free beta Pic cube and on simulations.

python examples/benchmarks/paper.py [--vip VIP_ENV/bin/python] [PART ...]
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from depth import REAL_PX, SIMULATED_PX, limits, ours, show
from fields import at, command_line, in_processes, polar, real_speckles, simulated

import trapfit

FRACTIONS = (0.1, 0.3, 0.5, 0.7)
SEED = 8000


def long_sequence():
    return simulated(SEED, n_frames=256, rotation_deg=45, size=85)[0]


def depth_of(search, separations):
    """The search's own limits, which its injections have corrected for what a planet loses."""
    return np.interp(separations, search.contrast_curve["separation_px"], search.contrast_curve["contrast"])


def fractions():
    for name, field, separations in (
        ("beta Pic", real_speckles(), REAL_PX),
        ("256 frames", long_sequence(), SIMULATED_PX),
    ):
        print(f"{name}: limit over that at f = 0.3, at {separations} px")
        searches = trapfit.detect_fractions(field.observation(), FRACTIONS, outer_px=28, threshold=1e3)
        for fraction, search in searches.items():
            show(f"f = {fraction}", depth_of(search, separations) / depth_of(searches[0.3], separations))


def binning():
    print(f"256 frames: limit over that without binning, at {SIMULATED_PX} px")
    for model in ("temporal", "spatiotemporal"):
        searches = [
            trapfit.detect(long_sequence().observation(bin_frames=n), model=model, outer_px=28, threshold=1e3)
            for n in (1, 4, 16)
        ]
        for n, search in zip((4, 16), searches[1:], strict=True):
            show(
                f"{model}, {n} frames to one",
                depth_of(search, SIMULATED_PX) / depth_of(searches[0], SIMULATED_PX),
            )


def andromeda():
    def theirs(field, _):
        with tempfile.TemporaryDirectory() as folder:
            script, out = Path(__file__).parent / "peers" / "run_vip.py", f"{folder}/map.fits"
            command = [ARGUMENTS.vip, script, "andromeda", *field.save(folder), "--fwhm", "4.7", "--out", out]
            subprocess.run(command, check=True, capture_output=True)
            return fits.getdata(out, memmap=False)

    if ARGUMENTS.vip:
        print(f"beta Pic: ANDROMEDA's limit over ours, at {REAL_PX} px")
        peer = limits(theirs, real_speckles(), REAL_PX)
        show("ANDROMEDA's limit", peer, 0)
        for model in ("temporal", "spatiotemporal"):
            show(model, peer / limits(ours(REAL_PX, model=model), real_speckles(), REAL_PX))


def injections():
    for name, field in (("beta Pic", real_speckles()), ("simulated", simulated(SEED + 1, n_frames=100)[0])):
        for model in ("temporal", "spatiotemporal"):
            print(
                f"{name}, {model}:",
                trapfit.validate(field.observation(), model=model, n_fits=0, outer_px=35, step_px=2),
            )


def unaligned_trial(seed):
    """Three fading planets, in clean aligned data and in drifting, stretched data with bad pixels."""
    rng, shared = np.random.default_rng(seed), {"n_frames": 100, "size": 85, "fading": 0.5, "seed": seed}
    reach = {"outer_px": 32, "threads": 1}
    sigma = trapfit.detect(trapfit.simulate(**shared).observation(), **reach).sigma
    places = np.transpose(polar(np.array([12, 19, 26]), rng.uniform(0, 7) + np.arange(3) * 2.1))
    planets = [(x, y, 20 * at(sigma, x, y)) for x, y in places]
    results = []
    for flaws in ({}, {"drift_px": 1.0, "anamorphism": (1.0, 1 / 1.006), "bad_pixel_share": 0.01}):
        observation = trapfit.simulate(planets=planets, **shared, **flaws).observation()
        results.append(trapfit.characterize_all(observation, places, sampler="emcee", seed=seed, **reach))
    return [
        (
            raw.snr / clean.snr,
            *(np.array([raw.x, raw.y, raw.contrast]) - truth) / (raw.x_err, raw.y_err, raw.contrast_err),
        )
        for clean, raw, truth in zip(*results, planets, strict=True)
    ]


def unaligned():
    rows = np.concatenate(in_processes(unaligned_trial, range(SEED, SEED + 6)))
    print(
        f"Unaligned over aligned S/N, {len(rows)} planets: {rows[:, 0].mean():.2f} +- {rows[:, 0].std():.2f}"
    )
    print(
        f"  error over the reported one, x, y and contrast: "
        f"rms {np.sqrt(np.mean(rows[:, 1:] ** 2, axis=0)).round(2)}"
    )


def weights():
    print(f"Uneven frames: limit without variances over that with them, at {SIMULATED_PX} px")
    simulation = trapfit.simulate(n_frames=256, size=85, seed=SEED)
    rng = np.random.default_rng(SEED)
    extra = simulation.variance * np.where(rng.random(256) < 0.25, 24, 0)[:, None, None]
    cube = simulation.cube + rng.normal(size=extra.shape) * np.sqrt(extra)
    for model in ("temporal", "spatiotemporal"):
        plain, weighted = (
            trapfit.detect(
                trapfit.Observation(
                    cube, angles=simulation.angles_deg, psf=simulation.psf, variance=variance
                ),
                model=model,
                outer_px=28,
                threshold=1e3,
            )
            for variance in (None, simulation.variance + extra)
        )
        show(model, depth_of(plain, SIMULATED_PX) / depth_of(weighted, SIMULATED_PX))


if __name__ == "__main__":
    ARGUMENTS = command_line(
        __doc__, (fractions, binning, andromeda, injections, unaligned, weights), "--vip"
    )
    for part in ARGUMENTS.parts:
        part()
