"""Which sightings are of one source. Night by night, the most probable assignment is found as a whole."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._base.errors import TrapfitWarning
from .._base.types import Array
from . import misalignment
from .field_stars import FieldStars
from .nights import Night, is_firm
from .prediction import predict
from .published import repeats
from .sightings import Sighting, Trail, ln_sum

_NEVER = -1e6  # a log weight; the solver takes no infinity
_NEIGHBOURS = 40  # sources that vote on a shift, or that are re-paired when one pair is forbidden
# In log contrast: how a source varies between nights of a band, and how two unrelated sources differ.
_VARIATION, _DIVERSITY, _STEADY_SHARE = 0.2, 1.5, 0.8


@dataclass(eq=False)
class Match:
    """The sightings of one source, and its `number` if a table gave it one.

    `ln_rivals` are the log odds, against this pairing, that the source is a background star and that it is
    bound, but paired otherwise. They are taken across the longest gap in time, which carries the evidence.
    """

    sightings: list[Sighting]
    number: int | None = None
    ln_rivals: Array = field(default_factory=lambda: np.full(2, -np.inf))
    gap: float = -1.0


def match(
    nights: Sequence[Night],
    published: Mapping[int, list[Sighting]],
    stars: FieldStars,
    rng: np.random.Generator,
) -> tuple[list[Match], list[Night], list[str]]:
    """The sources, and the nights with the errors that their misalignments call for, and the warnings."""
    matches = [Match(list(sightings), number) for number, sightings in published.items()]
    done: list[Night] = []
    notes = []
    for night in nights:
        pairs: dict[int, int] = {}
        if matches and night.sightings:
            pairing = _Pairing(matches, night, done, stars, rng)
            pairs, shared = pairing.settle()
            if shared is not None:
                notes.append(misalignment.warning_of(night, shared, len(pairs)))
                night = misalignment.widened(night, shared)
            for row, column in pairs.items():
                _join(matches[row], night.sightings[column], pairing.ln_rivals(pairs, row))
            if not pairs and min(len(matches), sum(map(is_firm, night.sightings))) > 2:
                notes.append(
                    f"No source of {night.label} matches one of the earlier epochs. Check that it is of the "
                    "same star, and check its date, its pixel scale and the star's motion."
                )
        matches += [Match([each]) for k, each in enumerate(night.sightings) if k not in pairs.values()]
        done.append(night)
    for note in notes:
        warnings.warn(note, TrapfitWarning, stacklevel=3)
    return [each for each in matches if len(each.sightings) > 1 or is_firm(each.sightings[0])], done, notes


def _join(source: Match, sighting: Sighting, ln_rivals: Array) -> None:
    if copies := [each for each in source.sightings if each.night is None and repeats(each, sighting)]:
        message = f"{copies[0].origin} repeats {sighting.origin}. It counts once."
        warnings.warn(message, TrapfitWarning, stacklevel=4)
        source.sightings[source.sightings.index(copies[0])] = sighting
        return
    if (gap := min(abs(each.mjd - sighting.mjd) for each in source.sightings)) > source.gap:
        source.gap, source.ln_rivals = gap, ln_rivals
    source.sightings.append(sighting)


class _Pairing:
    """The known sources (rows) against the sightings of one night (columns)."""

    def __init__(
        self,
        known: Sequence[Match],
        night: Night,
        earlier: Sequence[Night],
        stars: FieldStars,
        rng: np.random.Generator,
    ) -> None:
        self.night = night
        self.offsets = np.array([each.offset for each in night.sightings])
        self.errors = np.array([each.covariance for each in night.sightings])
        # However crowded its field, a star has about one companion.
        self.ln_odds = -math.log(len(night.sightings))
        self.predictions = [predict(Trail(each.sightings), night.mjd, stars, self.ln_odds) for each in known]
        lasts = [each.sightings[-1] for each in known]
        self.brightest = np.argsort([-each.snr for each in lasts])[:_NEIGHBOURS]
        self.last_errors = np.array([each.covariance for each in lasts])
        # A contrast says nothing of another band's.
        alike = [each.night is not None and earlier[each.night].band == night.band for each in lasts]
        contrasts = np.where(alike, [each.contrast for each in lasts], np.nan)
        spurious = [math.prod(each.spurious for each in source.sightings) for source in known]
        rows = zip(self.predictions, contrasts, spurious, strict=True)
        self.ln_unseen = np.array([each.ln_unseen(night, c, chance, rng) for each, c, chance in rows]).T
        self.ln_rest = self._ln_likeness(contrasts, lasts) - self._ln_newcomers(earlier, stars, rng)
        self.scores = self._scores(np.zeros(3))

    def _ln_likeness(self, contrasts: Array, lasts: Sequence[Sighting]) -> Array:
        """How much better two contrasts suit one source than two, (row, column)."""
        now, snr = np.array([(each.contrast, each.snr) for each in self.night.sightings]).T
        with np.errstate(invalid="ignore", divide="ignore"):
            change = np.log(now / contrasts[:, None])
            variance = _VARIATION**2 + snr**-2 + np.array([[each.snr] for each in lasts]) ** -2
            steady = _DIVERSITY / np.sqrt(variance) * np.exp(-(change**2) / (2 * variance))
        return np.nan_to_num(np.log(_STEADY_SHARE * steady + 1 - _STEADY_SHARE))

    def _ln_newcomers(self, earlier: Sequence[Night], stars: FieldStars, rng: np.random.Generator) -> Array:
        """The log density (column,) of sources that the night before did not show."""
        night = self.night
        area = np.pi * np.square(self.offsets).sum(axis=1).max()
        if night.search is not None:
            area = np.isfinite(night.maps.snr).sum() * night.pixel_mas**2
        chances = np.zeros(len(self.offsets))
        for k, each in enumerate(night.sightings if earlier else ()):
            contrast = each.contrast if earlier[-1].band == night.band else math.nan
            back = predict(Trail([each]), earlier[-1].mjd, stars, self.ln_odds)
            chances[k] = ln_sum(back.ln_unseen(earlier[-1], contrast, each.spurious, rng))
        # The other sources tell how crowded the field is; most fields have none.
        return chances + math.log((len(self.offsets) - 0.9) / area)

    def _scores(self, shift: Array) -> Array:
        """Log odds (hypothesis, row, column) of each pair, if the night is so misaligned."""
        moved, scores = misalignment.undone(self.offsets, shift), []
        for each in self.predictions:
            terms = each.ln_terms(moved, self.errors)
            # If it is the field that drifts, companions stay where they are.
            still = each.ln_terms(self.offsets, self.errors) if shift.any() else terms
            bound = ln_sum(np.concatenate([terms[each.bound], still[each.bound]])) - math.log(2)
            scores.append([ln_sum(terms[~each.bound]), bound])
        return np.swapaxes(np.array(scores), 0, 1) + self.ln_rest

    def settle(self) -> tuple[dict[int, int], Array | None]:
        """The best pairs, and the night's misalignment if it has one."""
        plain, pairs = _assign(ln_sum(self.scores), ln_sum(self.ln_unseen))
        starts = [np.zeros(3)]
        if min(self.scores.shape[1:]) > 2:
            stars = [self.predictions[row] for row in self.brightest]
            expected = np.array([each.means[np.argmax(each.ln_weights[~each.bound])] for each in stars])
            starts.append(misalignment.by_vote(expected, self.offsets[:_NEIGHBOURS], self.night.fwhm_mas))
        total, shift, chance, aligned = max(map(self._align, starts), key=lambda trial: trial[0])
        if total > plain:
            pairs, self.scores = aligned, self._scores(shift)
        if aligned == pairs and (
            plain - total < math.log(misalignment.CHANCE) or chance < misalignment.CHANCE
        ):
            rows, columns = list(pairs), list(pairs.values())
            errors = self.errors[columns] + self.last_errors[rows]
            if misalignment.exceeds_errors(shift, self.offsets[columns], errors):
                return pairs, shift
        return pairs, None

    def _align(self, shift: Array) -> tuple[float, Array, float, dict[int, int]]:
        """Pair and fit in turn: the log odds, the misalignment, its chance by the scatter, and the pairs."""
        _, pairs = _assign(ln_sum(self._scores(shift)), ln_sum(self.ln_unseen))
        for _ in range(3):
            if len(pairs) < 2:
                return -math.inf, shift, 1.0, pairs
            moved, parts = misalignment.undone(self.offsets, shift), []
            for row, column in pairs.items():
                each = self.predictions[row]
                k = int(np.argmax(each.ln_terms(moved[[column]], self.errors[[column]])))
                spread = each.covariances[k] + each.factors[k] ** 2 * self.errors[column]
                parts.append((each.means[k], self.offsets[column], spread, each.bound[k]))
            expected, offsets, spreads, bound = map(np.array, zip(*parts, strict=True))
            shift, cost, chance = misalignment.fitted(expected, offsets, spreads, self.night.fwhm_mas)
            total, pairs = _assign(ln_sum(self._scores(shift)), ln_sum(self.ln_unseen))
        # Planets do go round together.
        return total - cost, shift, chance if (~bound).sum() > 2 else 1.0, pairs

    def ln_rivals(self, pairs: Mapping[int, int], row: int) -> Array:
        """For each hypothesis on a row, the log odds of the best assignment that lacks the row's pair."""
        near = np.argsort(np.linalg.norm(self.offsets - self.offsets[pairs[row]], axis=1))[:_NEIGHBOURS]
        wanted = np.argsort(-self.scores[:, row], axis=1)[:, :_NEIGHBOURS]
        columns = sorted({*near.tolist(), *wanted.ravel().tolist()})
        rows = [k for k in range(len(self.predictions)) if k not in pairs or pairs[k] in columns]
        parts, here = self.scores[:, rows][:, :, columns], rows.index(row)
        scores, unseen = ln_sum(parts), ln_sum(self.ln_unseen[:, rows])
        best, rivals = _assign(scores, unseen)[0], []
        for hypothesis in range(2):
            scores[here], unseen[here] = parts[hypothesis, here], self.ln_unseen[hypothesis, row]
            scores[here, columns.index(pairs[row])] = _NEVER
            rivals.append(_assign(scores, unseen)[0] - best)
        # A Bayes factor is for even odds, which the scores are not.
        even, paired = np.array([0, -self.ln_odds]), self.scores[:, row, pairs[row]]
        return rivals + even - (ln_sum(paired + even) - ln_sum(paired))


def _assign(scores: Array, ln_unseen: Array) -> tuple[float, dict[int, int]]:
    """The greatest total, where each row takes a column of its own or stays unseen; and those columns."""
    gains = np.maximum(scores - ln_unseen[:, None], 0)
    rows, columns = linear_sum_assignment(gains, maximize=True)
    pairs = {
        row: column for row, column in zip(rows.tolist(), columns.tolist(), strict=True) if gains[row, column]
    }
    return float(gains[rows, columns].sum() + ln_unseen.sum()), pairs
