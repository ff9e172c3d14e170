"""From a heap of JWST files to the exposures of one target, in one filter, and of the other stars."""

import os
import re
from pathlib import Path
from typing import Any

from .._base import InputError
from .._formats.cubes import FRAME_FILE, is_path, is_paths, locations_of
from .._formats.entries import Location
from .._formats.remarks import Remarks
from .._formats.values import listed
from .jwst_exposures import Exposure, plain_name

MASK_ENDING = "_psfmask"
# Of one exposure, the first of these that is there is taken.
PRODUCTS = ("calints", "crfints", "cal", "crf")
# A message lists every choice of any real programme.
MOST_CHOICES = 50


def exposures_in(value: Any, option: str, remarks: Remarks) -> list[Exposure]:
    """The calibrated exposures among paths. There are none if parts are picked, or if they are not JWST's."""
    paths = _paths(value)
    products: dict[str, Exposure] = {}
    for ending in PRODUCTS:
        for path in paths:
            name = path.name.lower()
            key = re.sub(rf"(_[aco]\d+)?_?{ending}(?![a-z]).*", "", name)
            if key != name and key not in products and (found := Exposure.of(path)):
                products[key] = found
    # Early pipelines wrote crfints after they had subtracted the star.
    exposures = [each for each in products.values() if each.text("S_KLIP") != "COMPLETE"]
    kept = sorted((each for each in exposures if not each.is_acquisition), key=lambda e: paths.index(e.path))
    if products and all(each.is_background for each in kept):
        raise InputError(
            f"The JWST files of the {option} are only backgrounds, target acquisitions or subtracted frames. "
            "Give the calints files of a star too."
        )
    if kept and (others := [path.name for path in paths if path not in {each.path for each in kept}]):
        remarks.note(f"Left out, as they add no exposure of a star or a background: {listed(others, 3)}.")
    return kept


def _paths(value: Any) -> list[Path]:
    """The archive's download has a folder for each exposure, so JWST's names are looked for below too."""
    paths = []
    for given in ([value] if is_path(value) else value) if is_paths(value) else ():
        folder = Location.parse(given).path
        if os.path.isdir(folder) and not any(FRAME_FILE.fullmatch(path.name) for path in folder.iterdir()):
            paths += sorted(path for depth in range(1, 5) for path in folder.glob("*/" * depth + "jw*.fits"))
        else:
            paths += [each.path for each in locations_of(given) if not each.picks]
    return [path for path in dict.fromkeys(paths) if MASK_ENDING not in path.name]


def chosen(exposures: list[Exposure], target: Any, band: Any) -> list[Exposure]:
    """The target's exposures in one setup. Whatever is left open is asked for in one message."""
    everyone = [each for each in exposures if not each.is_background]
    labels = _setup_labels(everyone)
    stars = everyone
    if band is not None:
        stars = [e for e in stars if plain_name(band) in map(plain_name, (labels[e.setup], e.setup[0]))]
        if not stars:
            choices = listed(labels.values(), MOST_CHOICES)
            raise InputError(f"No file has the filter {band!r}. Give --filter one of {choices}.")
    if target is None:
        wanted = [each for each in stars if not each.is_reference] or stars
    elif not (wanted := [each for each in stars if plain_name(target) in each.names]):
        where = "" if band is None else f" in {band}"
        choices = listed(_star_names(stars), MOST_CHOICES)
        raise InputError(f"No file{where} is of the star {target!r}. Give --target one of {choices}.")
    setups = list(dict.fromkeys(labels[each.setup] for each in wanted))
    questions = [
        f"several {noun}s ({listed(choices, MOST_CHOICES)}): choose one with --{noun}"
        for noun, choices in (("target", _star_names(wanted)), ("filter", setups))
        if len(choices) > 1
    ]
    if questions:
        raise InputError(f"The JWST files hold {'; and '.join(questions)}.")
    return [each for each in stars if each.setup == wanted[0].setup and is_same_star(each, wanted[0])]


def is_same_star(one: Exposure, other: Exposure) -> bool:
    return bool(one.names & other.names) or one.names == other.names


def _star_names(exposures: list[Exposure]) -> list[str]:
    first: list[Exposure] = []
    for each in exposures:
        if not any(is_same_star(each, other) for other in first):
            first.append(each)
    return [each.name for each in first]


def _setup_labels(exposures: list[Exposure]) -> dict[tuple[str, ...], str]:
    """The filter, with as much of the mask, detector and subarray as tells it from the others."""
    setups = sorted({each.setup for each in exposures})

    def label(setup: tuple[str, ...]) -> str:
        starts = (setup[:length] for length in range(1, len(setup) + 1))
        return "/".join(next(s for s in starts if sum(other[: len(s)] == s for other in setups) == 1))

    return {setup: label(setup) for setup in setups}
