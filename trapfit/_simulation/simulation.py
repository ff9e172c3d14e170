"""A simulated sequence with its truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, PathLike, Position
from .._observation.observation import Observation
from .dust import Ring
from .scene import Planet


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation:
    """What `simulate` made. Its arrays are read-only.

    Attributes
    ----------
    cube, variance : ([wavelength,] frame, y, x) float32 arrays
        Electrons above the background, and the true variance of their photon and read noise.
    angles_deg, smear_deg : (frame,) arrays
        The angle at mid-exposure, and the rotation during the exposure.
    psf : ([wavelength,] n, n) array
        The unocculted star in the cube's units, on the middle pixel.
    center : (x, y)
        The star's mean position.
    centers : (frame, 2) array
        Its position in each frame.
    amplitudes : (frame,) array
        What multiplies the contrast of planets and satellite spots in each frame.
    bad_pixels : (y, x) bool array
    spot_offsets : ([wavelength,] 4, 2) array or None
        The satellite spots' (x, y) from the star, before anamorphism.
    fwhm_px : float
        At the shortest wavelength.
    planets : tuple of (x, y, contrast)
    references, reference_variance : ([wavelength,] frame, y, x) float32 arrays or None
        Frames of other stars, one star after the other, and their true variance.
    reference_centers : (frame, 2) array or None
        Where those stars truly are.
    ring : named tuple or None
        As `simulate` took it.
    """

    cube: Array
    angles_deg: Array
    psf: Array
    center: Position
    centers: Array
    amplitudes: Array
    variance: Array
    bad_pixels: Array
    anamorphism: Position
    smear_deg: Array
    spot_offsets: Array | None
    wavelengths_um: Array | None
    fwhm_px: float
    pixel_scale_mas: float
    planets: tuple[Planet, ...]
    seed: int
    references: Array | None
    reference_variance: Array | None
    reference_centers: Array | None
    ring: Ring | None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.cube.shape))
        rotation = np.ptp(self.angles_deg)
        return f"<Simulation: {shape}, {rotation:.1f} deg, {len(self.planets)} planet(s), seed {self.seed}>"

    def observation(self, **overrides: Any) -> Observation:
        """The sequence as an `Observation` with the true geometry.

        Parameters
        ----------
        **overrides
            Arguments of `Observation` to add or replace. None leaves one out.
            ``variance=True`` gives the true variances, which are otherwise left out.
            ``reference_centers=True`` does so for the reference stars' true positions.
        """
        given = self._arrays()
        given.update(pixel_scale_mas=self.pixel_scale_mas, anamorphism=self.anamorphism)
        given["angle_unit"] = None if "angles" in overrides else "deg"
        if "center" in overrides:
            given.pop("centers", None)
        given |= overrides
        if given.get("centers") is None:
            given.setdefault("center", self.center)
        if given.get("variance") is True and "references" not in overrides:
            given.setdefault("reference_variance", True)
        for name in ("variance", "reference_variance", "reference_centers"):
            if isinstance(given.get(name), bool):
                given[name] = getattr(self, name) if given[name] else None
        return Observation(**{name: value for name, value in given.items() if value is not None})

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write the cube, its side files and ``truth.ecsv``, and return the folder.

        Parameters
        ----------
        folder : path
            Made if it is missing.
        overwrite : bool
            Whether to replace a simulation that is already there.
        """
        from .saving import save  # This imports astropy.

        arrays = self._arrays()
        for name in ("variance", "reference_variance", "reference_centers"):
            if getattr(self, name) is not None:
                arrays[name] = getattr(self, name)
        x, y = np.reshape([planet[:2] for planet in self.planets], (-1, 2)).T
        channels = self.cube.shape[:-3]
        truth = {
            "id": np.arange(1, len(x) + 1),
            "x": x,
            "y": y,
            "separation_px": np.hypot(x, y),
            "separation_mas": np.hypot(x, y) * self.pixel_scale_mas,
            "pa_deg": np.degrees(np.arctan2(-x, y)) % 360,
            "contrast": np.array([np.broadcast_to(planet.contrast, channels) for planet in self.planets]),
        }
        meta: dict[str, Any] = {
            "seed": self.seed,
            "center": list(self.center),
            "pixel_scale_mas": self.pixel_scale_mas,
            "fwhm_px": self.fwhm_px,
            "anamorphism": list(self.anamorphism),
        }
        if self.ring is not None:
            meta["ring"] = self.ring._asdict()
        return save(arrays, truth, meta, Path(folder), overwrite)

    def _arrays(self) -> dict[str, Any]:
        """The arrays that say something, by the names that `Observation` gives them."""
        arrays = {
            "cube": self.cube,
            "angles": self.angles_deg,
            "psf": self.psf,
            "references": self.references,
            "wavelengths": self.wavelengths_um,
            "centers": self.centers if (self.centers != self.center).any() else None,
            "amplitudes": self.amplitudes if (self.amplitudes != 1).any() else None,
            "bad_pixels": self.bad_pixels if self.bad_pixels.any() else None,
            "smear_deg": self.smear_deg if self.smear_deg.any() else None,
        }
        return {name: array for name, array in arrays.items() if array is not None}
