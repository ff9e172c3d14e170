"""Sky images turned about the star."""

import numpy as np
from scipy import sparse

from .._base.types import Array


def turned(images: Array, angle_rad: float, zoom: float = 1.0) -> Array:
    """Images (n, y, x) turned counter-clockwise and enlarged, by linear interpolation."""
    side = images.shape[-1]
    offsets = np.arange(side) - side // 2
    places = ((offsets + 1j * offsets[:, None]) * np.exp(-1j * angle_rad) / zoom).ravel()
    x, y = places.real + side // 2, places.imag + side // 2
    left, bottom = (np.clip(np.floor(each), 0, side - 2).astype(int) for each in (x, y))
    u, v = x - left, y - bottom
    weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
    weights *= (weights.min(axis=1) >= 0)[:, None]
    columns = (bottom * side + left)[:, None] + (0, 1, side, side + 1)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), 4 * np.arange(side**2 + 1)), (side**2,) * 2)
    return (matrix @ images.reshape(len(images), -1).T).T.reshape(images.shape)
