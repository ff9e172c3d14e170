"""Time trapfit, as a whole process with a warm compile cache, beside trap-hci 2.2.0 and VIP.

    python examples/benchmarks/speed.py --trap-hci PEER_ENV/bin/python --vip VIP_ENV/bin/python [PART ...]

Run it with nothing else running. Without a peer's interpreter, its lines are left out.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numba
import numpy as np
from astropy.io import fits
from fields import Field, beta_pic, command_line, simulated
from threadpoolctl import threadpool_limits

import trapfit
from trapfit._base.settings import Settings
from trapfit._search.dataset import Dataset
from trapfit.templates import kernels

PEERS = Path(__file__).parent / "peers"
PLANET = [(17.0, -12.0, 5e-4)]
TO_45 = ("--inner", 4, "--outer", 45)
# The peak memory of a child counts its parent's from before the exec, so the child reports its own.
MEASURED = """
import atexit, sys
from trapfit._cli.main import main
def report():
    status, io = (dict(line.split(":") for line in open(f"/proc/self/{name}")) for name in ("status", "io"))
    print(int(status["VmHWM"].split()[0]) * 1024, io["rchar"].strip(), file=sys.stderr)
atexit.register(report)
sys.exit(main())
"""
WARM = """
import sys, time, trapfit
observation = trapfit.Observation.from_files(sys.argv[1], angles=sys.argv[3], psf=sys.argv[5])
for threads in (2, 1) * 6:
    start = time.perf_counter()
    trapfit.detect(observation, inner_px=4, outer_px=45, threads=threads)
    print(time.perf_counter() - start)
"""


def python(code, *words):
    command = [sys.executable, "-P", "-c", code, *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True)


def measured(*words):
    """The seconds, the peak bytes and the bytes read of a trapfit command."""
    start = time.perf_counter()
    done = python(MEASURED, *words, "--quiet")
    return time.perf_counter() - start, *map(float, done.stderr.split()[-2:])


def timed(*words, repeats=3):
    """Their medians."""
    with tempfile.TemporaryDirectory() as out:
        runs = [measured(*words, "--out", f"{out}/{k}") for k in range(repeats)]
    return np.median(runs, axis=0)


def peer(interpreter, script, *words):
    command = [interpreter, str(PEERS / script), *map(str, words)]
    return json.loads(
        subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1]
    )


def trap_hci_seconds(*words):
    if not ARGUMENTS.trap_hci:
        return np.nan
    result = peer(ARGUMENTS.trap_hci, "run_trap_hci.py", *words, "--cores", os.cpu_count())
    print(f"  trap-hci: {result['positions_done']} positions, {result['busy_cores']:.2f} cores busy")
    return result["extrapolated_seconds"]


def compare(name, seconds, peer_seconds):
    print(
        f"{name}: {seconds:.2f} s, peer {peer_seconds:.0f} s, {peer_seconds / seconds:.0f} times", flush=True
    )


def saved(field):
    return field.save(tempfile.mkdtemp(dir=SCRATCH.name))


@cache
def usual(frames=256, size=127, planet=True):
    return saved(
        simulated(11, n_frames=frames, size=size, rotation_deg=50, planets=PLANET if planet else ())[0]
    )


def search():
    theirs = trap_hci_seconds(*usual(), *TO_45, "--fwhm", 4, "--share", 0.04)
    for planet in (False, True):
        name = f"256 x 127 x 127, {'one' if planet else 'no'} planet"
        files = usual(planet=planet)
        compare(f"detect, {name}", timed("detect", *files, *TO_45, repeats=5)[0], theirs)
        two, one = np.median(np.array(python(WARM, *files).stdout.split()[2:], float).reshape(-1, 2), 0)
        compare(f"  without start-up, where two threads give {one / two:.2f} times one", two, theirs)
    temporal = ("detect", *usual(), *TO_45, "--model", "temporal")
    compare("the same, temporal", timed(*temporal, repeats=1)[0], theirs)
    compare("the same, temporal and exact", timed(*temporal, "--exact", repeats=1)[0], theirs)


def real():
    files, reach = saved(beta_pic()), ("--inner", 4, "--outer", 35)
    theirs = trap_hci_seconds(*files, *reach, "--fwhm", 3.62, "--share", 0.15)
    compare("detect, beta Pic", timed("detect", *files, *reach)[0], theirs)
    ours = timed("fit", *files, "--at", 11.7, 11.7, "--pixel-scale", 27.19, "--seed", 1)[0]
    print(f"fit, beta Pic: {ours:.2f} s")
    if ARGUMENTS.vip:
        planet = ("--fwhm", 4.7, "--separation", 16.6, "--pa", 315, "--flux", 550)
        print(
            "  one call of VIP's NEGFC likelihood:",
            peer(ARGUMENTS.vip, "run_vip.py", "negfc", *files, *planet),
        )


def weighted():
    simulation = trapfit.simulate(n_frames=256, size=127, seed=11, uneven_noise=0.5, planets=PLANET)
    files = saved(Field(simulation.cube, simulation.angles_deg, simulation.psf, simulation.center))
    fits.writeto(variance := Path(files[0]).with_name("variance.fits"), simulation.variance)
    words = (*files, *TO_45, "--variance", variance)
    theirs = trap_hci_seconds(*words, "--fwhm", 4, "--share", 0.025)
    compare("detect with variances", timed("detect", *words)[0], theirs)
    compare("the same, temporal", timed("detect", *words, "--model", "temporal", repeats=1)[0], theirs)


def threads():
    for name, words in (("to 45 px", (*usual(), *TO_45)), ("to 150 px", (*usual(size=331), "--outer", 150))):
        one, two = (
            timed("detect", *words, "--threads", count, repeats=1 + 2 * ("45" in name))[0] for count in (1, 2)
        )
        print(f"detect {name}: {one:.2f} s on one thread, {two:.2f} s on two, {one / two:.2f} times")


def scaling():
    short, (long, memory, _) = (
        timed("detect", *usual(), *TO_45)[0],
        timed("detect", *usual(2560), *TO_45, repeats=1),
    )
    allowed = 4 * 2560 * 127**2 * 4 + 1e9
    print(
        f"2560 frames: {long:.1f} s, frames^{np.log10(long / short):.2f}, "
        f"{memory / 1e9:.2f} of {allowed / 1e9:.2f} GB"
    )
    near, far = (
        timed("detect", *usual(size=331), "--inner", 4, "--outer", r, repeats=1)[0] for r in (45, 150)
    )
    print(f"to 150 px: {far:.1f} s, radius^{np.log(far / near) / np.log(150 / 45):.2f}")

    field = simulated(11, n_frames=256, size=127, rotation_deg=50, planets=PLANET)[0]
    wide = Field(
        np.pad(field.cube, ((0, 0), (449, 448), (449, 448)), mode="edge"), field.angles, field.psf, (512, 512)
    )
    seconds, memory, read = timed("detect", *saved(wide), *TO_45, repeats=1)
    print(f"256 x 1024 x 1024: {seconds:.1f} s, {memory / 1e9:.2f} GB of memory, {read / 1e9:.2f} GB read")


def rate(function, operations):
    seconds = []
    for _ in range(20):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return operations / min(seconds) / 1e9


def hot_kernels():
    observation = trapfit.Observation.from_files(usual()[0], angles=usual()[2], psf=usual()[4])
    dataset = Dataset(observation, Settings(), 1)
    zone, square = dataset.zone(dataset.residual([]), (36.0, 45.0)), np.ones((1024, 1024), np.float32)
    positions = dataset.layout.positions.reshape(-1, 2)[dataset.layout.tiles(4)[0]]
    matched = zone.noise(positions).matched_filter(zone.track)
    planet = matched.template
    xs, ys = planet.track.locate(positions)
    windows = np.sum((np.ptp(np.floor(xs), axis=-1) + 6) * (np.ptp(np.floor(ys), axis=-1) + 6))
    pixels, taps, out = zone.pixels, zone._matched.astype(np.float32), np.zeros_like(zone.light_curves[0])
    with threadpool_limits(1):
        peak = rate(lambda: square @ square.copy(), 2 * 1024**3)
        rates = {
            "correlate": rate(
                lambda: planet.correlate(matched.scores, positions),
                2 * windows * np.count_nonzero(planet.splines),
            ),
            "convolve": rate(
                lambda: kernels.convolve(zone.light_curves[0], pixels.index, pixels.index, taps, out),
                2 * out.size * np.count_nonzero(taps),
            ),
        }
    print(f"one core, single precision: matrix product {peak:.0f} GFLOP/s")
    for name, value in rates.items():
        print(f"  {name}: {value:.0f} GFLOP/s, {value / peak:.0%} of it")
    # A cached kernel cannot show its code, so the inner loop is compiled afresh.
    fresh = numba.njit(fastmath={"contract", "reassoc"})(kernels.taps.filter_two_rows)
    fresh(square[0], 0, 1, square[1:3], np.array([[0, 6]]), 0, square[3, :8], square[4, :8])
    code = next(iter(fresh.inspect_asm().values())).splitlines()
    vector = [line for line in code if "vfmadd" in line and "ps" in line]
    print(f"  the inner loop has {len(vector)} packed multiply-adds, such as {' '.join(vector[0].split())}")


if __name__ == "__main__":
    ARGUMENTS = command_line(
        __doc__, (search, real, weighted, threads, scaling, hot_kernels), "--trap-hci", "--vip"
    )
    with (SCRATCH := tempfile.TemporaryDirectory()):
        for options in ((), ("--model", "temporal", "--gain", 1, "--read-noise", 5)):
            timed(
                "fit", *usual(16, 51), "--at", 9, 9, "--sampler", "emcee", "--no-figures", *options, repeats=1
            )
        for part in ARGUMENTS.parts:
            part()
