"""The formal likelihood of neighbouring sources, tabulated once so that a call takes microseconds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import Array, with_help
from ..templates.forward import chebyshev_nodes, chebyshev_transform, chebyshev_weights, throughput
from ..templates.kernels.tabulated import NODES, ORDERS
from .linear_algebra import inverse_of
from .marginal import MatchedFilter

_RADIAL_STEPS = np.linspace(-1.3, 1.3, 5)  # in half sides of a square, nearly to its corners
_LEAST_EIGENVALUE = 1e-8  # of the largest; smaller ones would magnify single precision's rounding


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

    def ln_ratio(self, positions: Array, contrasts: Array) -> Array:
        """``c b - c^2 a / 2``, with the cross terms of several sources."""
        model = self.grid.model(positions, contrasts)
        return model @ self.scores - 0.5 * np.einsum("...i,...i->...", model @ self.gram, model)

    @cached_property
    def series(self) -> tuple[Array, Array, Array]:
        """The table as Chebyshev series in position, which are quicker to sum than its nodes.

        They are each source's own ``a`` (source, y order, x order), its ``b`` (source, order), and the ``a``
        between the sources (source, source, order, order).
        """
        count, along = len(self.grid.centers), chebyshev_transform(NODES)
        transform = np.kron(along, along)
        gram = transform @ self.gram.reshape(count, NODES**2, count, -1).swapaxes(1, 2) @ transform.T
        # The product of two polynomials is the mean of those of their orders' sum and difference.
        first, second = np.indices((NODES, NODES))
        product = (np.eye(ORDERS)[first + second] + np.eye(ORDERS)[abs(first - second)]) / 2
        own = gram[range(count), range(count)].reshape(count, *[NODES] * 4)
        own = np.einsum("sjilk,jlv,iku->svu", own, product, product, optimize=True)
        return np.ascontiguousarray(own), self.scores.reshape(count, -1) @ transform.T, gram

    def information(self, positions: Array) -> Array:
        """Each source's own ``a``, (..., source)."""
        return np.maximum(self.normal_equations(positions)[0].diagonal(axis1=-2, axis2=-1), 1e-300)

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
            shift = step * directions[:, axis]
            ahead, behind = self.grid.weights(np.array([positions + shift, positions - shift]))
            slopes[range(count), axis, range(count)] = (ahead - behind) / (2 * step) * contrasts[:, None]
        slopes[range(count), 2, range(count)] = weights
        flat = slopes.reshape(3 * count, -1)
        return flat @ self.gram @ flat.T


class SpectralTable:
    """``s_k(p)`` is a planet at ``p`` in channel ``k`` alone, and ``s(p)`` one with its source's spectrum.

    Each source's places are its nodes and then its centre. The data ``d`` lack the sources.

    Attributes
    ----------
    spectra : (source, channel) array
    products : (source, channel, place, source, place) array
        ``s_k(p)' W s(q)``.
    scores : (source, channel, place) array
        ``s_k(p)' W d``.
    information : (source * channel, source * channel) array
        ``s_k' W s_l`` at the centres.
    """

    def __init__(self, grid: Grid, matched: MatchedFilter, spectra: Array) -> None:
        planet, (count, channels) = matched.template, spectra.shape
        places = np.concatenate([grid.nodes.reshape(count, -1, 2), grid.centers[:, None]], axis=1)
        gains = throughput(planet.track.channel, np.linalg.norm(places, axis=-1))

        def against_all(scores: Array) -> Array:
            return gains[:, None] * [planet.correlate_channels(scores, own)[..., 0] for own in places]

        def column(index: tuple[int, ...]) -> Array:
            stamps = planet.with_spectrum(spectra[index[0]]).stamps(places[index])
            return against_all(matched.weigh(stamps)) * gains[index]

        # One channel's columns are too brief to gain from threads.
        columns = list((with_help if channels > 1 else map)(column, np.ndindex(gains.shape)))
        self.grid = grid
        self.spectra = spectra
        self.products = np.stack(columns, axis=-1).reshape(count, channels, -1, *gains.shape)
        self.scores = against_all(matched.scores)
        units = np.repeat(gains[:, -1], channels)
        self.information = matched.joint_information(grid.centers) * np.outer(units, units)
        self._matched = matched
        self._own_gram = (self._gram(spectra) + self._gram(spectra).T) / 2

    def table(self, removed: Array, spectra: Array | None = None) -> Table:
        """For the sources, put back with contrasts `removed` (source,); or for ones of other `spectra` there.

        The part of such a planet that the sources' own planets can make is exact. The rest is taken to vary
        as they do, and brings ``a`` to its true size. Neither part can have a negative square.
        """
        # The sources come back as the table's own model, so it errs only on a trial's difference from them.
        taken = self.grid.model(self.grid.centers, removed)
        if spectra is None:
            return Table(self.grid, self._own_gram, self._scores(self.spectra) + self._own_gram @ taken)
        mixed = self._gram(spectra)
        made = mixed @ self._own_basis
        ratios = np.concatenate([self._relative_information(*each) for each in enumerate(spectra)])
        rest = np.sqrt(np.maximum(ratios - np.vecdot(made, made) / self._own_gram.diagonal(), 0))
        gram = made @ made.T + self._own_gram * np.outer(rest, rest)
        return Table(self.grid, gram, self._scores(spectra) + mixed @ taken)

    def with_free_spectra(self, table: Table) -> Table:
        """The sources' own table, with every other spectrum at their centres marginalized."""
        count, channels = self.spectra.shape
        own = (np.eye(count)[:, None] * self.spectra[:, :, None]).reshape(-1, count)
        free = inverse_of(self.information) - own @ inverse_of(own.T @ self.information @ own) @ own.T
        cross = self.products[:, :, -1, :, :-1].reshape(count * channels, -1)
        through = cross.T @ free
        scores = table.scores - through @ self.scores[..., -1].ravel()
        return Table(self.grid, table.gram - through @ cross, scores)

    def contrasts(self, positions: Array, removed: Array) -> Array:
        """The best contrasts (n, source, channel) at positions (n, source, 2)."""
        weights, products = self.grid.weights(positions), self.products[:, :, :-1, :, :-1]
        moved = self.grid.model(self.grid.centers, removed) - self.grid.model(positions, removed)
        scores = np.empty((len(positions), *self.spectra.shape))
        for i, k in np.ndindex(self.spectra.shape):
            rest = self.scores[i, k, :-1] + moved @ products[i, k].reshape(NODES**2, -1).T
            scores[:, i, k] = np.vecdot(rest, weights[:, i])
        # The channels' information changes with position as the source's own does.
        plain = self.table(removed)
        change = np.sqrt(plain.information(self.grid.centers) / plain.information(positions))[..., None]
        steps = (scores * change).reshape(len(scores), -1) @ inverse_of(self.information)
        return removed[:, None] * self.spectra + steps.reshape(scores.shape) * change

    def _relative_information(self, source: int, spectrum: Array) -> Array:
        """``a`` (node,) of a spectrum over that of the source's own. It follows the separation alone."""
        separations, matrices = self._along_radius[source]
        other, own = (each @ matrices @ each for each in (spectrum, self.spectra[source]))
        wanted = np.hypot(*self.grid.nodes.reshape(-1, NODES**2, 2)[source].T)
        return np.exp(np.interp(wanted, separations, np.log(np.maximum(other / own, 1e-300))))

    @cached_property
    def _along_radius(self) -> list[tuple[Array, Array]]:
        """For each source, separations (n,) across its square, and the channels' ``a`` there."""
        found = []
        for center in self.grid.centers:
            radius = np.hypot(*center)
            separations = np.maximum(radius + self.grid.half_px * _RADIAL_STEPS, radius / 4)
            places = np.outer(separations / radius, center)[:, None]
            found.append((separations, np.array(list(map(self._matched.joint_information, places)))))
        return found

    @cached_property
    def _own_basis(self) -> Array:
        """Orthonormal combinations (source * node, n) of the sources' own planets."""
        values, vectors = np.linalg.eigh(self._own_gram)
        kept = values > _LEAST_EIGENVALUE * values[-1]
        return vectors[:, kept] / np.sqrt(values[kept])

    def _gram(self, spectra: Array) -> Array:
        gram = np.einsum("sk,skitj->sitj", spectra, self.products[:, :, :-1, :, :-1])
        return gram.reshape(len(spectra) * NODES**2, -1)

    def _scores(self, spectra: Array) -> Array:
        return np.einsum("sk,ski->si", spectra, self.scores[..., :-1]).ravel()
