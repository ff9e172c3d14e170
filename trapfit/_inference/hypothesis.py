"""Sources with given spectra: their calibrated likelihood, and each source's Bayes factor."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.types import Array
from .._search.null_fits import NullFits, remembered
from ..noise.calibrated import Likelihood, calibrated, curvature
from ..noise.table import Table
from .neighbourhood import Neighbourhood
from .posterior import Posterior, Quadrature
from .priors import Distribution, HalfCauchy, LogUniform, OverField, Prior

# Priors that a reasonable observer might have chosen in place of ours.
_OTHER_SCALES_SIGMA = (3.0, 100.0)
_LOG_UNIFORM_SIGMA = (1.0, 1e5)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That the sources of a neighbourhood have certain spectra, under the user's priors or the usual ones.

    Attributes
    ----------
    rows : tuple of int
        For each source, the row of the null fits that calibrates it.
    factor : float
        Turns the table's formal errors of contrast into calibrated ones.
    roughness : (source, 2) array
        Of the null fits, as `calibrated` takes it.
    widened : bool
        Whether the errors hold the sources' deviations and a disk's errors, which bear on their measurement,
        not their existence.
    """

    near: Neighbourhood
    rows: tuple[int, ...]
    table: Table
    factor: float
    roughness: Array
    position_prior: Distribution | None
    contrast_prior: Distribution | None
    widened: bool = False

    @classmethod
    def of(
        cls, near: Neighbourhood, position_prior: Distribution | None, contrast_prior: Distribution | None
    ) -> "Hypothesis":
        """With each source's own spectrum."""
        table = near.table.table(near.removed)
        return cls(near, near.shapes, table, *_calibration(near, near.shapes), position_prior, contrast_prior)

    def with_shape(self, source: int, row: int) -> "Hypothesis":
        """With one source given a shape of the family."""
        near, spectra = self.near, self.near.table.spectra.copy()
        spectra[source], rows = (
            near.nulls.family.shapes[row],
            (*self.rows[:source], row, *self.rows[source + 1 :]),
        )
        if np.allclose(spectra, near.table.spectra):
            return self
        factor, roughness = _calibration(near, rows)
        return replace(
            self, rows=rows, table=near.table.table(near.removed, spectra), factor=factor, roughness=roughness
        )

    def for_measuring(self) -> "Hypothesis":
        """With all that makes a source's measurements less sure: its deviations, and a free spectrum."""
        other = replace(self, widened=True) if self._variances.any() else self
        if self.near.table.spectra.shape[1] == 1:
            return other
        table, centers = self.near.table.with_free_spectra(self.table), self.near.grid.centers
        roughness = self.roughness * curvature(table, centers) / curvature(self.table, centers)
        return replace(other, table=table, roughness=roughness)

    @property
    def _variances(self) -> Array:
        return self.near.deviation_variances + self.near.other_variances

    @property
    def sigma(self) -> Array:
        """The calibrated error of each source's contrast, were it alone."""
        return self.factor / np.sqrt(self.table.information(self.near.grid.centers))

    @cached_property
    def likelihood(self) -> Likelihood:
        """Calibrated on the null fits."""
        near = self.near
        freedom = min(
            near.nulls.scale(row).freedom_at(r) for row, r in zip(self.rows, near.separations, strict=True)
        )
        likelihood = calibrated(
            self.table, self.factor, self.roughness, float(freedom), near.noise.ln_density()
        )
        return likelihood._widened(self._variances) if self.widened else likelihood

    @cached_property
    def prior(self) -> Prior:
        """With the usual priors wherever the user gave none."""
        contrasts = tuple(self.contrast_prior or HalfCauchy(float(sigma)) for sigma in self.sigma)
        return Prior(self.position_prior or _over_field(self.near.nulls, 0), contrasts)

    @cached_property
    def quadrature(self) -> Quadrature:
        """Of the posterior of all the sources."""
        return Quadrature.of(Posterior.of(self.likelihood, self.prior))

    @cached_property
    def rivals(self) -> list[Quadrature | None]:
        """For each source, the quadrature of the others alone; None if there are none."""
        count = len(self.rows)
        if count == 1:
            return [None]
        return [Quadrature.of(Posterior.of(self.likelihood, self.prior, without=i)) for i in range(count)]

    def ln_bayes_factor(self, source: int) -> float:
        """By quadrature, for one more source."""
        rival = self.rivals[source]
        return self.quadrature.ln_z - (rival.ln_z if rival else 0.0)

    def snr(self, source: int) -> float:
        """Contrast over its error at the best positions, with the other sources' contrasts free."""
        best = self.likelihood.best.reshape(-1, 3)
        a, b = self.table.normal_equations(best[:, :2])
        covariance = np.linalg.pinv(a, hermitian=True)
        return float((covariance @ b)[source] / math.sqrt(covariance[source, source]) / self.factor)

    def sensitivity(self, source: int) -> dict[str, float]:
        """The change in a source's log Bayes factor under other reasonable priors, by their description."""
        usual = (
            self
            if self.position_prior is self.contrast_prior is None
            else replace(self, position_prior=None, contrast_prior=None)
        )
        sigma, prior, rival = float(self.sigma[source]), usual.prior, usual.rivals[source]

        def with_contrast(distribution: Distribution) -> Prior:
            return replace(
                prior, contrasts=(*prior.contrasts[:source], distribution, *prior.contrasts[source + 1 :])
            )

        others = {} if usual is self else {"the default priors": prior}
        for multiple in _OTHER_SCALES_SIGMA:
            others[f"contrast half-Cauchy with scale {multiple:g} sigma"] = with_contrast(
                HalfCauchy(sigma, multiple)
            )
        low, high = _LOG_UNIFORM_SIGMA
        others[f"contrast log-uniform from {low:g} to {high:g} sigma"] = with_contrast(
            LogUniform(low * sigma, high * sigma)
        )
        others["position uniform in separation"] = replace(prior, position=_over_field(self.near.nulls, 1))
        others["position uniform in log separation"] = replace(
            prior, position=_over_field(self.near.nulls, 2)
        )
        here = self.ln_bayes_factor(source)
        return {
            name: usual.quadrature.ln_z_under(other) - (rival.ln_z_under(other) if rival else 0.0) - here
            for name, other in others.items()
        }


@remembered
def _over_field(nulls: NullFits, slope: int) -> OverField:
    return OverField.of(nulls.layout, np.isfinite(nulls.maps[0].observed.b), slope)


def _calibration(near: Neighbourhood, rows: tuple[int, ...]) -> tuple[float, Array]:
    pairs = list(zip(rows, near.separations, strict=True))
    roughness = [near.nulls.scale(row).roughness_at(separation) for row, separation in pairs]
    return near.disturbance * max(near.nulls.factor(*pair) for pair in pairs), np.array(roughness)
