"""From saved results to the stars of a survey, each with its views and the sources that are known in them."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base import InputError
from .._base.star import Star
from .._epochs.epoch_result import Epochs
from .._epochs.nights import star_key
from .._physics.completeness import View
from .._results.archives import read_archive
from .._results.physical import view_of
from .._results.reader import read_manifest, read_result
from .._results.run import Run
from .._results.search import Search
from .._results.swap import MANIFEST
from .places import Known

# Flags of what is no point of light on the sky. A source that raises one is no planet.
_IMPOSTORS = {"not_point_like", "few_frames", "few_pixels", "detector_fixed", "halves_differ", "on_disk"}
KNOWN_SNR = 5.0  # A fainter candidate is just another peak of the map, and its fit is not read.


@dataclass(frozen=True)
class Target:
    """A result that is read when it is needed, since a thousand would not fit in memory."""

    label: str
    name: str | None
    result: Path | Run

    def read(self) -> Run:
        run = self.result if isinstance(self.result, Run) else read_result(self.result, KNOWN_SNR)
        run = Run(search=run) if isinstance(run, Search) else run
        if not isinstance(run, Run) or run.search is None:
            raise InputError(f"{self.label} has no maps. Give the folder of `trapfit run`, not of `fit`.")
        return run


def sorted_inputs(results: Any) -> tuple[list[list[Target]], list[Epochs]]:
    """The entries of each star, which are those of one name; and the results of `epochs`."""
    is_one = isinstance(results, str) or not isinstance(results, Iterable)
    stars: dict[str, list[Target]] = {}
    judged, seen = [], set()
    for number, given in enumerate([results] if is_one else results, start=1):
        given = getattr(given, "folder", given)  # of a Survey
        for item in _folders(Path(given).expanduser()) if isinstance(given, str | os.PathLike) else [given]:
            if (identity := item.resolve() if isinstance(item, Path) else id(item)) in seen:
                continue
            seen.add(identity)
            found = _entry(item, f"result {number}")
            if isinstance(found, Epochs):
                judged.append(found)
            elif found is not None:
                stars.setdefault(star_key(found.name) or found.label, []).append(found)
    if not stars:
        raise InputError("There is no result. Give a survey's folder, or folders that `trapfit run` wrote.")
    return list(stars.values()), judged


def _folders(folder: Path) -> list[Path]:
    found = (
        [folder] if (folder / MANIFEST).is_file() else sorted(p.parent for p in folder.glob(f"*/{MANIFEST}"))
    )
    if not found:
        raise InputError(
            f"{folder} holds no result. Give a survey's folder, or one that `trapfit run` wrote."
        )
    return found


def _entry(item: Any, label: str) -> Target | Epochs | None:
    """None for an earlier rate, which may lie among a survey's folders."""
    if isinstance(item, Path):
        manifest = read_manifest(item / MANIFEST)
        if manifest["kind"] == "epochs":
            return read_archive(item / "epochs.fits", Epochs)
        return None if manifest["kind"] == "occurrence" else Target(str(item), manifest.get("name"), item)
    if not isinstance(item, Run | Search | Epochs):
        raise InputError(f"{label} is a {type(item).__name__}. Give folders, or what trapfit.run gave.")
    return (
        item
        if isinstance(item, Epochs)
        else Target(label, item.name, Run(search=item) if isinstance(item, Search) else item)
    )


def with_facts(run: Run, own: Mapping[str, Any], defaults: Mapping[str, Any], evolution: Any) -> Run:
    """A table's `own` facts of the star come first, then the result's, and then the `defaults`."""
    saved = {key: value for key, value in vars(run._host.star).items() if value is not None}
    facts: dict[str, Any] = {}
    for layer in (defaults, saved | {"filter": run._host.filter}, own):
        given = {key: value for key, value in layer.items() if value is not None}
        if given.keys() & {"parallax", "distance"}:
            facts |= {"parallax": None, "distance": None}
        facts |= given
    band = facts.pop("filter", None)
    return run.with_star(Star(**facts), filter=band, evolution=evolution)


def view_in(run: Run, label: str) -> View:
    view = view_of(
        run.search, run._host, run.provenance.get("options", {}).get("epoch", run._first._header.mjd)
    )
    if view is not None:
        return view
    if not run._host.lacks:
        raise InputError(f"{label} has no pixel scale. Repeat its run with --pixel-scale MAS.")
    raise InputError(
        f"{label} has no {' or '.join(run._host.lacks)}. Give that in a table of --stars, or as a flag for "
        "all the stars that lack it."
    )


def known_sources(run: Run, view: View, judged: list[Epochs]) -> list[Known]:
    """The clear candidates, with what vetting and other epochs say of each."""
    flags = {fit.id: _IMPOSTORS & set(fit.raised_flags) for fit in run.fits}
    sources = []
    for candidate in run.candidates:
        source = Known(candidate.x, candidate.y, -math.inf if flags.get(candidate.id) else 0.0)
        offset = view.pixel_scale_mas * np.array([-source.x, source.y])
        own = (each for each in judged if not each.name or star_key(each.name) == star_key(run.name))
        for row in (row for result in own for row in result._sources):
            is_here = np.hypot(*(row["offsets"] - offset).T) < view.fwhm_px * view.pixel_scale_mas / 2
            if is_here.any() and not source.ln_odds:
                source = replace(source, ln_odds=row["ln_bound_over_background"])
        if candidate.snr > KNOWN_SNR or source.ln_odds:
            sources.append(source)
    return sources
