"""The formal maps: ``b``, ``a`` and the slopes of ``b`` at every position, for both senses of rotation.

A stack of them has the axes (..., direction, quantity, y, x). Direction 1 has the rotation reversed: it meets
the same pixels and noise model as direction 0, but no real source adds up in it.
"""

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from .._input.observation import Observation
from .._model.cleaning import CleanChannel
from .._model.forward import Track, throughput
from .._model.noise import Matcher, Noise
from .._model.temporal import TemporalZone
from .._model.threads import in_threads, single_threaded_blas
from .._model.zone import Zone
from .._results.search import Source
from .._settings import Settings
from .._types import Array
from .scene import Scene

B, A, RADIAL, TANGENTIAL = range(4)
_TILES_A_TASK = 160
_LEAST_COVERAGE = 0.3


@dataclass(frozen=True)
class Job:
    """Some zones of one channel, with all that another process needs beside the observation."""

    settings: Settings
    fractions: tuple[float, ...]
    sources: tuple[Source, ...]
    channel: int
    zones: tuple[int, ...]


Mapper = Callable[[Callable[[Observation, Job, int], Array], list[Job]], Iterable[Array]]
Checkpoint = MutableMapping[str, dict[str, Array]]


@dataclass(frozen=True)
class Mapmaker:
    """Computes formal maps here or through a mapper, and keeps each channel's in a checkpoint."""

    scene: Scene
    fractions: tuple[float, ...]
    progress: bool = False
    checkpoint: Checkpoint | None = None
    mapper: Mapper | None = None

    def maps(self, sources: Sequence[Source], zones: Sequence[int], stage: int) -> Array:
        """Formal maps (fraction, channel, direction, quantity, y, x) of the zones; NaN elsewhere."""
        scene, saved = self.scene, {} if self.checkpoint is None else self.checkpoint
        keys = [f"search{stage}-channel{k}" for k in scene.channels]
        maps = {k: saved[key]["maps"] for k, key in enumerate(keys) if key in saved}
        jobs = [
            Job(scene.settings, self.fractions, tuple(sources), k, tuple(zones))
            for k in scene.channels
            if k not in maps
        ]
        total = len(jobs) * int(
            np.isin(scene.layout.zone_of(scene.layout.separation[scene.layout.searched]), zones).sum()
        )
        label = "Searching again" if stage else "Searching"
        with tqdm(total=total, desc=label, unit=" positions", disable=not self.progress, leave=False) as bar:
            for job, result in zip(jobs, self._run(jobs, bar.update), strict=True):
                maps[job.channel] = result
                saved[keys[job.channel]] = {"maps": result}
        return np.stack([maps[k] for k in scene.channels], axis=1)

    def _run(self, jobs: list[Job], advance: Callable[[int], object]) -> Iterable[Array]:
        scene = self.scene
        if self.mapper is None:
            across = scene.threads if len(jobs) >= 2 * scene.threads else 1
            return in_threads(lambda job: _maps(scene, job, scene.threads // across, advance), jobs, across)
        if len(scene.channels) > 1 or not jobs:
            return self.mapper(run_job, jobs)
        (job,) = jobs
        bands = [Job(job.settings, job.fractions, job.sources, job.channel, (zone,)) for zone in job.zones]
        return [np.fmax.reduce(list(self.mapper(run_job, bands)))]


def run_job(observation: Observation, job: Job, threads: int) -> Array:
    """A job's formal maps (fraction, direction, quantity, y, x), in any process."""
    with single_threaded_blas():
        return _maps(Scene(observation, job.settings, threads), job, threads, lambda _: None)


def _maps(scene: Scene, job: Job, threads: int, advance: Callable[[int], object]) -> Array:
    layout = scene.layout
    data = scene.residual(job.channel, job.sources)
    positions = layout.positions.reshape(-1, 2)
    out = np.full((len(job.fractions), 2, 4, len(positions)), np.nan, np.float32)

    def work(task: tuple[int, list[Array]]) -> None:
        zone = scene.zone(job.channel, job.sources, layout.span(task[0]), data)
        tracks = zone.track, zone.track.reversed()
        for tile in task[1]:
            seen = tile[_covered(zone.track, data, positions[tile])]
            for variant, noise in enumerate(_noises(zone, positions[seen], job.fractions)):
                out[variant][..., seen] = _tile_values(noise, tracks, positions[seen])
            advance(len(tile))

    # Outer zones take longest, so they start first. The split does not depend on the number of threads.
    tasks = []
    for zone in sorted(job.zones, reverse=True):
        tiles = layout.tiles(zone)
        tasks += [
            (zone, tiles[start : start + _TILES_A_TASK]) for start in range(0, len(tiles), _TILES_A_TASK)
        ]
    list(in_threads(work, tasks, threads))
    return out.reshape(*out.shape[:3], *layout.separation.shape)


def _noises(zone: Zone, positions: Array, fractions: Sequence[float]) -> Iterable[Noise]:
    if len(positions) == 0:
        return []
    if isinstance(zone, TemporalZone):
        return zone.noises(positions, fractions)
    noise = zone.noise(positions)
    return [] if noise is None else [noise]


def _covered(track: Track, data: CleanChannel, positions: Array) -> Array:
    """Which positions spend enough of their track on pixels with data."""
    xs, ys = (np.rint(values[:, 0]).astype(int) + 1 for values in track.locate(positions))
    padded = np.pad(data.covered, 1)
    seen = padded[np.clip(ys, 0, padded.shape[0] - 1), np.clip(xs, 0, padded.shape[1] - 1)]
    return seen.mean(axis=0) >= _LEAST_COVERAGE


def _tile_values(noise: Noise, tracks: tuple[Track, Track], positions: Array) -> Array:
    """The formal values (direction, quantity, position) of positions that share a noise model."""
    forward = noise.matcher(tracks[0])
    # The reversed track differs only in where the stamps go.
    backward = forward.along(tracks[1])
    a = information(forward, positions)
    middle = len(positions) // 2
    a_reversed = a * backward.information(positions[middle]) / a[middle]
    transmission = throughput(tracks[0].channel, np.hypot(*positions.T))
    values = np.empty((2, 4, len(positions)))
    for direction, (matcher, own_a) in enumerate(((forward, a), (backward, a_reversed))):
        values[direction, [B, RADIAL, TANGENTIAL]] = matcher.planet.correlate(matcher.scores, positions).T
        values[direction, A] = own_a * noise.response * transmission
    return np.where(a > 1e-20, values * transmission, np.nan)


def information(matcher: Matcher, positions: Array) -> Array:
    """``a`` at neighbouring positions. Its logarithm is smooth, and is interpolated from five of them."""
    if len(positions) <= 5:
        return np.array([max(matcher.information(position), 1e-30) for position in positions])
    as_complex = positions @ (1, 1j)
    middle = as_complex.mean() / abs(as_complex.mean())
    r, phi = np.abs(as_complex), np.angle(as_complex / middle)
    node_r = r.mean() + 1.3 * r.std() * np.array([0, -1, 1, 0, 0])
    node_phi = phi.mean() + 1.3 * phi.std() * np.array([0, 0, 0, -1, 1])
    nodes = np.maximum(node_r, 0.1) * np.exp(1j * node_phi) * middle
    ln_a = np.log([max(matcher.information(np.array([node.real, node.imag])), 1e-30) for node in nodes])
    total = np.full(len(positions), ln_a[0])
    for values, (low, high) in ((r, ln_a[1:3] - ln_a[0]), (phi, ln_a[3:] - ln_a[0])):
        u = (values - values.mean()) / max(1.3 * values.std(), 1e-9)
        total += (high - low) / 2 * u + (high + low) / 2 * u**2
    return np.exp(total)
