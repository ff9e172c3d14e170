"""Turn a scene into frames, a few at a time so that the work stays in the cache."""

import numpy as np

from .._base.types import Array
from .detector import add_noise
from .dust import blurred
from .geometry import Scene
from .optics import FWHM_LAMBDA_OVER_D, Camera, Pupil
from .speckles import AMPLITUDE_TO_PHASE, Screens, jitter
from .weather import Weather

BATCH_PIXELS = 2**17
PSF_RADIUS_FWHM = 8
SMEAR_STEP_FWHM = 0.1


class Renderer:
    """Renders one scene once: the speckles move on with every batch."""

    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self.scene = scene
        self.lambda_over_d_px = scene.fwhm_px / FWHM_LAMBDA_OVER_D
        self.pupil = Pupil(scene.size / self.lambda_over_d_px)
        weather, common, chromatic, noise = rng.spawn(4)
        self.weather = Weather.draw(len(scene.angles_deg), weather)
        self.screens = Screens(self.pupil, len(scene.angles_deg), scene.speckle_strength, common)
        self.chromatic_screens = Screens(self.pupil, len(scene.angles_deg), scene.speckle_strength, chromatic)
        self.noise = noise.spawn(len(scene.wavelength_ratios))
        self.ratios = (scene.wavelength_ratios * scene.spectrograph.stretches).tolist()

    def psfs(self) -> Array:
        """The unocculted star (wavelength, n, n), free of noise."""
        ratios = self.scene.wavelength_ratios
        radius = min(int(np.ceil(PSF_RADIUS_FWHM * self.scene.fwhm_px * ratios.max())), self.scene.size // 2)
        psfs = []
        for ratio, transmission in zip(self.ratios, self.scene.spectrograph.transmission, strict=True):
            camera = self._camera(2 * radius + 1, ratio)
            image = camera.image(self.pupil.unocculted(ratio), np.full((1, 2), radius))[0]
            psfs.append(float(transmission) * self.scene.star_flux * camera.peak * image)
        return np.array(psfs)

    def fill(self, cube: Array, variance: Array) -> None:
        """Write the frames and their variances, both (wavelength, frame, y, x)."""
        batch = max(1, BATCH_PIXELS // self.scene.size**2)
        for start in range(0, cube.shape[1], batch):
            frames = slice(start, start + batch)
            seeing = self.weather.seeing[frames]
            common = self.screens.advance(seeing)
            chromatic = self.chromatic_screens.advance(seeing) if len(cube) > 1 else 0
            shared = self.scene.spectrograph.correlation
            deviates: Array = np.zeros(0)
            for channel, ratio in enumerate(self.ratios):
                turn = self.scene.chromaticity * float(np.log(ratio))
                screens = float(np.cos(turn)) * common + float(np.sin(turn)) * chromatic
                cube[channel, frames] = self._expected(frames, channel, screens)
                own = self.noise[channel].standard_normal(cube[channel, frames].shape, np.float32)
                deviates = shared * deviates + (1 - shared**2) ** 0.5 * own if channel else own
                levels = self.scene.noise_levels[frames]
                variance[channel, frames] = add_noise(cube[channel, frames], levels, deviates)

    def _camera(self, size: int, ratio: float) -> Camera:
        return Camera(self.pupil, size, self.lambda_over_d_px * ratio, self.scene.anamorphism)

    def _expected(self, frames: slice, channel: int, screens: Array) -> Array:
        ratio, faults = self.ratios[channel], self.scene.spectrograph
        offset = faults.offsets_px[channel]
        camera = self._camera(self.scene.size, ratio)
        image = self._starlight(camera, frames, ratio, screens, self.scene.centers[frames] + offset)
        field = self.pupil.unocculted(ratio)
        for contrast, positions in self._planets(frames, channel) + self._spots(frames, ratio):
            brightness = (contrast * self.scene.amplitudes[frames]).astype(np.float32)
            image += brightness[:, None, None] * camera.image(field, positions + offset)
        if self.scene.ring is not None:
            image += self._ring(frames, ratio, offset)
        gain = float(faults.transmission[channel]) * faults.flats[channel]
        return self.scene.star_flux * camera.peak * image * gain

    def _starlight(
        self, camera: Camera, frames: slice, ratio: float, screens: Array, centers: Array
    ) -> Array:
        strength = self.scene.speckle_strength
        tilt = jitter(self.pupil, strength**0.5 * self.weather.pointing_lambda_over_d[frames])
        # A path difference is a smaller phase at a longer wavelength.
        field = self.pupil.occulted((screens.real + tilt) / ratio, AMPLITUDE_TO_PHASE * screens.imag)
        halo = self.weather.halo(frames, *camera.offsets(centers))
        return camera.image(field, centers) + strength / ratio**2 * halo

    def _planets(self, frames: slice, channel: int) -> list[tuple[float, Array]]:
        """Contrasts and positions (frame, 2); a smeared planet is several fainter ones along its arc."""
        scene, sources = self.scene, []
        for x, y, contrast in scene.planets:
            contrast = contrast[channel] if isinstance(contrast, tuple) else contrast
            arc_px = np.hypot(x, y) * np.radians(scene.smear_deg.max())
            steps = max(1, int(np.ceil(arc_px / (SMEAR_STEP_FWHM * scene.fwhm_px))))
            for moment in (np.arange(steps) + 0.5) / steps - 0.5:
                angles = scene.angles_deg[frames] + moment * scene.smear_deg[frames]
                sources.append((contrast / steps, scene.on_detector(frames, x, y, angles)))
        return sources

    def _ring(self, frames: slice, ratio: float, offset: Array) -> Array:
        """The ring (frame, y, x), at the middle of each exposure."""
        scene, half = self.scene, self.scene.size // 2
        assert scene.ring is not None
        psf = self._camera(2 * half + 1, ratio).image(self.pupil.unocculted(ratio), np.full((1, 2), half))[0]
        places, contrasts = scene.ring.grains(scene.fwhm_px / 2)
        images = []
        for k in range(*frames.indices(len(scene.angles_deg))):
            positions = scene.on_detector(slice(k, k + 1), places.real, places.imag, scene.angles_deg[k])
            images.append(blurred(positions + offset, scene.amplitudes[k] * contrasts, psf, scene.size))
        return np.array(images)

    def _spots(self, frames: slice, ratio: float) -> list[tuple[float, Array]]:
        scene = self.scene
        offsets = scene.spot_offsets(ratio) if scene.spot_contrast else ()
        return [(scene.spot_contrast, scene.on_detector(frames, x, y, 0.0)) for x, y in offsets]
