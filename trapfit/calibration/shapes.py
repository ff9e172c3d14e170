"""The spectra that are searched for, and the one that a source is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base import Array, InputError
from ..noise.linear_algebra import directions, inverse_of

FLAT = "flat"
_BUILT_IN_SHARE = 1 / 3  # of the prior; the flat spectrum and the user's templates share the rest
# The middles and half widths, in microns, of the bands in which methane and water darken a T dwarf.
_METHANE_BANDS = np.array([(0.95, 0.06), (1.16, 0.04), (1.42, 0.07), (1.80, 0.16), (2.45, 0.25), (3.3, 0.3)])
_PEAKS = (6, 20)  # wide and narrow ones across the channels; the narrow ones match a spectrograph's lines
_SAME_SHAPE = 0.99  # a cosine above which a second shape would find nothing more
_DIRECTIONS = 5  # the scatter of null fits changes smoothly from the least known direction to the best
_LEAST_EVIDENCE = 4.0  # noise alone gains this much for departing from a shape about once in 300 times


@dataclass(frozen=True, eq=False)
class Family:
    """Spectral shapes (shape, channel) of mean one, and their prior probabilities.

    The first `given` are the flat one and the user's templates. The maps have a row for each shape; and, with
    several channels, for some of the `directions`, and then for each channel with all the others free.
    """

    names: tuple[str, ...]
    shapes: Array
    weights: Array
    given: int

    @classmethod
    def of(cls, wavelengths_um: Array | None, templates: Mapping[str, tuple[float, ...]]) -> Self:
        """With the built-in shapes that differ from the user's."""
        wavelengths = np.ones(1) if wavelengths_um is None else wavelengths_um
        shapes = {FLAT: np.ones(len(wavelengths))}
        shapes |= {name: _checked(name, values, len(wavelengths)) for name, values in templates.items()}
        given = len(shapes)
        for name, shape in _built_in(wavelengths).items():
            if _cosines(np.array(list(shapes.values())), shape).max() < _SAME_SHAPE:
                shapes.setdefault(name, shape)
        others = len(shapes) - given
        shares = (1 - _BUILT_IN_SHARE) / given, _BUILT_IN_SHARE / max(others, 1)
        weights = np.repeat(shares, [given, others])
        values = np.array(list(shapes.values()))
        return cls(tuple(shapes), values / values.mean(axis=1, keepdims=True), weights / weights.sum(), given)

    @property
    def ranks(self) -> Array:
        """Of the `directions` that the maps hold."""
        count = self.shapes.shape[1]
        return np.unique(np.rint(np.geomspace(1, count, _DIRECTIONS * (count > 1)))).astype(int) - 1

    @property
    def kept_rows(self) -> int:
        """How many rows come before the channels'. A fit needs only these."""
        return len(self.shapes) + len(self.ranks)

    @property
    def row_count(self) -> int:
        """Of the maps. The last ones are the channels'."""
        return self.kept_rows + self.shapes.shape[1] * bool(len(self.ranks))

    def rows(self, information: Array) -> Array:
        """The maps' spectra (row, channel), where the channels' ``a`` is the matrix `information`."""
        covariance = inverse_of(information)
        alone = covariance / (covariance.diagonal()[:, None] + 1e-300)
        return np.vstack([self.shapes, directions(information)[0][self.ranks], alone])

    def formal_snr(self, information: Array, scores: Array) -> Array:
        """Of each shape (shape, ...), from the channels' ``a`` and their ``b`` (channel, ...)."""
        norms = np.sqrt(np.sum(self.shapes @ information * self.shapes, axis=1) + 1e-300)
        return ((self.shapes @ scores).T / norms).T

    def after_trials(self, snr: Array) -> Array:
        """The shapes' S/N (shape, ...), each lowered to the flat one's that would weigh as much."""
        cost = 2 * np.log(np.maximum(self.weights[0] / self.weights, 1))
        return np.sign(snr) * np.sqrt(np.maximum(snr.T**2 - cost, 0).T)

    def best(self, snr: Array) -> int:
        """The most probable shape, from the S/N (shape,) of each."""
        return int(np.argmax(np.nan_to_num(self.after_trials(snr))))

    def nearest(self, spectrum: Array) -> int:
        """The shape that is most like a spectrum, of either sign."""
        return int(np.argmax(np.abs(_cosines(self.shapes, spectrum))))


def fitted_spectrum(information: Array, scores: Array, shape: Array) -> Array:
    """The channels' contrasts from ``a`` and ``b``: a shape, and as much else as the data call for.

    Departures have a Gaussian prior of the most probable size, so a bright source gets its own spectrum.
    """
    pull = information @ shape
    a = max(pull @ shape, 1e-30)
    values, vectors = np.linalg.eigh(information - np.outer(pull, pull) / a)
    values, misfit = np.maximum(values, 0), (scores - pull * (shape @ scores) / a) @ vectors
    departure = np.zeros(len(shape))
    if len(shape) > 1 and values[-1] > 0:
        priors = np.geomspace(0.1, 1e8, 46)[:, None] / values[-1]
        gains = priors / (1 + priors * values) * (values > 1e-9 * values[-1])
        ln_evidence = np.sum(gains * misfit**2 - np.log1p(priors * values), axis=1) / 2
        if ln_evidence.max() > _LEAST_EVIDENCE:
            departure = vectors @ (gains[np.argmax(ln_evidence)] * misfit)
    return departure + shape * (shape @ scores - pull @ departure) / a


def _checked(name: str, template: tuple[float, ...], channels: int) -> Array:
    values = np.array(template, float)
    if channels == 1:
        raise InputError("Template spectra need several channels. Leave them out, or give a 4-D cube.")
    if name == FLAT:
        raise InputError(f"The name {FLAT!r} is taken by the flat spectrum. Rename the template.")
    if values.shape != (channels,) or not np.isfinite(values).all() or values.min() < 0 or not values.any():
        raise InputError(
            f"The template {name!r} has {values.size} values. Give one finite contrast for each of the "
            f"{channels} channels in use, none negative and not all zero."
        )
    return values


def _built_in(wavelengths: Array) -> dict[str, Array]:
    middles, halves = _METHANE_BANDS.T
    depth = 3 * np.exp(-(((wavelengths[:, None] - middles) / halves) ** 4)).sum(axis=1)
    shapes = {"built-in red": wavelengths**3, "built-in methane": wavelengths**2 * np.exp(-depth)}
    ordered, count = np.sort(wavelengths), len(wavelengths)
    rank = np.argsort(np.argsort(wavelengths))
    for kind, peaks in zip(("band", "line"), np.minimum(_PEAKS, count), strict=True):
        spacing = count / peaks
        for middle in (np.arange(peaks) + 0.5) * spacing - 0.5:
            name = f"built-in {kind} at {np.interp(middle, np.arange(count), ordered):.4g} um"
            shapes[name] = np.exp(-0.5 * ((rank - middle) / (0.55 * spacing - 0.25)) ** 2)
    return shapes


def _cosines(shapes: Array, spectrum: Array) -> Array:
    return shapes @ spectrum / np.linalg.norm(shapes, axis=1) / max(np.linalg.norm(spectrum), 1e-300)
