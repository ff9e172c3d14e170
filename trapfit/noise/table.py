"""The formal likelihood of neighbouring sources, tabulated once so that a call takes microseconds."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from ..templates.forward import chebyshev_nodes, chebyshev_weights
from ..templates.kernels.tabulated import NODES


@dataclass(frozen=True, eq=False)
class Grid:
    """Chebyshev nodes in a square around each source; `centers` is (source, 2).

    A planet anywhere in a square is a weighted sum of the planets at its nodes, since a PSF is band-limited.
    """

    centers: Array
    half_px: float

    @property
    def nodes(self) -> Array:
        """Positions (source * node, 2)."""
        offsets = self.half_px * chebyshev_nodes(NODES)
        square = np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2)
        return (self.centers[:, None] + square).reshape(-1, 2)

    def weights(self, positions: Array) -> Array:
        """Node weights (..., source, node) of unit planets at positions (..., source, 2)."""
        along = chebyshev_weights((positions - self.centers) / self.half_px, NODES)
        return (along[..., 1, :, None] * along[..., 0, None, :]).reshape(*positions.shape[:-1], NODES**2)

    def model(self, positions: Array, contrasts: Array) -> Array:
        """Node weights (..., source * node) of planets with contrasts (..., source)."""
        weights = self.weights(positions) * contrasts[..., None]
        return weights.reshape(*weights.shape[:-2], -1)


@dataclass(frozen=True, eq=False)
class Table:
    """``gram = s_i' W s_j`` and ``scores = s_i' W d`` for the planets ``s_i`` at a grid's nodes."""

    grid: Grid
    gram: Array
    scores: Array

    def restored(self, contrasts: Array) -> "Table":
        """With sources of these contrasts (source,) put back at the grid's centres.

        They were taken out with the whole PSF and come back as the table's own model, so the PSF's cut
        wings and the interpolation err only on the difference between a trial and the best fit.
        """
        return Table(
            self.grid, self.gram, self.scores + self.gram @ self.grid.model(self.grid.centers, contrasts)
        )

    def ln_ratio(self, positions: Array, contrasts: Array) -> Array:
        """``c b - c^2 a / 2``, with the cross terms of several sources."""
        model = self.grid.model(positions, contrasts)
        return model @ self.scores - 0.5 * np.einsum("...i,...i->...", model @ self.gram, model)

    def information(self, positions: Array) -> Array:
        """Each source's own ``a``, (..., source)."""
        weights = self.grid.weights(positions)
        a = np.empty(weights.shape[:-1])
        for i in range(weights.shape[-2]):
            own = slice(i * NODES**2, (i + 1) * NODES**2)
            a[..., i] = np.einsum(
                "...i,...i->...", weights[..., i, :] @ self.gram[own, own], weights[..., i, :]
            )
        return np.maximum(a, 1e-300)

    def normal_equations(self, positions: Array) -> tuple[Array, Array]:
        """``a`` (..., source, source) and ``b`` (..., source) for the contrasts at fixed positions."""
        weights = self.grid.weights(positions)
        count = weights.shape[-2]
        rows = self.gram.reshape(count, NODES**2, -1)
        through = np.stack([weights[..., i, :] @ rows[i] for i in range(count)], axis=-2)
        a = np.einsum("...ijn,...jn->...ij", through.reshape(*through.shape[:-1], count, -1), weights)
        return a, np.einsum("...in,in->...i", weights, self.scores.reshape(count, -1))

    def shift_products(self, positions: Array, contrasts: Array, directions: Array) -> Array:
        """The Fisher matrix of each source's shifts along `directions` (source, 2, 2) and of its contrast."""
        step, count = 1e-4 * self.grid.half_px, len(positions)
        weights = self.grid.weights(positions)
        slopes = np.zeros((count, 3, count, NODES**2))
        for axis in range(2):
            ahead, behind = (
                self.grid.weights(positions + sign * step * directions[:, axis]) for sign in (1, -1)
            )
            slopes[range(count), axis, range(count)] = (ahead - behind) / (2 * step) * contrasts[:, None]
        slopes[range(count), 2, range(count)] = weights
        flat = slopes.reshape(3 * count, -1)
        return flat @ self.gram @ flat.T
