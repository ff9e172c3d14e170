"""A whole detector, empty and crowded, and one fit: timed beside VIP's PCA.

    python examples/benchmarks/wide.py [--vip PYTHON] [PART ...]

Run it with nothing else running.
"""

import os
import tempfile
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from astropy.io import fits
from astropy.table import Table
from fields import Field, at, beta_pic, command_line
from scipy.spatial import KDTree
from speed import MEASURED, measured, peer, python

import trapfit

OUTER_PX, SNR_RANGE, APART_PX = 460, (12, 1000), 8


def timed(*words):
    """A command's seconds and peak bytes, and its folder."""
    out = Path(tempfile.mkdtemp(dir=SCRATCH))
    return *measured(*words, "--out", out)[:2], out


def estimate(*words):
    """What `trapfit check` expects."""
    lines = python(MEASURED, "check", *words, "--quick").stdout.splitlines()
    return " ".join(line.strip() for line in lines if "Time:" in line or "Memory:" in line)


def saved(field):
    return field.save(tempfile.mkdtemp(dir=SCRATCH))


@cache
def sky():
    simulation = trapfit.simulate(n_frames=64, size=1023, seed=11)
    return Field(simulation.cube, simulation.angles_deg, simulation.psf, simulation.center)


@cache
def searched():
    return timed("detect", *saved(sky()), "--outer", OUTER_PX)


def stars(count):
    """(x, y, contrast), spread evenly over the field and in the log of the S/N."""
    rng, sigma, found = (
        np.random.default_rng(count),
        fits.getdata(searched()[2] / "detection.fits", "SIGMA"),
        [],
    )
    while len(found) < count:
        place = np.sqrt(rng.uniform(15**2, (OUTER_PX - 5) ** 2)) * np.exp(2j * np.pi * rng.random())
        if all(abs(place - complex(x, y)) > APART_PX for x, y, _ in found):
            snr = np.exp(rng.uniform(*np.log(SNR_RANGE)))
            found.append((place.real, place.imag, snr * at(sigma, place.real, place.imag)))
    return np.array(found)


def empty():
    seconds, memory, _ = searched()
    print(f"empty field: {seconds:.1f} s, {memory / 1e9:.2f} GB, {memory / sky().cube.nbytes:.1f} cubes")
    print("  check said:", estimate(*saved(sky()), "--outer", OUTER_PX))
    if ARGUMENTS.vip:
        print("  VIP's PCA image with OpenCV:", peer(ARGUMENTS.vip, "run_vip.py", "pca", *saved(sky())))


def crowded(count=100):
    truth = stars(count)
    seconds, memory, out = timed("run", *saved(sky().with_planets(truth)), "--outer", OUTER_PX, "--seed", 1)
    found = Table.read(out / "companions.ecsv")
    found = found[found["verdict"] == "detected"]
    distance, nearest = KDTree(truth[:, :2]).query(np.column_stack([found["x"], found["y"]]))
    real, nearest = found[distance < 2], nearest[distance < 2]
    pulls = np.abs(
        [(real[n] - truth[nearest, i]) / real[f"{n}_err"] for i, n in enumerate(("x", "y", "contrast"))]
    )
    print(
        f"{count} stars: {seconds:.0f} s, {memory / 1e9:.2f} GB, {len(set(nearest))} detected, "
        f"{len(found) - len(set(nearest))} false; x, y and contrast "
        f"within 1 sigma {np.mean(pulls < 1, 1).round(2)} "
        f"and 2 sigma {np.mean(pulls < 2, 1).round(2)}; "
        f"report {(out / 'report.html').stat().st_size / 1e6:.1f} MB",
        flush=True,
    )


def thousand():
    crowded(1000)


def one_fit():
    files, fit = saved(beta_pic()), ("--at", 11.7, 11.7, "--pixel-scale", 27.19, "--seed", 1)

    def compiling():
        with patch.dict(os.environ, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=SCRATCH)):
            return timed("fit", *files, *fit)

    ways = {"compiled": partial(timed, "fit", *files, *fit), "compiling": compiling}
    ways["from a saved search"] = partial(
        timed, "fit", *fit, "--config", timed("detect", *files, *fit[3:])[2] / "run.json"
    )
    # In turns, since a shared machine's speed drifts.
    seconds = np.median([[way()[0] for way in ways.values()] for _ in range(3)], axis=0)
    for name, each in zip(ways, seconds, strict=True):
        print(f"fit of beta Pic b, {name}: {each:.2f} s")
    print("  check said:", estimate(*files), flush=True)


if __name__ == "__main__":
    ARGUMENTS = command_line(__doc__, (one_fit, empty, crowded, thousand), "--vip")
    with tempfile.TemporaryDirectory() as SCRATCH:
        timed("fit", *saved(beta_pic()), "--at", 11.7, 11.7, "--sampler", "emcee")  # to compile
        for part in ARGUMENTS.parts:
            part()
