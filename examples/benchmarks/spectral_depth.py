"""Depth on cubes of several wavelengths, beside VIP's ADI and SDI PCA.

python examples/benchmarks/spectral_depth.py [--vip PYTHON] [--keep FOLDER] [--seed N]

--keep holds VIP's limits between runs.
A limit is five times the rms of a map in a 3 px annulus, over the map's response to injected planets.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage
from spectral_cubes import CASES

import trapfit

SEPARATIONS_FWHM = np.arange(2.0, 10.0)
GOLDEN_ANGLE = 2.39996
PLANET_SIGMA = 3.0
RUN_VIP = Path(__file__).parent / "peers" / "run_vip.py"


def ours(case, arguments, **more):
    """The map of contrast for a flat spectrum, and those of S/N for methane and for more templates."""
    warnings.simplefilter("ignore", trapfit.TrapfitWarning)
    search = trapfit.detect(
        trapfit.Observation(**arguments),
        inner_px=1.5 * case.fwhm_px,
        outer_px=SEPARATIONS_FWHM[-1] * case.fwhm_px + 2,
        threshold=1e3,
        templates={"methane": case.spectrum("methane")} | more,
        threads=1,
    )
    return np.array([search.contrast, *search.template_snr.values()])


def vip(python):
    def maps(case, arguments):
        """For each setting, its image through the matched filter."""
        with tempfile.TemporaryDirectory() as folder:
            command = [python, RUN_VIP, "sdi", f"{folder}/cube.fits", "--out", f"{folder}/out.fits"]
            for name in ("cube", "angles", "psf", "wavelengths"):
                fits.writeto(f"{folder}/{name}.fits", np.asarray(arguments[name]))
                command += [f"--{name}", f"{folder}/{name}.fits"] * (name != "cube")
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            images = np.nan_to_num(fits.getdata(f"{folder}/out.fits").astype(float))
        return ndimage.gaussian_filter(images, case.fwhm_px / 2.355, axes=(1, 2))

    return maps


def limits(method, case, places, night):
    """For a flat and a methane-like planet, the limits (spectrum, map, separation) of a method's maps."""
    null = method(case, night())
    half = null.shape[-1] // 2
    radius = np.hypot(*(np.indices(null.shape[1:]) - half))
    rms = np.transpose(
        [np.sqrt(np.nanmean(null[:, abs(radius - abs(p)) <= 1.5] ** 2, axis=1)) for p in places]
    )

    def measured(contrast, name):
        change = method(case, night(np.outer(contrast, case.spectrum(name)))) - null
        response = change[:, half + places.imag.astype(int), half + places.real.astype(int)] / contrast
        return 5 * rms / np.maximum(response, 1e-30)

    contrast = PLANET_SIGMA * rms[0]
    if len(null) > 3:
        # VIP's images are in units of the star's flux, and its settings keep very unequal shares.
        psf = np.mean(night()["psf"], axis=0)
        contrast = PLANET_SIGMA / 5 * measured(contrast * psf.sum() / psf.max(), "flat").min(axis=0)
    return np.array([measured(contrast, name) for name in ("flat", "methane")])


def kept(folder, name, compute):
    if folder is None:
        return compute()
    path = Path(folder) / f"{name}.npy"
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


def gains(other, own):
    ratios = other / own
    return f"{np.exp(np.log(np.minimum(ratios, 100)).mean()):5.2f} (least {ratios.min():.2f})"


def compare(case, options):
    turns = GOLDEN_ANGLE * np.arange(len(SEPARATIONS_FWHM)) + options.seed
    places = np.round(SEPARATIONS_FWHM * case.fwhm_px * np.exp(1j * turns))
    night = case.night(options.seed, places)

    # Without a template, methane is found by the nearest built-in shape, which has to pay for the trials.
    from trapfit.calibration.shapes import Family

    family = Family.of(case.wavelengths, {})
    row = family.nearest(case.spectrum("methane"))
    own = limits(partial(ours, nearest=family.shapes[row]), case, places, night)
    own[1, 0] = own[1, 2] * np.sqrt(1 + 2 * np.log(family.weights[0] / family.weights[row]) / 25)
    print(f"{case}: limits times 1e6", *(f"{1e6 * limit:.3g}" for limit in own[0, 0]))
    if options.vip and case.channels > 2:
        theirs = partial(limits, vip(options.vip), case, places, night)
        best = kept(options.keep, f"VIP, {case}, {options.seed}", theirs).min(axis=1)
        print(
            f"  over VIP's best setting:  flat {gains(best[0], own[0, 0])}, methane "
            f"{gains(best[1], own[1, 0])}, with its template {gains(best[1], own[1, 1])}"
        )
    sys.stdout.flush()


if __name__ == "__main__":
    PARSER = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for OPTION, METAVAR in (("--vip", "PYTHON"), ("--keep", "FOLDER")):
        PARSER.add_argument(OPTION, metavar=METAVAR)
    PARSER.add_argument("--seed", type=int, default=1)
    OPTIONS = PARSER.parse_args()
    for CASE in CASES:
        compare(CASE, OPTIONS)
