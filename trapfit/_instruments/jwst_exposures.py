"""One JWST ``calints`` file. docs/your-data.md gives the source of each fact."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Position
from .._formats.entries import Entry
from .._formats.images import Images, in_memory, pixelwise
from .._formats.readers import list_entries

# DO_NOT_USE and NON_SCIENCE. Other bits only tell a pixel's history, such as a jump that was corrected.
UNUSABLE_BITS = 1 | 512
# The star as spaceKLIP measured it, else the mask, else the aperture's reference pixel. All count from 1.
CENTER_KEYS = (("STARCENX", "STARCENY"), ("MASKCENX", "MASKCENY"), ("CRPIX1", "CRPIX2"))
BACKGROUND_NAME = re.compile(r"(?<![A-Z])(BG|BKG|BKGD|BACKGROUND)(?![A-Z])")


def plain_name(name: object) -> str:
    """`HD-106906` and `hd 106906` are one name."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


@dataclass(frozen=True, eq=False)
class Exposure:
    """The parts of a file. The header of `science` includes the primary's."""

    science: Entry
    errors: Entry | None
    quality: Entry | None

    @classmethod
    def of(cls, path: Path) -> "Exposure | None":
        """None for a file that is not from NIRCam or MIRI."""
        parts = {entry.name.upper(): entry for entry in reversed(list_entries(path) or [])}
        found = cls(parts["SCI"], parts.get("ERR"), parts.get("DQ")) if "SCI" in parts else None
        if found is None or found.text("INSTRUME").upper() not in ("NIRCAM", "MIRI"):
            return None
        for part in (found.errors, found.quality):
            if part is not None and part.shape != found.science.shape:
                raise InputError(f"In {path}, {part.name} and SCI differ in shape. Fetch the file again.")
        return found

    def text(self, key: str) -> str:
        value = self.science.header.get(key)
        return value.strip() if isinstance(value, str) else ""

    def number(self, key: str, flag: str) -> float:
        return self.science.header_number(key, f"the file, or give {flag}")

    def has(self, *keys: str) -> bool:
        return all(isinstance(self.science.header.get(key), int | float) for key in keys)

    @property
    def path(self) -> Path:
        return self.science.path

    @property
    def n_frames(self) -> int:
        return math.prod(self.science.shape[:-2])

    @property
    def size(self) -> tuple[int, ...]:
        return self.science.shape[-2:]

    @property
    def names(self) -> set[str]:
        """The proposal's and the catalogue's."""
        return {plain_name(self.text(key)) for key in ("TARGPROP", "TARGNAME")} - {"", "unknown"}

    @property
    def name(self) -> str:
        proposed, listed = self.text("TARGPROP"), self.text("TARGNAME")
        return listed if plain_name(proposed) in ("", plain_name(listed)) else proposed

    @property
    def setup(self) -> tuple[str, ...]:
        """Some of NIRCam's filters are in its pupil wheel."""
        band = self.text("PUPIL") if re.fullmatch(r"F\d+[NMW]2?", self.text("PUPIL")) else self.text("FILTER")
        return band, self.text("CORONMSK"), self.text("DETECTOR"), self.text("SUBARRAY")

    @property
    def is_acquisition(self) -> bool:
        return "_TA" in self.text("EXP_TYPE")

    @property
    def is_background(self) -> bool:
        named = BACKGROUND_NAME.search(self.text("TARGPROP").upper())
        return self.science.header.get("BKGDTARG") is True or bool(named)

    @property
    def is_reference(self) -> bool:
        return self.science.header.get("IS_PSF") is True

    @property
    def lacks_background(self) -> bool:
        return self.text("S_BKDSUB") == "COMPLETE"

    @property
    def angle_deg(self) -> float:
        roll, tilt, parity = (self.number(key, "--angles") for key in ("ROLL_REF", "V3I_YANG", "VPARITY"))
        if parity != -1:
            raise InputError(
                f"{self.path} has VPARITY {parity:g}, so it is mirrored. Give --flip-x and --angles."
            )
        return roll - tilt * parity

    @property
    def center_keys(self) -> tuple[str, str]:
        return next((keys for keys in CENTER_KEYS if self.has(*keys)), CENTER_KEYS[-1])

    def center(self, flag: str) -> Position:
        x, y = (self.number(key, flag) - 1 for key in self.center_keys)
        return x, y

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
