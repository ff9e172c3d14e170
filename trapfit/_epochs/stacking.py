"""`--stack`: from the nights' maps to the orbits in them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from tqdm import tqdm

from .._base.errors import InputError, TrapfitWarning
from .._base.threads import in_threads
from .._base.types import Array
from .._results.sky import median_and_error
from .annealing import mean_and_error, resampled
from .epoch_words import Row
from .field_stars import FieldStars
from .host_star import YEAR_DAYS
from .kepler import elements, follow
from .nights import Night
from .orbit_maps import PRIOR_SNR, OrbitMaps
from .orbit_posterior import sample_peak
from .orbit_search import OrbitSearch, false_alarm
from .orbit_vetting import judge_orbit, ln_background, ln_best_night
from .screening import Screen
from .stack_limits import stack_limits

# Orbits that are screened, each at every turn, and those that are annealed: for a replicate, and for a null.
_DEEP, _SHALLOW = (600_000, 2000), (100_000, 300)
_REPLICATES, _NULLS, _MOST_ORBITS = 4, 99, 4
_LISTED = 0.0  # the least ln B of a peak that gets a row
_BRIGHT_SNR = 8.0
_STAMP_FWHM = 3.0


class Peak(NamedTuple):
    """The best track (night, 2), and each replicate's orbits (replicate, n, 7) with their weights."""

    search: OrbitSearch
    track: Array
    orbits: Array
    ln_weights: Array


def require_maps(nights: Sequence[Night]) -> None:
    if bare := [night.label for night in nights if night.search is None]:
        raise InputError(f"{bare[0]} has no maps to stack. Give the folder of `trapfit run`, not of `fit`.")
    if len(nights) < 2:
        raise InputError("A stack needs the maps of two runs or more. Give their folders, or drop --stack.")


@dataclass(frozen=True, eq=False)
class Stacker:
    """With no `sampler`, the orbits are those of the search itself, which is enough for a verdict."""

    nights: Sequence[Night]
    sources: Sequence[Row]
    stars: FieldStars
    sampler: str | None
    threads: int = 1
    progress: bool = False

    @property
    def dates(self) -> Array:
        return np.array([night.mjd for night in self.nights])

    def prepare(self) -> OrbitSearch:
        self._warn_of_calibration()
        maps = OrbitMaps.of(self.nights, [self._taken_out(night) for night in self.nights])
        return OrbitSearch(
            maps, Screen.of(maps), (self.dates - self.dates.mean()) / YEAR_DAYS, self.stars.star
        )

    def peaks(self, search: OrbitSearch, rng: np.random.Generator) -> tuple[list[Peak], tuple[float, float]]:
        """One after the other, each without those before; and the whole prior's evidence, with its error."""
        peaks, totals = [], []
        for stream in rng.spawn(_MOST_ORBITS):
            runs = list(in_threads(partial(_deep, search), stream.spawn(_REPLICATES), self.threads))
            totals.append(mean_and_error(np.array([special.logsumexp(run[1]) for run in runs])))
            orbits, ln_weights = map(np.array, zip(*map(_thinned, runs), strict=True))
            track, inside = search.highest_peak(np.concatenate(orbits), np.concatenate(ln_weights), stream)
            ln_weights = np.where(inside.reshape(ln_weights.shape), ln_weights, -np.inf)
            if special.logsumexp(ln_weights) - math.log(_REPLICATES) <= _LISTED:
                break
            peaks.append(Peak(search, track, orbits, ln_weights))
            search = search.without(track)
        else:
            message = f"The stack stopped at {_MOST_ORBITS} orbits. Look at the nights' maps for a disk."
            warnings.warn(message, TrapfitWarning, stacklevel=4)
        return peaks, totals[0]

    def run(self, rng: np.random.Generator) -> Row:
        for_peaks, for_nulls, for_limits = rng.spawn(3)
        first = null = self.prepare()
        peaks, (ln_z, ln_z_err) = self.peaks(first, for_peaks)
        for peak in peaks:
            # Null stacks would join a planet's nights again by chance. Its best stays: it may be noise.
            others = np.arange(len(peak.track)) != peak.search.maps.best_night(peak.track)
            null = null.without(np.where(others[:, None], peak.track, np.nan))
        nulls = self._nulls(null, for_nulls)
        found = [self._describe(peak, nulls, rng) for peak in peaks]
        needed = next((x for x in np.arange(1, 50, 0.1) if false_alarm(x, nulls) <= 0.01), 50.0)
        low, high = first.span_mas
        found.sort(key=lambda orbit: -orbit["ln_bayes_factor"])
        return {
            "mjd": self.dates.mean(),
            "ln_bayes_factor": ln_z,
            "ln_bayes_factor_err": ln_z_err,
            "false_alarm_probability": false_alarm(ln_z, nulls),
            "null_ln_bayes_factors": nulls,
            "orbits_tried": _REPLICATES * _DEEP[0] * first.screen.spokes,
            "prior": (
                f"separation at the mean date uniform in its logarithm from {low:.0f} to {high:.0f} mas; "
                f"contrast half-normal, with a scale of {PRIOR_SNR:g} errors of one night"
            ),
            "orbits": tuple({"id": k, **orbit} for k, orbit in enumerate(found, 1)),
            "limits": stack_limits(first, self._freedom(first.screen), needed, for_limits),
        }

    def _warn_of_calibration(self) -> None:
        for night in self.nights:
            edge = np.array([0, night.maps._limits["separation_px"][-1] * night.pixel_mas])
            error = math.sqrt(np.trace(night.calibration_covariance(edge)) / 2) / night.fwhm_mas
            if error > 0.15:  # about a faint planet's own error on one night
                warnings.warn(
                    f"The calibration of {night.label} is uncertain by up to {error:.2f} FWHM. The stack "
                    "takes its maps as they are, so it may miss a planet, and orbits' errors are too small.",
                    TrapfitWarning,
                    stacklevel=4,
                )

    def _taken_out(self, night: Night) -> list[tuple[Array, float]]:
        """The sources that need no stack: where the night saw them, or where other nights put them."""
        places = []
        for source in filter(self._is_shown, self.sources):
            here = np.flatnonzero((source["mjd"] == night.mjd) & np.isfinite(source["snr"]))
            places += [(source["offsets"][k], source["snr"][k]) for k in here]
            if source["motion"] == "background":
                offsets = self.stars.tracks(source["background"], np.array([night.mjd]))[:, 0]
            else:
                years = np.array([night.mjd - source["orbit_mjd"]]) / YEAR_DAYS
                offsets = follow(source["orbits"], years, self.stars.star)[0][:, 0]
            middle = np.median(offsets, axis=0)
            if np.percentile(np.linalg.norm(offsets - middle, axis=1), 80) < night.fwhm_mas / 2:
                places.append((middle, 0.0))
        return places

    def _is_shown(self, source: Row) -> bool:
        """Noise lifts a faint planet over the threshold on its best night, and the stack needs that night."""
        faint = bool((source["snr"] < _BRIGHT_SNR).all())  # a published source has no S/N
        return not faint or source["motion"] == "background" or source["n_firm"] > len(self.nights) / 2

    def _nulls(self, search: OrbitSearch, rng: np.random.Generator) -> Array:
        batches = list(search.batches(_SHALLOW[0], rng))

        def null(stream: np.random.Generator) -> float:
            return special.logsumexp(search.scrambled(stream).integrate(batches, _SHALLOW[1], stream)[1])

        values = in_threads(null, rng.spawn(_NULLS), self.threads)
        return np.array(list(tqdm(values, "null stacks", _NULLS, disable=not self.progress, leave=False)))

    def _freedom(self, screen: Screen) -> Array:
        """Of each night on each ring of the screen."""
        rings = np.arange(screen.scores.shape[1])[:, None] * (0, 1)
        return np.array(
            [night.look(rings * step)[2] for night, step in zip(self.nights, screen.ring_mas, strict=True)]
        )

    def _describe(self, peak: Peak, nulls: Array, rng: np.random.Generator) -> Row:
        search, track, orbits, ln_weights = peak
        by_replicate = special.logsumexp(ln_weights, axis=1)
        ln_z = float(special.logsumexp(by_replicate)) - math.log(_REPLICATES)
        rough = np.concatenate(orbits)[resampled(special.softmax(ln_weights.ravel()), 4000, rng)]
        for_checks, for_samplers = rng.spawn(2)
        night = search.maps.best_night(track)
        alone = ln_best_night(search, track, night, for_checks)
        behind = ln_background(search, track, night, self.stars, self.dates, for_checks)
        draws = (
            sample_peak(search, track, rough, self.sampler, for_samplers, self.progress)
            if self.sampler
            else {}
        )
        chains = {name: samples[:: -(-len(samples) // 5000)] for name, (samples, _) in draws.items()}
        samples = next(iter(chains.values()), rough)
        tracks = search.follow(samples)[0]
        nights = self._along(search.maps, track, tracks)
        nested = draws["dynesty"][1].diagnostics["ln_z"] if "dynesty" in draws else math.nan
        values = {
            **_combined(nights),
            "ln_bayes_factor": ln_z,
            "ln_bayes_factor_err": float(np.std(np.exp(by_replicate - ln_z), ddof=1))
            / math.sqrt(_REPLICATES),
            "false_alarm_probability": false_alarm(ln_z, nulls),
            "ln_bayes_factor_dynesty": nested,
            "ln_bayes_factor_other_nights": ln_z - alone,
            "ln_bound_over_background": ln_z - behind,
            "mjd": self.dates.mean(),
        }
        verdict, flags, reason = judge_orbit(values, all(each.unconverged <= 1 for _, each in draws.values()))
        columns = {"ra_offset_mas": samples[:, 0], "dec_offset_mas": samples[:, 1]}
        columns |= elements(samples, self.dates.mean(), self.stars.star)
        for name in (
            "ra_offset_mas",
            "dec_offset_mas",
            "semi_major_axis_au",
            "eccentricity",
            "inclination_deg",
        ):
            values[name], values[f"{name}_err"] = median_and_error(columns[name])
        reason += "".join(f" It passes through source {number}." for number in self._sources_on(track))
        reach = _STAMP_FWHM * search.maps.fwhm_mas.min()
        return {
            **values,
            "verdict": verdict,
            "flags": " ".join(flags) or "none",
            "reason": reason,
            "nights": nights,
            "chains": chains or {"search": rough},  # (n, 7) orbits
            "diagnostics": {
                name: each.diagnostics | {"strain": each.unconverged} for name, (_, each) in draws.items()
            },
            "stamps": self._stamps(track, reach),  # (night, y, x) S/N around the best track
            "stamp_mas": reach,
        }

    def _along(self, maps: OrbitMaps, track: Array, tracks: Array) -> dict[str, Array]:
        """Each night's place, and its own S/N and contrast on the best track."""
        weight = maps.sample(track[None])[0, :, 1]
        snr = np.array(
            [_snr_at(night, place[None])[0] for night, place in zip(self.nights, track, strict=True)]
        )
        snr, sigma = np.where(weight > 0, [snr / maps.inflation, 1 / np.maximum(weight, 1e-300)], np.nan)
        low, middle, high = np.percentile(tracks, [16, 50, 84], axis=0)
        columns = {"mjd": self.dates, "band": maps.bands + 1}
        for axis, name in enumerate(("ra_offset_mas", "dec_offset_mas")):
            columns |= {name: middle[:, axis], f"{name}_err": (high - low)[:, axis] / 2}
        return columns | {"snr": snr, "contrast": snr * sigma, "contrast_err": sigma}

    def _sources_on(self, track: Array) -> list[int]:
        return [
            source["id"]
            for source in self.sources
            if any(
                mjd == night.mjd and math.dist(offset, place) < night.fwhm_mas
                for mjd, offset in zip(source["mjd"], source["offsets"], strict=True)
                for night, place in zip(self.nights, track, strict=True)
            )
        ]

    def _stamps(self, track: Array, reach: float) -> Array:
        steps = np.linspace(-reach, reach, 41)
        around = np.stack(np.meshgrid(-steps, steps), axis=-1)
        return np.array(
            [_snr_at(night, place + around) for night, place in zip(self.nights, track, strict=True)]
        )


def _deep(search: OrbitSearch, rng: np.random.Generator) -> tuple[Array, Array]:
    return search.integrate(search.batches(_DEEP[0], rng), _DEEP[1], rng)


def _thinned(run: tuple[Array, Array]) -> tuple[Array, Array]:
    """The orbits that weigh most, as many for each replicate."""
    kept = np.argsort(-run[1], kind="stable")[: 4 * _DEEP[1]]
    return run[0][kept], run[1][kept]


def _snr_at(night: Night, offsets: Array) -> Array:
    return ndimage.map_coordinates(np.nan_to_num(night.maps.snr), night.in_pixels(offsets))


def _combined(nights: dict[str, Array]) -> dict[str, float]:
    """The S/N with one contrast for each band; and the contrast in the band that adds most."""
    a = np.bincount(nights["band"], np.nan_to_num(nights["contrast_err"] ** -2))
    b = np.bincount(nights["band"], np.nan_to_num(nights["contrast"] / nights["contrast_err"] ** 2))
    bands = np.flatnonzero(a)
    snr = b[bands] / np.sqrt(a[bands])
    best = bands[np.argmax(snr)]
    total = float(np.linalg.norm(np.maximum(snr, 0)))
    return {"snr": total, "contrast": b[best] / a[best], "contrast_err": a[best] ** -0.5, "band": best}
