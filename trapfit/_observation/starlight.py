"""What the star's own light corrects in an observation. Each step returns what results must say of it."""

from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats.remarks import Remarks
from .centering import center_fault
from .grain import width_by_speckles
from .psf import Psfs
from .psf_stack import FIX
from .samples import Frames
from .timeline import Timeline


def correct_center(
    cube: Frames, library: Frames | None, line: Timeline, fwhm: float, is_given: bool, remarks: Remarks
) -> tuple[tuple[float, float], list[str]]:
    """Move the centres to where the frames show the star. Also returns the chance and size of a fault."""
    stated = np.median(cube.centers, axis=(0, 1))
    fault, chance, error = center_fault(cube, line.angles_deg, fwhm, is_given)
    if not fault.any():
        if not is_given:
            shown = "agree with" if error else "do not show the star. It is taken to be at"
            remarks.note(f"No centre was given. The frames {shown} ({stated[0]:g}, {stated[1]:g}).")
        return (chance, error), []
    cube.centers += fault
    if library is not None:  # References that were given the same centre share its fault.
        same = np.linalg.norm(library.centers - stated, axis=-1, keepdims=True) < fwhm / 2
        library.centers = library.centers + same * fault
    words = "The star is at ({:.2f}, {:.2f}) +- {:.2f} px".format(*stated + fault, error)
    words += ", by the symmetry of its light. That centre was used"
    words += ", not the given ({:g}, {:g}).".format(*stated) if is_given else "."
    (remarks.warn if is_given else remarks.note)(words)
    return (chance, error), [words]


def correct_width(
    psfs: Psfs, cube: Frames, library: Frames | None, microns: Array | None, fwhm_px: Any, remarks: Remarks
) -> list[str]:
    """Give the PSF the width of the speckles, if they clearly have another."""
    fwhm = float(psfs.widths[len(psfs.widths) // 2])
    is_square = np.abs(np.linalg.svd(psfs.matrix, compute_uv=False) - 1).max() < 0.1
    if not (is_square and (width := width_by_speckles(cube, library, fwhm))):
        return []
    words = f"The speckles show a FWHM of about {width:.1f} px, and the PSF has {fwhm:.1f} px."
    if psfs.saturation:  # its first ring is saturated too, and passes for the core
        raise InputError(f"{psfs.saturation} {words} {FIX}")
    if psfs.stand_in is not None:
        psfs.draw(cube, microns, np.multiply(fwhm_px, width / fwhm), Remarks())
        words += " The stand-in was given theirs."
    elif fwhm_px is None:
        psfs.widen(width / fwhm)
        words += " It was given theirs, at the same flux. Check its filter, and --psf-oversampling."
    else:  # the user vouches for the file
        remarks.warn(f"{words} Check --fwhm, that --psf is of this filter, and --psf-oversampling.")
        return []
    remarks.warn(words)
    return [words]
