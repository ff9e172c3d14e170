"""What the benchmarks share: planet-free sequences, and planets injected without trapfit's forward model."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from tqdm import tqdm

import trapfit

DATA = Path(os.environ.get("TRAPFIT_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
BETA_PIC = DATA / "betapic_naco"
BETA_PIC_B = (11.75, 11.71, 547.0)


@dataclass(frozen=True)
class Field:
    """A sequence as plain arrays."""

    cube: np.ndarray
    angles: np.ndarray
    psf: np.ndarray
    center: tuple[float, float]
    references: np.ndarray | None = None

    def observation(self, **options):
        options |= {} if self.references is None else {"references": self.references}
        return trapfit.Observation(self.cube, angles=self.angles, psf=self.psf, center=self.center, **options)

    def with_planets(self, planets):
        """With planets (x, y, contrast) added by Fourier shifts of the PSF."""
        half = len(self.psf) // 2 + 2
        spectrum, frequency = np.fft.fft2(np.pad(self.psf, 2)), np.fft.fftfreq(2 * half + 1)
        cube = np.pad(self.cube, ((0, 0), (2 * half, 2 * half), (2 * half, 2 * half)))
        for x, y, contrast in planets:
            track = complex(*self.center) + complex(x, y) * np.exp(-1j * np.radians(self.angles))
            for frame, place in zip(cube, track, strict=True):
                column, row = round(place.real), round(place.imag)
                phase = frequency * (place.real - column) + frequency[:, None] * (place.imag - row)
                stamp = contrast * np.fft.ifft2(spectrum * np.exp(-2j * np.pi * phase)).real
                frame[row + half : row + 3 * half + 1, column + half : column + 3 * half + 1] += stamp
        return replace(self, cube=cube[:, 2 * half : -2 * half, 2 * half : -2 * half])

    def save(self, folder):
        """Write the three files; returns the arguments that name them on a command line."""
        paths = [str(Path(folder) / f"{name}.fits") for name in ("cube", "angles", "psf")]
        for path, array in zip(paths, (self.cube, self.angles, self.psf), strict=True):
            fits.writeto(path, array, overwrite=True)
        return [
            paths[0],
            "--angles",
            paths[1],
            "--psf",
            paths[2],
            "--center",
            *(f"{c:g}" for c in self.center),
        ]


@cache
def beta_pic():
    """The NACO sequence of Absil et al. 2013."""
    cube, angles, psf = (fits.getdata(BETA_PIC / f"{name}.fits") for name in ("cube", "angles", "psf"))
    return Field(cube.astype(np.float32), angles.ravel().astype(float), psf.astype(float), (51.0, 51.0))


@cache
def real_speckles():
    """Beta Pic with planet b subtracted and the angles negated."""
    x, y, contrast = BETA_PIC_B
    field = beta_pic().with_planets([(x, y, -contrast)])
    return replace(field, angles=-field.angles)


def simulated(seed, **options):
    """A simulation, and the options that repeat it: 40 to 400 frames and 20 to 90 degrees unless given."""
    rng = np.random.default_rng([seed, 1])
    drawn = {"n_frames": round(40 * 10 ** rng.random()), "rotation_deg": rng.uniform(20, 90), "seed": seed}
    options = drawn | options
    simulation = trapfit.simulate(**options)
    return Field(simulation.cube, simulation.angles_deg, simulation.psf, simulation.center), options


def at(image, x, y):
    """A map's value at the pixel nearest to a sky offset."""
    return image[..., image.shape[-2] // 2 + round(y), image.shape[-1] // 2 + round(x)]


def polar(separation, azimuth):
    return separation * np.cos(azimuth), separation * np.sin(azimuth)


def command_line(description, parts, *peers):
    """The parsed arguments: the chosen `parts`, which are functions, and an interpreter for each peer."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    for peer in peers:
        parser.add_argument(peer, metavar="PYTHON")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(by_name):
        parser.error(f"There is no part {unknown.pop()!r}. Choose from {', '.join(by_name)}.")
    arguments.parts = [by_name[name] for name in arguments.parts or by_name]
    return arguments


def in_processes(function, items):
    """The function's results, with a process for each core. The function should use one thread."""
    with ProcessPoolExecutor() as pool:
        return list(tqdm(pool.map(function, items), total=len(items), disable=None))
