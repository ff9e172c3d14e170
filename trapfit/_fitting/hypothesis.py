"""Sources with given spectra: their calibrated likelihood, and each source's Bayes factor."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy import special, stats

from .._base import Array
from ..calibration.null_fits import NullFits, remembered
from ..inference.checks import CHECKS
from ..inference.local import Likelihood, calibrated, curvature
from ..inference.posterior import Posterior
from ..inference.priors import Distribution, Prior, half_cauchy, over_field
from ..noise.table import Table
from .neighbourhood import Neighbourhood

# A null fit's strongest speckles damp themselves as they teach its noise model. Those under a source do so
# less, since the source's fit has taken part of them out. Injected planets show by how much: for the
# radial and the tangential position, and for the contrast.
_VARIANCE_A_LEVERAGE = np.array([1.2, 0.3, 0.3])


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That the sources of a neighbourhood have certain spectra, under the user's priors or the usual ones.

    Attributes
    ----------
    rows : tuple of int
        For each source, the row of the null fits that calibrates it.
    subjects : tuple of int
        The sources that are asked about. The errors are those of the noisiest of their places.
    roughness : (source, 2) array
        Of the null fits, as `calibrated` takes it.
    widened : bool
        Whether the errors hold the sources' deviations and a disk's errors, which bear on their measurement,
        not their existence.
    """

    near: Neighbourhood
    rows: tuple[int, ...]
    table: Table
    subjects: tuple[int, ...]
    roughness: Array
    position_prior: Distribution | None
    contrast_prior: Distribution | None
    widened: bool = False

    @classmethod
    def of(
        cls, near: Neighbourhood, position_prior: Distribution, contrast_prior: Distribution
    ) -> "Hypothesis":
        """With each source's own spectrum."""
        table = near.table.table(near.removed)
        everyone, roughness = tuple(range(len(near.shapes))), _roughness(near, near.shapes)
        return cls(near, near.shapes, table, everyone, roughness, position_prior, contrast_prior)

    def about(self, source: int) -> "Hypothesis":
        """For the evidence of one source, which a neighbour in worse noise must not weaken."""
        return self if self.subjects == (source,) else replace(self, subjects=(source,))

    def with_shape(self, source: int, row: int) -> "Hypothesis":
        """With one source given a shape of the family."""
        spectra = self.near.table.spectra.copy()
        spectra[source] = self.near.nulls.family.shapes[row]
        if np.allclose(spectra, self.near.table.spectra):
            return self
        rows = (*self.rows[:source], row, *self.rows[source + 1 :])
        table = self.near.table.table(self.near.removed, spectra)
        return replace(self, rows=rows, table=table, roughness=_roughness(self.near, rows))

    def for_measuring(self) -> "Hypothesis":
        """With all that makes a source's measurements less sure: its deviations, and a free spectrum."""
        other = replace(self, widened=True) if self.near.variances.any() or self.near.noise.leverage else self
        if self.near.table.spectra.shape[1] == 1:
            return other
        table, centers = self.near.table.with_free_spectra(self.table), self.near.grid.centers
        roughness = self.roughness * curvature(table, centers) / curvature(self.table, centers)
        return replace(other, table=table, roughness=roughness)

    @cached_property
    def factor(self) -> float:
        """Turns the table's formal errors of contrast into calibrated ones."""
        factors = (self.near.nulls.factor(self.rows[i], self.near.separations[i]) for i in self.subjects)
        return self.near.disturbance * max(factors)

    @property
    def sigma(self) -> Array:
        """The calibrated error of each source's contrast, were it alone."""
        return self.factor / np.sqrt(self.table.information(self.near.grid.centers))

    @cached_property
    def likelihood(self) -> Likelihood:
        """Calibrated on the null fits."""
        places = ((self.rows[i], self.near.separations[i]) for i in self.subjects)
        freedom = min(float(self.near.nulls.scale(row).freedom_at(separation)) for row, separation in places)
        ln_no_planet = self.near.noise.ln_density()
        likelihood = calibrated(self.table, self.factor, self.roughness, freedom, ln_no_planet)
        excess = _VARIANCE_A_LEVERAGE * self.near.noise.leverage
        return likelihood._widened(self.near.variances, excess) if self.widened else likelihood

    @cached_property
    def priors(self) -> list[tuple[Distribution, Distribution]]:
        """Of each source's position and contrast, with the usual ones wherever the user gave none."""
        position = self.position_prior or _over_field(self.near.nulls, 0)
        return [(position, self.contrast_prior or half_cauchy(float(sigma))) for sigma in self.sigma]

    @cached_property
    def posterior(self) -> Posterior:
        """Of all the sources."""
        return _posterior(self.likelihood, dict(enumerate(self.priors)))

    @cached_property
    def subsets(self) -> dict[tuple[int, ...], Posterior]:
        """The posterior of each choice of one source or more, were the others not there."""
        everyone = tuple(range(len(self.rows)))
        fewer = (chosen for count in everyone[1:] for chosen in combinations(everyone, count))
        partial_ones = {c: _posterior(self.likelihood, {i: self.priors[i] for i in c}) for c in fewer}
        return partial_ones | {everyone: self.posterior}

    def ln_bayes_factor(self, source: int) -> float:
        """For a source, whether or not its neighbours are there.

        Blended sources can take each other's place. So the strongest is there if one of them is, the second
        if two are, and the halves of a split planet do not refute each other.
        """
        places = self.likelihood.best.reshape(-1, 3)[:, :2]
        gaps_fwhm = np.hypot(*(places - places[source]).T) / self.near.dataset.fwhm_px
        blend = np.flatnonzero(gaps_fwhm < CHECKS["blended"].limit).tolist()
        rank = sorted(blend, key=self.snr, reverse=True).index(source) if len(blend) > 1 else 0
        present: list[float] = []
        absent: list[float] = []
        for chosen, each in self.subsets.items():
            (present if len(set(chosen) & set(blend)) > rank else absent).append(each.ln_z)
        return float(special.logsumexp(present) - special.logsumexp([0.0, *absent]))

    @property
    def ln_bayes_factor_err(self) -> float:
        """The quadratures' error, at most."""
        return math.hypot(*sorted(each.ln_z_err for each in self.subsets.values())[-2:])

    def snr(self, source: int) -> float:
        """Contrast over its error at the best positions, with the other sources' contrasts free."""
        best = self.likelihood.best.reshape(-1, 3)
        a, b = self.table.normal_equations(best[:, :2])
        covariance = np.linalg.pinv(a, hermitian=True)
        return float((covariance @ b)[source] / math.sqrt(covariance[source, source]) / self.factor)

    def sensitivity(self, source: int) -> dict[str, float]:
        """The change in a source's log Bayes factor under other reasonable priors, by their description."""
        usual = self
        if self.position_prior or self.contrast_prior:
            usual = replace(self, position_prior=None, contrast_prior=None)
        position, contrast = usual.priors[source]
        sigma = float(self.sigma[source])
        others = {} if usual is self else {"the default priors": (position, contrast)}
        for scale in (3, 100):
            others[f"contrast half-Cauchy with scale {scale} sigma"] = position, half_cauchy(sigma, scale)
        others["contrast log-uniform from 1 to 100000 sigma"] = position, stats.loguniform(sigma, 1e5 * sigma)
        others["position uniform in separation"] = _over_field(self.near.nulls, 1), contrast
        others["position uniform in log separation"] = _over_field(self.near.nulls, 2), contrast

        def change(other: tuple[Distribution, Distribution]) -> float:
            def ln_factor(points: Array) -> Array:
                own = points[:, 3 * source : 3 * source + 3]
                return _ln_prior(other, own) - _ln_prior((position, contrast), own)

            return usual.posterior.ln_z_times(ln_factor) - usual.posterior.ln_z

        shift = usual.ln_bayes_factor(source) - self.ln_bayes_factor(source)
        return {name: shift + change(other) for name, other in others.items()}


def _posterior(likelihood: Likelihood, priors: dict[int, tuple[Distribution, Distribution]]) -> Posterior:
    """Of the sources that have priors, by their number. The others have no light."""
    columns = [3 * source + k for source in priors for k in range(3)]
    covariance = likelihood.covariance[np.ix_(columns, columns)]
    # A faint source's curvature says little, and its peak is no wider than the bounds.
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    widths = np.minimum(errors, np.ptp(likelihood.bounds[columns], axis=1) / 3)
    correlation = 0.9 * covariance / np.outer(errors, errors) + 0.1 * np.eye(len(columns))
    return Posterior.around(
        [likelihood.names[column] for column in columns],
        partial(_ln_posterior, likelihood, priors),
        likelihood.best[columns],
        correlation * np.outer(widths, widths),
        likelihood.bounds[columns],
    )


def _ln_posterior(
    likelihood: Likelihood, priors: dict[int, tuple[Distribution, Distribution]], points: Array
) -> Array:
    sources = np.empty((len(points), len(likelihood.best) // 3, 3))
    sources[:] = likelihood.best.reshape(-1, 3) * (1, 1, 0)
    total = np.zeros(len(points))
    for k, (source, prior) in enumerate(priors.items()):
        sources[:, source] = points[:, 3 * k : 3 * k + 3]
        total += _ln_prior(prior, sources[:, source])
    return total + likelihood._within_bounds(sources)


def _ln_prior(prior: tuple[Distribution, Distribution], points: Array) -> Array:
    position, contrast = prior
    return position.logpdf(points[:, :2]) + contrast.logpdf(points[:, 2])


@remembered
def _over_field(nulls: NullFits, slope: int) -> Prior:
    layout = nulls.layout
    searched = np.isfinite(nulls.maps[0].observed.b)
    return over_field(layout.separation[searched], (layout.inner_px, layout.outer_px), slope)


def _roughness(near: Neighbourhood, rows: tuple[int, ...]) -> Array:
    places = zip(rows, near.separations, strict=True)
    return np.array([near.nulls.scale(row).roughness_at(separation) for row, separation in places])
