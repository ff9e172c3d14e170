"""The calibrated likelihood of a few neighbouring sources, which a fit samples."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._base import Array, InputError
from ..noise.table import Table
from ..templates.kernels.tabulated import BOUND_SHARE, NODES, warped_sources
from .field import FieldLikelihood
from .student import student_ln_ratio

_STRETCH_LIMITS = (0.2, 2.0)  # beyond these that map would fold over


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """The log likelihood of ``(x, y, contrast)``, three numbers for each source. Made by `likelihood`.

    The systematics are marginalized analytically, the errors are scaled to the scatter of null fits, and
    that scale's own uncertainty is marginalized too. It holds no frames, and can be pickled.

    Within `bounds`, a source has its own noise model. Beyond them, it has the search's `FieldLikelihood`.
    A negative contrast gives ``-inf``.

    Attributes
    ----------
    best : (3 * source,) array
        The parameters of the maximum; x and y are sky offsets in pixels.
    ln_no_planet : float
        The log likelihood of the same data at zero contrast, determinants included.
    degrees_of_freedom : float
        Of the scale.
    """

    best: Array
    ln_no_planet: float
    degrees_of_freedom: float
    _table: Table
    _scale: float
    _warp: Array
    _peak: float
    # For each source, what its offsets from the best position and log contrast are multiplied by, (3, 3).
    _narrowing: Array
    # What the log ratio is multiplied by, so that a peak that was widened keeps its evidence.
    _lowering: float = 1.0
    _field: FieldLikelihood | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters: ``x``, ``y`` and ``contrast``; then ``x_2`` and so on for a neighbour."""
        suffixes = ["", *(f"_{number}" for number in range(2, len(self.best) // 3 + 1))]
        return tuple(name + suffix for suffix in suffixes for name in ("x", "y", "contrast"))

    @property
    def bounds(self) -> Array:
        """The lowest and highest value (3 * source, 2) of each parameter that a fit samples."""
        grid = self._table.grid
        bounds = np.empty((len(grid.centers), 3, 2))
        bounds[:, :2] = grid.centers[..., None] + BOUND_SHARE * grid.half_px * np.array([-1, 1])
        bounds[:, 2] = 0, np.inf
        return bounds.reshape(-1, 2)

    @property
    def covariance(self) -> Array:
        """The covariance (3 * source, 3 * source) of the parameters, from the curvature at the maximum."""
        positions, contrasts = self.best.reshape(-1, 3)[:, :2], self.best[2::3]
        least = self._scale / np.sqrt(self._table.information(positions))
        fisher = self._table.shift_products(positions, np.maximum(contrasts, least), self._warp.mT)
        norms = np.outer(*[np.sqrt(np.diag(fisher))] * 2)
        formal = np.linalg.pinv(fisher / norms, hermitian=True) / norms
        widening = self._scale * linalg.block_diag(*np.linalg.inv(self._narrowing))
        return widening @ formal @ widening.T

    def _widened(self, variances: Array, excess: Array | float = 0.0) -> "Likelihood":
        """With variances (source, 3) added to the radial and tangential position and the log contrast.

        Their own variances grow by the shares `excess` (3,) too.
        """
        best, count = self.best.reshape(-1, 3), len(variances)
        axes = np.zeros((count, 3, 3))
        axes[:, :2, :2], axes[:, 2, 2] = polar_axes(best[:, :2]), 1
        own = self.covariance.reshape(count, 3, count, 3)[range(count), :, range(count)]
        variances = variances * np.column_stack([np.ones((count, 2)), best[:, 2] ** 2])
        factors = np.sqrt(1 + excess + variances / np.einsum("sai,sij,saj->sa", axes, own, axes))
        narrowing = np.einsum("sai,sa,saj->sij", axes, 1 / factors, axes, order="C")
        # A wider peak is lower, so that the evidence stays what it was.
        height = max(float(self._within_bounds(self.best[None])[0]), 1.0)
        lowering = max(1 - np.log(factors).sum() / height, 0.7)
        return replace(self, _narrowing=narrowing, _lowering=self._lowering * lowering)

    def __call__(self, *values: ArrayLike, **named: ArrayLike) -> Array | float:
        """The log likelihood. The arguments are those of `ln_ratio`."""
        return self.ln_no_planet + self.ln_ratio(*values, **named)

    def ln_ratio(self, *values: ArrayLike, **named: ArrayLike) -> Array | float:
        """The log likelihood, less that of no planet.

        Parameters
        ----------
        *values, **named : floats or arrays
            One array (..., 3 * source) of all parameters. Or each by itself, in the order of `names` or by
            name: these broadcast, and one that is left out takes its best value.

        Returns
        -------
        float or array
        """
        parameters = self._parameters(values, named)
        rows = parameters.reshape(-1, len(self.best) // 3, 3).copy()
        gains = np.zeros(rows.shape[:2])
        if self._field is not None:
            low, high = self.bounds.reshape(-1, 3, 2)[:, :2].transpose(2, 0, 1)
            in_box = ((rows[:, :, None, :2] >= low) & (rows[:, :, None, :2] <= high)).all(axis=-1)
            beyond = ~in_box.diagonal(axis1=1, axis2=2) & np.isfinite(rows).all(axis=-1) & (rows[..., 2] >= 0)
            gains[beyond] = self._field.ln_ratio(*rows[beyond].T)
            # The light in a neighbour's box counts once, for that neighbour.
            gains = np.where(in_box.any(axis=-1), np.minimum(gains, 0), gains)
            rows = np.where(beyond[..., None], self.best.reshape(-1, 3) * (1, 1, 0), rows)
        return (self._within_bounds(rows) + gains.sum(axis=1)).reshape(parameters.shape[:-1])[()]

    def _parameters(self, values: tuple[ArrayLike, ...], named: dict[str, ArrayLike]) -> Array:
        """As one array (..., 3 * source)."""
        names = self.names
        if len(values) == 1 and not named:
            parameters = np.asarray(values[0], float)
        elif len(values) <= len(names) and set(named) <= set(names[len(values) :]):
            given = dict(zip(names, (*values, *self.best[len(values) :]), strict=True)) | named
            parameters = np.stack(np.broadcast_arrays(*given.values()), axis=-1, dtype=float)
        else:
            raise InputError(f"The parameters are {', '.join(names)}. Give each once.")
        if parameters.shape[-1:] != self.best.shape:
            raise InputError(
                f"The parameters have the shape {parameters.shape}. Give {len(self.best)} numbers along the "
                "last axis: x, y and contrast for each source."
            )
        return parameters

    def _within_bounds(self, parameters: Array) -> Array:
        """The log ratio (n,) of parameters (n, 3 * source), which is ``-inf`` beyond the bounds."""
        grid = self._table.grid
        rows = np.array(parameters, order="C").reshape(-1, len(grid.centers), 3)
        formal = np.empty(len(rows))
        warping = self.best.reshape(-1, 3), self._warp, self._narrowing
        information, scores, between = self._table.series
        models = np.zeros((len(grid.centers), len(rows), NODES**2))
        warped_sources(rows, grid.centers, grid.half_px, *warping, information, scores, models, formal)
        for i, j in combinations(range(len(models)), 2):
            formal -= np.vecdot(models[i] @ between[i, j], models[j])
        gaussian = np.minimum(formal / self._scale**2, self._peak)
        ratio = student_ln_ratio(gaussian, self._peak, self.degrees_of_freedom, len(self.best))
        return self._lowering * ratio

    def __repr__(self) -> str:
        best = ", ".join(f"{name}={value:.4g}" for name, value in zip(self.names, self.best, strict=True))
        return f"<Likelihood, highest at {best}>"


def calibrated(table: Table, scale: float, roughness: Array, freedom: float, ln_null: float) -> Likelihood:
    """The likelihood of a table whose errors of contrast are too small by `scale`.

    `roughness` (source, 2) is the variance of the null fits' radial and tangential slopes over that of
    their values. Where the noise model is exact, it equals the curvature of the planet's own peak.
    """
    positions, contrasts = _maximum(table)
    axes = polar_axes(positions)
    stretch = np.clip(np.sqrt(curvature(table, positions) / roughness), *_STRETCH_LIMITS)
    return Likelihood(
        best=np.column_stack([positions, contrasts]).ravel(),
        ln_no_planet=ln_null,
        degrees_of_freedom=freedom,
        _table=table,
        _scale=scale,
        _warp=np.einsum("sai,sa,saj->sij", axes, stretch, axes, order="C"),
        _peak=max(float(table.ln_ratio(positions, contrasts)), 0.0) / scale**2,
        _narrowing=np.tile(np.eye(3), (len(positions), 1, 1)),
    )


def polar_axes(positions: Array) -> Array:
    """The radial and the tangential unit vector (source, 2, 2) at positions (source, 2)."""
    radial = positions / np.maximum(np.hypot(*positions.T), 1e-12)[:, None]
    return np.stack([radial, radial[:, ::-1] * (-1, 1)], axis=1)


def curvature(table: Table, positions: Array) -> Array:
    """Of each source's normalized peak, radially and tangentially (source, 2); per pixel squared."""
    count = len(positions)
    fisher = table.shift_products(positions, np.ones(count), polar_axes(positions))
    own = fisher.reshape(count, 3, count, 3)[range(count), :, range(count)]
    a = np.maximum(own[:, 2:, 2], 1e-300)
    return np.maximum(own[:, (0, 1), (0, 1)] / a - (own[:, :2, 2] / a) ** 2, 1e-12)


def _maximum(table: Table) -> tuple[Array, Array]:
    """The best positions and contrasts, by ever finer grids on one source at a time."""
    centers, bound = table.grid.centers, BOUND_SHARE * table.grid.half_px
    offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    positions, contrasts = centers.copy(), np.zeros(len(centers))
    for reach in bound * (0.3 if len(centers) == 1 else 0.55) ** np.arange(10 if len(centers) == 1 else 20):
        for i in range(len(centers)):
            trials = np.repeat(positions[None], len(offsets), axis=0)
            trials[:, i] = np.clip(positions[i] + reach * offsets, centers[i] - bound, centers[i] + bound)
            a, b = table.normal_equations(trials)
            fitted = np.linalg.solve(a + (1e-9 * a + 1e-300) * np.eye(len(centers)), b[..., None])
            fitted = np.maximum(fitted[..., 0], 0)
            gain = np.einsum("ni,ni->n", fitted, b - 0.5 * np.einsum("nij,nj->ni", a, fitted))
            choice = int(np.argmax(gain)) if gain.max() > 0 else len(offsets) // 2
            positions, contrasts = trials[choice], fitted[choice]
    return positions, contrasts
