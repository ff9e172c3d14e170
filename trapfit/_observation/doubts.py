"""What looks wrong with an observation, from checks that read a few frames at most."""

import math
from collections.abc import Iterator

import numpy as np

from .._base import Array
from .._formats.values import LARGEST_ANGLE, listed
from .psf import Psfs
from .timeline import Timeline


def angle_doubts(given: Array, may_be_radians: bool, line: Timeline, frames: Array) -> Iterator[str]:
    if may_be_radians:
        yield (
            f"The angles all lie between {given.min():.2f} and {given.max():.2f}, as radians would. They "
            "were read as degrees. Give --angle-unit rad, or --angle-unit deg if that is right."
        )
    if np.abs(given).max() > LARGEST_ANGLE:
        yield f"The angles reach {np.abs(given).max():g}, as times or frame numbers would. Check --angles."
    steps = np.diff(line.angles_deg)
    if not steps.size or not np.median(np.abs(steps)):  # rolls
        return
    large = np.abs(steps) > 10 * np.median(np.abs(steps)) + 2
    stray = np.flatnonzero(large[:-1] & large[1:] & (steps[:-1] * steps[1:] < 0)) + 1
    half_turns = np.flatnonzero(large & (np.abs(steps) > 150))
    if stray.size:
        yield (
            f"The angle of frame {listed(frames[stray])} lies far from those on either side. "
            "Correct it, or leave it out with --drop-frames."
        )
    elif half_turns.size:
        yield (
            f"The angles jump by {abs(steps[half_turns[0]]):.0f} degrees after frame {frames[half_turns[0]]}."
            " Unless the star passed through the zenith, half a turn is missing from some of them."
        )


def motion_doubts(rotation: float, microns: Array | None, fwhm: float, edge_px: float) -> Iterator[str]:
    # As shares of its separation, a planet moves along with the field, and across with the speckles' scale.
    along = 2 * math.sin(math.radians(min(rotation, 180)) / 2)
    across = 0.0 if microns is None else math.log(microns.max() / microns.min())
    reach = fwhm / math.hypot(along, across) if along or across else math.inf
    if reach > min(6 * fwhm, edge_px):
        band = f", and the wavelengths span only {across:.0%}" if across else ""
        yield (
            f"There is little field rotation, {rotation:.1f} degrees{band}: within {reach:.0f} px of the "
            "star a planet moves by less than one FWHM, and the limits there will be poor."
        )


def psf_doubts(psfs: Psfs, microns: Array | None, has_throughput: bool) -> Iterator[str]:
    widths = psfs.widths
    if widths.min() < 1.8:
        yield (
            f"The PSF is undersampled, with a FWHM of {widths.min():.1f} px. "
            "Shifting it by part of a pixel is inexact, which can bias positions and contrasts."
        )
    varies = len(widths) > 3 and np.ptp(widths) > 0.1 * widths.min()
    if varies and microns is not None and np.ptp(microns) and np.corrcoef(microns, widths)[0, 1] < -0.8:
        yield "The PSF narrows towards longer wavelengths. Check that --psf and --wavelengths have one order."
    # Without a mask, the fluxes of a grid of PSFs differ by a few percent.
    fluxes = psfs.stacks[0].sum(axis=(1, 2))
    if psfs.positions is not None and has_throughput and fluxes.min() < 0.8 * fluxes.max():
        yield (
            f"The faintest PSF of the grid has {fluxes.min() / fluxes.max():.2f} of the brightest's flux. If "
            "the coronagraph dims it, --throughput counts that twice: give PSFs of equal flux."
        )


def amplitude_doubts(amplitude: float) -> Iterator[str]:
    if not 0.3 < amplitude < 3:
        yield f"--amplitudes average {amplitude:.3g}, and contrasts are divided by that. Scale them to 1."
