"""Injecting planets: one at each position in turn, and a few at a time through the whole analysis."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base import Array, in_threads
from .._fitting.characterize import characterize_all
from .._observation.channel import Channel
from .._results.search import Search, Source
from .._search.dataset import Dataset, position_of
from .._search.detect import detect, nulls_name
from .._search.rounds import nulls_of
from ..calibration.maps import Maps
from ..noise.zone import Zone
from ..templates.forward import add_planet, throughput, zoomed
from ..templates.template import with_template

_AT_ONCE = 3
_APART_FWHM = 4.0
_SNR_RANGE = 10.0


def at_each_position(
    dataset: Dataset, search: Search, snr: float, chosen: Array, progress: bool
) -> dict[str, Array]:
    """What the search recovers of a flat-spectrum planet at each `chosen` (y, x) position, one at a time.

    The planet is in the data from which its tile's noise model is built, so it leaks as a real one does.
    """
    layout, sources = dataset.layout, search._field.sources
    maps = Maps.unpacked(search._field.nulls[nulls_name(dataset)])
    nulls = nulls_of(dataset, maps, sources)
    sigma, flat, data = nulls.sigma(0), maps[0].observed, dataset.residual(sources)
    chosen = chosen & np.isfinite(sigma) & ~nulls.blank
    positions, injected = layout.positions.reshape(-1, 2), snr * sigma.ravel()
    contrast, a = np.full((2, len(positions)), np.nan)

    def work(zone: Zone, tile: Array) -> int:
        for index in tile[chosen.ravel()[tile]] if zone.available.any() else ():
            noise = zone.with_planet(positions[index], injected[index]).noise(positions[tile])
            if noise is not None:
                own_a, b = noise.matched_filter(zone.track).fit(positions[index])
                transmission = throughput(zone.channel, math.hypot(*positions[index]))
                a[index] = transmission**2 * own_a * flat.response.flat[index]
                contrast[index] = transmission * b / a[index]
        return int(chosen.ravel()[tile].sum())

    total = np.count_nonzero(chosen)
    with tqdm(total=total, desc="Injecting", unit=" planets", disable=not progress, leave=False) as bar:
        for number in np.unique(layout.zone_of(layout.separation[chosen])):
            tiles = [tile for tile in layout.tiles(number) if chosen.ravel()[tile].any()]
            zone = dataset.zone(data, layout.span(number))
            for done in in_threads(partial(work, zone), tiles, dataset.threads):
                bar.update(done)

    recovered = np.nan_to_num(contrast[chosen.ravel()])
    # The planet also raises its own noise levels, until it is found and taken out of them.
    kept = np.nan_to_num(a[chosen.ravel()] / flat.a[chosen])
    snr_alone = recovered / sigma[chosen]
    first_look = snr_alone * np.sqrt(np.maximum(kept, 0))
    null_snr = nulls.snr(0)[0][chosen]
    return {
        "x": positions[chosen.ravel(), 0],
        "y": positions[chosen.ravel(), 1],
        "separation_px": layout.separation[chosen],
        "injected_contrast": snr * sigma[chosen],
        "contrast": recovered,
        "snr": np.where(first_look >= dataset.settings.threshold, snr_alone, first_look),
        "null_snr": null_snr,
    }


def through_everything(
    dataset: Dataset, search: Search, snr: float, count: int, rng: np.random.Generator, progress: bool
) -> dict[str, Array]:
    """Search for and fit planets from `snr` to ten times that; where each truth ranks in its posterior."""
    rows: list[tuple[Any, ...]] = []
    options = {name: getattr(dataset.settings, name) for name in vars(dataset.settings) if name != "checksum"}
    with tqdm(total=count, desc="Fitting", unit=" planets", disable=not progress, leave=False) as bar:
        for planets in _batches(dataset, search, snr, count, rng):
            add = _adding([planet for planet, _ in planets], dataset)
            observation = dataset.observation._with_frames(add)
            found = detect(observation, threads=dataset.threads, **options)
            fits = characterize_all(
                observation,
                [(planet.x, planet.y) for planet, _ in planets],
                search=found,
                sampler="emcee",
                seed=int(rng.integers(2**32)),
                threads=dataset.threads,
            )
            for (planet, strength), fit in zip(planets, fits, strict=True):
                truth = {"x": planet.x, "y": planet.y, "contrast": planet.contrasts[0]}
                samples = fit.chains["emcee"].statistical
                ranks = [float(np.mean(samples[name] < value)) for name, value in truth.items()]
                rows.append((*truth.values(), strength, fit.contrast, fit.snr, *ranks, fit.verdict))
            bar.update(len(planets))
    names = ["x", "y", "injected_contrast", "injected_snr", "contrast", "snr"]
    names += ["rank_of_x", "rank_of_y", "rank_of_contrast", "verdict"]
    return {
        name: np.array([row[i] for row in rows], str if name == "verdict" else float)
        for i, name in enumerate(names)
    }


def _batches(
    dataset: Dataset, search: Search, snr: float, count: int, rng: np.random.Generator
) -> Iterator[list[tuple[Source, float]]]:
    """Planets and their S/N, evenly spread in separation, and clear of each other and of real sources."""
    layout = dataset.layout
    free = np.isfinite(search.sigma)
    for source in search._field.sources:
        clear = free & (layout.distance_to(position_of(source)) > _APART_FWHM * dataset.fwhm_px)
        free = clear if clear.any() else free
    while count > 0:
        batch: list[tuple[Source, float]] = []
        room = free.copy()
        while room.any() and len(batch) < min(count, _AT_ONCE):
            odds = 1 / layout.separation[room]
            position = rng.choice(layout.positions[room], p=odds / odds.sum()) + rng.uniform(-0.5, 0.5, 2)
            strength = snr * _SNR_RANGE ** rng.random()
            contrasts = (strength * float(layout.sample(search.sigma, position)),) * len(dataset.channels)
            batch.append((Source(x=float(position[0]), y=float(position[1]), contrasts=contrasts), strength))
            room &= layout.distance_to(position) > _APART_FWHM * dataset.fwhm_px
        count -= len(batch)
        yield batch


def _adding(planets: list[Source], dataset: Dataset) -> Callable[[int, Channel], Channel]:
    def add(k: int, channel: Channel) -> Channel:
        shaped = zoomed(channel, dataset.settings.psf_zoom or 1, dataset.observation._stand_in is not None)
        shaped = with_template(shaped, dataset.settings.template)
        for planet in planets:
            add_planet(channel.frames, shaped, position_of(planet), planet.contrasts[k])
        return channel

    return add
