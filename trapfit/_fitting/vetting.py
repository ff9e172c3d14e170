"""The checks that an observer would make of a candidate, each as one number.

A check that the data have too few frames or too little rotation for gives None.

Each is a further linear fit under the candidate's own noise model. A departure counts against a tolerance
as well as against the noise, since a bright planet's light is never quite steady nor quite the given PSF.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from .._base import Array
from .._base.settings import MODELS
from .._search.dataset import position_of, spectrum_of
from ..calibration.response import null_scatter
from ..inference.local import curvature, polar_axes
from ..noise.deviations import curves_of
from ..noise.marginal import MatchedFilter
from ..noise.zone import Zone
from ..templates.forward import Track, throughput
from .hypothesis import Hypothesis

_MOST_BLOCKS = 24  # of frames; a flare or a cloud lasts about as long as one
_DROPPED_PIXELS = 5  # a cluster of hot pixels, and a small share of any track
# Shares by which changes of seeing move a true planet: its contrast between halves, its contrast without
# some frames or pixels, the variance of its image, and its contrast under another noise model.
_HALVES_TOLERANCE, _LOSS_TOLERANCE, WIDTH_TOLERANCE, _MODEL_TOLERANCE = 0.2, 0.1, 0.15, 0.03
_FLEXIBILITIES = (0.1, 10.0)  # as far as the floor can move before depth is lost
_STAMP_HALF_FWHM, _STAMP_SIDE = 2.0, 25  # shows the first side lobes, smoothly


class Vetting:
    """One source of a hypothesis, at the position where it is examined, with its deviations in the data."""

    def __init__(self, hypothesis: Hypothesis, index: int, position: Array) -> None:
        self.hypothesis = hypothesis
        self.index = index
        self._near = near = hypothesis.near
        source = near.sources[index]
        self.position = position_of(source) if any(source.contrasts) else position
        self._fwhm = near.dataset.fwhm_px
        self._spectrum = near.table.spectra[index]
        # Fluxes suit single precision, whatever the unit of the PSF.
        self._unit = float(throughput(near.zone.channel, math.hypot(*self.position)))
        self._flux = float(near.removed[index]) * self._unit
        # Most checks are of the very things that a bright source's deviations take up.
        self._noise = near.noise
        if source.deviations:
            deviations = np.array(source.deviations)
            light = curves_of(near.zone, near.noise, self.position, spectrum_of(source), deviations)
            self._noise = near.noise.plus(light)
        self._matched = self._noise.matched_filter(near.zone.track).with_spectrum(self._spectrum)
        self._stamps = self._matched.template.stamps(self.position)
        self._weighed = self._matched.weigh(self._stamps)
        self._own_scores = self._matched.scores + self._flux * self._weighed  # with the source in the data
        # What formal errors of the source's shape are multiplied by.
        slack = hypothesis.roughness / curvature(hypothesis.table, near.grid.centers)
        self._shape_factor = hypothesis.factor * math.sqrt(max(1, *slack[index]))

        self.values, build_up = self.in_time()
        for check in (self.not_point_like, self.few_pixels, self.detector_fixed):
            self.values[check.__name__] = check()
        self.values |= self.under_other_models()
        self.diagnostics = build_up | self.sky()

    def _in_basis(self, mixing: Array) -> MatchedFilter:
        return self._noise.matched_filter(replace(self._near.zone.track, mixing=mixing))

    def in_time(self) -> tuple[dict[str, float | None], dict[str, Array]]:
        """``halves_differ`` and ``few_frames``, and how the S/N builds up over the frames."""
        frames = self._near.dataset.n_frames
        count = min(frames, _MOST_BLOCKS)
        members = (np.arange(frames) * count // frames == np.arange(count)[:, None]).astype(np.float32)
        curves = self._near.zone.track.mixing.astype(self._stamps.dtype) @ self._stamps
        matched = self._in_basis(np.eye(frames))
        weighed = (matched.weigh(curves * block[:, None]) for block in members)
        rows = np.array([np.vecdot(curves, each).sum(0, float) for each in weighed])
        by_frame = np.vecdot(curves, matched.scores).sum(0, float) + self._flux * rows.sum(axis=0)
        fisher, scores = rows @ members.T, members @ by_frame
        contrast = scores.sum() / fisher.sum()
        difference, error = self._extra_term(fisher, scores, (np.arange(count) < count // 2) - 0.5)
        differ = abs(difference) / math.hypot(error, _HALVES_TOLERANCE * contrast)
        values = {"halves_differ": differ if count > 1 else None}
        values["few_frames"] = self._loss_without_blocks(fisher, scores) if count > 3 else None
        unit = self.hypothesis.factor * math.sqrt(fisher.sum())
        return values, {"frame_snr": by_frame / unit, "frame_model": contrast * rows.sum(axis=0) / unit}

    def _extra_term(self, fisher: Array, scores: Array, pattern: Array) -> tuple[float, float]:
        """The amplitude and error of a pattern over the blocks, fitted beside a steady source."""
        design = np.array([np.ones(len(pattern)), pattern])
        (a, cross), (_, own) = design @ fisher @ design.T
        b, score = design @ scores
        # With two rolls the halves cannot be told apart, and the error grows without bound.
        information = max(own - cross**2 / a, 1e-6 * a)
        return (score - cross / a * b) / information, self.hypothesis.factor / math.sqrt(information)

    def _loss_without_blocks(self, fisher: Array, scores: Array) -> float:
        """Free the blocks of most excess, one at a time, and see what steady light is left."""
        count = len(scores)
        design = np.vstack([np.ones(count), np.eye(count)])
        fisher, scores = design @ fisher @ design.T, design @ scores
        a, b = fisher[0, 0], scores[0]
        free = np.arange(1, count + 1)
        for _ in range(max(1, count // 8)):
            steady = max(fisher[0, 0], 1e-9 * a)
            information = np.diag(fisher)[free] - fisher[0, free] ** 2 / steady
            misfit = scores[free] - fisher[0, free] * scores[0] / steady
            worst = free[np.argmax(misfit / np.sqrt(np.maximum(information, 1e-6 * a)))]
            pivot = fisher[worst] / max(fisher[worst, worst], 1e-9 * a)
            scores, fisher = scores - pivot * scores[worst], fisher - np.outer(pivot, fisher[worst])
            free = free[free != worst]
        return self._loss(a, b, fisher[0, 0], scores[0])

    def _loss(self, a: float, b: float, rest_a: float, rest_b: float) -> float:
        """How far the contrast falls without part of the data, in sigma of that fall."""
        rest_a = max(rest_a, 1e-6 * a)
        variance = self.hypothesis.factor**2 * max(1 / rest_a - 1 / a, 0) + (_LOSS_TOLERANCE * b / a) ** 2
        return float((b / a - rest_b / rest_a) / math.sqrt(max(variance, 1e-300)))

    def few_pixels(self) -> float:
        """The loss without the pixels that exceed the model the most."""
        a, b = (np.sum(self._stamps * side, (0, 1), float) for side in (self._weighed, self._own_scores))
        a, b = a[a > 0], b[a > 0]
        worst = np.argsort((b - a * b.sum() / a.sum()) / np.sqrt(a + 0.01 * a.max()))[-_DROPPED_PIXELS:]
        return self._loss(a.sum(), b.sum(), a.sum() - a[worst].sum(), b.sum() - b[worst].sum())

    def not_point_like(self) -> float:
        """The largest excess or lack of width, from the PSF's second derivatives."""
        step = self._fwhm / 8
        grid = step * np.stack(np.meshgrid(*[np.arange(-1.5, 2)] * 2), axis=-1).reshape(-1, 2)
        orders = [(i, n - i) for n in range(4) for i in range(n, -1, -1)]
        taylor = np.prod(grid[:, None] ** orders / special.factorial(orders), axis=-1)
        places = self.position + grid @ polar_axes(self.position[None])[0]
        derivatives = np.zeros((6, *self._stamps.shape), self._stamps.dtype)
        to_derivatives = np.linalg.pinv(taylor)[:6].astype(derivatives.dtype)
        for place, weights in zip(places, to_derivatives.T, strict=True):
            derivatives += np.multiply.outer(weights, self._matched.template.stamps(place))
        derivatives[0] = self._stamps
        fisher, scores = self._matched.products(list(derivatives), self._own_scores)
        contrast = scores[0] / fisher[0, 0]
        # What is left of the higher terms once the contrast and the position are fitted.
        gain = np.linalg.lstsq(fisher[:3, :3], fisher[:3, 3:], rcond=None)[0].T
        fisher, scores = fisher[3:, 3:] - gain @ fisher[:3, 3:], scores[3:] - gain @ scores[:3]

        # A source wider by a variance v adds v / 2 times its second derivative.
        tolerance = WIDTH_TOLERANCE * contrast * (self._fwhm / 2.355) ** 2 / 2
        patterns = np.array([(1, 0, 0), (0, 0, 1), (1, 0, 1), (0.5, 1, 0.5), (0.5, -1, 0.5)])
        information = np.maximum(np.vecdot(patterns @ fisher, patterns), 1e-300)
        errors = np.hypot(self._shape_factor / np.sqrt(information), tolerance)
        return float(np.max(np.abs(patterns @ scores) / information / errors))

    def of_points(self, offsets: Array) -> tuple[Array, Array]:
        """The calibrated ``a`` (n, n) and ``b`` (n,) of contrasts at offsets (n, 2) from this source."""
        template, positions, factor = self._matched.template, self.position + offsets, self._shape_factor
        weighed = (self._matched.weigh(template.stamps(position)) for position in positions)
        a = np.array([template.correlate(each, positions)[:, 0] for each in weighed])
        b = template.correlate(self._own_scores, positions)[:, 0]
        return (a + a.T) / 2 * (self._unit / factor) ** 2, b * self._unit / factor**2

    def under_other_models(self) -> dict[str, float]:
        """Shifts in contrast: under a stiffer and a more flexible model, and under one of the other kind."""
        near = self._near
        a, b = near.matched.with_spectrum(self._spectrum).fit(self.position)
        error = self.hypothesis.factor / math.sqrt(a)
        others = [self._fit_under(near.zone, flexibility) for flexibility in _FLEXIBILITIES]
        shift = max(abs(other_b / other_a - b / a) for other_a, other_b in others)
        values = {"model_dependent": shift / math.hypot(error, _MODEL_TOLERANCE * self._flux)}

        dataset = near.dataset.with_settings(model=MODELS[not near.dataset.settings.is_temporal])
        zone = dataset.shared_zone(near.zone.exposures, near.zone.span_px)
        other_a, other_b = self._fit_under(zone)
        shape = dataset.family.shapes[near.shapes[self.index]]
        scatter = null_scatter(zone, dataset.layout, self.position, shape) / math.sqrt(other_a)
        widened = self._flux * math.sqrt(near.deviation_variances[self.index, 2])
        values["models_disagree"] = abs(other_b / other_a - b / a) / math.hypot(error, widened, scatter)
        return values

    def _fit_under(self, zone: Zone, flexibility: float = 1.0) -> tuple[float, float]:
        noise = zone.noise(self._near.anchors, flexibility) or self._near.noise
        return noise.matched_filter(zone.track).with_spectrum(self._spectrum).fit(self.position)

    def detector_fixed(self) -> float | None:
        """The log likelihood ratio of a speckle that stays in place and waxes and wanes, to a planet."""
        frames = self._near.dataset.n_frames
        time = np.linspace(0, 1, frames)[:, None]
        lags = [(time - np.linspace(0, 1, round(1 / width) + 1)) / width for width in (0.06, 0.15, 0.35)]
        profiles = np.exp(-0.5 * np.hstack(lags) ** 2)
        angles = np.radians(self._near.dataset.angles_deg)
        arc = np.ptp(angles) * math.hypot(*self.position) / self._fwhm
        if arc < 0.5 and len(self._near.zone.data.references):
            return None  # the planet stays in place too
        places = np.linspace(angles.min(), angles.max(), min(math.ceil(3 * arc) + 2, 40))
        zone, planet, count = self._near.zone, self._matched.template, profiles.shape[1]
        centers = np.tile(zone.channel.centers.mean(axis=0), (len(places), 1))
        still = Track(zone.channel, places.reshape(-1, 1), centers, np.eye(len(places)))
        images = replace(planet, track=still, splines=planet.splines[:, :1]).stamps(self.position)
        # Nodes are the profiles, then the planet's own, whose light the data lack.
        matched = self._in_basis(np.hstack([profiles, zone.track.mixing]))
        trial = np.zeros_like(matched.scores)
        trial[:, count:] = self._stamps
        scores = (matched.scores + self._flux * matched.weigh(trial))[:, :count]
        matched, fixed = self._in_basis(profiles), np.empty((count, len(places)))
        for j in range(count):
            trial = np.zeros_like(matched.scores)
            trial[:, j] = 1
            fixed[j] = np.einsum("lnp,lp->n", np.square(images), matched.weigh(trial)[:, j])
        a = np.append(fixed, np.vdot(self._stamps, self._weighed))
        b = np.append((scores @ images.mT).sum(axis=0, dtype=float), np.vdot(self._stamps, self._own_scores))
        gains = np.maximum(b, 0) ** 2 / np.maximum(a, 1e-9 * a.max()) / (2 * self.hypothesis.factor**2)
        return float(special.logsumexp(gains[:-1]) - math.log(len(gains) - 1) - gains[-1])

    def sky(self) -> dict[str, Array]:
        """S/N stamps of the data, the model and their difference, on the sky around the source."""
        offsets = np.linspace(-1, 1, _STAMP_SIDE) * _STAMP_HALF_FWHM * self._fwhm
        stamp_x, stamp_y = self.position[0] + offsets, self.position[1] + offsets
        positions = np.stack(np.meshgrid(stamp_x, stamp_y), axis=-1).reshape(-1, 2)
        correlate = partial(self._matched.template.correlate, positions=positions)
        unit = correlate(self._weighed)[:, 0].reshape(_STAMP_SIDE, _STAMP_SIDE)
        data = correlate(self._own_scores)[:, 0].reshape(unit.shape)
        middle = _STAMP_SIDE // 2, _STAMP_SIDE // 2
        data = data / (self.hypothesis.factor * math.sqrt(unit[middle]))
        model = unit * max(data[middle], 0) / unit[middle]
        # In units of the noise at each separation, which changes steeply near the star.
        rings, _, ln_noise = self._near.nulls.rings(self.hypothesis.rows[self.index])
        noise = np.exp(np.interp(np.hypot(*positions.T), rings, ln_noise)).reshape(data.shape)
        data, model = data * noise[middle] / noise, model * noise[middle] / noise
        return dict(data=data, model=model, residual=data - model, stamp_x=stamp_x, stamp_y=stamp_y)
