"""Run trap-hci 2.2.0 with its defaults on all or some positions, and print one JSON line.

Run this with the interpreter of an environment that has trap-hci. Coordinates are trapfit's:
(x, y), and sky offsets with north up and east left.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from importlib.metadata import version
from pathlib import Path

# trap-hci gives each core a process. BLAS reads these when NumPy is imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import astropy.units as u
import numpy as np
from astropy.io import fits
from trap.parameters import Instrument, TrapReductionConfig, build_runtime_state
from trap.reduction_wrapper import run_complete_reduction
from trap.utils import determine_psf_stampsizes

CHUNKS_PER_CORE = 8  # how trap-hci shares out the positions


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube")
    parser.add_argument("--angles", required=True)
    parser.add_argument("--psf", required=True, help="odd size, centred")
    parser.add_argument("--fwhm", type=float, required=True, metavar="PX", help="sets the stamp sizes")
    parser.add_argument("--center", type=float, nargs=2, metavar=("X", "Y"), help="default: N // 2")
    parser.add_argument("--inner", type=int, required=True, metavar="PX")
    parser.add_argument("--outer", type=int, required=True, metavar="PX")
    parser.add_argument("--fraction", type=float, default=0.3)
    parser.add_argument("--variance", help="a cube of variances")
    parser.add_argument("--cores", type=int, default=2)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--share", type=float, default=1.0, help="a random share of the positions")
    which.add_argument("--at", type=int, nargs=2, action="append", metavar=("X", "Y"), help="repeats")
    which.add_argument("--positions", metavar="FILE", help="text, one whole-pixel 'x y' a line")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--map", metavar="FILE", help="write the un-normalized contrast map here")
    arguments = parser.parse_args()
    if not 0 < arguments.share <= 1:
        parser.error("--share must be above 0 and at most 1")
    if arguments.map and Path(arguments.map).exists():
        parser.error(f"{arguments.map} exists already")
    return arguments


def read(path):
    return fits.getdata(path).astype(float)


def instrument_with(fwhm_px):
    """trap-hci derives the FWHM from an instrument, where it is proportional to the wavelength."""
    optics = {"name": "any", "pixel_scale": u.pixel_scale(10 * u.mas / u.pix), "telescope_diameter": 8 * u.m}
    fwhm_at_one_micron = Instrument(**optics, wavelengths=[1.0] * u.um).fwhm[0].value
    return Instrument(**optics, wavelengths=[fwhm_px / fwhm_at_one_micron] * u.um)


class Pipeline:
    """trap-hci's own pipeline, held to chosen positions."""

    def __init__(self, arguments):
        self.cube, self.psf = read(arguments.cube), read(arguments.psf)
        self.angles = read(arguments.angles).ravel()
        self.weights = 1 / read(arguments.variance) if arguments.variance else None
        self.center = np.array(arguments.center) if arguments.center else None
        self.fraction = arguments.fraction
        self.instrument = instrument_with(arguments.fwhm)
        self.config = TrapReductionConfig(
            search_region_inner_bound=arguments.inner,
            search_region_outer_bound=arguments.outer,
            right_handed=False,
            ncpus=arguments.cores,
        )
        self.model_stamp, self.fitted_stamp = (
            determine_psf_stampsizes(self.instrument.fwhm.value, radius)
            for radius in (
                self.config.signal_mask_size_in_lambda_over_d,
                self.config.reduction_mask_size_in_lambda_over_d,
            )
        )
        self.region = build_runtime_state(
            self.config, (1, *self.cube.shape), self.model_stamp, self.fitted_stamp, max_shift=0
        ).search_region
        self.middle = len(self.region) // 2

    def all_positions(self):
        return np.argwhere(self.region)[:, ::-1] - self.middle

    def run(self, positions):
        """Seconds taken, and the maps of contrast, formal error and their ratio."""
        region = np.zeros_like(self.region)
        region[self.index(positions)] = True
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
            start = time.perf_counter()
            run_complete_reduction(
                self.cube,
                self.psf.copy(),
                self.angles,
                self.instrument,
                self.config.merge(search_region=region, result_folder=folder),
                temporal_components_fraction=[self.fraction],
                inverse_variance_full=self.weights,
                xy_image_centers=self.center,
                use_progress_bar=False,
            )
            seconds = time.perf_counter() - start
            (path,) = Path(folder).glob("detection_*.fits")
            return seconds, read(path)

    def index(self, positions):
        return positions[:, 1] + self.middle, positions[:, 0] + self.middle


def listed_positions(arguments):
    positions = np.array(arguments.at) if arguments.at else np.loadtxt(arguments.positions, int, ndmin=2)
    separations = np.hypot(*positions.T)
    if separations.min() < arguments.inner or separations.max() > arguments.outer:
        sys.exit("Every position must lie from --inner to --outer.")
    return positions


def evaluate(pipeline, positions):
    """The values at given positions. It is not timed, so it needs no warm-up."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice|invalid value")  # fewer positions than chunks
        _, maps = pipeline.run(positions)
    contrast, sigma = (
        [value if np.isfinite(value) else None for value in image[pipeline.index(positions)].tolist()]
        for image in maps[:2]
    )
    return maps, {"positions": positions.tolist(), "contrast": contrast, "raw_sigma": sigma}


def cpu_seconds():
    """Of this process and its live workers; NaN where there is no /proc to ask."""
    if not Path("/proc/self/stat").exists():
        return np.nan
    ticks = 0
    for worker in multiprocessing.active_children():
        fields = Path(f"/proc/{worker.pid}/stat").read_text().rpartition(")")[2].split()
        ticks += int(fields[11]) + int(fields[12])  # user and system
    return time.process_time() + ticks / os.sysconf("SC_CLK_TCK")


def time_search(pipeline, share, seed):
    """Time a random share, and extrapolate only the part of the time that grows with the positions."""
    everything = np.random.default_rng(seed).permutation(pipeline.all_positions())
    cores = pipeline.config.ncpus
    chunks = CHUNKS_PER_CORE * cores
    # Equal chunks, so that no core waits for another's last position.
    sample = everything[: chunks * max(2, int(np.ceil(share * len(everything) / chunks)))]
    pipeline.run(everything[:chunks])  # starts the workers, which later runs reuse
    few_seconds, _ = pipeline.run(everything[:chunks])
    cpu_before = cpu_seconds()
    seconds, maps = pipeline.run(sample)
    busy_cores = (cpu_seconds() - cpu_before) / seconds
    remaining = len(everything) - len(sample)
    each = (seconds - few_seconds) / max(len(sample) - chunks, 1)
    if remaining and each <= 0:
        sys.exit("The share is too small to time. Raise --share.")
    return maps, {
        "seconds": seconds,
        "positions_done": len(sample),
        "positions_total": len(everything),
        "extrapolated_seconds": seconds + each * remaining,
        "busy_cores": busy_cores if np.isfinite(busy_cores) else None,  # well below --cores: a busy machine
    }


def main():
    arguments = parse_arguments()
    pipeline = Pipeline(arguments)
    if arguments.at or arguments.positions:
        maps, report = evaluate(pipeline, listed_positions(arguments))
    else:
        maps, report = time_search(pipeline, arguments.share, arguments.seed)
    if arguments.map:
        fits.writeto(arguments.map, maps[0])
    settings = {
        "peer": f"trap-hci {version('trap-hci')}",
        "cores": arguments.cores,
        "model_stamp_px": int(pipeline.model_stamp[0]),
        "fitted_stamp_px": int(pipeline.fitted_stamp[0]),
    }
    print(json.dumps(settings | report))


if __name__ == "__main__":
    main()
