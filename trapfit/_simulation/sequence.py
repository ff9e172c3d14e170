"""Simulate a coronagraphic sequence with known planets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.seeds import chosen_seed
from .._base.types import Array, Position
from .._formats.size_limits import require_memory
from . import arguments
from .detector import spoil_pixels
from .geometry import Scene, drifting_centers
from .optics import DIAMETER_M, FWHM_LAMBDA_OVER_D
from .other_stars import OtherStars
from .render import Renderer
from .simulation import Simulation
from .spectrograph import Spectrograph

DEFAULT_WAVELENGTH_UM = 1.6
MAS_PER_RADIAN = float(np.degrees(1) * 3.6e6)


def simulate(
    *,
    n_frames: int = 64,
    size: int = 101,
    rotation_deg: float = 50.0,
    fwhm_px: float = 4.0,
    planets: Iterable[Sequence[Any]] = (),
    wavelengths_um: ArrayLike | None = None,
    seed: int | None = None,
    angles_deg: ArrayLike | None = None,
    star_flux: float = 1e7,
    speckle_strength: float = 1.0,
    drift_px: float = 0.0,
    anamorphism: Position = (1.0, 1.0),
    bad_pixel_share: float = 0.0,
    fading: float = 0.0,
    uneven_noise: float = 0.0,
    spot_contrast: float = 0.0,
    smearing: float = 0.0,
    rolls_deg: ArrayLike | None = None,
    n_references: int = 0,
    n_reference_stars: int = 1,
    reference_likeness: float = 0.95,
    reference_offset_px: float = 0.1,
    reference_sources: Iterable[Sequence[Any]] = (),
    chromaticity: float = 0.8,
    wavelength_error: float = 0.0,
    channel_offset_px: float = 0.0,
    channel_transmission: ArrayLike = 1.0,
    channel_correlation: float = 0.0,
    flat_error: float = 0.0,
    ring: Sequence[float] | Mapping[str, float] | None = None,
) -> Simulation:
    """Simulate an hour of pupil-tracking coronagraphic frames by Fourier optics.

    Parameters
    ----------
    n_frames, size : int
        The number of frames, and their side in pixels. The star is at ``size // 2``.
    rotation_deg : float
        The last frame's angle less the first's. The field turns fastest at transit.
    fwhm_px : float
        The PSF's width at the shortest wavelength; at least 2.1, which is Nyquist sampling.
    planets : list of (x, y, contrast)
        Sky offsets in pixels, north up and east left, and the flux ratio: one, or one a channel.
    wavelengths_um : (wavelength,) array, optional
        With these the cube is (wavelength, frame, y, x); without, (frame, y, x).
    seed : int, optional
        One seed gives the same speckles and noise whatever the planets and the options from
        `drift_px` on. Without one, a seed is drawn and recorded.
    angles_deg : (frame,) array, optional
        Explicit angles, in place of `n_frames` and `rotation_deg`.
    star_flux : float
        Electrons from the unocculted star in each frame and channel.
    speckle_strength : float
        Multiplies the intensity of the speckles, the jitter's leak and the halos.
    drift_px : float
        How far the whole image drifts across the detector.
    anamorphism : (sx, sy)
        An offset from the star is multiplied by these to land on the detector.
    bad_pixel_share : float
        The share of the pixels that are bad: half hot, half dead.
    fading : float
        The share of their light that planets and satellite spots have lost by the last frame.
    uneven_noise : float
        The scatter between frames of the natural logarithm of the noise level.
    spot_contrast : float
        The contrast of each of four satellite spots.
    smearing : float
        The share of the rotation between frames that happens during the exposure.
    rolls_deg : (roll,) array, optional
        A space telescope's angles, in place of `rotation_deg`. They share the frames evenly.
    n_references, n_reference_stars : int
        Frames of other stars, and how many stars share them. Each star has its own flux, background
        and offset. With references, one frame of the target is enough.
    reference_likeness : float
        The correlation, from 0 to 1, of each star's first wavefront with the target's last.
    reference_offset_px : float
        The rms on each axis of the stars' offsets from the target's centre.
    reference_sources : list of (x, y, contrast)
        Sources beside the first reference star, at offsets on the detector.
    chromaticity : float
        The share of the wavefront's errors that is new for each unit of ln(wavelength).
    wavelength_error, channel_offset_px : float
        How far the true wavelengths (0.01 is 1%), and the channels' centres on each axis, are from the
        stated ones at the ends of the band. The observation is not told.
    channel_transmission : float or (wavelength,) array
        The share of the light that reaches each channel; near zero in a telluric band.
    channel_correlation : float
        Of the photon and read noise in neighbouring channels.
    flat_error : float
        The rms error of the pixels' gains, which differs between channels.
    ring : (radius_px, width_px, inclination_deg, pa_deg, forward_scattering, brightness), optional
        A flat ring of dust, as a list or by name. The width is a sigma, and the brightness a flux ratio.

    Returns
    -------
    Simulation
        The cube, its side data and the truth.
    """
    seed = chosen_seed() if seed is None else arguments.whole_number("seed", seed, 0)
    size = arguments.whole_number("size", size, 16, 2048)
    n_references = arguments.whole_number("n_references", n_references, 0, 10**6)
    wavelengths = None if wavelengths_um is None else arguments.wavelengths(wavelengths_um)
    several = wavelengths is not None and len(wavelengths) > 1
    angles = arguments.angles(angles_deg, rolls_deg, n_frames, rotation_deg, n_references > 0 or several)
    bands = np.array([DEFAULT_WAVELENGTH_UM]) if wavelengths is None else wavelengths
    cube, variance = _allocate(len(bands), len(angles), size)
    bad_pixel_share = arguments.number("bad_pixel_share", bad_pixel_share, 0, 0.5)
    light, drift, levels, defects, elsewhere, faults = np.random.default_rng(seed).spawn(6)
    center = (float(size // 2), float(size // 2))
    scene = Scene(
        size=size,
        fwhm_px=arguments.number("fwhm_px", fwhm_px, 2.1, size / 4),
        wavelength_ratios=bands / bands.min(),
        angles_deg=angles,
        smear_deg=arguments.number("smearing", smearing, 0, 1) * _step_deg(angles) * (rolls_deg is None),
        centers=drifting_centers(
            center, len(angles), arguments.number("drift_px", drift_px, 0, size / 4), drift
        ),
        anamorphism=arguments.anamorphism(anamorphism),
        amplitudes=np.linspace(1, 1 - arguments.number("fading", fading, 0, 1), len(angles)),
        planets=arguments.planets(planets, len(bands), size),
        ring=None if ring is None else arguments.ring(ring, size),
        spot_contrast=arguments.number("spot_contrast", spot_contrast, 0, 1),
        star_flux=arguments.number("star_flux", star_flux, 1, 1e20),
        speckle_strength=arguments.number("speckle_strength", speckle_strength, 0, 100),
        noise_levels=levels.lognormal(0, arguments.number("uneven_noise", uneven_noise, 0, 3), len(angles)),
        chromaticity=arguments.number("chromaticity", chromaticity, 0, 10),
        spectrograph=Spectrograph.drawn(
            size,
            arguments.shares("channel_transmission", channel_transmission, len(bands)),
            arguments.number("wavelength_error", wavelength_error, 0, 0.1),
            arguments.number("channel_offset_px", channel_offset_px, 0, size / 16),
            arguments.number("flat_error", flat_error, 0, 0.1),
            arguments.number("channel_correlation", channel_correlation, 0, 0.99),
            faults,
        ),
    )
    others = OtherStars(
        n_stars=arguments.whole_number("n_reference_stars", n_reference_stars, 1, n_references or np.inf),
        likeness=arguments.number("reference_likeness", reference_likeness, 0, 1),
        offset_px=arguments.number("reference_offset_px", reference_offset_px, 0, size / 16),
        sources=arguments.planets(reference_sources, len(bands), size),
    )
    if not n_references and (others.sources or others.n_stars > 1):
        raise InputError(
            "Reference stars and their sources need frames. Give n_references (--reference-frames)."
        )
    library, library_variance = _allocate(len(bands), n_references, size)
    renderer = Renderer(scene, light)
    renderer.fill(cube, variance)
    stars = others.fill(library, library_variance, renderer, center, elsewhere) if n_references else None
    bad_pixels = spoil_pixels(cube, bad_pixel_share, defects)
    channels = 0 if wavelengths is None else slice(None)
    spots = np.array([scene.spot_offsets(ratio) for ratio in renderer.ratios])
    return Simulation(
        cube=cube[channels],
        angles_deg=angles,
        psf=renderer.psfs()[channels],
        center=center,
        centers=scene.centers,
        amplitudes=scene.amplitudes,
        variance=variance[channels],
        bad_pixels=bad_pixels,
        anamorphism=scene.anamorphism,
        smear_deg=scene.smear_deg,
        spot_offsets=spots[channels] if scene.spot_contrast else None,
        wavelengths_um=wavelengths,
        fwhm_px=scene.fwhm_px,
        pixel_scale_mas=_pixel_scale_mas(float(bands.min()), scene.fwhm_px),
        planets=scene.planets,
        ring=scene.ring,
        seed=seed,
        references=library[channels] if n_references else None,
        reference_variance=library_variance[channels] if n_references else None,
        reference_centers=stars,
    )


def _step_deg(angles_deg: Array) -> Array:
    return np.abs(np.gradient(np.unwrap(angles_deg, period=360))) if len(angles_deg) > 1 else np.zeros(1)


def _pixel_scale_mas(wavelength_um: float, fwhm_px: float) -> float:
    return FWHM_LAMBDA_OVER_D * wavelength_um * 1e-6 / DIAMETER_M * MAS_PER_RADIAN / fwhm_px


def _allocate(n_channels: int, n_frames: int, size: int) -> tuple[Array, Array]:
    shape = (n_channels, n_frames, size, size)
    what = f"A cube of shape {shape} with its variances"
    require_memory(8 * n_channels * n_frames * size**2, what, "Ask for fewer or smaller frames.")
    return np.empty(shape, np.float32), np.empty(shape, np.float32)
