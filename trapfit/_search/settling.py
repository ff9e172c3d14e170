"""Fitting sources and taking them out, until none leaks into its own noise model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._model.forward import throughput
from .._model.noise import Matcher
from .._results.search import Source
from .._types import Array
from .interpolation import information
from .scene import Scene, position_of

_MOST_REBUILDS = 8
_STEPS_A_REBUILD = 3
_SETTLED_SIGMA = 0.7
_DIFFERENCE_PX = 0.02
_LONGEST_STEP_FWHM = 0.25
_LEASH_FWHM = 1.0
CLOSEST_PAIR_FWHM = 1.0
_RESTORED_FWHM = (0.8, 1.3)


@dataclass(eq=False)
class Settler:
    """Holds the sources found so far, each with its last noise model in every channel (None without data)."""

    scene: Scene
    sources: list[Source]
    _starts: list[Array]
    _matchers: list[list[Matcher | None]]

    @classmethod
    def empty(cls, scene: Scene) -> "Settler":
        """With no source yet."""
        return cls(scene, [], [], [])

    def add(self, positions: Sequence[Array]) -> None:
        """Add sources at rough positions, and settle them and those whose noise models they disturbed."""
        for position in positions:
            nothing = (0.0,) * len(self.scene.channels)
            self.sources.append(Source(x=float(position[0]), y=float(position[1]), contrasts=nothing))
            self._starts.append(np.array(position, float))
            self._matchers.append([])
        unsettled = set(range(len(self.sources) - len(positions), len(self.sources)))
        for _ in range(_MOST_REBUILDS):
            moved = [i for i in sorted(unsettled) if self._refit(i) > _SETTLED_SIGMA]
            unsettled = {i for i in range(len(self.sources)) if any(self._interact(i, j) for j in moved)}
            if not unsettled:
                break

    def restored_contrast(self, index: int) -> Array:
        """What a source would add to the contrast maps (channel, y, x), faded out before its side lobes."""
        layout, source = self.scene.layout, self.sources[index]
        distance = layout.distance_to(position_of(source)) / self.scene.fwhm_px
        whole, none = _RESTORED_FWHM
        near = layout.searched & (distance < none)
        fade = np.sin(np.pi / 2 * np.clip((none - distance[near]) / (none - whole), 0, 1)) ** 2
        positions = layout.positions[near]
        out = np.zeros((len(source.contrasts), *near.shape))
        for k, matcher in enumerate(self._matchers[index]):
            if matcher is not None and near.any():
                b = matcher.planet.correlate(
                    matcher.weigh(matcher.planet.stamps(position_of(source))), positions
                )
                channel = matcher.planet.track.channel
                relative = throughput(channel, math.hypot(source.x, source.y)) / throughput(
                    channel, layout.separation[near]
                )
                a = _information_near(matcher, positions, position_of(source))
                out[k][near] = source.contrasts[k] * relative * fade * b[:, 0] / a
        return out

    def _interact(self, i: int, j: int) -> bool:
        first, second = (math.hypot(*self._starts[index]) for index in (i, j))
        return abs(first - second) < 3 * self.scene.fwhm_px

    def _refit(self, index: int) -> float:
        """Rebuild a source's noise models and fit it again. Returns its change, in formal sigma a channel."""
        scene, source = self.scene, self.sources[index]
        # The pixels stay those of the start, or the fit would chase its own choice of them.
        start = self._starts[index]

        def build(k: int) -> Matcher | None:
            zone = scene.zone(k, self.sources, scene.span_around(start))
            noise = zone.noise(scene.layout.tile_around(start))
            if noise is None:
                return None
            # Only the stamps are needed from here on, not a copy of the frames for each source.
            track = replace(zone.track, channel=replace(zone.channel, frames=zone.channel.frames[:0].copy()))
            return noise.matcher(track)

        self._matchers[index] = scene.each_channel(build)
        fits = [_ChannelFit(m, source, k) for k, m in enumerate(self._matchers[index]) if m is not None]
        if not fits:
            return 0.0
        position = position_of(source)
        for _ in range(_STEPS_A_REBUILD):
            position = self._allowed(index, position, _position_step(fits, position))
        contrasts = list(source.contrasts)
        change = 0.0
        for fit in fits:
            contrasts[fit.channel], misfit = fit.finish(position)
            change += misfit
        self.sources[index] = Source(x=float(position[0]), y=float(position[1]), contrasts=tuple(contrasts))
        return math.sqrt(change / len(fits))

    def _allowed(self, index: int, position: Array, step: Array) -> Array:
        fwhm = self.scene.fwhm_px
        moved = position + step * min(1, _LONGEST_STEP_FWHM * fwhm / max(math.hypot(*step), 1e-12))
        others = [position_of(source) for i, source in enumerate(self.sources) if i != index]
        crowded = any(math.dist(moved, other) < CLOSEST_PAIR_FWHM * fwhm for other in others)
        astray = math.dist(moved, self._starts[index]) > _LEASH_FWHM * fwhm or math.hypot(*moved) < fwhm / 4
        return position if crowded or astray else moved


class _ChannelFit:
    """One source in one channel, under a noise model that was built with the source taken out."""

    def __init__(self, matcher: Matcher, source: Source, channel: int) -> None:
        self.matcher, self.channel = matcher, channel
        position = position_of(source)
        self._removed = (
            source.contrasts[channel] * self._transmission(position) * matcher.planet.stamps(position)
        )
        self._scores = matcher.scores + matcher.weigh(self._removed)

    def linearize(self, position: Array) -> tuple[float, float, Array, Array]:
        """The best flux here and its ``a``; then the score and information of a shift, with the flux free."""
        stamps = self.matcher.planet.stamps
        middle = stamps(position)
        basis = [
            middle,
            *((stamps(position + shift) - middle) / _DIFFERENCE_PX for shift in _DIFFERENCE_PX * np.eye(2)),
        ]
        fisher, score = products(basis, self.matcher, self._scores)
        a = max(fisher[0, 0], 1e-30)
        flux = score[0] / a
        return (
            flux,
            a,
            score[1:] - flux * fisher[0, 1:],
            fisher[1:, 1:] - np.outer(fisher[0, 1:], fisher[0, 1:]) / a,
        )

    def finish(self, position: Array) -> tuple[float, float]:
        """The contrast at a position, and the formal chi-squared between that model and the removed one."""
        stamps = self.matcher.planet.stamps(position)
        fisher, score = products([stamps], self.matcher, self._scores)
        flux = float(score[0] / max(fisher[0, 0], 1e-30))
        change = flux * stamps - self._removed
        return flux / self._transmission(position), max(
            float(np.vdot(change, self.matcher.weigh(change))), 0.0
        )

    def _transmission(self, position: Array) -> float:
        return float(throughput(self.matcher.planet.track.channel, math.hypot(*position)))


def products(templates: Sequence[Array], matcher: Matcher, scores: Array) -> tuple[Array, Array]:
    """``s_i' W s_j`` and ``s_i' scores`` for stamps ``s_i``."""
    flat = np.array(templates).reshape(len(templates), -1)
    fisher = np.array([flat @ matcher.weigh(template).ravel() for template in templates], float)
    return (fisher + fisher.T) / 2, (flat @ scores.ravel()).astype(float)


def _position_step(fits: list[_ChannelFit], position: Array) -> Array:
    """A Gauss-Newton step shared by the channels."""
    flux, a, score, fisher = (
        np.array(part) for part in zip(*(fit.linearize(position) for fit in fits), strict=True)
    )
    # A single channel's flux can be mostly noise, so its weight leans on the mean of all.
    snr = flux * np.sqrt(a)
    weight = np.maximum(snr + snr.mean(), 0) / np.sqrt(a)
    curvature = np.tensordot(weight * flux, fisher, 1)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return np.zeros(2)
    return np.linalg.solve(curvature, weight @ score)


def _information_near(matcher: Matcher, positions: Array, center: Array) -> Array:
    """``a`` around a source, interpolated by quadrant so that it is close at the source itself."""
    a = np.empty(len(positions))
    offsets = positions - center
    core = np.hypot(*offsets.T) <= matcher.planet.track.channel.fwhm_px / 2
    part = np.where(core, 4, 2 * (offsets[:, 0] > 0) + (offsets[:, 1] > 0))
    for label in np.unique(part):
        a[part == label] = information(matcher, positions[part == label])
    return a
