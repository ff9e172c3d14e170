"""Fitting one group of sources: vetting, sampling, evidence and verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._base import Array, InputError
from .._base.settings import SAMPLERS, Uncertainties, chosen_seed
from .._base.threads import Runner, here
from .._formats.values import choice
from .._observation.observation import Observation
from .._results.fit import Chain, Fit, Spectrum
from .._search.dataset import corrections
from ..calibration.false_alarms import SPECKLE_SNR, false_alarm
from ..inference.checks import flags_from
from ..inference.local import polar_axes
from ..inference.priors import Distribution, in_words
from ..inference.samplers import Samples, run_samplers, unconverged
from ..inference.verdict import judge
from .extent import extent
from .hypothesis import Hypothesis
from .neighbourhood import Neighbourhood
from .spectrum import draw_mean_contrasts, spectrum_moments
from .targets import Targets
from .vetting import Vetting

_EDGE_SHARE = 0.05  # of the sampled region, within which a sample counts as at its edge
_EDGE_SIGMA = 0.3  # or of the posterior, if that is less
_LIKELY_SHAPES = 3  # of the built-in ones; leaving out the rest can only lower the evidence, and barely does
_RIVAL_RATIO = 0.4  # a fainter neighbour does not move a source by more than its error
_TWIN_RATIO = 2.0
_FARTHEST_FWHM = 99.0  # stands for no neighbour, in files that cannot hold infinity
# The PSF's exposure now and then caught conditions that the sequence never had. Its flux is then this many
# times as uncertain as the sources' own changes imply.
_UNLIKE_CHANCE, _UNLIKE_FACTOR = 0.1, 2.0
_UPPER_LIMIT_LEVEL = 0.95  # the custom for upper limits


@dataclass
class FitOptions:
    """The options of `characterize` that shape a fit."""

    seed: Any
    sampler: str = "both"
    uncertainties: Any = None
    position_prior: Distribution | None = None
    contrast_prior: Distribution | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        self.seed = chosen_seed(self.seed)
        self.uncertainties = self.uncertainties or Uncertainties()
        choice(self.sampler, SAMPLERS, "The sampler")
        for name in ("position_prior", "contrast_prior"):
            if getattr(self, name) is not None and not hasattr(getattr(self, name), "logpdf"):
                raise InputError(f"{name} has no logpdf method. Give a frozen distribution of scipy.stats.")

    def require_pixel_scale(self, observation: Observation) -> None:
        if self.uncertainties.pixel_scale_mas and getattr(observation, "pixel_scale_mas", None) is None:
            raise InputError("The pixel scale has an uncertainty but no value. Give --pixel-scale too.")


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
        self.near = near = Neighbourhood(targets, members)
        own = Hypothesis.of(near, options.position_prior, options.contrast_prior)
        self.templates = [_likely_shapes(own.about(source), source) for source in range(len(members))]
        positions = own.likelihood.best.reshape(-1, 3)[:, :2]
        self.checks = [Vetting(own, i, position) for i, position in enumerate(positions)]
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
        vetting = self.checks[source]
        values = vetting.values | self._surroundings(source)
        if (share := self.near.sources[source].disk_share) is not None:
            values["on_disk"] = share
        if (echo := self.near.sources[source].negative_echo) is not None:
            values["negative_echo"] = echo / max(best.factor, 1) ** 2
        values["not_converged"] = unconverged(draws, self.sampled.posterior)
        values["prior_edge"] = self._edge_share(samples, source)
        values["psf_mismatch"] = self._psf_mismatch(source)
        values["few_nulls"] = best.likelihood.degrees_of_freedom
        flags = flags_from(values)
        changes = best.sensitivity(source)
        verdict, reason = judge(ln_bayes_factor, probability, flags)
        ids = self.targets.ids
        extended = any(flag.raised and flag.name == "not_point_like" for flag in flags)
        return Fit(
            id=number,
            name=observation.name,
            chains=chains,
            snr=best.snr(source),
            ln_bayes_factor=ln_bayes_factor,
            ln_bayes_factor_err=best.ln_bayes_factor_err,
            ln_evidence_no_planet=likelihood.ln_no_planet,
            prior="position {}; contrast {}".format(*map(in_words, best.priors[source])),
            prior_sensitivity={name: ln_bayes_factor + change for name, change in changes.items()},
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
            _diagnostics=vetting.diagnostics,
            _peak_counts=observation._peak_counts,
            _header=observation._header,
            _n_references=observation.n_references,
            _corrections=corrections(self.near.dataset),
        )

    def _surroundings(self, source: int) -> dict[str, float]:
        """The checks that look at the rest of the field."""
        targets, index = self.targets, self.members[source]
        position = self.sampled.likelihood.best[3 * source :][:2]
        snr = self.best(source).snr(source)
        rivals = targets.strengths > _RIVAL_RATIO * max(snr, 1)
        rivals[index] = False
        distances = np.hypot(*(targets.positions[rivals] - position).T) / targets.dataset.fwhm_px
        # A twin that was taken out as a source is not in the null maps, so it is put back here.
        twin = float(targets.nulls.layout.sample(targets.nulls.snr(self.near.shapes[source])[0], -position))
        twin += np.nansum([targets.strengths[i] for i in targets.twins(position) if i != index])
        # Brighter than speckles, equal twins are satellite spots or the two ends of a disk.
        is_pair = max(snr, twin) < SPECKLE_SNR or 1 / _TWIN_RATIO < twin / max(snr, 1) < _TWIN_RATIO
        mirrored = float(np.nan_to_num(twin)) if is_pair else 0.0
        return {"mirrored": mirrored, "blended": float(distances.min(initial=_FARTHEST_FWHM))}

    def _psf_mismatch(self, source: int) -> float:
        plain = replace(self.sampled, widened=False).likelihood
        narrowing = plain._widened(self.near.deviation_variances)._narrowing[source]
        return float(1 / np.linalg.eigvalsh(narrowing)[0])

    def _chains(self, draws: Samples, rng: np.random.Generator) -> list[Chain]:
        """For each source. They share each draw of the calibration's uncertainties."""
        samples = draws.values.reshape(len(draws.values), -1, 3).T.copy()
        if len(self.near.dataset.channels) > 1:
            freedom = self.sampled.likelihood.degrees_of_freedom
            samples[2] = draw_mean_contrasts(self.near, samples[:2].T, freedom, rng).T
        errors, mas = self.options.uncertainties, self.near.dataset.pixel_scale_mas
        star_x, star_y, north, flux, scale = rng.standard_normal((5, len(draws.values)))
        shared = {} if mas is None else {"pixel_scale_mas": mas + errors.pixel_scale_mas * scale}
        self._add_tails(samples, rng)
        chains = []
        for x, y, contrast in samples.swapaxes(0, 1):
            offset = x + 1j * y + errors.center_px * (star_x + 1j * star_y)
            offset *= np.exp(1j * np.radians(errors.true_north_deg) * north)
            total = {"x": offset.real, "y": offset.imag}
            total["contrast"] = contrast * np.exp(errors.psf_flux_fraction * flux)
            chains.append(Chain._of(draws, {"x": x, "y": y, "contrast": contrast}, total | shared))
        return chains

    def _add_tails(self, samples: Array, rng: np.random.Generator) -> None:
        """To samples (3, source, n), in place: the centre and the PSF are mostly right, and sometimes off."""
        count, (chance, fault_px) = samples.shape[2], self.near.dataset.observation._center_doubt
        samples[:2] += fault_px * (rng.random(count) < chance) * rng.standard_normal((2, 1, count))
        surprise = _UNLIKE_FACTOR * (rng.random(count) < _UNLIKE_CHANCE) * rng.standard_normal(count)
        for contrasts, variance in zip(samples[2], self.near.psf_flux_variances, strict=True):
            moved = contrasts * np.exp(math.sqrt(variance) * surprise)
            if (prior := self.options.contrast_prior) is not None:  # a Metropolis step keeps to it
                allowed = prior.logpdf(moved) > prior.logpdf(contrasts) - rng.exponential(size=count)
                moved = np.where(allowed, moved, contrasts)
            contrasts[:] = moved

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
        family = self.near.nulls.family
        channels, mean, covariance = spectrum_moments(self.near, positions, source)
        return Spectrum(
            wavelength_um=wavelengths[channels],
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
