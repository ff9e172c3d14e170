"""The checks that an observer would make of a candidate, each as one number.

A check that the data have too few frames or too little rotation for gives None.

Each is a further linear fit under the candidate's own noise model. A departure counts against a tolerance
as well as against the noise, since a bright planet's light is never quite steady nor quite the given PSF.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._base.types import Array
from ..calibration.response import null_scatter
from ..inference.local import curvature, polar_axes
from ..noise.marginal import MatchedFilter
from ..noise.zone import Zone
from ..templates.forward import Track, throughput
from .hypothesis import Hypothesis
from .neighbourhood import Neighbourhood

_MOST_BLOCKS = 24  # of frames; a flare or a cloud lasts about as long as one
_DROPPED_PIXELS = 5  # a cluster of hot pixels, and a small share of any track
# Shares by which changes of seeing move a true planet: its contrast between halves, its contrast without
# some frames or pixels, the variance of its image, and its contrast under another noise model.
_HALVES_TOLERANCE, _LOSS_TOLERANCE, WIDTH_TOLERANCE, _MODEL_TOLERANCE = 0.2, 0.1, 0.15, 0.03
_FLEXIBILITIES = (0.1, 10.0)  # as far as the floor can move before depth is lost
_STAMP_HALF_FWHM, _STAMP_SIDE = 2.0, 25  # shows the first side lobes, smoothly


@dataclass(frozen=True, eq=False)
class Vetting:
    """One source of a hypothesis, at the position where it is examined."""

    hypothesis: Hypothesis
    index: int
    position: Array

    @property
    def _near(self) -> Neighbourhood:
        return self.hypothesis.near

    @property
    def _fwhm(self) -> float:
        return self._near.dataset.fwhm_px

    @property
    def _spectrum(self) -> Array:
        return self._near.table.spectra[self.index]

    @property
    def _unit(self) -> float:
        """The flux of a unit contrast. Fluxes suit single precision, whatever the unit of the PSF."""
        return float(throughput(self._near.zone.channel, math.hypot(*self.position)))

    @property
    def _flux(self) -> float:
        return float(self._near.removed[self.index]) * self._unit

    @property
    def _matched(self) -> MatchedFilter:
        return self._near.matched.with_spectrum(self._spectrum)

    @cached_property
    def _stamps(self) -> Array:
        return self._matched.template.stamps(self.position)

    @cached_property
    def _weighed(self) -> Array:
        return self._matched.weigh(self._stamps)

    @cached_property
    def _own_scores(self) -> Array:
        """``W d`` with this source back in the data."""
        return self._matched.scores + self._flux * self._weighed

    def _in_basis(self, mixing: Array) -> MatchedFilter:
        return self._near.noise.matched_filter(replace(self._near.zone.track, mixing=mixing))

    def in_time(self) -> tuple[dict[str, float | None], dict[str, Array]]:
        """``halves_differ`` and ``few_frames``, and how the S/N builds up over the frames."""
        frames = self._near.dataset.n_frames
        count = min(frames, _MOST_BLOCKS)
        members = (np.arange(frames) * count // frames == np.arange(count)[:, None]).astype(np.float32)
        curves, matched = (
            self._near.zone.track.mixing.astype(self._stamps.dtype) @ self._stamps,
            self._in_basis(np.eye(frames)),
        )
        rows = np.array(
            [np.vecdot(curves, matched.weigh(curves * block[:, None])).sum(0, float) for block in members]
        )
        by_frame = np.vecdot(curves, matched.scores).sum(0, float) + self._flux * rows.sum(axis=0)
        fisher, scores = rows @ members.T, members @ by_frame
        contrast = scores.sum() / fisher.sum()
        halves = np.array([np.arange(count) < count // 2, np.arange(count) >= count // 2], float)
        difference, error = self._extra_term(fisher, scores, (halves[0] - halves[1]) / 2)
        values = {
            "halves_differ": abs(difference) / math.hypot(error, _HALVES_TOLERANCE * contrast)
            if count > 1
            else None,
            "few_frames": self._loss_without_blocks(fisher, scores) if count > 3 else None,
        }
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
        taylor = np.array(
            [grid[:, 0] ** i * grid[:, 1] ** j / math.factorial(i) / math.factorial(j) for i, j in orders]
        )
        to_derivatives = np.linalg.pinv(taylor.T)[:6]
        offsets = grid @ polar_axes(self.position[None])[0]
        derivatives = np.zeros((len(to_derivatives), *self._stamps.shape), self._stamps.dtype)
        for offset, weights in zip(offsets, to_derivatives.T.astype(derivatives.dtype), strict=True):
            derivatives += weights[:, None, None, None] * self._matched.template.stamps(
                self.position + offset
            )
        derivatives[0] = self._stamps
        fisher, scores = self._matched.products(list(derivatives), self._own_scores)
        factor = self._shape_factor
        contrast = scores[0] / fisher[0, 0]
        # What is left of the higher terms once the contrast and the position are fitted.
        gain = np.linalg.lstsq(fisher[:3, :3], fisher[:3, 3:], rcond=None)[0].T
        fisher, scores = fisher[3:, 3:] - gain @ fisher[:3, 3:], scores[3:] - gain @ scores[:3]

        # A source wider by a variance v adds v / 2 times its second derivative.
        tolerance = WIDTH_TOLERANCE * contrast * (self._fwhm / 2.355) ** 2 / 2
        widths = []
        for pattern in np.array([(1, 0, 0), (0, 0, 1), (1, 0, 1), (0.5, 1, 0.5), (0.5, -1, 0.5)]):
            information = max(pattern @ fisher @ pattern, 1e-300)
            widths.append(
                abs(pattern @ scores) / information / math.hypot(factor / math.sqrt(information), tolerance)
            )
        return max(widths)

    def of_points(self, offsets: Array) -> tuple[Array, Array]:
        """The calibrated ``a`` (n, n) and ``b`` (n,) of contrasts at offsets (n, 2) from this source."""
        template, positions, factor = self._matched.template, self.position + offsets, self._shape_factor
        weighed = (self._matched.weigh(template.stamps(position)) for position in positions)
        a = np.array([template.correlate(each, positions)[:, 0] for each in weighed])
        b = template.correlate(self._own_scores, positions)[:, 0]
        return (a + a.T) / 2 * (self._unit / factor) ** 2, b * self._unit / factor**2

    @property
    def _shape_factor(self) -> float:
        """What formal errors of the source's shape are multiplied by."""
        slack = self.hypothesis.roughness / curvature(self.hypothesis.table, self._near.grid.centers)
        return self.hypothesis.factor * math.sqrt(max(1, *slack[self.index]))

    def model_dependent(self) -> float:
        """The largest shift in contrast under a stiffer and a more flexible model of the systematics."""
        near, (a, b) = self._near, self._matched.fit(self.position)
        others = [self._fit_under(near.zone, flexibility) for flexibility in _FLEXIBILITIES]
        error = math.hypot(self.hypothesis.factor / math.sqrt(a), _MODEL_TOLERANCE * self._flux)
        return max(abs(other_b / other_a - b / a) for other_a, other_b in others) / error

    def models_disagree(self) -> float:
        """The difference from the other noise model's contrast, over the errors of the two."""
        near, (a, b) = self._near, self._matched.fit(self.position)
        dataset = near.dataset.with_other_model()
        zone = dataset.shared_zone(near.zone.exposures, near.zone.span_px)
        other_a, other_b = self._fit_under(zone)
        shape = dataset.family.shapes[near.shapes[self.index]]
        scatter = null_scatter(zone, dataset.layout, self.position, shape)
        widened = self._flux * math.sqrt(near.deviation_variances[self.index, 2])
        errors = self.hypothesis.factor / math.sqrt(a), widened, scatter / math.sqrt(other_a)
        return abs(other_b / other_a - b / a) / math.hypot(*errors)

    def _fit_under(self, zone: Zone, flexibility: float = 1.0) -> tuple[float, float]:
        noise = zone.noise(self._near.anchors, flexibility) or self._near.noise
        return noise.matched_filter(zone.track).with_spectrum(self._spectrum).fit(self.position)

    def detector_fixed(self) -> float | None:
        """The log likelihood ratio of a speckle that stays in place and waxes and wanes, to a planet."""
        frames = self._near.dataset.n_frames
        time = np.linspace(0, 1, frames)[:, None]
        bumps = [
            np.exp(-0.5 * ((time - np.linspace(0, 1, round(1 / w) + 1)) / w) ** 2) for w in (0.06, 0.15, 0.35)
        ]
        profiles = np.hstack(bumps)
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
        unit, data = (
            self._matched.template.correlate(side, positions)[:, 0].reshape(_STAMP_SIDE, _STAMP_SIDE)
            for side in (self._weighed, self._own_scores)
        )
        middle = _STAMP_SIDE // 2, _STAMP_SIDE // 2
        data = data / (self.hypothesis.factor * math.sqrt(unit[middle]))
        model = unit * max(data[middle], 0) / unit[middle]
        # In units of the noise at each separation, which changes steeply near the star.
        rings, _, ln_noise = self._near.nulls.rings(self.hypothesis.rows[self.index])
        noise = np.exp(np.interp(np.hypot(*positions.T), rings, ln_noise)).reshape(data.shape)
        data, model = data * noise[middle] / noise, model * noise[middle] / noise
        return {
            "data": data,
            "model": model,
            "residual": data - model,
            "stamp_x": stamp_x,
            "stamp_y": stamp_y,
        }


def examine(
    hypothesis: Hypothesis, index: int, best: Array
) -> tuple[dict[str, float | None], dict[str, Array], Vetting]:
    """The checks' numbers and the diagnostic arrays of one source, whose best position is `best`.

    The last is its view with its deviations in the data.
    """
    vetting = Vetting(hypothesis, index, hypothesis.near.grid.centers[index])
    if not any(hypothesis.near.sources[index].contrasts):
        vetting = replace(vetting, position=best)
    values: dict[str, float | None] = {
        "model_dependent": vetting.model_dependent(),
        "models_disagree": vetting.models_disagree(),
    }
    # The other checks are of the very things that a bright source's deviations take up.
    vetting = replace(vetting, hypothesis=replace(hypothesis, near=hypothesis.near.with_deviations(index)))
    in_time, build_up = vetting.in_time()
    values |= in_time | {
        "not_point_like": vetting.not_point_like(),
        "few_pixels": vetting.few_pixels(),
        "detector_fixed": vetting.detector_fixed(),
    }
    return values, build_up | vetting.sky(), vetting
