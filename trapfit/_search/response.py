"""How much of a faint planet a zone's fits recover, measured by injection.

A planet raises its own pixels' noise levels and reaches the references through its wings, which costs a few
percent of it. Noise that looks like a planet is damped in just the same way. So without this correction the
null fits would scatter less than the fit of a planet that has been taken out of its noise model does.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._model.forward import throughput
from .._model.zone import Zone
from .._types import Array
from .layout import Layout

_PROBE_SIGMA = 2.0
_AZIMUTHS = np.array([(0.3, 3.9), (2.1, 5.4)])
_LIMITS = (0.5, 1.1)


def measure_response(zone: Zone, layout: Layout, fractions: Sequence[float]) -> Callable[[int, Array], Array]:
    """A function of the fraction's number and of separations, from probes at two separations."""
    low, high = max(zone.span_px[0], layout.inner_px, 1.0), min(zone.span_px[1], layout.outer_px)
    separations = low + max(high - low, 0) * np.array([0.15, 0.85])
    found = []
    for separation, azimuths in zip(separations, _AZIMUTHS, strict=True):
        probes = [
            _probe(zone, layout, separation * np.array([np.cos(a), np.sin(a)]), fractions) for a in azimuths
        ]
        found.append([probe for probe in probes if probe is not None])
    everywhere = [*found[0], *found[1]] or [np.ones(len(fractions))]
    means = np.array([np.mean(probes or everywhere, axis=0) for probes in found])
    return lambda variant, wanted: np.interp(wanted, separations, means[:, variant])


def _probe(zone: Zone, layout: Layout, position: Array, fractions: Sequence[float]) -> Array | None:
    tile = layout.tile_around(position)
    before = np.array([noise.matcher(zone.track).fit(position) for noise in zone.noises(tile, fractions)])
    if len(before) == 0 or before[0, 0] < 1e-20:
        return None
    flux = _PROBE_SIGMA / np.sqrt(before[0, 0])
    injected = zone.with_planet(position, flux / float(throughput(zone.channel, np.hypot(*position))))
    after = np.array([noise.matcher(zone.track).fit(position) for noise in injected.noises(tile, fractions)])
    return np.clip((after[:, 1] / after[:, 0] - before[:, 1] / before[:, 0]) / flux, *_LIMITS)
