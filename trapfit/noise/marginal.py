"""The likelihood of a planet, with the systematics marginalized.

The light curve of each fitted pixel is ``d = c s + X w + noise``: a planet of contrast ``c`` and template
``s``, and systematics that are linear in coefficients ``w``. Under a flat or a Gaussian prior on ``w`` the
integral over it is analytic, and leaves a Gaussian with an inverse covariance ``W``:

    ln L(c) = ln L(0) + c b - c^2 a / 2         a = s' W s         b = s' W d
    ln L(0) = -(d' W d - ln det W + n ln 2 pi) / 2

`with_flat_prior` and `with_gaussian_prior` build ``W`` for one group of layers. The groups are independent,
and together are the `Noise`, whose `ln_density` is ``ln L(0)``. Its `MatchedFilter` gives ``a`` and ``b``.
With several channels, ``c`` and ``b`` have an entry for each, and ``a`` is a matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from .._base import Array
from .._base.matrices import inverse_cholesky, product
from ..templates.forward import Track
from ..templates.layers import Layers
from ..templates.pixels import Pixels
from ..templates.stamps import Stamps
from .linear_algebra import factorize_packed, solve_packed

_BATCH_VALUES = 200_000  # what the second-level cache holds

Weigh = Callable[[Array], Array]


def with_flat_prior(curves: Array, basis: Array, weights: Array | None) -> "GroupNoise":
    """``W = (I - X X') / v`` for curves (layer, pixel, frame) and an orthonormal `basis` (frame, component).

    ``v`` is each pixel's level. With `weights` (pixel, frame), the projection is a weighted one.
    """
    if weights is not None:
        return _Weighted.of(curves, basis, weights)
    projector = np.eye(len(basis), dtype=basis.dtype) - basis @ basis.T
    return GroupNoise(curves - (curves @ basis) @ basis.T, len(basis) - basis.shape[1], (projector,))


def with_gaussian_prior(curves: Array, modes: Array, covariance: Array) -> "GroupNoise":
    """``W = Q C^-1 Q' / v`` for light curves (layer, pixel, mode) in the `modes` ``Q`` (frame, mode).

    ``C`` (mode, mode) is the prior covariance of the systematics plus that of the noise. ``v`` is each
    pixel's level.
    """
    try:
        whitener = inverse_cholesky(covariance)
    except np.linalg.LinAlgError:  # data without noise leave a floor below the rounding
        whitener = inverse_cholesky(covariance + 1e-5 * np.trace(covariance) * np.eye(len(covariance)))
    ln_determinant = -2 * float(np.log(whitener.diagonal()).sum())
    whitener = whitener.astype(curves.dtype)
    return GroupNoise(curves @ whitener.T, len(whitener), (whitener, modes.T), ln_determinant)


@dataclass(frozen=True, eq=False)
class MatchedFilter:
    """A template and ``W``, both in the nodes of one track.

    Attributes
    ----------
    scores : (layer, node, pixel) array
        ``W d``, so that ``b = sum(stamps * scores)``.
    weighs : list of callable
        For each group of layers, from stamps ``s`` (..., node, pixel) to ``W s``.
    """

    template: Stamps
    scores: Array
    weighs: Sequence[Weigh]

    def along(self, track: Track) -> "MatchedFilter":
        """The same for another track with the same mixing."""
        return replace(self, template=replace(self.template, track=track))

    def with_spectrum(self, spectrum: Array) -> "MatchedFilter":
        """The same for a planet of another spectrum."""
        return replace(self, template=self.template.with_spectrum(spectrum))

    def weigh(self, stamps: Array) -> Array:
        """``W s`` for stamps (..., layer, node, pixel), so that ``a = sum(stamps * weigh(stamps))``."""
        groups = self.template.layers.groups
        parts = [weigh(stamps[..., group, :, :]) for weigh, group in zip(self.weighs, groups, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-3)

    def fit(self, position: Array) -> tuple[float, float]:
        """``a`` and ``b`` at one position."""
        stamps = self.template.stamps(position)
        return max(float(np.vdot(stamps, self.weigh(stamps))), 1e-30), float(np.vdot(stamps, self.scores))

    def products(self, stamps: Sequence[Array], scores: Array) -> tuple[Array, Array]:
        """``s_i' W s_j`` and ``s_i' scores`` for a few stamps ``s_i``."""
        flat = np.array(stamps).reshape(len(stamps), -1)
        fisher = np.array([flat @ self.weigh(each).ravel() for each in stamps], float)
        return (fisher + fisher.T) / 2, (flat @ scores.ravel()).astype(float)

    def information(self, positions: Array) -> Array:
        """``a`` for a planet in the middle channel alone, at each of a few positions (n, 2).

        From place to place, that of any spectrum changes nearly as this does, which costs far less.
        """
        layers, pixels, k = self.template.layers, self.template.pixels, self.template.layers.lead
        shares = layers.couplings[pixels.pick(layers.depth), :, k, k].T
        track, size = self.template.track, max(1, _BATCH_VALUES // self.scores[0].size)
        a = np.zeros(len(positions))
        for start in range(0, len(positions), size):
            part = positions[start : start + size]
            stamps = np.zeros((len(part), *self.scores.shape[1:]), self.scores.dtype)
            track.in_channel(layers.channels[k]).render(self.template.splines[k], pixels, part, stamps)
            for weigh, share in zip(self.weighs, shares, strict=True):
                a[start : start + size] += np.einsum("ijp,ijp->ip", stamps, weigh(stamps)) @ share
        return np.maximum(a, 1e-30)

    def joint_information(self, positions: Array) -> Array:
        """``a`` (n * channel, n * channel) for the contrasts of planets at all the positions (n, 2) at once.

        Mixing each channel's stamps into layers would cost a factor of their number, so the products of the
        channels are mixed instead: once for each run of pixels in which the same ones are present.
        """
        pixels, layers, count = self.template.pixels, self.template.layers, len(positions)
        stamps = self.template.channel_stamps(positions).swapaxes(0, 1).reshape(-1, *self.scores.shape[1:])
        depth = pixels.pick(layers.depth)
        runs = [slice(*run) for run in pairwise([0, *np.flatnonzero(np.diff(depth)) + 1, len(depth)])]
        flat = [stamps[..., run].reshape(len(stamps), -1) for run in runs]
        total = np.zeros((count, len(layers.channels)) * 2)
        for number, weigh in enumerate(self.weighs):
            weighed = weigh(stamps)
            for run, own in zip(runs, flat, strict=True):
                products = own @ weighed[..., run].reshape(own.shape).T
                total += products.reshape(total.shape) * layers.couplings[depth[run.start], number][:, None]
        square = total.reshape(len(stamps), -1)
        return (square + square.T) / 2


@dataclass(frozen=True, eq=False)
class Noise:
    """``W`` for the fitted pixels, with their data. `splines` are the channels' PSFs as these see them.

    If the data taught ``W``, they have been multiplied by one plus their `leverage`.
    """

    pixels: Pixels
    splines: Array
    layers: Layers
    groups: Sequence["GroupNoise"]
    leverage: float = 0.0

    def matched_filter(self, track: Track) -> MatchedFilter:
        """The view of this noise model from a track."""
        scores, weighs = zip(*(group.in_basis(track.mixing) for group in self.groups), strict=True)
        template = Stamps(track, self.splines, self.pixels, self.layers)
        return MatchedFilter(template, scores[0] if len(scores) == 1 else np.concatenate(scores), weighs)

    def plus(self, curves: Array) -> Self:
        """The same noise model, with light curves (layer, frame, pixel) added to its data."""
        pairs = zip(self.groups, self.layers.groups, strict=True)
        return replace(self, groups=[group.plus(curves[layers]) for group, layers in pairs])

    def drawn_scores(self, mixing: Array, count: int, rng: np.random.Generator) -> Array:
        """``W d`` (count, layer, node, pixel) for random data that follow this model exactly."""
        return np.concatenate([group.drawn(count, rng).in_basis(mixing)[0] for group in self.groups], axis=1)

    def part(self, rows: Array | slice) -> Self:
        """For some of the pixels."""
        return replace(self, pixels=self.pixels.part(rows), groups=[each.part(rows) for each in self.groups])

    def evened(self) -> Self:
        """The same with one level for all the pixels of a group."""
        groups = [
            replace(g, precision=np.full_like(g.precision, np.median(g.precision))) for g in self.groups
        ]
        return replace(self, groups=groups)

    def distance(self, other: Self) -> float:
        """The chi-squared between these data and others under the same model."""
        pairs = zip(self.groups, other.groups, strict=True)
        return sum(float(np.square(a.residual - b.residual).sum(axis=(0, 2)) @ a.precision) for a, b in pairs)

    def ln_level(self) -> float:
        """The mean log variance of the light curves, which the misfit is if each has a level of its own."""
        squares = np.concatenate([np.square(group.residual).sum(axis=2) for group in self.groups])
        return float(np.log(squares + 1e-30).mean())

    def ln_density(self) -> float:
        """Log density of the data with no planet, determinant included."""
        return sum(group.ln_density() for group in self.groups)


@dataclass(frozen=True, eq=False)
class GroupNoise:
    """``W`` for layers that share a covariance in time, which is multiplied by a level for each pixel.

    Attributes
    ----------
    residual : (layer, pixel, mode) array
        The data, whitened in time.
    freedom : int
        Degrees of freedom of each light curve.
    whitener : tuple of arrays
        The factors of the matrix (mode, frame) that whitens in time.
    ln_determinant : float or (pixel,) array
        Of the covariance in time.
    precision : (pixel,) array
        One over each pixel's noise level squared, which the zone sets.
    """

    residual: Array
    freedom: int
    whitener: tuple[Array, ...]
    ln_determinant: Any = 0.0
    precision: Any = 1.0

    def plus(self, curves: Array) -> Self:
        """With light curves (layer, frame, pixel) added to the data."""
        return replace(self, residual=self.residual + self._whitened(curves.astype(self.residual.dtype)))

    def drawn(self, count: int, rng: np.random.Generator) -> Self:
        """With several sets of random data, along a new first axis of `residual`."""
        white = rng.standard_normal((count, *self.residual.shape), np.float32)
        return replace(self, residual=white / np.sqrt(self.precision)[:, None])

    def part(self, rows: Array | slice) -> Self:
        """For some of the pixels."""
        return replace(self, residual=self.residual[:, rows], precision=self.precision[rows])

    def ln_density(self) -> float:
        """As `Noise.ln_density`."""
        precision = self.precision.astype(float)
        misfit = np.square(self.residual, dtype=float).sum(axis=2) * precision
        ln_det = self.ln_determinant + self.freedom * np.log(2 * np.pi / precision)
        return -0.5 * float(np.sum(misfit + ln_det))

    def in_basis(self, mixing: Array) -> tuple[Array, Weigh]:
        """``W d`` and ``W`` for light curves that are ``mixing @ stamps``."""
        white = self._whitened(mixing.astype(self.residual.dtype)).T
        scores = product(white.T, self.residual.mT)
        scores *= self.precision
        gram = None if white.shape[1] > 2 * white.shape[0] else white.T @ white

        def weigh(stamps: Array) -> Array:
            weighed = white.T @ (white @ stamps) if gram is None else gram @ stamps
            weighed *= self.precision
            return weighed

        return scores, weigh

    def _whitened(self, curves: Array) -> Array:
        """Light curves (layer, frame, pixel) in the form of `residual`."""
        for factor in reversed(self.whitener):
            # Reference frames follow the target's, and hold no planet.
            curves = product(factor[:, : curves.shape[-2]], curves)
        return curves.mT


@dataclass(frozen=True, eq=False, kw_only=True)
class _Weighted(GroupNoise):
    """Flat priors on the orthonormal `basis` (frame, component), with `weights` (pixel, frame).

    Each pixel has normal equations of its own, whose Cholesky `factors` are packed in a row.
    """

    basis: Array
    weights: Array
    factors: Array

    @classmethod
    def of(cls, curves: Array, basis: Array, weights: Array) -> Self:
        frames, components = basis.shape
        rows, columns = np.tril_indices(components)
        factors = np.empty((len(weights), len(rows)), basis.dtype)
        for start in range(0, len(rows), 4096):
            part = slice(start, start + 4096)
            factors[:, part] = weights @ (basis[:, rows[part]] * basis[:, columns[part]])
        factorize_packed(factors, components, 8 * np.finfo(basis.dtype).eps)
        ln_det = 2 * np.log(factors[:, rows == columns]).sum(axis=1, dtype=float)
        ln_det -= np.log(np.where(weights > 0, weights, 1)).sum(axis=1, dtype=float)
        raw = cls(curves, frames - components, (), ln_det, basis=basis, weights=weights, factors=factors)
        return replace(raw, residual=raw._whitened(curves.mT))

    def drawn(self, count: int, rng: np.random.Generator) -> Self:
        curves = super().drawn(count, rng).residual / np.sqrt(np.maximum(self.weights, 1e-30))
        return replace(self, residual=self._whitened(curves.mT))

    def part(self, rows: Array | slice) -> Self:
        own = {name: getattr(self, name)[rows] for name in ("weights", "factors", "ln_determinant")}
        return replace(super().part(rows), **own)

    def in_basis(self, mixing: Array) -> tuple[Array, Weigh]:
        mixing = mixing.astype(self.basis.dtype)

        def weigh(stamps: Array) -> Array:
            curves = self._detrend(product(stamps.mT, mixing.T)) * self.weights
            return product(mixing.T, curves.mT) * self.precision

        return product(mixing.T, (self.residual * np.sqrt(self.weights)).mT) * self.precision, weigh

    def _whitened(self, curves: Array) -> Array:
        return self._detrend(curves.mT) * np.sqrt(self.weights)

    def _detrend(self, curves: Array) -> Array:
        coefficients = (curves * self.weights) @ self.basis
        for index in np.ndindex(coefficients.shape[:-2]):
            solve_packed(self.factors, coefficients[index])
        return curves - coefficients @ self.basis.T
