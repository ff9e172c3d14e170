"""The noise model of Samland et al. 2021: flat priors on the references' principal components in time."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from .._base import Array, InputError
from .._base.arrays import middle
from ..templates.forward import spline_coefficients
from ..templates.weights import frame_levels
from .levels import keep_sources_visible
from .linear_algebra import eigenvectors, orthonormal
from .marginal import Noise, with_flat_prior
from .models import covariance_from
from .zone import Zone

_RANK_TOLERANCE = 1e-12  # weaker components are rounding
_FEWEST_FREE_FRAMES = 2  # one for the planet, and one for the pixel's level
# Single precision serves while its rounding is about a hundredth of the weakest component kept.
_SINGLE_PRECISION_RANGE = 1e-5
# Most layers hold only photon noise, whose components stay below this many times the weakest that is kept.
_ABOVE_NOISE = 2.0


class TemporalZone(Zone):
    """Median-centred light curves, whose Gram matrix follows the references from one position to the next."""

    def _prepare(self) -> None:
        exposures = len(self.curves(self.pixels.part(slice(1)), 0))
        frames = len(self.channel.frames)
        self._trends = np.pad(orthonormal(self.data.trends()), ((0, exposures - frames), (0, 0)))
        curves = np.empty((len(self.exposures), len(self.pixels), exposures), self.dtype)
        self._each_channel(lambda k: self._centred(self.curves(self.pixels, k).T), curves)
        if len(curves) > 1:
            sample = self.layers.sample_of(self.pixels)
            self.layers = self.layers.learnt(curves[:, sample.pick(self.pixels.index)], sample)
        self.light_curves = self.layers.mixed_in_place(curves, self.pixels)
        self._few = exposures > frames and self._is_few(exposures)
        if self._few and self.own_model is not None:
            raise InputError(
                f"With so few frames the temporal model uses no covariance, and would ignore "
                f"{self.own_model.name}. Derive it from NoiseModel."
            )
        self._weights, self._frame_sigma = None, np.ones(exposures)
        if exposures == frames and (variance := self.variances(self.data)) is not None:
            self._weights = np.ascontiguousarray(1 / variance.T, self.dtype)
            self._frame_sigma = np.sqrt(frame_levels(variance))
        self._grams: dict[int, tuple[Array, Array]] = {}
        self._eigen_dtype: np.dtype = self.dtype

    def splines(self, images: Array) -> Array:
        return spline_coefficients(images, self.dtype, self.exclusion_px + 2)

    def noise(self, positions: Array | None, flexibility: float = 1.0) -> Noise | None:
        assert positions is not None, "no zone of this model is even"
        fraction = min(self.settings.fraction * flexibility**0.2, 0.95)
        return next(self.noises(positions, [fraction]), None)

    def noises(self, positions: Array, fractions: Sequence[float]) -> Iterator[Noise]:
        """A noise model for each fraction of components, from one decomposition."""
        choice = self.select(positions)
        if choice is None:
            return
        pixels, masks = choice
        frames = len(self._frame_sigma)
        room = max(frames - self._trends.shape[1] - _FEWEST_FREE_FRAMES, min(len(self.data.references), 1))
        counts = [min(round(fraction * frames), room) for fraction in fractions]
        components = [self.components(masks[0], max(counts), group) for group in self.layers.groups]
        rows = pixels.pick(self.pixels.index)
        curves = np.take(self.light_curves, rows, axis=1)
        weights = None if self._weights is None else self._weights[rows]
        for count in counts:
            groups = []
            for layers, leading in zip(self.layers.groups, components, strict=True):
                basis = self._with_trends(leading[:, :count]).astype(self.dtype)
                group = with_flat_prior(curves[layers], basis, weights)
                precision = self._precision(group, layers, pixels)
                if self._few:
                    others = curves[layers, :, len(self.channel.frames) :]
                    precision = keep_sources_visible(precision, pixels, others)
                groups.append(replace(group, precision=precision))
            yield Noise(pixels, self.splines_at(positions), self.layers, groups)

    def components(self, chosen: Array, count: int, group: slice) -> Array:
        """Up to `count` leading components (frame, component) of the `chosen` pixels, within their rank."""
        layers = self.layers.shown(group)
        if self._few:
            # The target would be a component of its own, planet and all. So only the references' count.
            curves = self._levelled(layers, chosen)
            basis = np.linalg.svd(curves[:, len(self.channel.frames) :], full_matrices=False)[0][:, :count]
            return np.linalg.qr(curves.T @ basis)[0]
        if self.own_model is not None:
            curves = self._levelled(layers, chosen)
            covariance = covariance_from(self.own_model, curves, np.ones(len(curves)))
            values, vectors = self._leading(covariance, count)
        elif np.count_nonzero(chosen) * len(layers) < len(self._frame_sigma):
            # With fewer references than frames the other Gram matrix is the small one.
            curves = self._levelled(layers, chosen)
            values, vectors = self._leading(curves @ curves.T, count)
            vectors = curves.T @ vectors / np.sqrt(np.maximum(values, 1e-300))
        else:
            values, vectors = self._leading(self._updated_gram(layers, chosen), count)
        least = _RANK_TOLERANCE * values.max(initial=0)
        if group.start and len(values):
            least = max(least, _ABOVE_NOISE * values[-1])
        vectors = vectors[:, values > least]
        # Frames were levelled so that noisy ones do not claim components of their own.
        return vectors if self._weights is None else np.linalg.qr(vectors * self._frame_sigma[:, None])[0]

    def with_planet(self, position: Array, contrast: float) -> Self:
        pixels, stamps = self._planet(position, contrast, np.ones((1, 1)))
        rows = pixels.pick(self.pixels.index)
        curves = self.light_curves[:, rows]
        curves[..., : len(self.track.mixing)] += stamps.mT @ self.track.mixing.T
        zone = copy(self)
        zone._grams = {}
        zone.light_curves = self.light_curves.copy()
        zone.light_curves[:, rows] = self._centred(curves)
        return zone

    def _leading(self, gram: Array, count: int) -> tuple[Array, Array]:
        values, vectors = (
            each[..., ::-1][..., :count] for each in eigenvectors(gram.astype(self._eigen_dtype))
        )
        if self._eigen_dtype == np.float32 and count and values[-1] < _SINGLE_PRECISION_RANGE * values[0]:
            self._eigen_dtype = np.dtype(float)
            return self._leading(gram, count)
        return values.astype(float), vectors.astype(float)

    def _levelled(self, layers: Array, rows: Array) -> Array:
        return np.concatenate([self.light_curves[layer, rows] for layer in layers]) / self._frame_sigma

    def _updated_gram(self, layers: Array, chosen: Array) -> Array:
        """The dictionary is replaced, never changed, so that a copy of the zone can go its own way."""
        gram, held = self._grams.get(layers[0], (np.zeros(0), np.zeros_like(chosen)))
        entering, leaving = chosen & ~held, held & ~chosen
        if np.count_nonzero(entering | leaving) >= np.count_nonzero(chosen):
            curves = self._levelled(layers, chosen)
            gram = curves.T @ curves
        else:
            entered, left = self._levelled(layers, entering), self._levelled(layers, leaving)
            gram = gram + np.vstack([entered, -left]).T @ np.vstack([entered, left])
        self._grams = self._grams | {layers[0]: (gram, chosen)}
        return gram

    def _with_trends(self, components: Array) -> Array:
        rest = self._trends - components @ (components.T @ self._trends)
        basis, values, _ = np.linalg.svd(rest, full_matrices=False)
        return np.column_stack([components, basis[:, values > 1e-6]])

    def _centred(self, curves: Array) -> Array:
        """Light curves (..., frame) less their medians."""
        curves = np.ascontiguousarray(curves)
        if self.data.keeps_mean:  # what lasts is then for the components to model
            return curves
        if self._trends.shape[1] > 1:
            # The auxiliary series are fitted anyway, and should not use up components.
            curves = curves - ((curves @ self._trends) @ self._trends.T).astype(curves.dtype)
        return curves - middle(curves.T).T[..., None]
