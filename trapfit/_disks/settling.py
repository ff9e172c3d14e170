"""Finding a disk without a guess, and taking it out of its own noise model until it settles."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from .._base import Array, InputError
from .._base.arrays import radii
from .._results.search import Source
from .._search.dataset import Dataset
from ..templates.extended import turned
from .disk_data import DiskData, dot
from .disk_models import Shapes

# So many of the best shapes of the scan are climbed from, if they are nearly as good and correlate less.
_STARTS, _RIVAL, _ALIKE = 4, 0.7, 0.85
_MOST_ROUNDS, _MOST_STEPS = 8, 12
_STEP = 2e-3  # of a prior's width, for the slopes
_UNIFORM_PRECISION = 12.0  # of the unit cube, which holds back the directions that the data say nothing of
_SETTLED_SIGMA = 0.7  # formal, as for a planet


class Trial:
    """One shape, with its image and that image's slopes along each axis (1 + dimension, y, x)."""

    def __init__(self, data: DiskData, shapes: Shapes, point: Array) -> None:
        self.data = data
        self.shapes = shapes
        self.point = np.clip(point, shapes.bounds[0] + _STEP, shapes.bounds[1] - 2 * _STEP)
        self.slopes = shapes.images(self.point + _STEP * np.eye(len(point) + 1, len(point), -1))
        self.slopes[1:] = (self.slopes[1:] - self.slopes[0]) / _STEP
        self.fisher = data.information(self.slopes)
        self.scores = dot(self.slopes, data.scores)
        self.a = max(float(self.fisher[0, 0]), 1e-300)
        self.z = float(self.scores[0]) / math.sqrt(self.a)  # the formal S/N
        self.brightness = max(self.z, 0.0) / math.sqrt(self.a)
        self.image = self.brightness * self.slopes[0]

    def precision(self, scale: float = 1.0) -> Array:
        """Of the shape (dimension, dimension), with the brightness free and formal errors times `scale`."""
        own = self.fisher[1:, 1:] - np.outer(self.fisher[0, 1:], self.fisher[0, 1:]) / self.a
        values, vectors = np.linalg.eigh(own * (self.brightness / scale) ** 2)
        return vectors * (np.maximum(values, 0) + _UNIFORM_PRECISION) @ vectors.T

    def climbed(self, steps: int = _MOST_STEPS) -> "Trial":
        """The best shape nearby, by Levenberg and Marquardt's steps."""
        best, damping = self, 1e-3
        for _ in range(steps if len(self.point) else 0):
            slope = best.brightness * (best.scores[1:] - best.brightness * best.fisher[0, 1:])
            precision = best.precision() * (1 + damping * np.eye(len(slope)))
            step = _bounded_step(precision, slope, best.point, self.shapes)
            if step @ slope < 0.05 + 1e-6 * best.z**2:
                break
            other = Trial(self.data, self.shapes, best.point + step)
            best, damping = (other, damping / 5) if other.z > best.z else (best, max(10 * damping, 0.1))
        return best


def _bounded_step(precision: Array, slope: Array, point: Array, shapes: Shapes) -> Array:
    """A Newton step in which an axis that would leave the prior goes most of the way to its end."""
    step, free, room = np.zeros(len(point)), np.ones(len(point), bool), 0.8 * (shapes.bounds - point)
    while free.any():
        step[free] = np.linalg.solve(precision[free][:, free], (slope - precision @ (step * ~free))[free])
        excess = np.where(free, np.maximum(*(step / room)), 0)
        if excess.max() <= 1:
            break
        worst = np.argmax(excess)
        step[worst], free[worst] = step[worst] / excess[worst], False
    return step


def scan(data: DiskData, shapes: Shapes, fwhm_px: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws (shape, angle, dimension) from the whole prior, and roughly their formal S/N (shape, angle).

    ``b`` is exact. ``a`` is its variance in noise that follows the model, averaged around the star. A shape
    that only turns is drawn once, and meets the data's map at every angle.
    """
    count = 1 if shapes.turning is None else 4 * math.ceil(np.pi * shapes.half / fwhm_px / 2)
    angles = 2 * np.pi * np.arange(count) / count
    maps = np.array([turned(data.scores[None], -angle)[0] if angle else data.scores for angle in angles])
    drawn = data.freed(data.field.drawn(8, rng)[0])
    noise = np.concatenate([turned(drawn, angle) for angle in np.arange(1, 13) * 2 * np.pi / 13])
    power = (11 if shapes.turning is None else 9) * (shapes.dimensions > 0)
    points = qmc.Sobol(max(shapes.dimensions, 1), seed=rng).random_base2(power)[:, : shapes.dimensions]
    points = np.repeat(points[:, None], count, axis=1)
    if shapes.turning is not None:
        points[..., shapes.turning] = angles / np.pi
    z = []
    for part in np.array_split(points[:, 0], math.ceil(len(points) / 32)):
        images = shapes.images(part)
        z.append(dot(images, maps) / np.sqrt(np.square(dot(images, noise)).mean(axis=1) + 1e-300)[:, None])
    return points, np.concatenate(z)


def best_of(data: DiskData, shapes: Shapes, points: Array, z: Array) -> Trial:
    """The highest peak that the best shapes of a `scan` lead to."""
    leading = np.argsort(-z.max(axis=1))[: 8 * (1 if shapes.turning is not None else 4)]
    points = points[leading, z[leading].argmax(axis=1)]
    images = shapes.images(points)
    fisher = data.information(images)
    if not fisher.max() > 0:
        raise InputError(
            "The disk's model has no light where the search is. Check that it is in the cube's pixels, with "
            "the star in its middle, or change --inner and --outer."
        )
    norms = np.sqrt(np.maximum(fisher.diagonal(), 1e-300))
    z = dot(images, data.scores) / norms
    first, *others = np.argsort(-z)
    starts = [first]
    for i in others:
        if z[i] > _RIVAL * z[first] and all(fisher[i, j] < _ALIKE * norms[i] * norms[j] for j in starts):
            starts.append(i)
    trials = [Trial(data, shapes, points[i]).climbed(2) for i in starts[:_STARTS]]
    return max(trials, key=lambda trial: trial.z).climbed()


def settled(dataset: Dataset, trial: Trial, sources: Sequence[Source]) -> tuple[Trial, float]:
    """The fit under a noise model that lacks it, and by how many formal sigma it last moved."""
    for _ in range(_MOST_ROUNDS):
        data = DiskData.of(dataset, trial.image, sources)
        start = Trial(data, trial.shapes, trial.point)
        held = trial.brightness * math.sqrt(start.a)
        trial = start.climbed()
        moved = math.sqrt(max(max(trial.z, 0) ** 2 - held * (2 * start.z - held), 0))
        if moved < _SETTLED_SIGMA + 0.005 * trial.z:
            break
    return trial, moved


def noise_by_separation(draws: Array) -> Array:
    """The rms (y, x) of maps (n, y, x) around the star; infinite where there are no data."""
    separation = radii(draws.shape[-1])
    rings = np.rint(separation).astype(int).ravel()
    variance = np.bincount(rings, np.square(draws).mean(axis=0).ravel()) / np.bincount(rings)
    rms = np.sqrt(np.interp(separation, np.arange(len(variance)), variance))
    return np.where(rms > 0, rms, np.inf)
