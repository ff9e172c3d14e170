"""One calibrated exposure of JWST. docs/jwst.md gives the source of each fact."""

import math
import re
from pathlib import Path

import numpy as np

from .._base import Array, InputError, Position
from .._formats.entries import Entry
from .._formats.images import Images, in_memory, pixelwise
from .._formats.readers import list_entries

# DO_NOT_USE and NON_SCIENCE. Other bits only tell a pixel's history, such as a jump that was corrected.
UNUSABLE_BITS = 1 | 512
# The star as spaceKLIP measured it, else the mask, else the aperture's reference pixel. All count from 1.
CENTER_KEYS = (("STARCENX", "STARCENY"), ("MASKCENX", "MASKCENY"), ("CRPIX1", "CRPIX2"))
# spaceKLIP adds these parts once it has measured the star.
ALIGNMENT_PARTS = {"IMSHIFTS", "ALIGN_SHIFT", "CENTER_SHIFT"}
BACKGROUND_NAME = re.compile(r"(?<![A-Z])(BG|BKG|BKGD|BACKGROUND)(?![A-Z])")


def plain_name(name: object) -> str:
    """`HD-106906` and `hd 106906` are one name, and so are SIMBAD's `V* AU Mic` and `AU Mic`."""
    return re.sub(r"^\s*(V?\*+|NAME) |[\W_]+", "", str(name)).casefold()


class Exposure:
    """The parts of a file. The header of `science` includes the primary's."""

    def __init__(self, parts: dict[str, Entry]) -> None:
        self.science = science = parts["SCI"]
        self.errors = parts.get("ERR")
        self.quality = parts.get("DQ")
        self.path = science.path
        for part in filter(None, (self.errors, self.quality)):
            if part.shape != science.shape:
                raise InputError(f"In {self.path}, {part.name} and SCI differ in shape. Fetch it again.")
        self.n_frames = math.prod(science.shape[:-2])
        self.size = science.shape[-2:]
        proposed, listed = self.text("TARGPROP"), self.text("TARGNAME")
        self.names = {plain_name(proposed), plain_name(listed)} - {"", "unknown"}
        self.name = listed if plain_name(proposed) in ("", plain_name(listed)) else proposed
        # Some of NIRCam's filters are in its pupil wheel.
        wheel = "PUPIL" if re.fullmatch(r"F\d+[NMW]2?", self.text("PUPIL")) else "FILTER"
        self.setup = tuple(map(self.text, (wheel, "CORONMSK", "DETECTOR", "SUBARRAY")))
        self.is_acquisition = "_TA" in self.text("EXP_TYPE")
        named_so = bool(BACKGROUND_NAME.search(proposed.upper()))
        self.is_background = science.header.get("BKGDTARG") is True or named_so
        self.is_reference = science.header.get("IS_PSF") is True
        self.lacks_background = self.text("S_BKDSUB") == "COMPLETE"
        self.center_keys = next((keys for keys in CENTER_KEYS if self.has(*keys)), CENTER_KEYS[-1])
        self.is_nircam = self.text("INSTRUME").upper() == "NIRCAM"
        # Cropping writes the star's keys as mere copies of CRPIX.
        star, aimed = ([science.header.get(key) for key in keys] for keys in CENTER_KEYS[::2])
        self.is_measured = bool(ALIGNMENT_PARTS & parts.keys()) or (
            self.has(*CENTER_KEYS[0]) and star != aimed
        )

    @classmethod
    def of(cls, path: Path) -> "Exposure | None":
        """None for a file that is not from NIRCam or MIRI."""
        parts = {entry.name.upper(): entry for entry in reversed(list_entries(path) or [])}
        instrument = str(parts["SCI"].header.get("INSTRUME")) if "SCI" in parts else ""
        return cls(parts) if instrument.strip().upper() in ("NIRCAM", "MIRI") else None

    def text(self, key: str) -> str:
        value = self.science.header.get(key)
        return value.strip() if isinstance(value, str) else ""

    def number(self, key: str, flag: str) -> float:
        return self.science.header_number(key, f"the file, or give {flag}")

    def has(self, *keys: str) -> bool:
        return all(isinstance(self.science.header.get(key), int | float) for key in keys)

    @property
    def angle_deg(self) -> float:
        roll, tilt, parity = (self.number(key, "--angles") for key in ("ROLL_REF", "V3I_YANG", "VPARITY"))
        if parity != -1:
            raise InputError(
                f"{self.path} has VPARITY {parity:g}, so it is mirrored. Give --flip-x and --angles."
            )
        return roll - tilt * parity

    @property
    def corner(self) -> Position:
        """The (x, y) of the frame's first pixel on the whole detector."""
        terms = [(f"SUBSTRT{number}", f"CROP_SHIFT{axis}") for number, axis in ((1, "X"), (2, "Y"))]
        header = self.science.header
        x, y = ((header[a] - 1 if self.has(a) else 0) + (header[b] if self.has(b) else 0) for a, b in terms)
        return x, y

    def frames(self, background: Array | None = None) -> Images:
        """Less a `background`, and with NaN where the quality flags forbid a pixel."""
        frames = self.science.images()
        if self.quality is not None:
            frames = pixelwise(_usable, frames, self.quality.images())
        if background is not None:
            frames = pixelwise(np.subtract, frames, in_memory(np.broadcast_to(background, frames.shape)))
        return frames


def _usable(science: Array, flags: Array) -> Array:
    return np.where(flags.astype(np.int64) & UNUSABLE_BITS, np.nan, science)
