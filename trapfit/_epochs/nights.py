"""What one saved run brings: its date, its sources in mas, and its maps."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, special

from .._base.errors import InputError
from .._base.settings import Uncertainties
from .._base.types import Array
from .._results.exports import require_epoch
from .._results.fit import Fit
from .._results.reader import read_result
from .._results.run import Run
from .._results.search import Candidate, Search
from .host_star import numbers
from .sightings import Sighting

FIRM_SNR = 6.0  # about where one night detects a source, whatever its checks say
_ARTEFACTS = 0.002  # the share of even the brightest sources that are ghosts, or the like
# What tells one night's name from another's: a date, or a numbered epoch.
_NIGHT_IN_NAME = re.compile(r"(epoch|night|visit|run)[\W_]*\d+|[\W_](19|20)\d\d([-_./]?\d\d){0,2}$")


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
    search: Search | None
    sightings: tuple[Sighting, ...]

    def in_pixels(self, offsets: Array) -> Array:
        """The (row, column) coordinates (2, ...) in the maps of offsets (..., 2)."""
        half = len(self.maps.snr) // 2
        return np.array([half + offsets[..., 1] / self.pixel_mas, half - offsets[..., 0] / self.pixel_mas])

    @property
    def maps(self) -> Search:
        assert self.search is not None
        return self.search

    @cached_property
    def offsets(self) -> Array:
        """Of each pixel of the maps, (y, x, 2)."""
        steps = (np.arange(len(self.maps.snr)) - len(self.maps.snr) // 2) * self.pixel_mas
        return np.stack(np.meshgrid(-steps, steps), axis=-1)

    @cached_property
    def freedom(self) -> Array:
        """Of the Student's t that the S/N follows, (y, x). The corrected contrast curve implies it."""
        curve, trials = self.maps._limits, np.geomspace(1000, 1, 300)
        ratios = special.stdtrit(trials, special.ndtr(-5.0)) / -5
        freedom = np.interp(curve["contrast_corrected"] / curve["contrast"], ratios, trials)
        return np.interp(np.hypot(*self.offsets.T) / self.pixel_mas, curve["separation_px"], freedom)

    def usable(self, sources: Sequence[tuple[Array, float]]) -> Array:
        """Mask (y, x) of the maps away from some sources, as (offset, S/N), and from those of no interest."""
        settings, scale = self.maps.settings, self.pixel_mas * np.array([-1, 1])
        others = [(scale * known, math.inf) for known in (*settings.subtract, *settings.mask)]
        others += [(scale * (each.x, each.y), -each.snr) for each in self.maps.negative_sources]
        usable = np.isfinite(self.maps.snr) & (self.maps.sigma > 0)
        for offset, snr in (*sources, *others):
            # A source is in the maps out to 1.3 FWHM, and a bright one leaves errors in its halo.
            reach = (2.5 if snr > 20 else 1.5) * self.fwhm_mas
            usable &= np.linalg.norm(self.offsets - offset, axis=-1) > reach
        return usable

    @cached_property
    def _clear(self) -> tuple[Array, Array]:
        usable = self.usable([(each.offset, each.snr) for each in self.sightings])
        return ndimage.spline_filter(np.nan_to_num(self.maps.snr)), np.where(usable, self.maps.sigma, np.inf)

    def look(self, offsets: Array) -> tuple[Array, Array, Array]:
        """S/N, error and degrees of freedom at offsets (..., 2). Errors are infinite where one could hide."""
        (spline, sigma), where = self._clear, self.in_pixels(offsets)
        return (
            ndimage.map_coordinates(spline, where, prefilter=False),
            ndimage.map_coordinates(sigma, where, order=0, cval=np.inf),
            ndimage.map_coordinates(self.freedom, where, order=0, mode="nearest"),
        )

    def calibration_covariance(self, offsets: Array) -> Array:
        """What the stated errors of the calibration do to offsets (..., 2)."""
        errors = self.calibration
        along = offsets[..., None] * errors.pixel_scale_mas / self.pixel_mas
        around = turned(offsets)[..., None] * math.radians(errors.true_north_deg)
        return (errors.center_px * self.pixel_mas) ** 2 * np.eye(2) + along * along.mT + around * around.mT


def turned(offsets: Array) -> Array:
    """How offsets (..., 2) change for each radian of position angle."""
    return offsets[..., ::-1] * (1, -1)


def is_firm(sighting: Sighting) -> bool:
    """Whether its night alone shows it."""
    return sighting.night is None or sighting.detected or sighting.snr >= FIRM_SNR


def read_nights(results: Sequence[Any], dates: Any, name: str | None) -> tuple[list[Night], str | None]:
    """The nights in the order of time, and the star's name."""
    labels = [_label(result, k) for k, result in enumerate(results, start=1)]
    runs = [_as_run(result, label) for result, label in zip(results, labels, strict=True)]
    for run, label in zip(runs, labels, strict=True):
        _require_scale(run, label)
    if dates is None:
        dates = [_date_of(run, label) for run, label in zip(runs, labels, strict=True)]
    dates = numbers(dates, len(runs), "day", "--dates MJD..., one for each result") if runs else ()
    for date in dates:
        require_epoch(date)
    for (one, first), (other, second) in combinations(zip(runs, labels, strict=True), 2):
        if _same_data(one, other):
            raise InputError(
                f"{first} and {second} are of the same frames, which would count twice. Give one."
            )
    name = name or _common_name(runs, labels)
    nights: list[Night] = []
    order = np.argsort(dates, kind="stable")
    for number, k in enumerate(order):
        alike = (night.band for night, j in zip(nights, order, strict=False) if _same_band(runs[j], runs[k]))
        band = next(alike, len({night.band for night in nights}))
        nights.append(_night(runs[k], labels[k], dates[k], band, number))
    return nights, name


def _label(result: Any, number: int) -> str:
    return os.fspath(result) if isinstance(result, str | os.PathLike) else f"result {number}"


def _as_run(result: Any, label: str) -> Run:
    result = read_result(Path(result).expanduser()) if isinstance(result, str | os.PathLike) else result
    if isinstance(result, Search):
        return Run(search=result)
    if isinstance(result, Fit):
        return Run(fits=(result,))
    if not isinstance(result, Run):
        raise InputError(
            f"{label} is no run. Give folders that `trapfit run` wrote, or what trapfit.run gave."
        )
    return result


def _date_of(run: Run, label: str) -> float:
    date = run.provenance.get("options", {}).get("epoch")
    if date is None:
        raise InputError(
            f"{label} has no date. Repeat its run with --epoch MJD, or give --dates, one for each result."
        )
    return date


def _require_scale(run: Run, label: str) -> None:
    scale = run._first.pixel_scale_mas
    if scale is None:
        raise InputError(f"{label} has no pixel scale. Repeat its run with --pixel-scale MAS and a date.")
    if scale * run._first.fwhm_px < 3:  # beyond any telescope that images planets
        raise InputError(
            f"{label} has a pixel scale of {scale:g} mas. Give its run --pixel-scale in mas, not arcsec."
        )


def _same_data(one: Run, other: Run) -> bool:
    if one.search and other.search:
        same_maps = np.array_equal(one.search.snr, other.search.snr, equal_nan=True)
        return same_maps or one.search._field.fingerprint == other.search._field.fingerprint
    return any((a.x, a.y) == (b.x, b.y) for a in one.fits for b in other.fits)


def _common_name(runs: Sequence[Run], labels: Sequence[str]) -> str | None:
    named: dict[str, tuple[str, str]] = {}
    for run, label in zip(runs, labels, strict=True):
        if key := re.sub(r"[\W_]+", "", _NIGHT_IN_NAME.sub("", (run.name or "").casefold())):
            named.setdefault(key, (run.name or "", label))
    if len(named) > 1:
        (name, label), (other_name, other), *_ = named.values()
        raise InputError(
            f"{label} is of {name!r} and {other} is of {other_name!r}: these seem different stars. Give "
            "epochs of one star, or say that they are with --name."
        )
    return next((name for name, _ in named.values()), None)


def _same_band(one: Run, other: Run) -> bool:
    a, b = one._first, other._first
    colours = [0.0 if each.wavelengths_um is None else float(np.mean(each.wavelengths_um)) for each in (a, b)]
    return (
        a._peak_counts == b._peak_counts
        and math.isclose(*colours, rel_tol=0.03)
        and math.isclose(a.pixel_scale_mas or 0, b.pixel_scale_mas or 0, rel_tol=0.02)
        and math.isclose(a.fwhm_px, b.fwhm_px, rel_tol=0.12)
    )


def _night(run: Run, label: str, mjd: float, band: int, number: int) -> Night:
    scale, options = run._first.pixel_scale_mas or 0, run.provenance.get("options", {})
    stated = Uncertainties(
        center_px=options.get("center_err", 0.0),
        pixel_scale_mas=options.get("pixel_scale_err", 0.0),
        true_north_deg=options.get("true_north_err", 0.0),
    )
    calibration = run.fits[0].uncertainties if run.fits else stated
    night = Night(
        label,
        mjd,
        scale,
        scale * run._first.fwhm_px,
        band,
        run._first._peak_counts,
        calibration,
        run.search,
        (),
    )
    fitted = {fit.id for fit in run.fits}
    sources: list[Fit | Candidate] = [fit for fit in run.fits if fit.verdict != "rejected"]
    sources += [each for each in run.candidates if each.id not in fitted and each.snr >= FIRM_SNR - 1]
    return replace(night, sightings=tuple(_sighting(source, night, number) for source in sources))


def _sighting(source: Fit | Candidate, night: Night, number: int) -> Sighting:
    if isinstance(source, Fit):
        samples = np.array([source._total["ra_offset_mas"], source._total["dec_offset_mas"]])
        offset, covariance = samples.mean(axis=1), np.cov(samples)
        detected = source.verdict == "detected"
        spurious = max(special.expit(-source.ln_bayes_factor), _ARTEFACTS if detected else 0.1)
    else:
        # A peak has no posterior, so its error is a generous one for its S/N.
        offset, detected = night.pixel_mas * np.array([-source.x, source.y]), False
        error = night.fwhm_mas * math.hypot(0.6 / source.snr, 0.02)
        covariance = error**2 * np.eye(2) + night.calibration_covariance(offset)
        spurious = 0.1 if source.snr >= FIRM_SNR else 0.5
    origin = f"{night.label}, candidate {source.id}"
    measured = (source.contrast, float(source.snr), float(spurious), detected)
    return Sighting(night.mjd, offset, covariance, origin, number, *measured)
