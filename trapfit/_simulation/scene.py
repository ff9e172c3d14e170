"""What is where in each frame, and its image without noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import Array, Position
from .dust import Ring, blurred
from .optics import FWHM_LAMBDA_OVER_D, OBSCURATION, Pupil
from .speckles import halos

AMPLITUDE_TO_PHASE = 0.3
PSF_RADIUS_FWHM = 8
SMEAR_STEP_FWHM = 0.1


class Planet(NamedTuple):
    """A sky offset in pixels, and one contrast or one a channel."""

    x: float
    y: float
    contrast: float | tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """One star as the instrument sees it. Wavelengths are ratios to the shortest stated one."""

    size: int
    fwhm_px: float
    pupil: Pupil
    anamorphism: Position
    star_flux: float
    speckle_strength: float
    spot_contrast: float
    planets: tuple[Planet, ...]
    ring: Ring | None
    # For each frame:
    angles_deg: Array
    smear_deg: Array
    centers: Array
    amplitudes: Array
    noise_levels: Array
    # For each channel:
    stated_ratios: Array
    true_ratios: list[float]
    offsets_px: Array
    transmission: Array
    flats: Array
    # Between the channels:
    chromaticity: float
    noise_correlation: float

    def psf(self, channel: int) -> Array:
        """The unocculted star, in electrons."""
        ratio = self.true_ratios[channel]
        radius = int(np.ceil(PSF_RADIUS_FWHM * self.fwhm_px * self.stated_ratios.max()))
        image = self._centred_source(ratio, min(radius, self.size // 2))
        return float(self.transmission[channel]) * self.star_flux * self._peak(ratio) * image

    def spot_offsets(self, channel: int) -> Array:
        """The four satellite spots (4, 2): on the diagonals, and in the frame at every wavelength."""
        reach = 0.3 * self.size * self.true_ratios[channel] / self.stated_ratios.max()
        return reach * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])

    def electrons(self, frames: slice, channel: int, screens: Array, weather: dict[str, Array]) -> Array:
        """The expected counts (frame, y, x), given those frames' wavefront errors and weather."""
        ratio = self.true_ratios[channel]
        offset = self.offsets_px[channel]
        miss_x, miss_y = (self.speckle_strength**0.5 * weather["pointing"]).T[..., None, None]
        tilt = 2 * np.pi * (miss_x * self.pupil.x + miss_y * self.pupil.y)
        # A path difference is a smaller phase at a longer wavelength.
        field = self.pupil.occulted((screens.real + tilt) / ratio, AMPLITUDE_TO_PHASE * screens.imag)
        x, y = self._from(self.centers[frames] + offset, ratio, self.size)
        image = self.pupil.image(field, x, y)
        image += self.speckle_strength / ratio**2 * halos(weather, x, y)
        field = self.pupil.unocculted(ratio)
        for contrast, positions in self._point_sources(frames, channel):
            brightness = (contrast * self.amplitudes[frames]).astype(np.float32)
            x, y = self._from(positions + offset, ratio, self.size)
            image += brightness[:, None, None] * self.pupil.image(field, x, y)
        if self.ring is not None:
            psf = self._centred_source(ratio, self.size // 2)
            places, contrasts = self.ring.grains(self.fwhm_px / 2)
            for frame, k in zip(image, range(len(self.centers))[frames], strict=True):
                positions = self._on_detector(slice(k, k + 1), places, self.angles_deg[k])
                frame += blurred(positions + offset, self.amplitudes[k] * contrasts, psf, self.size)
        gain = float(self.transmission[channel]) * self.flats[channel]
        return self.star_flux * self._peak(ratio) * image * gain

    def _point_sources(self, frames: slice, channel: int) -> list[tuple[float, Array]]:
        """Contrasts and positions (frame, 2). A smeared planet is several fainter ones along its arc."""
        sources = []
        for x, y, given in self.planets:
            contrast = given[channel] if isinstance(given, tuple) else given
            arc_px = np.hypot(x, y) * np.radians(self.smear_deg.max())
            steps = max(1, int(np.ceil(arc_px / (SMEAR_STEP_FWHM * self.fwhm_px))))
            for moment in (np.arange(steps) + 0.5) / steps - 0.5:
                angles = self.angles_deg[frames] + moment * self.smear_deg[frames]
                sources.append((contrast / steps, self._on_detector(frames, x + 1j * y, angles)))
        if self.spot_contrast:
            for x, y in self.spot_offsets(channel):
                sources.append((self.spot_contrast, self._on_detector(frames, x + 1j * y, 0.0)))
        return sources

    def _on_detector(self, frames: slice, offset: Array | complex, turn_deg: Array | float) -> Array:
        """Where (frame, 2) an offset x + iy from the star lands, once the field has turned."""
        turned = offset * np.exp(-1j * np.radians(turn_deg))
        return self.centers[frames] + np.stack([turned.real, turned.imag], axis=-1) * self.anamorphism

    def _lambda_over_d_px(self, ratio: float) -> Array:
        return self.fwhm_px / FWHM_LAMBDA_OVER_D * ratio * np.asarray(self.anamorphism)

    def _peak(self, ratio: float) -> float:
        """The share of a flat wavefront's light that its central pixel would get (Parseval)."""
        return float(np.pi / 4 * (1 - OBSCURATION**2) / self._lambda_over_d_px(ratio).prod())

    def _from(self, positions: Array, ratio: float, size: int) -> Array:
        """The columns' and the rows' offsets (2, frame, size) from positions (frame, 2), in lambda/D."""
        pixels = np.arange(size) - positions[..., None]
        offsets = pixels / self._lambda_over_d_px(ratio)[:, None]
        return offsets.swapaxes(0, 1).astype(np.float32)

    def _centred_source(self, ratio: float, radius: int) -> Array:
        x, y = self._from(np.full((1, 2), radius), ratio, 2 * radius + 1)
        return self.pupil.image(self.pupil.unocculted(ratio), x, y)[0]
