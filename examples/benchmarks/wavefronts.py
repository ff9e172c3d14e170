"""A second simulator, on HCIPy, that shares nothing with trapfit's.

Star and planets pass through the same changing wavefront and Lyot coronagraph: what adaptive optics leave
of the turbulence, the low-wind effect, jitter and drifting optics. The PSF file is a short, noisy exposure
of its own, taken before the sequence.
"""

from dataclasses import dataclass

import hcipy
import numpy as np
from scipy import optimize, signal

import trapfit

PUPIL_PX = 64
FRAME_PX = 81
PSF_PX = 31
SCREENS_A_FRAME = 5
MASK_RADIUS = 1.3  # lambda / D, as are all angles here
CONTROL_RADIUS = 8.0
MIRROR_DISTANCE = 0.004  # in D^2 / lambda: a ripple of 11 cycles turns wholly into amplitude


@dataclass(frozen=True)
class Night:
    """Noise-free frames of the star and of each planet at unit contrast, and what the observer is given."""

    star: np.ndarray
    planets: np.ndarray
    angles: np.ndarray
    psf: np.ndarray
    center: tuple[float, float]
    throughput: np.ndarray
    seed: int

    def observation(self, contrasts=None):
        """With photon and read noise, drawn from the same numbers whatever the planets."""
        light = self.star if contrasts is None else self.star + np.tensordot(contrasts, self.planets, 1)
        cube = light + np.sqrt(light + 100) * np.random.default_rng([self.seed, 1]).normal(size=light.shape)
        return trapfit.Observation(
            cube, angles=self.angles, psf=self.psf, center=self.center, throughput=self.throughput
        )


class Telescope:
    def __init__(self, px_per_resolution):
        self.sampling = px_per_resolution
        self.grid = hcipy.make_pupil_grid(PUPIL_PX)
        self.aperture, self.stop = (
            hcipy.evaluate_supersampled(hcipy.make_obstructed_circular_aperture(*sizes), self.grid, 4)
            for sizes in ((1, 0.14, 4, 0.01), (0.92, 0.2, 4, 0.025))
        )
        mask_grid = hcipy.make_focal_grid(8, MASK_RADIUS + 0.2)
        mask = 1 - hcipy.evaluate_supersampled(hcipy.make_circular_aperture(2 * MASK_RADIUS), mask_grid, 4)
        self.coronagraph = hcipy.LyotCoronagraph(self.grid, mask, self.stop)
        detector = hcipy.make_uniform_grid([FRAME_PX] * 2, [FRAME_PX / px_per_resolution] * 2)
        self.camera = hcipy.FraunhoferPropagator(self.grid, detector)

    def expose(self, fields, offset_px=0j, masked=True):
        """The mean image of a source at a detector offset, through pupil fields (screen, point)."""
        tilt = 2 * np.pi * (offset_px.real * self.grid.x + offset_px.imag * self.grid.y) / self.sampling
        tilt, image = np.exp(1j * tilt), 0
        for field in fields:
            pupil = hcipy.Field(field * tilt * (1 if masked else np.asarray(self.stop)), self.grid)
            wavefront = hcipy.Wavefront(pupil)
            image = image + self.camera(self.coronagraph(wavefront) if masked else wavefront).power.shaped
        return np.asarray(image) / len(fields)

    def throughput(self):
        """Rows of separation in pixels and the share of the peak that passes the mask."""
        flat, middle = [np.asarray(self.aperture)], FRAME_PX // 2
        peaks = [self.expose(flat, complex(r))[middle, middle + r] for r in range(middle)]
        return np.column_stack([range(middle), peaks / self.expose(flat, masked=False).max()])


def drifting(rng, count, shape, memory):
    """Series (count, *shape) of unit variance, which forget in `memory` frames."""
    kept, steps = np.exp(-1 / memory), rng.normal(size=(count, *shape))
    steps[1:] *= np.sqrt(1 - kept**2)
    return signal.lfilter([1], [1, -kept], steps, axis=0)


def coloured(white, power):
    """Phase screens of unit rms from white noise (..., y, x), with a power against frequency."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(PUPIL_PX, 1 / PUPIL_PX)] * 2))
    gain = np.sqrt(power(np.maximum(frequency, 1))) * (frequency > 0)
    screens = np.fft.ifft2(np.fft.fft2(white) * gain).real / np.sqrt(np.mean(gain**2))
    return screens.reshape(*white.shape[:-2], -1)


def pupil_phases(grid, rng, count):
    """The phase (frame, screen, point) of a source on the axis."""
    x, y, square = grid.x, grid.y, (PUPIL_PX, PUPIL_PX)
    seeing = rng.uniform(0.3, 0.7) * np.exp(0.15 * drifting(rng, count, (1, 1), rng.uniform(2, 10)))
    white = rng.normal(size=(count, SCREENS_A_FRAME, *square))
    phase = seeing * coloured(white, lambda f: np.where(f < CONTROL_RADIUS, 2e-5 / f, f ** (-11 / 3)))
    optics = 0.15 * rng.normal(size=square) + 0.06 * drifting(rng, count, square, 20)
    quadrants = [(np.sign(x) == i) & (np.sign(y) == j) for i in (-1, 1) for j in (-1, 1)]
    petals = np.array([inside * term for inside in quadrants for term in (1, 2 * x, 2 * y)])
    low_wind = rng.uniform(0.03, 0.2) * drifting(rng, count, (len(petals),), rng.uniform(2, 10)) @ petals
    pointing = 0.02 * drifting(rng, count, (1, 2), 3) + 0.05 * rng.normal(size=(count, SCREENS_A_FRAME, 2))
    phase += (coloured(optics, lambda f: f**-2.0) + low_wind)[:, None] + 2 * np.pi * pointing @ [x, y]
    return phase


def pupil_fields(telescope, rng, count):
    """Its electric field."""
    phase = pupil_phases(telescope.grid, rng, count)
    transparency = 1 + rng.uniform(0, 0.02) * drifting(rng, count, (1, 1), 4)
    return np.sqrt(transparency) * np.asarray(telescope.aperture) * np.exp(1j * phase)


def peak_offset(image, width_px):
    """The (x, y) of an image's core from its middle pixel, as satellite spots would give it."""
    y, x = np.indices(image.shape) - len(image) // 2

    def misfit(p):
        core = p[0] * np.exp(-((x - p[1]) ** 2 + (y - p[2]) ** 2) / (2 * p[3] ** 2))
        return (core - image / image.max()).ravel()

    return optimize.least_squares(misfit, (1, 0, 0, width_px / 2.355)).x[1:3]


def night(seed, places):
    """A sequence with planets at sky offsets, as complex numbers in FWHM. Also returns those in pixels."""
    rng = np.random.default_rng([seed, 0])
    telescope = Telescope(rng.uniform(2.8, 3.6))
    frames, before = rng.integers(32, 65), rng.integers(1, 9)
    angles = np.linspace(-0.5, 0.5, frames) * rng.uniform(25, 80)
    calibration, sequence = np.split(pupil_fields(telescope, rng, before + frames), [before])
    mean = np.mean([telescope.expose(fields, masked=False) for fields in sequence], axis=0)
    electrons = 10 ** rng.uniform(6, 7.5) / mean.max()
    places = np.asarray(places) * 1.1 * telescope.sampling
    tracks = np.outer([0, *places], np.exp(-1j * np.radians(angles)))
    star, *planets = electrons * np.array([list(map(telescope.expose, sequence, track)) for track in tracks])

    stamp = slice((FRAME_PX - PSF_PX) // 2, (FRAME_PX + PSF_PX) // 2)
    psf = electrons * telescope.expose(
        np.concatenate(calibration), complex(*rng.uniform(-0.5, 0.5, 2)), False
    )
    read_noise, peak = 10 ** rng.uniform(-3.5, -2) * psf.max(), psf.max()
    psf = (psf + np.sqrt(read_noise**2 + psf * peak / 3e4) * rng.normal(size=psf.shape))[stamp, stamp]
    center = tuple(FRAME_PX // 2 + peak_offset(mean, telescope.sampling))
    return Night(star, np.array(planets), angles, psf, center, telescope.throughput(), seed), places


def spectral_night(seed, wavelengths, frames, rotation_deg, places, sampling=2.6):
    """A cube (wavelength, frame, y, x) behind a mirror out of the pupil, with planets at complex offsets.

    Returns the star and the planets at unit contrast, the angles, the PSFs, and the centre.
    The PSFs are a noisy exposure taken beforehand. `sampling` is the pixels in the shortest lambda / D.
    """
    rng = np.random.default_rng([seed, 2])
    ratios = wavelengths / wavelengths.min()
    telescopes = [Telescope(sampling * ratio) for ratio in ratios]
    grid, aperture = telescopes[0].grid, np.asarray(telescopes[0].aperture)
    before = rng.integers(2, 9)
    phase = pupil_phases(grid, rng, before + frames)[:, :2]
    mirror = coloured(0.12 * rng.normal(size=(PUPIL_PX, PUPIL_PX)), lambda f: f**-2.0)
    angles = np.linspace(-0.5, 0.5, frames) * rotation_deg
    tracks = np.outer(places, np.exp(-1j * np.radians(angles)))
    cubes, psfs, cores = [], [], []
    for ratio, telescope in zip(ratios, telescopes, strict=True):
        # On its way back to the pupil, part of the mirror's phase turns into amplitude.
        fresnel = hcipy.FresnelPropagator(grid, MIRROR_DISTANCE, num_oversampling=1, zero_padding=1)
        optics = np.asarray(
            fresnel(hcipy.Wavefront(hcipy.Field(np.exp(1j * mirror / ratio), grid), ratio)).electric_field
        )
        calibration, fields = np.split(aperture * optics * np.exp(1j * phase / ratio), [before])
        star = [telescope.expose(each) for each in fields]
        planets = [
            [telescope.expose(*at, masked=False) for at in zip(fields, track, strict=True)]
            for track in tracks
        ]
        cubes.append([star, *planets])
        psfs.append(telescope.expose(np.concatenate(calibration), masked=False))
        cores.append(peak_offset(telescope.expose(np.concatenate(fields), masked=False), telescope.sampling))
    electrons = 10 ** rng.uniform(6, 7) / psfs[0].max()
    star, *planets = electrons * np.array(cubes, np.float32).swapaxes(0, 1)
    stamp = slice(FRAME_PX // 2 - 20, FRAME_PX // 2 + 21)
    center = tuple(FRAME_PX // 2 + np.mean(cores, axis=0))
    psfs = electrons * np.array(psfs)[:, stamp, stamp]
    psfs += 10 ** rng.uniform(-4, -3) * psfs.max() * rng.normal(size=psfs.shape)
    return star, np.array(planets), angles, psfs, center
