"""The options that JWST's files supply. docs/jwst.md gives the source of each fact."""

import math
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._base.header import Header
from .._formats.cubes import Cube
from .._formats.images import Images, joined, pixelwise, settled, squared
from .._formats.remarks import Remarks
from .._formats.values import listed, shape_text
from .headers import header_date
from .jwst_backgrounds import without_backgrounds
from .jwst_exposures import Exposure
from .jwst_masks import transmission
from .jwst_pointing import observer_au, pixel_matrix, star_of
from .jwst_sorting import chosen, exposures_in, is_same_star
from .psf_flux import jansky_per_count


def jwst_options(given: dict[str, Any], remarks: Remarks) -> tuple[dict[str, Any], dict[str, Any]]:
    """The frames in place of their paths, and defaults for other options. Both are empty for other data."""
    own = [] if "hdu" in given else exposures_in(given["cube"], "cube", remarks)
    others = exposures_in(given.get("references"), "references", remarks)
    if not own and "target" in given:
        raise InputError("--target chooses among JWST's files, and the cube has none. Leave it out.")
    frames: dict[str, Any] = {}
    defaults: dict[str, Any] = {}
    target = chosen(own, given.get("target"), given.get("filter")) if own else []
    everything = list({each.path.absolute(): each for each in own + others}.values())
    if target:
        everything = [each for each in everything if each.setup[:2] == target[0].setup[:2]]
        frames["cube"], defaults["variance"] = _stacks(target, everything, "cube", remarks)
        defaults |= _geometry(target, given, remarks)
        defaults |= _facts(target, remarks)
        frames["filter"] = target[0].setup[0] or None
        if "throughput" not in given:
            defaults["throughput"] = transmission(target, (defaults | given)["pixel_scale_mas"], remarks)
    stars = _references(others if "references" in given else own, target, "references" in given, remarks)
    if stars:
        frames["references"], defaults["reference_variance"] = _stacks(
            stars, everything, "references", remarks
        )
        if "reference_centers" not in given and not _follow_target(stars, target, given):
            defaults["reference_centers"] = _each_frame(
                stars, [star_of(s, "--reference-centers") for s in stars]
            )
    return frames, defaults


def _references(
    pool: list[Exposure], target: list[Exposure], asked: bool, remarks: Remarks
) -> list[Exposure]:
    stars = [each for each in pool if not each.is_background]
    if not stars:
        return []
    setup = (target or stars)[0].setup
    alike = [each for each in stars if each.setup[:3] == setup[:3]]
    if asked and (not alike or (not target and len(alike) < len(stars))):
        bands = listed(sorted({"/".join(each.setup[:2]) for each in stars}))
        raise InputError(f"--references holds {bands}. Give files with the cube's filter and mask.")
    itself = [each for each in alike if target and is_same_star(each, target[0])]
    if asked and itself:
        raise InputError(
            f"--references holds frames of the target itself ({listed((e.path.name for e in itself), 2)}), "
            "which would take its planets away. Give only frames of other stars."
        )
    alike = [each for each in alike if each not in itself]
    if alike and not asked:  # One subarray: the target's, or else the one that most of them have.
        subarrays = [each.setup for each in alike]
        setup = setup if setup in subarrays else max(subarrays, key=subarrays.count)
        alike = [each for each in alike if each.setup == setup]
    if science := dict.fromkeys(each.name for each in alike if not each.is_reference):
        remarks.note(
            f"Other science targets serve as references: {listed(science)}. If one has a disk or a "
            "companion, give the other stars' files as --references."
        )
    return alike


def _stacks(
    stars: list[Exposure], everything: list[Exposure], option: str, remarks: Remarks
) -> tuple[Images, Images | None]:
    """The frames and their variance."""
    first = stars[0]
    for each in stars:
        if (each.size, each.text("BUNIT")) != (first.size, first.text("BUNIT")):
            forms = (f"{e.path.name} is {shape_text(e.size)} in {e.text('BUNIT')}" for e in (each, first))
            raise InputError(f"{', but '.join(forms)}. Give files from one stage of one reduction.")
    remarks.source(option, *(each.path for each in stars))
    names = listed(dict.fromkeys(each.name for each in stars))
    role = "target" if option == "cube" else "references"
    count = f"{len(stars)} file{'s' * (len(stars) > 1)}"
    remarks.note(f"JWST {role}: {names}, {count} of {first.text('INSTRUME')} in {first.setup[0]}.")
    frames = settled(joined(without_backgrounds(stars, everything, remarks)), "The sequence")
    frames.names = Cube([each.science for each in stars], []).frame_names(frames.n_planes)
    errors = [each.errors.images() for each in stars if each.errors is not None]
    if len(errors) < len(stars):
        return frames, None
    return frames, settled(pixelwise(squared, joined(errors)), "The variance", squares=True)


def _each_frame(stars: list[Exposure], values: Any) -> Array:
    return np.repeat(values, [each.n_frames for each in stars], axis=0)


def _geometry(target: list[Exposure], given: dict[str, Any], remarks: Remarks) -> dict[str, Any]:
    """Only what the user leaves open is read, so that a flag can stand in for a missing key."""
    first = target[0]
    found: dict[str, Any] = {"name": first.name or None, "detector_corner": first.corner}
    if "angles" not in given:
        key = given.pop("angle_key", None)
        angles = [each.angle_deg if key is None else each.number(key, "--angles") for each in target]
        found |= {"angles": _each_frame(target, angles), "angle_unit": "deg"}
        remarks.note(f"The angles are {key or 'ROLL_REF - V3I_YANG * VPARITY'}.")
    if not given.keys() & {"center", "centers"}:
        found["centers"] = _each_frame(target, [star_of(each, "--center") for each in target])
        remarks.note(
            "The star's first place is {} and {}, less 1".format(*first.center_keys)
            + ("." if first.is_measured else ", plus the filter's shift and the pointing's offset.")
        )
    if not given.keys() & {"pixel_matrix", "anamorphism", "flip_x"}:
        found["pixel_matrix"] = pixel_matrix(first)
    if "pixel_scale_mas" not in given:
        found["pixel_scale_mas"] = 1000 * math.sqrt(max(first.number("PIXAR_A2", "--pixel-scale"), 0))
    return found


def _facts(target: list[Exposure], remarks: Remarks) -> dict[str, Any]:
    first, header = target[0], target[0].science.header
    mjd = header_date([each.science for each in target], remarks)
    unit = first.text("BUNIT")
    jansky = jansky_per_count(unit, header["PIXAR_SR"] if first.has("PIXAR_SR") else None)
    facts = Header(unit=unit or None, jansky=jansky, mjd=mjd, observer_au=observer_au(first, mjd))
    return {"header": facts, "blur_px": header["BLURFWHM"] if first.has("BLURFWHM") else 0.0}


def _follow_target(stars: list[Exposure], target: list[Exposure], given: dict[str, Any]) -> bool:
    """Whether the user corrects a centre that the references' headers share with the target's."""

    def stated(each: Exposure) -> list[Any]:
        return [each.size, *map(each.science.header.get, each.center_keys)]

    corrected = bool(target and given.keys() & {"center", "centers"})
    return corrected and all(stated(each) == stated(target[0]) for each in stars)
