"""Depth, as five times the rms of the contrast map in a 3 px annulus over the response to injected planets.

    python examples/benchmarks/depth.py [--trap-hci PEER_ENV/bin/python] [PART ...]

The response is that of the first look, before a source is subtracted, to three planets a separation.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from fields import at, command_line, in_processes, polar, real_speckles, simulated

import trapfit

REAL_PX = (7, 10, 14, 18, 24)
SIMULATED_PX = (6, 9, 13, 18, 26)
HCIPY_FWHM = np.array([1.5, 2, 3, 4, 6])
SEQUENCES = ((40, 20), (40, 90), (120, 50), (400, 20), (400, 90))


def annulus(image, separation):
    half = len(image) // 2
    return image[np.abs(np.hypot(*np.mgrid[-half : half + 1, -half : half + 1]) - separation) <= 1.5]


def limits(contrast_map, field, separations):
    """The 5-sigma limits of any method. `contrast_map(field, places)` need only cover `places` if given."""
    null = contrast_map(field, None)
    noise = np.array([np.sqrt(np.nanmean(annulus(null, r) ** 2)) for r in separations])
    response = np.zeros(len(separations))
    for turn in range(3):
        # Planets that share a cube are far apart in separation and on different sides of the star.
        for group in (slice(0, None, 2), slice(1, None, 2)):
            radii = np.array(separations[group])
            places = np.rint(np.transpose(polar(radii, 2 * np.pi / 3 * (turn + np.arange(len(radii))) + 0.4)))
            planets = [(x, y, 5 * sigma) for (x, y), sigma in zip(places, noise[group], strict=True)]
            found = contrast_map(field.with_planets(planets), places)
            response[group] += [(at(found, x, y) - at(null, x, y)) / c / 3 for x, y, c in planets]
    return 5 * noise / response


def ours(separations, threads=None, **options):
    reach = {
        "inner_px": separations[0] - 2,
        "outer_px": separations[-1] + 2,
        "threshold": 1e3,
        "threads": threads,
    }
    return lambda field, _: trapfit.detect(field.observation(), **reach, **options).contrast


def trap_hci(python, field, places, outer_px=26):
    with tempfile.TemporaryDirectory() as folder:
        where = [w for place in (() if places is None else places) for w in ("--at", *place.astype(int))]
        words = [
            *field.save(folder),
            "--fwhm",
            3.62,
            "--inner",
            5,
            "--outer",
            outer_px,
            *where,
            "--map",
            f"{folder}/map.fits",
        ]
        script = Path(__file__).parent / "peers" / "run_trap_hci.py"
        subprocess.run([python, script, *map(str, words)], check=True, capture_output=True)
        return fits.getdata(f"{folder}/map.fits", memmap=False)


def show(name, values, digits=2):
    print(
        f"{name:44}",
        *(f"{value:8.{digits}f}" for value in values),
        f"  geometric mean {np.exp(np.log(values).mean()):.{digits}f}",
    )
    sys.stdout.flush()


def real():
    print("Planet-free beta Pic, at", REAL_PX, "px")
    default = limits(ours(REAL_PX), real_speckles(), REAL_PX)
    show("spatiotemporal", default, 0)
    show("temporal", limits(ours(REAL_PX, model="temporal"), real_speckles(), REAL_PX), 0)
    if ARGUMENTS.trap_hci:
        theirs = limits(partial(trap_hci, ARGUMENTS.trap_hci), real_speckles(), REAL_PX)
        show("trap-hci", theirs, 0)
        show("trap-hci over spatiotemporal", theirs / default)


def gain_over_temporal(job):
    frames, rotation, seed = job
    field = simulated(seed, n_frames=frames, rotation_deg=rotation, size=85)[0]
    default, temporal = (
        limits(ours(SIMULATED_PX, 1, model=m), field, SIMULATED_PX) for m in ("spatiotemporal", "temporal")
    )
    return temporal / default


def simulations():
    print("Temporal over spatiotemporal, at", SIMULATED_PX, "px")
    jobs = [(*sequence, 6000 + i) for i, sequence in enumerate(SEQUENCES)][::-1]
    for (frames, rotation, _), gain in zip(jobs, in_processes(gain_over_temporal, jobs), strict=True):
        show(f"{frames} frames, {rotation} degrees", gain)


def through_a_coronagraph(seed):
    """The limits of both models for planets that HCIPy made, two or three to a cube."""
    import wavefronts

    turns = np.exp(1j * (seed + 2.4 * np.arange(len(HCIPY_FWHM))))
    night, places = wavefronts.night(seed, HCIPY_FWHM * turns)
    found = []
    for model in ("spatiotemporal", "temporal"):
        options = {"outer_px": abs(places[-1]) + 3, "threshold": 1e3, "threads": 1, "model": model}
        null = trapfit.detect(night.observation(), **options).contrast
        noise = np.array([np.sqrt(np.nanmean(annulus(null, abs(place)) ** 2)) for place in places])
        response = np.zeros(len(places))
        for group in (np.arange(len(places)) % 2 == k for k in range(2)):
            change = trapfit.detect(night.observation(5 * noise * group), **options).contrast - null
            response += group * [at(change, place.real, place.imag) for place in places] / (5 * noise)
        found.append(5 * noise / response)
    return found


def hcipy():
    print("HCIPy, in units of 1e-5, at", HCIPY_FWHM, "FWHM")
    found = in_processes(through_a_coronagraph, range(160_000, 160_012))
    default, temporal = 1e5 * np.exp(np.log(found).mean(axis=0))
    show("spatiotemporal", default, 1)
    show("temporal over spatiotemporal", temporal / default)


def cost_of_tiles(job):
    model, seed = job
    field = real_speckles() if seed is None else simulated(seed, n_frames=40 * 2 ** (seed % 3), size=85)[0]
    tiled, exact = (ours(SIMULATED_PX, 1, model=model, exact=e)(field, None) for e in (False, True))
    return [
        np.sqrt(np.nanmean(annulus(tiled, r) ** 2) / np.nanmean(annulus(exact, r) ** 2)) for r in SIMULATED_PX
    ]


def tiles():
    """Each map is already corrected by its own injections, so the ratio of the rms is that of the depths."""
    print("Tiles over --exact, at", SIMULATED_PX, "px")
    for model in ("spatiotemporal", "temporal"):
        ratios = np.array(in_processes(cost_of_tiles, [(model, seed) for seed in (None, *range(6100, 6105))]))
        show(f"{model}, beta Pic", ratios[0])
        show(f"{model}, mean of five simulations", ratios[1:].mean(axis=0))


if __name__ == "__main__":
    ARGUMENTS = command_line(__doc__, (real, simulations, hcipy, tiles), "--trap-hci")
    for part in ARGUMENTS.parts:
        part()
