"""What one saved run brings: its date, its sources in mas, and its likelihood."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from .._base import Array, InputError
from .._base.settings import Uncertainties
from .._results.exports import require_epoch
from .._results.fit import Fit
from .._results.reader import read_result
from .._results.run import Run
from .._results.search import Candidate, Search
from .._results.text import amplitude_unit
from ..inference import FieldLikelihood
from .astrometry import FIRM_SNR, Astrometry, turned
from .stars import numbers

_ARTEFACTS = 0.002  # the share of even the brightest sources that are ghosts, or the like
# What tells one night's name from another's: a date, or a numbered epoch.
_NIGHT_IN_NAME = re.compile(r"(epoch|night|visit|run)[\W_]*\d+|[\W_](19|20)\d\d([-_./]?\d\d){0,2}$")
# Of a run that fitted given positions, and searched nowhere.
NO_MAPS = FieldLikelihood(np.full((1, 1), np.nan), np.full((1, 1), np.nan), np.ones(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class Night:
    """Nights of one `band` have the same instrument and filter, as far as their runs tell."""

    label: str
    mjd: float
    pixel_mas: float
    fwhm_mas: float
    band: int
    peak_counts: bool
    calibration: Uncertainties
    likelihood: FieldLikelihood = NO_MAPS
    ignored: Sequence[tuple[Array, float]] = ()  # masked and negative sources, as (offset, S/N)
    measurements: Sequence[Astrometry] = ()
    observer_au: tuple[float, float, float] | None = None  # from the Earth

    def in_pixels(self, offsets: Array) -> tuple[Array, Array]:
        """The likelihood's x and y of offsets (..., 2)."""
        return -offsets[..., 0] / self.pixel_mas, offsets[..., 1] / self.pixel_mas

    def at(self, offsets: Array) -> tuple[Array, Array, Array]:
        """The S/N, the error and its degrees of freedom at offsets (..., 2)."""
        return self.likelihood.at(*self.in_pixels(offsets))

    @property
    def span_mas(self) -> Array:
        """The least and greatest separation that was searched."""
        return self.likelihood.separation_px[[0, -1]] * self.pixel_mas

    def without(self, sources: Iterable[tuple[Array, float]]) -> FieldLikelihood:
        """With nothing known around the ignored sources and some others, given as (offset, S/N)."""
        sigma = self.likelihood.sigma.copy()
        steps = (np.arange(len(sigma)) - len(sigma) // 2) * self.pixel_mas
        for (east, north), snr in (*sources, *self.ignored):
            # A source is in the maps out to 1.3 FWHM, and a bright one leaves errors in its halo.
            reach = (2.5 if snr > 20 else 1.5) * self.fwhm_mas
            sigma[np.hypot(steps + east, steps[:, None] - north) <= reach] = np.nan
        return replace(self.likelihood, sigma=sigma)

    @cached_property
    def clear(self) -> FieldLikelihood:
        """Away from the night's own sources, behind which another could hide."""
        return self.without((each.offset, each.snr) for each in self.measurements)

    def calibration_errors(self, offsets: Array) -> Array:
        """How offsets (..., 2) move for one sigma of the centre, scale and true north: (..., 2, 4)."""
        center = np.broadcast_to(self.calibration.center_px * self.pixel_mas * np.eye(2), (*offsets.shape, 2))
        along = offsets * self.calibration.pixel_scale_mas / self.pixel_mas
        around = turned(offsets) * math.radians(self.calibration.true_north_deg)
        return np.concatenate([center, along[..., None], around[..., None]], axis=-1)


def read_nights(results: Sequence[Any], dates: Any, name: str | None) -> tuple[list[Night], str | None]:
    """The nights in the order of time, and the star's name."""
    runs = [_labelled_run(result, number) for number, result in enumerate(results, start=1)]
    if dates is None:
        dates = [_date_of(*each) for each in runs]
    dates = numbers(dates, len(runs), "day", "--dates MJD..., one for each result") if runs else ()
    for (label, run), (other_label, other) in combinations(runs, 2):
        if _same_data(run, other):
            raise InputError(f"{label} and {other_label} are of the same frames. Give only one.")
    nights: list[Night] = []
    bands: list[Search | Fit] = []  # the first result of each
    for k in np.argsort(dates, kind="stable"):
        require_epoch(dates[k])
        label, run = runs[k]
        band = next((n for n, first in enumerate(bands) if _same_band(first, run._first)), len(bands))
        if band == len(bands):
            bands.append(run._first)
        nights.append(_night(label, run, dates[k], band, len(nights)))
    return nights, name or _common_name(runs)


def _labelled_run(result: Any, number: int) -> tuple[str, Run]:
    label = f"result {number}"
    if isinstance(result, str | os.PathLike):
        label = os.fspath(result)
        result = read_result(Path(result).expanduser())
    if isinstance(result, Search | Fit):
        result = Run(search=result) if isinstance(result, Search) else Run(fits=(result,))
    if not isinstance(result, Run):
        raise InputError(f"{label} is no run. Give what `trapfit run` wrote, or what trapfit.run gave.")
    scale = result._first.pixel_scale_mas
    if scale is None:
        raise InputError(f"{label} has no pixel scale. Repeat its run with --pixel-scale MAS and a date.")
    if scale * result._first.fwhm_px < 3:  # beyond any telescope that images planets
        raise InputError(f"{label} has pixels of {scale:g} mas. Give --pixel-scale in mas, not arcsec.")
    return label, result


def _date_of(label: str, run: Run) -> float:
    date = run.provenance.get("options", {}).get("epoch", run._first._header.mjd)
    if date is None:
        raise InputError(f"{label} has no date. Repeat its run with --epoch MJD, or give --dates.")
    return date


def _same_data(one: Run, other: Run) -> bool:
    if one.search and other.search:
        same_maps = np.array_equal(one.search.likelihood.snr, other.search.likelihood.snr, equal_nan=True)
        return same_maps or one.search._field.fingerprint == other.search._field.fingerprint
    return any((a.x, a.y) == (b.x, b.y) for a in one.fits for b in other.fits)


def star_key(name: str | None) -> str:
    """What the names of one star's nights have in common."""
    return re.sub(r"[\W_]+", "", _NIGHT_IN_NAME.sub("", (name or "").casefold()))


def _common_name(runs: Sequence[tuple[str, Run]]) -> str | None:
    named: dict[str, tuple[str, str | None]] = {}
    for label, run in runs:
        if key := star_key(run.name):
            named.setdefault(key, (label, run.name))
    if len(named) > 1:
        which = " and ".join(f"{label} is of {name!r}" for label, name in list(named.values())[:2])
        raise InputError(f"{which}: these seem different stars. If they are one, say so with --name.")
    return next((name for _, name in named.values()), None)


def _same_band(a: Search | Fit, b: Search | Fit) -> bool:
    colours = [0.0 if each.wavelengths_um is None else float(np.mean(each.wavelengths_um)) for each in (a, b)]
    return (
        amplitude_unit(a) == amplitude_unit(b)
        and len({a._header.filter, b._header.filter} - {None}) < 2
        and math.isclose(*colours, rel_tol=0.03)
        and math.isclose(a.pixel_scale_mas or 0, b.pixel_scale_mas or 0, rel_tol=0.02)
        and math.isclose(a.fwhm_px, b.fwhm_px, rel_tol=0.12)
    )


def _night(label: str, run: Run, mjd: float, band: int, number: int) -> Night:
    scale = run._first.pixel_scale_mas or 0
    options = run.provenance.get("options", {})
    stated = Uncertainties(
        center_px=options.get("center_err", 0.0),
        pixel_scale_mas=options.get("pixel_scale_err", 0.0),
        true_north_deg=options.get("true_north_err", 0.0),
    )
    calibration = run.fits[0].uncertainties if run.fits else stated
    night = Night(label, mjd, scale, scale * run._first.fwhm_px, band, run._first._peak_counts, calibration)
    night = replace(night, observer_au=run._first._header.observer_au)
    if search := run.search:
        to_mas = np.array([-scale, scale])
        ignored = [(to_mas * known, math.inf) for known in (*search.settings.subtract, *search.settings.mask)]
        ignored += [(to_mas * (each.x, each.y), -each.snr) for each in search.negative_sources]
        night = replace(night, likelihood=search.likelihood, ignored=ignored)
    fitted = {fit.id for fit in run.fits}
    sources: list[Fit | Candidate] = [fit for fit in run.fits if fit.verdict != "rejected"]
    sources += [each for each in run.candidates if each.id not in fitted and each.snr >= FIRM_SNR - 1]
    chances = run._companion_physics.get("background_probability", np.full(len(run.fits), np.nan))
    chance_of = {fit.id: chance for fit, chance in zip(run.fits, chances.tolist(), strict=True)}
    measured = (
        replace(_measurement(s, night, number), field_star=chance_of.get(s.id, math.nan)) for s in sources
    )
    return replace(night, measurements=list(measured))


def _measurement(source: Fit | Candidate, night: Night, number: int) -> Astrometry:
    firm = source.snr >= FIRM_SNR
    if isinstance(source, Fit):
        samples = np.array([source._total["ra_offset_mas"], source._total["dec_offset_mas"]])
        offset = samples.mean(axis=1)
        covariance = np.cov(samples)
        firm |= source.verdict == "detected"
        spurious = _ARTEFACTS if source.verdict == "detected" else 0.1
        spurious = max(spurious, special.expit(-source.ln_bayes_factor))
    else:
        offset = night.pixel_mas * np.array([-source.x, source.y])
        # A peak has no posterior, so its error is a generous one for its S/N.
        error = night.fwhm_mas * math.hypot(0.6 / source.snr, 0.02)
        calibration = night.calibration_errors(offset)
        covariance = error**2 * np.eye(2) + calibration @ calibration.T
        spurious = 0.1 if firm else 0.5
    origin = f"{night.label}, candidate {source.id}"
    return Astrometry(
        night.mjd, offset, covariance, origin, number, source.contrast, source.snr, spurious, firm
    )
