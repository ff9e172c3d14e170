"""From what the user points at to groups of sources in a searched field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import InputError
from .._base.settings import Settings
from .._base.types import Array
from .._observation.observation import Observation
from .._results.search import Candidate, Search, Source
from .._search.dataset import Dataset, position_of, require_on_detector
from .._search.detect import as_position, nulls_name, searches, settings_from
from .._search.rounds import nulls_of
from ..calibration.false_alarms import SPECKLE_SNR
from ..calibration.maps import Maps
from ..calibration.null_fits import NullFits
from ..inference.field import FieldLikelihood
from ..templates.extended import without_light

_SAME_SOURCE_FWHM = 1.0  # the search separates no nearer pair
# Farther apart, sources' templates barely correlate, and subtracting each other's best fit is as good.
_JOINT_FWHM = 3.0
# A joint fit costs reference pixels, which a peak that may be noise is worth only where it overlaps.
_FAINT_SNR, _FAINT_JOINT_FWHM = 5.0, 2.0
_LARGEST_GROUP = 3  # each source adds three dimensions to the quadrature
_SEARCH_MARGIN_FWHM = 1.5  # gives a position null fits on its far side too
_TWIN_FWHM = 0.5  # the error of a faint peak's position


@dataclass(frozen=True, eq=False)
class Targets:
    """A searched field and what is to be fitted in it.

    Attributes
    ----------
    sources : list of Source
        The field's, then a source of no light for each requested position that has none.
    requested : list of (id, index)
        Each target's id and its place among the sources.
    ids : dict of int to int
        The id of each source that has one.
    """

    dataset: Dataset
    nulls: NullFits
    sources: list[Source]
    requested: list[tuple[int, int]]
    ids: dict[int, int]
    likelihood: FieldLikelihood | None

    @cached_property
    def positions(self) -> Array:
        """Of the sources, (source, 2)."""
        return np.array([position_of(source) for source in self.sources])

    @cached_property
    def strengths(self) -> Array:
        """The sources' rough S/N."""
        return np.array(
            [self.nulls.rough_snr(position_of(source), np.array(source.contrasts)) for source in self.sources]
        )

    def twins(self, position: Array) -> Array:
        """The indices of the sources that lie opposite a position."""
        return np.flatnonzero(np.hypot(*(self.positions + position).T) < _TWIN_FWHM * self.dataset.fwhm_px)

    def subtracted_for(self, members: Sequence[int]) -> list[Source]:
        """The sources that are out of the data while some of them are fitted.

        A speckle's twin is what warns the noise model of it, so two faint twins stay in for each other.
        """
        faint = (self.strengths >= 0) & (self.strengths < SPECKLE_SNR)
        twins = {j for i in members if faint[i] for j in self.twins(self.positions[i]) if faint[j]}
        return [source for i, source in enumerate(self.sources) if i in members or i not in twins]

    def groups(self) -> list[tuple[int, ...]]:
        """The sources that share a posterior, strongest first, for every group that holds a target."""
        positions, snr = self.positions, self.strengths
        close = KDTree(positions).query_pairs(_JOINT_FWHM * self.dataset.fwhm_px)
        pairs = sorted((math.dist(positions[i], positions[j]), i, j) for i, j in close if snr[i] > 0 < snr[j])
        group_of: dict[int, tuple[int, ...]] = {i: (i,) for i in range(len(self.sources))}
        for distance, i, j in pairs:
            joined = tuple(sorted({*group_of[i], *group_of[j]}))
            reach = _JOINT_FWHM if min(snr[i], snr[j]) > _FAINT_SNR else _FAINT_JOINT_FWHM
            if distance < reach * self.dataset.fwhm_px and len(joined) <= _LARGEST_GROUP:
                group_of.update(dict.fromkeys(joined, joined))
        return list(dict.fromkeys(group_of[index] for _, index in self.requested))


def locate(
    observation: Observation,
    targets: Sequence[Any],
    search: Search | None,
    options: dict[str, Any],
    threads: int | None,
    progress: bool,
    searched: Dataset | None = None,
) -> Targets:
    """Match targets to the sources of their search, which is made or repeated here if it must be.

    Given the dataset that was `searched`, its frames are not read and cleaned again.
    """
    positions = [as_position(target, "characterize") for target in targets]
    candidates = [target for target in targets if isinstance(target, Candidate)]
    field = search._field if search is not None else next((c._field for c in candidates if c._field), None)
    if field is not None and field.disk is not None:
        rest = without_light(observation, field.disk)
        observation = rest if rest._fingerprint == field.fingerprint else observation
    inherited = {} if field is None else {f.name: getattr(field.settings, f.name) for f in fields(Settings)}
    dataset = searched or Dataset(observation, settings_from(**inherited | options), threads, progress)
    for x, y in positions:
        require_on_detector(observation, x, y)
    settings = _reaching(dataset, [math.hypot(*position) for position in positions])
    if settings != dataset.settings:
        dataset = Dataset(observation, settings, threads, progress)
    name = nulls_name(dataset)
    if not field or (field.fingerprint, field.settings, *field.nulls) != (
        observation._fingerprint,
        settings,
        name,
    ):
        field = searches(dataset)[0]._field

    nulls = nulls_of(
        dataset, Maps.unpacked(field.nulls[name]), [position_of(source) for source in field.sources]
    )
    sources = list(field.sources)
    # A negative source is never what the user means.
    places = np.reshape([complex(s.x, s.y) if sum(s.contrasts) >= 0 else np.inf for s in sources], -1)
    indices = [_match(position, places, sources, dataset) for position in positions]
    if len(set(indices)) < len(indices):
        raise InputError(
            "Two of the positions are within one FWHM of the same source. Give only one of them."
        )
    numbers = [candidate.id for candidate in candidates]
    ids = {}
    if len(set(numbers)) == len(targets):
        known = len(settings.subtract)
        ids = {i: i - known + 1 for i in range(known, len(field.sources))}
    else:
        numbers = list(range(1, len(targets) + 1))
    ids |= dict(zip(indices, numbers, strict=True))
    return Targets(dataset, nulls, sources, list(zip(numbers, indices, strict=True)), ids, field.likelihood)


def _reaching(dataset: Dataset, separations: list[float]) -> Settings:
    """The settings, with the search widened where a position would have no null fits beside it."""
    settings, layout, fwhm = dataset.settings, dataset.layout, dataset.fwhm_px
    if min(separations) < layout.inner_px - fwhm:
        settings = replace(settings, inner_px=float(max(math.floor(min(separations)), 1)))
    if max(separations) > layout.outer_px + fwhm:
        outer = min(max(separations) + _SEARCH_MARGIN_FWHM * fwhm, dataset.corner_px)
        settings = replace(settings, outer_px=float(math.floor(outer)))
    return settings


def _match(position: tuple[float, float], places: Array, sources: list[Source], dataset: Dataset) -> int:
    distances = np.abs(places - complex(*position))
    if distances.min(initial=np.inf) <= _SAME_SOURCE_FWHM * dataset.fwhm_px:
        return int(np.argmin(distances))
    sources.append(Source(x=position[0], y=position[1], contrasts=(0.0,) * len(dataset.channels)))
    return len(sources) - 1
