"""Fitting one group of sources: vetting, sampling, evidence and verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from .._base.settings import Uncertainties
from .._base.types import Array
from .._base.workers import Runner, here
from .._results.fit import Chain, Fit, Spectrum
from ..calibration.false_alarms import false_alarm
from ..inference.checks import flags_from
from ..inference.local import polar_axes
from ..inference.priors import Distribution
from ..inference.samplers import Samples, run_samplers, unconverged
from ..inference.verdict import judge
from .budget import with_uncertainties
from .extent import extent
from .hypothesis import Hypothesis
from .neighbourhood import Neighbourhood
from .spectrum import Spectra
from .surroundings import surroundings
from .targets import Targets
from .vetting import examine

_EDGE_SHARE = 0.05  # of the sampled region, within which a sample counts as at its edge
_EDGE_SIGMA = 0.3  # or of the posterior, if that is less
_LIKELY_SHAPES = 3  # of the built-in ones; leaving out the rest can only lower the evidence, and barely does
_UPPER_LIMIT_LEVEL = 0.95  # the custom for upper limits


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options of `characterize` that shape a fit."""

    seed: int
    sampler: str = "both"
    uncertainties: Uncertainties = Uncertainties()  # noqa: RUF009 (it is immutable)
    position_prior: Distribution | None = None
    contrast_prior: Distribution | None = None
    progress: bool = False


class JointFit:
    """Sources that share a posterior, vetted and ready to sample.

    Attributes
    ----------
    templates : list of dict of int to Hypothesis
        For each source, one for each shape of the family that counts towards its evidence.
    sampled : Hypothesis
        With the sources' own spectra, and with errors that are widened if the PSF does not fit.
    """

    def __init__(self, targets: Targets, members: Sequence[int], options: FitOptions) -> None:
        self.targets, self.members, self.options = targets, members, options
        self.near = near = Neighbourhood.of(targets, members)
        own = Hypothesis.of(near, options.position_prior, options.contrast_prior)
        self.templates = [_likely_shapes(own, source) for source in range(len(members))]
        positions = own.likelihood.best.reshape(-1, 3)[:, :2]
        self.checks = [examine(own, i, position) for i, position in enumerate(positions)]
        self.sampled = own.for_measuring()

    def fits(self, ids: dict[int, int], run: Runner = here) -> dict[int, Fit]:
        """Sample, and give the fit of each member that is in `ids`, which maps a source's index to its id."""
        rng = np.random.default_rng([self.options.seed, self.members[0]])
        draws = run_samplers(self.sampled.posterior, self.options.sampler, rng, self.options.progress, run)
        for_errors, *streams = rng.spawn(1 + len(self.members))
        chains = {name: self._chains(each, for_errors) for name, each in draws.items()}
        return {
            ids[index]: self._fit(i, ids[index], draws, {name: chains[name][i] for name in draws}, streams[i])
            for i, index in enumerate(self.members)
            if index in ids
        }

    def best(self, source: int) -> Hypothesis:
        """With the shape that suits a source best."""
        return self.templates[source][self.near.shapes[source]]

    def false_alarm(self, source: int) -> tuple[float, str]:
        """The false-alarm probability of a source under its best shape, and its note."""
        best, row = self.best(source), self.near.shapes[source]
        # In a bright star's wings, what such stars leave is the noise.
        even_from_px = self.near.dataset.even_from_px if self.near.disturbance == 1 else math.inf
        freedom = best.likelihood.degrees_of_freedom
        return false_alarm(best.snr(source), freedom, self.near.nulls, row, even_from_px)

    def ln_bayes_factor(self, source: int) -> float:
        """By quadrature, over the shapes with their prior probabilities."""
        each = [template.ln_bayes_factor(source) for template in self.templates[source].values()]
        return float(logsumexp(each, b=self.near.nulls.family.weights[list(self.templates[source])]))

    def _fit(
        self,
        source: int,
        number: int,
        draws: dict[str, Samples],
        chains: dict[str, Chain],
        rng: np.random.Generator,
    ) -> Fit:
        observation, best = self.near.dataset.observation, self.best(source)
        likelihood, samples = self.sampled.likelihood, next(iter(draws.values())).values
        ln_bayes_factor = self.ln_bayes_factor(source)
        probability, note = self.false_alarm(source)
        values, diagnostics, vetting = self.checks[source]
        if (share := self.near.sources[source].disk_share) is not None:
            values = values | {"on_disk": share}
        flags = flags_from(
            values
            | surroundings(
                self.targets,
                self.members[source],
                likelihood.best[3 * source :][:2],
                best.snr(source),
                self.near.shapes[source],
            )
            | {
                "not_converged": unconverged(draws, self.sampled.posterior),
                "prior_edge": self._edge_share(samples, source),
                "psf_mismatch": self._psf_mismatch(source),
                "few_nulls": likelihood.degrees_of_freedom,
            }
        )
        verdict, reason = judge(ln_bayes_factor, probability, flags)
        ids = self.targets.ids
        extended = any(flag.raised and flag.name == "not_point_like" for flag in flags)
        return Fit(
            id=number,
            name=observation.name,
            chains=chains,
            snr=best.snr(source),
            ln_bayes_factor=ln_bayes_factor,
            ln_bayes_factor_err=best.ln_bayes_factor_err(source),
            ln_evidence_no_planet=likelihood.ln_no_planet,
            prior=best.describe_priors(source),
            prior_sensitivity={
                name: ln_bayes_factor + change for name, change in best.sensitivity(source).items()
            },
            false_alarm_probability=probability,
            false_alarm_note=note,
            contrast_upper_limit=self._upper_limit(samples[:, 3 * source + 2], rng),
            verdict=verdict,
            reason=reason,
            flags=flags,
            calibration=self._calibration(source),
            spectrum=self._spectrum(samples, source),
            fitted_with=tuple(ids[i] for i in self.members if i != self.members[source] and i in ids),
            seed=self.options.seed,
            fwhm_px=observation.fwhm_px,
            pixel_scale_mas=observation.pixel_scale_mas,
            wavelengths_um=observation.wavelengths_um,
            uncertainties=self.options.uncertainties,
            extent=extent(vetting, rng) if extended else None,
            _settings=self.near.dataset.settings,
            _diagnostics=diagnostics,
            _peak_counts=observation._peak_counts,
            _n_references=observation.n_references,
        )

    def _psf_mismatch(self, source: int) -> float:
        likelihood = self.sampled.likelihood
        if self.near.other_variances.any():
            likelihood = replace(self.sampled, widened=False).likelihood._widened(
                self.near.deviation_variances
            )
        return float(1 / np.linalg.eigvalsh(likelihood._narrowing[source])[0])

    def _chains(self, draws: Samples, rng: np.random.Generator) -> list[Chain]:
        samples = draws.values.reshape(len(draws.values), -1, 3).copy()
        if len(self.near.dataset.channels) > 1:
            freedom = self.sampled.likelihood.degrees_of_freedom
            samples[..., 2] = Spectra.of(self.near).draw_means(samples[..., :2], freedom, rng)
        totals = with_uncertainties(
            samples, self.options.uncertainties, self.near.dataset.pixel_scale_mas, rng
        )
        return [
            Chain(
                statistical=dict(zip(("x", "y", "contrast"), samples[:, i].T, strict=True)),
                total=total,
                walkers=draws.walkers,
                converged=draws.unconverged <= 1,
                diagnostics=draws.diagnostics,
            )
            for i, total in enumerate(totals)
        ]

    def _upper_limit(self, contrasts: Array, rng: np.random.Generator) -> float:
        flux_error = self.options.uncertainties.psf_flux_fraction * rng.standard_normal(len(contrasts))
        return float(np.quantile(contrasts * np.exp(flux_error), _UPPER_LIMIT_LEVEL))

    def _edge_share(self, samples: Array, source: int) -> float:
        """The share of samples that a small step would take out of the box, or out of the prior's support."""
        posterior = self.sampled.posterior
        sides = np.ptp(self.sampled.likelihood.bounds, axis=1)
        reach = np.minimum(_EDGE_SHARE * sides, _EDGE_SIGMA * samples.std(axis=0))
        samples = samples[:: math.ceil(len(samples) / 500)]
        steps = np.diag(reach)[3 * source : 3 * source + 3]
        outside = [np.isneginf(posterior.ln_density(samples + step)) for step in (*steps, *-steps)]
        return float(np.any(outside, axis=0).mean())

    def _calibration(self, source: int) -> dict[str, float]:
        likelihood, scale = self.sampled.likelihood, self.near.nulls.scale(self.near.shapes[source])
        factor = self.near.disturbance * float(scale.factor_at(self.near.separations[source]))
        axes = polar_axes(likelihood.best.reshape(-1, 3)[:, :2])[source]
        narrowing = likelihood._narrowing[source]
        radial, tangential = factor / np.diag(axes @ likelihood._warp[source] @ narrowing[:2, :2] @ axes.T)
        return {
            "contrast_scale": factor / float(narrowing[2, 2]),
            "radial_scale": float(radial),
            "tangential_scale": float(tangential),
            "degrees_of_freedom": likelihood.degrees_of_freedom,
            "ln_bayes_factor_quadrature": self.ln_bayes_factor(source),
        }

    def _spectrum(self, samples: Array, source: int) -> Spectrum | None:
        wavelengths = self.near.dataset.wavelengths_um
        if wavelengths is None:
            return None
        positions = samples.reshape(len(samples), -1, 3)[..., :2]
        spectra, family = Spectra.of(self.near), self.near.nulls.family
        mean, covariance = spectra.moments(positions, source)
        return Spectrum(
            wavelength_um=wavelengths[spectra.channels],
            contrast=mean,
            covariance=covariance + self.options.uncertainties.psf_flux_fraction**2 * np.outer(mean, mean),
            statistical_covariance=covariance,
            template_ln_bayes_factors={
                family.names[row]: self.templates[source][row].ln_bayes_factor(source)
                for row in range(family.given)
            },
            best_template=family.names[self.near.shapes[source]],
        )


def _likely_shapes(own: Hypothesis, source: int) -> dict[int, Hypothesis]:
    """The flat spectrum, the user's templates, and the built-in shapes that suit a source best."""
    family, center = own.near.nulls.family, own.near.grid.centers
    each = [own.with_shape(source, row) for row in range(len(family.shapes))]
    products = [(h.factor, *h.table.normal_equations(center)) for h in each[family.given :]]
    order = np.argsort([-b[source] / math.sqrt(a[source, source]) / factor for factor, a, b in products])
    rows = {*range(family.given), *(family.given + order[:_LIKELY_SHAPES]).tolist(), own.near.shapes[source]}
    return {row: each[row] for row in sorted(rows)}
