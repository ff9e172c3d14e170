"""Detections against false alarms in the real speckles, beside the peers at their best settings.

    python examples/benchmarks/detections.py [--peers PYTHON] [--trap-hci PYTHON] [--fours PYTHON] [PART ...]

`--peers` has vip-hci and pyklip. Every method gets the same cubes, with the same planets. Its maps are
divided by the rms, at each separation, of its map of the cube without planets, whose peaks are the false
alarms. A peer's limits, and each of its counts, are those of the setting that turns out best for them.
"""

import subprocess
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import depth
import numpy as np
from fields import at, command_line, polar, real_speckles
from scipy import ndimage

SEPARATIONS_PX = 7, 10, 14, 18
HALF_PX = 26  # the frames are cut to this, since VIP's PACO is slow
# The brightest planets lie near the limits of PCA, and the faintest below those of every method.
CONTRASTS = 750, 420, 140, 75
FACTORS = 0.15, 0.3, 0.5, 1
FALSE_ALARMS = 0, 1, 3
RADII = np.hypot(*np.mgrid[-HALF_PX : HALF_PX + 1, -HALF_PX : HALF_PX + 1])


@cache
def planets():
    """(cube, planet, 3): two planets a separation in each cube, on different sides of the star."""
    numbers = np.arange(2 * len(SEPARATIONS_PX))
    rings = numbers % len(SEPARATIONS_PX)
    cubes = []
    for k in range(len(FACTORS)):
        azimuths = 0.4 + 0.8 * k + 1.65 * rings + 2.6 * (numbers // len(SEPARATIONS_PX))
        places = np.rint(polar(np.take(SEPARATIONS_PX, rings), azimuths))
        contrasts = np.take(CONTRASTS, rings) * np.take(FACTORS, k + numbers + numbers // 4, mode="wrap")
        cubes.append(np.column_stack([*places, contrasts]))
    return np.array(cubes)


@cache
def cubes():
    """The field without planets, and then with each cube's."""
    whole = [real_speckles(), *map(real_speckles().with_planets, planets())]
    kept = slice(51 - HALF_PX, 52 + HALF_PX)
    return [replace(each, cube=each.cube[:, kept, kept], center=(HALF_PX, HALF_PX)) for each in whole]


def on_grid(image):
    padded = np.pad(image, HALF_PX, constant_values=np.nan)
    kept = slice(len(padded) // 2 - HALF_PX, len(padded) // 2 + HALF_PX + 1)
    return padded[kept, kept]


def judged(maps):
    """The limit at each separation, and the planets found at each number of false alarms."""
    null, *filled = map(on_grid, maps)
    rings = np.arange(SEPARATIONS_PX[0] - 1, SEPARATIONS_PX[-1] + 2)
    rms = np.interp(RADII, rings, [np.sqrt(np.nanmean(depth.annulus(null, r) ** 2)) for r in rings])
    responses, heights = [], []
    for image, own in zip(filled, planets(), strict=True):
        highest = ndimage.maximum_filter(np.nan_to_num(image / rms), 3)
        responses += [at(image - null, x, y) / contrast for x, y, contrast in own]
        heights += [at(highest, x, y) for x, y, _ in own]
    response = np.reshape(responses, (-1, len(SEPARATIONS_PX))).mean(axis=0)
    limits = np.array([5 * at(rms, r, 0) for r in SEPARATIONS_PX]) / np.maximum(response, 1e-12)
    snr = np.nan_to_num(null / rms)
    is_peak = (snr == ndimage.maximum_filter(snr, 3)) & (rings[0] <= RADII) & (rings[-1] >= RADII)
    thresholds = np.sort(snr[is_peak])[::-1][list(FALSE_ALARMS)]
    return limits, (np.array(heights)[:, None] > thresholds).sum(axis=0)


def show(name, settings):
    results = [judged(maps) for maps in settings]
    best = int(np.argmin([np.log(limits).mean() for limits, _ in results]))
    depth.show(f"{name}, setting {best + 1} of {len(results)}", results[best][0], 0)
    found = np.max([found for _, found in results], axis=0)
    print(f"  of {planets()[..., 0].size} planets, at {FALSE_ALARMS} false alarms: {found}", flush=True)


def peer(name, method, python):
    if not python:
        return
    field, script = cubes()[0], Path(__file__).parent / "peers" / "run_images.py"
    with tempfile.TemporaryDirectory() as folder:
        given, out = f"{folder}/in.npz", f"{folder}/out.npy"
        np.savez(given, cubes=[each.cube for each in cubes()], angles=field.angles, psf=field.psf, fwhm=4.7)
        subprocess.run([python, script, method, given, out], check=True, stdout=subprocess.DEVNULL)
        show(name, np.load(out))


def ours():
    for model in ("spatiotemporal", "temporal"):
        contrast_map = depth.ours(SEPARATIONS_PX, model=model)
        show(model, [[contrast_map(each, None) for each in cubes()]])


def trap_hci():
    if ARGUMENTS.trap_hci:
        show("trap-hci", [[depth.trap_hci(ARGUMENTS.trap_hci, each, None, 20) for each in cubes()]])


def pca():
    peer("VIP's PCA", "pca", ARGUMENTS.peers)


def klip():
    peer("pyKLIP", "klip", ARGUMENTS.peers)


def paco():
    peer("VIP's PACO", "paco", ARGUMENTS.peers)


def fours():
    peer("4S", "fours", ARGUMENTS.fours)


if __name__ == "__main__":
    ARGUMENTS = command_line(
        __doc__, (ours, trap_hci, pca, klip, paco, fours), "--peers", "--trap-hci", "--fours"
    )
    for part in ARGUMENTS.parts:
        part()
