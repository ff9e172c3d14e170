"""Which measurements are of one source. Night by night, the most probable assignment is found.

All sources of a night may share a misalignment: a shift east and north in mas, and a turn in radians.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from .._base import Array, warn
from .annealing import ln_sum
from .astrometry import FIRM_SNR, Astrometry, Mixture, MovingSource, ln_gaussian, turned
from .nights import Night
from .stars import YEAR_DAYS, BackgroundStars, projected

VARIATION = 0.2  # of a source's log contrast, between nights of one band
STEADY_SHARE = 0.8  # the chance of so little, since runs may not tell their bands apart
_DIVERSITY = 1.5  # of the log contrasts of unrelated sources
_LOST = 0.02  # the chance that a night misses a source that it should show
_RECENT = 6  # measurements that predict the next; those further away in time add little
# Of the Gaussian process that stands in for orbits, in radians of a face-on circular one:
# from an orbit that is near periastron to one that is far in front of the star.
_TIME_SCALES = (0.8, 1.7, 3.5, 8.0)
_ERROR_CHANCES = {1.0: 0.9, 4.0: 0.1}  # by the factor on the errors
_VOTERS = 40  # the brightest sources, which vote on a misalignment
_TOGETHER = 1e-3  # the chance at which sources that move on their own may seem misaligned
_USUAL_TURN = math.radians(1)
_WIDEST_TURN = math.radians(6)


def match(
    nights: Sequence[Night],
    published: Sequence[MovingSource],
    stars: BackgroundStars,
    rng: np.random.Generator,
) -> tuple[list[MovingSource], list[Night], list[str]]:
    """The sources, the nights with the errors that their misalignments call for, and the warnings."""
    sources = list(published)
    done: list[Night] = []
    notes = []
    for night in nights:
        pairs: dict[int, int] = {}
        if sources and night.measurements:
            pairing = _Pairing(sources, night, done, stars, rng)
            pairs, shift = pairing.settle()
            if shift is not None:
                notes.append(
                    f"The {len(pairs)} matched sources of {night.label} share a shift of {shift[0]:.1f} "
                    f"mas east and {shift[1]:.1f} mas north, and a turn of {math.degrees(shift[2]):.2f} "
                    "degrees, against the earlier epochs. Their errors were widened by it. Check --center, "
                    "--angle-offset and the star's motion; if the field drifts, give --background-motion."
                )
                night = replace(night, measurements=[_widened(each, shift) for each in night.measurements])
            for row, ln_rivals in pairing.ln_rivals(pairs).items():
                sources[row] = _joined(sources[row], night.measurements[pairs[row]], ln_rivals)
            if not pairs and min(len(sources), sum(each.firm for each in night.measurements)) > 2:
                notes.append(
                    f"No source of {night.label} matches one of the earlier epochs. Check that it is of "
                    "the same star, and check its date, its pixel scale and the star's motion."
                )
        sources += [
            MovingSource([each]) for k, each in enumerate(night.measurements) if k not in pairs.values()
        ]
        done.append(night)
    for note in notes:
        warn(note)
    return [each for each in sources if len(each.mjd) > 1 or each.measurements[0].firm], done, notes


def _joined(source: MovingSource, new: Astrometry, ln_rivals: Array) -> MovingSource:
    kept = [each for each in source.measurements if each.night is not None or not each.repeats(new)]
    joined = MovingSource([*kept, new], source.number)
    joined.ln_rivals = source.ln_rivals
    if len(kept) < len(source.mjd):
        warn(f"A table repeats {new.origin}. It counts once.")
    else:
        joined.ln_rivals.setdefault(np.abs(source.mjd - new.mjd).min(), ln_rivals)
    return joined


class _Pairing:
    """The known sources (rows) against the measurements of one night (columns).

    Arrays that run over the hypotheses have a background star first, and then a companion.
    """

    def __init__(
        self,
        known: Sequence[MovingSource],
        night: Night,
        earlier: Sequence[Night],
        stars: BackgroundStars,
        rng: np.random.Generator,
    ) -> None:
        self.night = night
        self.offsets = np.array([each.offset for each in night.measurements])
        self.errors = np.array([each.covariance for each in night.measurements])
        # However crowded its field, a star has about one companion.
        self.ln_odds = -math.log(len(self.offsets))
        self.predictions = [_predict(source, night.mjd, stars, self.ln_odds) for source in known]
        self.lasts = [
            max(source.measurements, key=lambda m: (m.night is not None, m.mjd)) for source in known
        ]
        # A contrast says nothing of another band's.
        alike = [each.night is not None and earlier[each.night].band == night.band for each in self.lasts]
        contrasts = np.where(alike, [each.contrast for each in self.lasts], np.nan)
        rows = zip(self.predictions, contrasts, (source.spurious for source in known), strict=True)
        self.ln_missed = np.transpose([_ln_missed(night, *row, rng) for row in rows])

        # The density of new sources. The others tell how crowded the field is; most fields have none.
        area = np.isfinite(night.likelihood.snr).sum() * night.pixel_mas**2
        area = area or np.pi * np.square(self.offsets).sum(axis=1).max()
        ln_new = np.full(len(self.offsets), math.log((len(self.offsets) - 0.9) / area))
        for k, each in enumerate(night.measurements if earlier else ()):
            before = _predict(MovingSource([each]), earlier[-1].mjd, stars, self.ln_odds)
            contrast = each.contrast if earlier[-1].band == night.band else math.nan
            ln_new[k] += ln_sum(_ln_missed(earlier[-1], before, contrast, each.spurious, rng))
        self.ln_rest = self._ln_likeness(contrasts) - ln_new
        self.scores = self._scores(np.zeros(3))

    def _ln_likeness(self, contrasts: Array) -> Array:
        """How much better two contrasts suit one source than two, (row, column)."""
        now, snr = np.transpose([(each.contrast, each.snr) for each in self.night.measurements])
        with np.errstate(invalid="ignore", divide="ignore"):
            change = np.log(now / contrasts[:, None])
            variance = VARIATION**2 + 1 / snr**2 + 1 / np.square([[each.snr] for each in self.lasts])
            steady = _DIVERSITY / np.sqrt(variance) * np.exp(-(change**2) / (2 * variance))
        return np.nan_to_num(np.log(STEADY_SHARE * steady + 1 - STEADY_SHARE))

    def _scores(self, shift: Array) -> Array:
        """Log odds (hypothesis, row, column) of each pair, if the night is so misaligned."""
        moved = _undone(self.offsets, shift)
        either = np.array([moved, self.offsets])  # If it is the field that drifts, companions stay.
        background = [each.ln_density(moved, self.errors) for each, _ in self.predictions]
        bound = [ln_sum(each.ln_density(either, self.errors)) - math.log(2) for _, each in self.predictions]
        return np.array([background, bound]) + self.ln_rest

    def settle(self) -> tuple[dict[int, int], Array | None]:
        """The best pairs, and the night's misalignment if it has one."""
        plain, pairs = _assign(ln_sum(self.scores), ln_sum(self.ln_missed))
        starts = [np.zeros(3), self._vote()] if min(self.scores.shape[1:]) > 2 else [np.zeros(3)]
        total, shift, chance, aligned = max(map(self._align, starts), key=lambda trial: trial[0])
        if total > plain:
            pairs = aligned
            self.scores = self._scores(shift)
        if aligned != pairs or (plain - total >= math.log(_TOGETHER) and chance >= _TOGETHER):
            return pairs, None
        # The stated errors of the calibration may cover it.
        moves = self.offsets - _undone(self.offsets, shift)
        sizes = [
            moves[column] @ np.linalg.solve(self.errors[column] + self.lasts[row].covariance, moves[column])
            for row, column in pairs.items()
        ]
        return pairs, shift if np.median(sizes) > 3**2 else None

    def _vote(self) -> Array:
        """The misalignment on which most pairs of an expected and a measured offset agree."""
        voters = [self.predictions[row][0] for row in np.argsort([-m.snr for m in self.lasts])[:_VOTERS]]
        expected = np.array([each.means[np.argmax(each.ln_weights)] for each in voters])
        steps = min(math.ceil(_WIDEST_TURN * np.hypot(*expected.T).max() / self.night.fwhm_mas), 30)
        results = []
        for turn in sorted(np.linspace(-_WIDEST_TURN, _WIDEST_TURN, 2 * steps + 1), key=abs):
            moved = _undone(expected, np.array([0, 0, -turn]))
            shifts = (self.offsets[:_VOTERS, None] - moved).reshape(-1, 2)
            votes = KDTree(shifts).query_ball_point(shifts, self.night.fwhm_mas / 2, return_length=True)
            results.append((votes.max(), np.append(shifts[votes.argmax()], turn)))
        return max(results, key=lambda result: result[0])[1]

    def _align(self, shift: Array) -> tuple[float, Array, float, dict[int, int]]:
        """Pair and fit in turn: the log odds, the misalignment, its chance, and the pairs."""
        _, pairs = _assign(ln_sum(self._scores(shift)), ln_sum(self.ln_missed))
        for _ in range(3):
            if len(pairs) < 2:
                return -math.inf, shift, 1.0, pairs
            moved = _undone(self.offsets, shift)
            parts = []
            for row, column in pairs.items():
                terms = [each.ln_terms(moved[column], self.errors[column]) for each in self.predictions[row]]
                bound = int(terms[1].max() > terms[0].max())
                best = np.argmax(terms[bound])
                mixture = self.predictions[row][bound]
                parts.append((mixture.means[best], mixture.spreads(self.errors[column])[best], 1 - bound))
            expected, spreads, is_star = map(np.array, zip(*parts, strict=True))
            offsets = self.offsets[list(pairs.values())]
            shift, cost, chance = _fit_misalignment(expected, offsets, spreads, self.night.fwhm_mas)
            total, pairs = _assign(ln_sum(self._scores(shift)), ln_sum(self.ln_missed))
        return total - cost, shift, chance if is_star.sum() > 2 else 1.0, pairs  # Planets do turn together.

    def ln_rivals(self, pairs: Mapping[int, int]) -> dict[int, Array]:
        """For each row and hypothesis, the log odds of the best assignment that lacks the row's pair."""
        table = ln_sum(self.scores)
        missed = ln_sum(self.ln_missed)
        best = _assign(table, missed)[0]
        even = np.array([0, -self.ln_odds])  # A Bayes factor is for even odds, which the scores are not.
        rivals = {}
        for row, column in pairs.items():
            paired = self.scores[:, row, column]
            rivals[row] = even - best - (ln_sum(paired + even) - ln_sum(paired))
            is_row = np.arange(len(table)) == row
            for hypothesis in range(2):
                scores = np.where(is_row[:, None], self.scores[hypothesis], table)
                scores[row, column] = -np.inf
                ln_missed = np.where(is_row, self.ln_missed[hypothesis], missed)
                rivals[row][hypothesis] += _assign(scores, ln_missed)[0]
        return rivals


def _assign(scores: Array, ln_missed: Array) -> tuple[float, dict[int, int]]:
    """The greatest total, where each row takes a column of its own or is missed; and those columns."""
    gains = np.maximum(scores - ln_missed[:, None], 0)
    rows, columns = linear_sum_assignment(gains, maximize=True)
    pairs = {int(row): int(column) for row, column in zip(rows, columns, strict=True) if gains[row, column]}
    return float(gains[rows, columns].sum() + ln_missed.sum()), pairs


def _predict(source: MovingSource, mjd: float, stars: BackgroundStars, ln_odds: float) -> list[Mixture]:
    """Where a source may be on a date, under each hypothesis. `ln_odds` are those on a companion."""
    recent = MovingSource(source.measurements[k] for k in np.argsort(np.abs(source.mjd - mjd))[:_RECENT])
    background = projected(stars.fit(recent)[0], stars.design(np.array([mjd]))[0])

    # Orbits would be too slow for every pair of sources, so a Matern process stands in for them.
    size = np.hypot(*recent.offsets.T).max()
    years = np.append(recent.mjd, mjd) / YEAR_DAYS
    scales, factors = np.transpose(list(product(_TIME_SCALES, _ERROR_CHANCES)))
    rates = np.sqrt(5 * stars.star.gravity[0] / size**3) / scales
    lag = np.abs(years[:, None] - years) * rates[:, None, None]
    joint = np.kron(size**2 * (1 + lag + lag**2 / 3) * np.exp(-lag), np.eye(2))
    seen = joint[:, :-2, :-2] + factors[:, None, None] ** 2 * block_diag(*recent.covariances)
    inverse = np.linalg.inv(seen)
    values = recent.offsets.ravel()
    ln_weights = ln_odds + np.log([_ERROR_CHANCES[factor] / len(_TIME_SCALES) for factor in factors])
    ln_weights -= (inverse @ values @ values + np.linalg.slogdet(2 * np.pi * seen)[1]) / 2
    ln_weights -= ln_gaussian(recent.offsets[0], seen[:, :2, :2])  # given one position, as for a star
    gain = joint[:, -2:, :-2] @ inverse
    bound = Mixture(ln_weights, factors, gain @ values, joint[:, -2:, -2:] - gain @ joint[:, :-2, -2:])

    total = ln_sum([*background.ln_weights, *bound.ln_weights])
    return [replace(each, ln_weights=each.ln_weights - total) for each in (background, bound)]


def _ln_missed(
    night: Night, predictions: list[Mixture], contrast: float, spurious: float, rng: np.random.Generator
) -> Array:
    """The log chance (2,) of each hypothesis, and that the night does not list the source."""
    sigma = night.at(np.array([each.draw(64, rng)[0] for each in predictions]))[1]
    shown = special.ndtr((np.nan_to_num(contrast) / sigma - FIRM_SNR) / 1.5).mean(axis=1)
    return [ln_sum(each.ln_weights) for each in predictions] + np.log1p(-shown * (1 - _LOST) * (1 - spurious))


def _undone(offsets: Array, shift: Array) -> Array:
    """Where offsets (n, 2) would be without a misalignment."""
    moved = offsets - shift[:2]
    return moved * math.cos(shift[2]) - turned(moved) * math.sin(shift[2])


def _widened(measurement: Astrometry, shift: Array) -> Astrometry:
    """With a misalignment as an error. It is not moved."""
    around = shift[2] * turned(measurement.offset)
    more = shift[:2] @ shift[:2] * np.eye(2) + np.outer(around, around)
    return replace(measurement, covariance=measurement.covariance + more)


def _fit_misalignment(
    expected: Array, offsets: Array, errors: Array, fwhm: float
) -> tuple[Array, float, float]:
    """The best one for matched offsets (n, 2), the log cost of its freedom, and its chance.

    The chance takes the scatter about the fit for the errors, so no prior on motion enters it.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(errors))
    design = (whitening @ np.dstack([np.eye(2) + 0 * errors, turned(expected + offsets) / 2])).reshape(-1, 3)
    misses = (whitening @ (offsets - expected)[..., None]).ravel()
    best = np.linalg.lstsq(design, misses)[0]
    widths = np.maximum([fwhm, fwhm, _USUAL_TURN], np.abs(best))
    precision = (design * widths).T @ (design * widths) + np.eye(3)
    cost = (np.linalg.slogdet(precision)[1] + np.square(best / widths).sum()) / 2
    freedom = len(misses) - 3
    scatter = max(np.square(misses - design @ best).sum() / freedom, 1e-12)
    return best, cost, special.fdtrc(3, freedom, np.square(design @ best).sum() / 3 / scatter)
