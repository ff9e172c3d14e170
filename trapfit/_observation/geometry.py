"""The one matrix that takes offsets on the cube's grid to square pixels, before the sky's rotation."""

from typing import Any

import numpy as np

from .._base import Array, InputError
from .._formats import values
from .._formats.remarks import Remarks

_SIDES = (0.45, 2.2)  # of a grid's cell in square pixels. Beyond them, some PSF would be poorly sampled.


def pixel_matrix_of(given: Any, anamorphism: Any, flip_x: Any, remarks: Remarks) -> Array:
    """The (2, 2) matrix: the given one, then the anamorphism undone, then the mirror."""
    matrix = np.eye(2)
    if given is not None:
        matrix = values.numbers(given, "--pixel-matrix")
        if matrix.shape not in ((4,), (2, 2)) or not np.isfinite(matrix).all():
            raise InputError("--pixel-matrix is not four finite numbers. Give A B C D, for [[A, B], [C, D]].")
        matrix = matrix.reshape(2, 2)
        most, least = np.linalg.svd(matrix, compute_uv=False)
        if not _SIDES[0] <= least <= most <= _SIDES[1]:
            raise InputError(
                f"--pixel-matrix scales lengths by {least:.3g} to {most:.3g}. Give it in pixels about as "
                "large as the cube's, as in 1 0.5 0 0.866, and their size on the sky as --pixel-scale."
            )
        remarks.note("Pixel matrix: {:.5g} {:.5g} {:.5g} {:.5g}".format(*matrix.flat))
    stretch = (1.0, 1.0) if anamorphism is None else values.pair(anamorphism, "--anamorphism")
    if not all(0.5 <= factor <= 2 for factor in stretch):
        raise InputError(f"--anamorphism is {stretch}. Give two factors near 1, such as 1 0.994.")
    if stretch != (1, 1):
        remarks.note("Anamorphism: {:.5g} in x, {:.5g} in y".format(*stretch))
    if is_mirrored := values.switch(flip_x, "--flip-x"):
        remarks.note("The frames are taken to be mirrored in x.")
    return np.diag(np.divide((-1 if is_mirrored else 1, 1), stretch)) @ matrix
