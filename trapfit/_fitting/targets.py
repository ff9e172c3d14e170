"""From what the user points at to groups of sources in a searched field."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._base import Array, InputError, Position
from .._base.settings import Settings
from .._observation.observation import Observation
from .._results.search import Candidate, Field, Search, Source
from .._search.dataset import Dataset, position_of, require_on_detector
from .._search.detect import as_position, nulls_name, searches, settings_from
from .._search.rounds import nulls_of
from ..calibration.false_alarms import SPECKLE_SNR
from ..calibration.maps import Maps
from ..templates.extended import without_light

_SAME_SOURCE_FWHM = 1.0  # the search separates no nearer pair
# Farther apart, sources' templates barely correlate, and subtracting each other's best fit is as good.
_JOINT_FWHM = 3.0
# A joint fit costs reference pixels, which a peak that may be noise is worth only where it overlaps.
_FAINT_SNR, _FAINT_JOINT_FWHM = 5.0, 2.0
_LARGEST_GROUP = 3  # each source adds three dimensions to the quadrature
_SEARCH_MARGIN_FWHM = 1.5  # gives a position null fits on its far side too
_TWIN_FWHM = 0.5  # the error of a faint peak's position


class Targets:
    """A searched field and what is to be fitted in it."""

    def __init__(self, dataset: Dataset, field: Field, targets: Sequence[Any]) -> None:
        self.dataset = dataset
        self.field = field
        self.nulls = nulls_of(dataset, Maps.unpacked(field.nulls[nulls_name(dataset)]), field.sources)
        # The field's, then a source of no light for each requested position that has none.
        self.sources = list(field.sources)
        indices = [self._match(as_position(target, "characterize")) for target in targets]
        if len(set(indices)) < len(indices):
            raise InputError("Two of the positions are within one FWHM of the same source. Give only one.")
        numbers = [target.id for target in targets if isinstance(target, Candidate)]
        known = len(dataset.settings.subtract)
        self.ids = {i: i - known + 1 for i in range(known, len(field.sources))}  # by a source's index
        if len(set(numbers)) < len(targets):
            numbers, self.ids = list(range(1, len(targets) + 1)), {}
        self.ids |= dict(zip(indices, numbers, strict=True))
        self.requested = list(zip(numbers, indices, strict=True))
        self.positions = np.array([position_of(source) for source in self.sources])
        self.strengths = np.array([self.nulls.rough_snr(position_of(s), s.contrasts) for s in self.sources])

    def _match(self, position: Position) -> int:
        # A negative source is never what the user means.
        found = self.field.sources
        gaps = [math.dist(position, (s.x, s.y)) if sum(s.contrasts) >= 0 else np.inf for s in found]
        if min(gaps, default=np.inf) <= _SAME_SOURCE_FWHM * self.dataset.fwhm_px:
            return int(np.argmin(gaps))
        self.sources.append(self.dataset.unlit_source(position))
        return len(self.sources) - 1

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
    inherited = {} if field is None else vars(field.settings)
    dataset = searched or Dataset(observation, settings_from(**inherited | options), threads, progress)
    for x, y in positions:
        require_on_detector(observation, x, y)
    settings = _reaching(dataset, [math.hypot(*position) for position in positions])
    if settings != dataset.settings:
        dataset = Dataset(observation, settings, threads, progress)
    # A PSF's zoom that was left open is that of the search.
    zoom = settings.psf_zoom or (field and field.settings.psf_zoom) or None
    wanted = observation._fingerprint, replace(settings, psf_zoom=zoom), nulls_name(dataset)
    if not field or (field.fingerprint, field.settings, *field.nulls) != wanted:
        if "psf_zoom" not in options and searched is None:
            dataset = Dataset(observation, replace(settings, psf_zoom=None), threads, progress)
        field = searches(dataset)[0]._field
    if dataset.settings.psf_zoom is None:
        dataset = dataset.with_zoom(field.settings.psf_zoom or 1.0)
    return Targets(dataset, field, targets)


def _reaching(dataset: Dataset, separations: list[float]) -> Settings:
    """The settings, with the search widened where a position would have no null fits beside it."""
    settings, layout, fwhm = dataset.settings, dataset.layout, dataset.fwhm_px
    if min(separations) < layout.inner_px - fwhm:
        settings = replace(settings, inner_px=float(max(math.floor(min(separations)), 1)))
    if max(separations) > layout.outer_px + fwhm:
        outer = min(max(separations) + _SEARCH_MARGIN_FWHM * fwhm, dataset.corner_px)
        settings = replace(settings, outer_px=float(math.floor(outer)))
    return settings
