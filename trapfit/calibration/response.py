"""How much of a faint planet a zone's fits recover, measured by injection; and roughly how they scatter.

A planet raises its own pixels' noise levels and reaches the references through its wings, which costs a few
percent of it. Noise that looks like a planet is damped in just the same way. So without this correction the
null fits would scatter less than the fit of a planet that has been taken out of its noise model does.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from .._base import Array, with_help
from ..noise.zone import Zone
from ..templates.forward import throughput
from .layout import Layout

_PROBE_SIGMA = 2.0  # as faint as the noise whose damping it stands for
_AZIMUTHS = np.array([(0.3, 3.9, 1.5, 5.2), (2.1, 5.4, 0.9, 3.3)])  # in radians, off the axes, none opposite
_STEADY_FROM_FWHM = 3.0  # from here the response is near one and hardly varies, so one probe serves
_NULL_AZIMUTHS, _NULL_WAVES = 8, 8  # about a hundred fits, which give the scatter to a tenth
_LIMITS = (0.5, 1.3)  # a response beyond these is an accident of the probe's place


def measure_response(zone: Zone, layout: Layout, fraction: float) -> Callable[[Array], Array]:
    """The response as a function of separation, from probes at two separations."""
    low, high = max(zone.span_px[0], layout.inner_px, 1.0), min(zone.span_px[1], layout.outer_px)
    separations = low + max(high - low, 0) * np.array([0.15, 0.85])
    azimuths_used = _AZIMUTHS if low < _STEADY_FROM_FWHM * layout.fwhm_px else _AZIMUTHS[:, :1]
    places = separations[:, None] * _detector_axis(zone) * np.exp(1j * azimuths_used)

    def probe(place: complex) -> float | None:
        return _probe(copy(zone), layout, np.array([place.real, place.imag]), fraction)

    responses = np.array(with_help(probe, places.ravel()), float).reshape(places.shape)
    found = [each[np.isfinite(each)].tolist() for each in responses]
    everywhere = [*found[0], *found[1]] or [1.0]
    means = [np.mean(probes or everywhere) for probes in found]
    return lambda wanted: np.interp(wanted, separations, means)


def _detector_axis(zone: Zone) -> complex:
    """Where its x axis lies on the sky, on average. Azimuths count from it, so that north does not matter."""
    return complex(np.exp(1j * np.radians(zone.channel.angles_deg.mean())))


def _probe(zone: Zone, layout: Layout, position: Array, fraction: float) -> float | None:
    def fit(data: Zone) -> tuple[float, float]:
        noise = next(data.noises(layout.tile_around(position), [fraction]), None)
        return (0.0, 0.0) if noise is None else noise.matched_filter(zone.track).fit(position)

    a, b = fit(zone)
    if a < 1e-20:
        return None
    flux = _PROBE_SIGMA / np.sqrt(a)
    contrast = flux / float(throughput(zone.channel, np.hypot(*position)))
    new_a, new_b = fit(zone.with_planet(position, contrast))
    return float(np.clip((new_b / new_a - b / a) / flux, *_LIMITS))


def null_scatter(zone: Zone, layout: Layout, position: Array, spectrum: Array) -> float:
    """Roughly, by how much formal errors are too small at a position, from fits at a few other azimuths."""
    separation = float(np.clip(np.exp(round(8 * np.log(np.hypot(*position))) / 8), *zone.span_px))
    key = zone.in_sample, separation, *spectrum
    if key not in zone.null_scatters:
        zone.null_scatters[key] = _scatter(zone, layout, separation, spectrum)
    own = (
        round(np.angle(complex(*position) / _detector_axis(zone)) / (2 * np.pi) * _NULL_AZIMUTHS)
        % _NULL_AZIMUTHS
    )
    variances = [value for number, value in zone.null_scatters[key].items() if number != own]
    # An azimuth that holds another source counts only as a high one.
    return float(np.sqrt(np.minimum(variances, 2 * np.median(variances)).mean())) if variances else 1.0


def _scatter(zone: Zone, layout: Layout, separation_px: float, spectrum: Array) -> dict[int, float]:
    """The variance at each azimuth. Planets that wax and wane meet a steady one's noise, many times."""
    turns = _detector_axis(zone) * np.exp(2j * np.pi * np.arange(_NULL_AZIMUTHS) / _NULL_AZIMUTHS)
    nodes = len(zone.track.centers)
    waves = np.cos(np.pi * np.outer(np.arange(min(nodes, _NULL_WAVES)), np.linspace(0, 1, nodes)))

    def variance_at(place: Array) -> float | None:
        noise = copy(zone).noise(layout.tile_around(place))
        if noise is None:
            return None
        matched = noise.matched_filter(zone.track).with_spectrum(spectrum)
        backwards = matched.along(zone.track.reversed())
        planets = matched.template.stamps(place), backwards.template.stamps(place)
        stamps = (wave[:, None].astype(zone.dtype) * planet for planet in planets for wave in waves)
        a, b = np.transpose([(np.vdot(s, matched.weigh(s)), np.vdot(s, matched.scores)) for s in stamps])
        return float(np.mean(b.astype(float) ** 2 / np.maximum(a, 1e-30)))

    variances = with_help(variance_at, (separation_px * turns).view(float).reshape(-1, 2))
    return {number: value for number, value in enumerate(variances) if value is not None}
