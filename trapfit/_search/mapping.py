"""Computing the maps, tile by tile: here, in threads, or on a cluster."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from tqdm import tqdm

from .._base import Array, Position, in_threads, on_cores, with_help
from .._base.settings import Settings
from .._observation.channel import lead_among
from .._observation.observation import Observation
from .._results.search import Source
from ..calibration.maps import Maps
from ..calibration.response import measure_response
from ..noise.zone import Zone, wander_px
from ..templates.exposures import Exposures
from ..templates.forward import Track, looks_alike, throughput
from .dataset import Dataset
from .zone_fits import in_contrast, in_ring, in_tile

_TILES_A_TASK = 40  # of one channel, whose noise models follow from each other
_FEWEST_TASKS = 12  # of a zone, so that the threads end together
_LEAST_COVERAGE = 0.3  # with less of its track on the frames, a position's noise is unlike its annulus's
_NEAR_FWHM = 1.5  # a faint source disturbs no track that stays farther from its own
_ROUGH_GROWTH = 3.0  # tiles this much larger still show a bright source
_SCOUTED_CHANNELS = 8  # these model the speckles nearly as well as many more do
SCOUTING = 0


@dataclass(frozen=True, eq=False)
class MapJob:
    """A zone, with all that another process needs beside the observation.

    Only the tiles with a position that is `wanted`, a mask over the zone's, are computed. A `rough` job has
    large tiles, few channels and no injections, which is enough to find a bright source.
    """

    settings: Settings
    fractions: tuple[float, ...]
    sources: tuple[Source, ...]
    zone: int
    wanted: Array
    rough: bool


def maps_of(
    dataset: Dataset,
    fractions: tuple[float, ...],
    sources: Sequence[Source],
    stage: int,
    near: Sequence[Position] = (),
) -> Maps:
    """Maps (fraction, row, sense, y, x) without the sources: whole, or only `near` some places."""
    layout, wanted = dataset.layout, _wanted(dataset, near)
    if stage == SCOUTING:  # an even zone is as quick to search in earnest
        wanted = wanted & (layout.separation <= dataset.even_from_px)
    packed = np.full((len(fractions), dataset.family.row_count, 2, 5, *wanted.shape), np.nan)
    jobs = {}
    suffix = "" if dataset.settings.psf_zoom in (None, 1) else f"-zoom{dataset.settings.psf_zoom}"
    # Scouted zones hold memory, and outer ones take longest, so those start first.
    zones = np.flatnonzero(np.bincount(layout.zones[wanted])).tolist()
    for zone in sorted(zones, key=lambda zone: (zone in dataset.scouted, zone), reverse=True):
        if kept := dataset.checkpoint.get(key := f"search{stage}-zone{zone}" + suffix):
            packed[..., layout.zones == zone] = kept["maps"]
        else:
            own = wanted[layout.zones == zone]
            jobs[key] = MapJob(dataset.settings, fractions, tuple(sources), zone, own, stage == SCOUTING)
    total = sum(np.count_nonzero(job.wanted) for job in jobs.values())
    label = {SCOUTING: "Scouting", SCOUTING + 1: "Searching"}.get(stage, "Searching again")
    with tqdm(total=total, desc=label, unit=" positions", disable=not dataset.progress, leave=False) as bar:
        run = partial(dataset.mapper, run_job) if dataset.mapper else partial(_maps, dataset, bar.update)
        for (key, job), result in zip(jobs.items(), run([*jobs.values()]) if jobs else (), strict=True):
            packed[..., layout.zones == job.zone] = result
            dataset.checkpoint[key] = {"maps": result}
    return Maps.unpacked(packed)


def scouted_channels(dataset: Dataset) -> Array:
    """A few channels, spread evenly over the band, with the one that is not rescaled."""
    order, step = np.argsort(dataset.magnifications), math.ceil(len(dataset.channels) / _SCOUTED_CHANNELS)
    return np.sort(order[lead_among(dataset.magnifications[order]) % step :: step])


def run_job(observation: Observation, job: MapJob, threads: int) -> Array:
    """A job's packed maps (fraction, row, sense, quantity, position), in any process."""
    with on_cores(threads):
        return next(_maps(Dataset(observation, job.settings, threads), lambda _: None, [job]))


def _maps(dataset: Dataset, advance: Callable[[int], object], jobs: list[MapJob]) -> Iterator[Array]:
    """The maps of jobs that differ only in their zone."""
    layout, data = dataset.layout, dataset.residual(jobs[0].sources)
    positions = layout.positions.reshape(-1, 2)
    family, rows = dataset.family, slice(None)
    if jobs[0].rough:
        few, rows = scouted_channels(dataset), slice(len(family.shapes))
        data, family = [data[k] for k in few], replace(family, shapes=family.shapes[:, few])

    def work(job: MapJob) -> Array:
        zone = dataset.scouted.pop(job.zone, None) or dataset.zone(data, layout.span(job.zone))
        if job.rough and len(dataset.channels) == 1 and not job.sources:
            dataset.scouted[job.zone] = zone
        members, track = np.flatnonzero(layout.zones == job.zone), zone.track
        places, separations = positions[members], layout.separation.ravel()[members]
        out = np.full((len(job.fractions), dataset.family.row_count, 2, 5, len(members)), np.nan)
        plain = job.rough or zone.even
        responses = [np.ones_like if plain else measure_response(zone, layout, f) for f in job.fractions]
        if zone.even and zone.available.any() and looks_alike(zone.channel) and (noise := zone.noise(None)):
            del zone  # its light curves are as large as anything that follows
            out[:] = in_ring(noise, track, places, family)
            advance(int(job.wanted.sum()))
        else:
            growth = _ROUGH_GROWTH if job.rough else 1.0
            tiles = [np.searchsorted(members, tile) for tile in layout.tiles(job.zone, growth)]
            by_tiles(job, zone, places, [tile for tile in tiles if job.wanted[tile].any()], out)
        for fits, response in zip(out, responses, strict=True):
            in_contrast(fits, throughput(track.channel, separations), response(separations))
        return out

    def by_tiles(job: MapJob, zone: Zone, places: Array, tiles: list[Array], out: Array) -> None:
        whole = _is_whole(zone)

        def fill(task: list[Array]) -> None:
            own = copy(zone)
            for tile in task:
                seen = tile if whole else tile[_covered(zone.track, zone.data, places[tile])]
                for variant, noise in enumerate(own.noises(places[seen], job.fractions) if len(seen) else ()):
                    out[variant, rows][..., seen] = in_tile(noise, zone.track, places[seen], family)[rows]
                advance(int(job.wanted[tile].sum()))

        # The split does not depend on the number of threads.
        size = max(min(_TILES_A_TASK // len(data) ** 2, len(tiles) // _FEWEST_TASKS), 1)
        with_help(fill, [tiles[start : start + size] for start in range(0, len(tiles), size)])

    return in_threads(work, jobs, dataset.zones_at_once)


def _wanted(dataset: Dataset, near: Sequence[Position]) -> Array:
    layout = dataset.layout
    if not near:
        return layout.searched
    order = np.argsort(layout.separation[layout.searched])
    points, wanted = (layout.positions[layout.searched] @ (1, 1j))[order], np.zeros(len(order), bool)
    separations, spread = np.abs(points), dataset.magnifications.max() / dataset.magnifications.min()
    for place in np.array(near) @ (1, 1j):
        ends = (abs(place) + np.array([-2, 2]) * _NEAR_FWHM * layout.fwhm_px) * (1 / spread, spread)
        ring = slice(*np.searchsorted(separations, ends))
        wanted[order[ring]] |= dataset.tracks_meet(place, points[ring], _NEAR_FWHM)
    mask = np.zeros_like(layout.searched)
    mask[layout.searched] = wanted
    return mask


def _is_whole(zone: Zone) -> bool:
    """Whether every track of the zone lies on pixels with data."""
    ring = zone.ring(1 + wander_px(zone.data))
    reaches_edge = ring[[0, -1]].any() or ring[:, [0, -1]].any()
    return bool(zone.data.covered[ring].all() and zone.channel.transmission is None and not reaches_edge)


def _covered(track: Track, data: Exposures, positions: Array) -> Array:
    """Which positions spend enough of their track on pixels with data."""
    xs, ys = (np.rint(values[:, 0]).astype(int) + 1 for values in track.locate(positions))
    padded = np.pad(data.interior, 1)
    seen = padded[np.clip(ys, 0, padded.shape[0] - 1), np.clip(xs, 0, padded.shape[1] - 1)]
    return seen.mean(axis=0) >= _LEAST_COVERAGE
