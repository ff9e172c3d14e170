"""The products between planets at a grid's nodes, channel by channel, which give any spectrum's table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._base.threads import in_threads
from .._base.types import Array
from ..templates.forward import throughput
from ..templates.kernels.tabulated import NODES
from .linear_algebra import inverse_of
from .marginal import MatchedFilter
from .table import Grid, Table

_LEAST_EIGENVALUE = 1e-8  # of the largest; smaller ones would magnify single precision's rounding


@dataclass(frozen=True, eq=False)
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

    grid: Grid
    spectra: Array
    products: Array
    scores: Array
    information: Array

    @classmethod
    def of(cls, grid: Grid, matched: MatchedFilter, spectra: Array, threads: int) -> Self:
        """From the data of a noise model, which have the sources taken out."""
        planet, (count, channels) = matched.template, spectra.shape
        places = np.concatenate([grid.nodes.reshape(count, -1, 2), grid.centers[:, None]], axis=1)
        gains = throughput(planet.track.channel, np.linalg.norm(places, axis=-1))

        def against_all(scores: Array) -> Array:
            return (
                np.array([planet.correlate_channels(scores, own)[..., 0] for own in places]) * gains[:, None]
            )

        def column(index: tuple[int, ...]) -> Array:
            stamps = planet.with_spectrum(spectra[index[0]]).stamps(places[index])
            return against_all(matched.weigh(stamps)) * gains[index]

        # One channel's columns are too brief to gain from threads.
        columns = list(in_threads(column, np.ndindex(gains.shape), min(threads, channels)))
        products = np.stack(columns, axis=-1).reshape(count, channels, -1, *gains.shape)
        units = np.repeat(gains[:, -1], channels)
        information = matched.joint_information(grid.centers) * np.outer(units, units)
        return cls(grid, spectra, products, against_all(matched.scores), information)

    def table(self, removed: Array, spectra: Array | None = None) -> Table:
        """For the sources, put back with contrasts `removed` (source,); or for ones of other `spectra` there.

        The part of such a planet that the sources' own planets can make is exact. The rest is exact at the
        centre, and is taken to vary as they do. Neither part can have a negative square.
        """
        if spectra is None:
            return Table(self.grid, self._own_gram, self._scores(self.spectra)).restored(removed)
        count, channels = spectra.shape
        a = self.information.reshape(count, channels, count, channels)[range(count), :, range(count)]
        a_own, a_other = (np.einsum("sk,skl,sl->s", each, a, each) for each in (self.spectra, spectra))
        mixed = self._gram(spectra)
        made = mixed @ self._own_basis
        central = np.einsum(
            "si,sim->sm", self.grid.weights(self.grid.centers), made.reshape(count, NODES**2, -1)
        )
        rest = np.repeat(np.maximum(a_other - np.vecdot(central, central), 0) / a_own, NODES**2) ** 0.5
        gram = made @ made.T + self._own_gram * np.outer(rest, rest)
        return Table(
            self.grid, gram, self._scores(spectra) + mixed @ self.grid.model(self.grid.centers, removed)
        )

    def with_free_spectra(self, table: Table) -> Table:
        """The sources' own table, with every other spectrum at their centres marginalized."""
        count, channels = self.spectra.shape
        own = (np.eye(count)[:, None] * self.spectra[:, :, None]).reshape(-1, count)
        free = inverse_of(self.information) - own @ inverse_of(own.T @ self.information @ own) @ own.T
        cross = self.products[:, :, -1, :, :-1].reshape(count * channels, -1)
        through = cross.T @ free
        return Table(
            self.grid, table.gram - through @ cross, table.scores - through @ self.scores[..., -1].ravel()
        )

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

    @cached_property
    def _own_gram(self) -> Array:
        gram = self._gram(self.spectra)
        return (gram + gram.T) / 2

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
