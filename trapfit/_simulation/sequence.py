"""Simulate a coronagraphic sequence with known planets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, InputError, Position, number_within, whole_number
from .._base.settings import chosen_seed
from .._formats.size_limits import require_memory
from . import arguments
from .arguments import numbers
from .optics import DIAMETER_M, FWHM_LAMBDA_OVER_D, Pupil
from .render import expose, reference_star, spoil_pixels
from .scene import Scene
from .simulation import Simulation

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
        The last frame's angle less the first's.
    fwhm_px : float
        The PSF's width at the shortest wavelength; at least 2.1, which is Nyquist sampling.
    planets : list of (x, y, contrast)
        Sky offsets in pixels, north up and east left, and the flux ratio: one, or one a channel.
    wavelengths_um : (wavelength,) array, optional
        With these the cube is (wavelength, frame, y, x).
    seed : int, optional
        Fixes the speckles and noise, whatever the planets and the options from `drift_px` on.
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
        Frames of other stars, and how many stars share them.
    reference_likeness : float
        The correlation, from 0 to 1, of each star's first wavefront with the target's last.
    reference_offset_px : float
        The rms on each axis of the stars' offsets from the target's centre.
    reference_sources : list of (x, y, contrast)
        Sources beside the first reference star, at offsets on the detector.
    chromaticity : float
        The share of the wavefront's errors that is new for each unit of ln(wavelength).
    wavelength_error, channel_offset_px : float
        The errors of the stated wavelengths (0.01 is 1%) and of the channels' centres,
        at the ends of the band. The observation is not told.
    channel_transmission : float or (wavelength,) array
        The share of the light that reaches each channel.
    channel_correlation : float
        Of the photon and read noise in neighbouring channels.
    flat_error : float
        The rms error of the pixels' gains, which differs between channels.
    ring : (radius_px, width_px, inclination_deg, pa_deg, forward_scattering, brightness), optional
        A flat ring of dust, as a list or by name.
        The width is a sigma, and the brightness a flux ratio.

    Returns
    -------
    Simulation
    """
    seed = chosen_seed(seed)
    size = whole_number(size, "size", 16, 2048)
    fwhm_px = number_within(fwhm_px, "fwhm_px", 2.1, size / 4)
    bad_pixel_share = number_within(bad_pixel_share, "bad_pixel_share", 0, 0.5)
    bands = np.array([DEFAULT_WAVELENGTH_UM])
    if wavelengths_um is not None:
        bands = numbers("wavelengths_um, in microns,", wavelengths_um, 0.1, 100)
    n_channels = len(bands)
    ratios = bands / bands.min()
    shares = numbers("channel_transmission", channel_transmission, 0, 1, 1, n_channels)
    sx, sy = numbers("anamorphism", anamorphism, 0.8, 1.25, 2).tolist()
    n_references = whole_number(n_references, "n_references", 0, 10**6)
    n_stars = whole_number(n_reference_stars, "n_reference_stars", 1, n_references or np.inf)
    likeness = number_within(reference_likeness, "reference_likeness", 0, 1)
    star_offset_px = number_within(reference_offset_px, "reference_offset_px", 0, size / 16)
    beside_reference = arguments.planets(reference_sources, n_channels, size)
    if not n_references and (beside_reference or n_stars > 1):
        raise InputError("Reference stars need frames. Give n_references (--reference-frames).")
    one_will_do = n_references > 0 or n_channels > 1
    angles = arguments.angles(angles_deg, rolls_deg, n_frames, rotation_deg, one_will_do)
    n_frames = len(angles)
    steps_deg = np.zeros(n_frames)
    if rolls_deg is None and n_frames > 1:
        steps_deg = np.gradient(np.unwrap(angles, period=360))
    cube, variance = _allocate(n_channels, n_frames, size)
    library, library_variance = _allocate(n_channels, n_references, size)

    light, drift, levels, defects, elsewhere, faults = np.random.default_rng(seed).spawn(6)
    # Wavelengths and centres drift across the band, and scatter about that by a third as much.
    errors = np.linspace(-1, 1, n_channels)[:, None] * faults.choice((-1, 1), 3)
    errors += faults.normal(0, 1 / 3, (n_channels, 3))
    errors -= errors.mean(axis=0)
    stretches = 1 + number_within(wavelength_error, "wavelength_error", 0, 0.1) * errors[:, 0]
    flats = faults.standard_normal((n_channels, size, size), np.float32)
    scene = Scene(
        size=size,
        fwhm_px=fwhm_px,
        pupil=Pupil(size / (fwhm_px / FWHM_LAMBDA_OVER_D)),
        anamorphism=(sx, sy),
        star_flux=number_within(star_flux, "star_flux", 1, 1e20),
        speckle_strength=number_within(speckle_strength, "speckle_strength", 0, 100),
        spot_contrast=number_within(spot_contrast, "spot_contrast", 0, 1),
        planets=arguments.planets(planets, n_channels, size),
        ring=None if ring is None else arguments.ring(ring, size),
        angles_deg=angles,
        smear_deg=number_within(smearing, "smearing", 0, 1) * np.abs(steps_deg),
        centers=size // 2 + number_within(drift_px, "drift_px", 0, size / 4) * _drift(n_frames, drift),
        amplitudes=np.linspace(1, 1 - number_within(fading, "fading", 0, 1), n_frames),
        noise_levels=levels.lognormal(0, number_within(uneven_noise, "uneven_noise", 0, 3), n_frames),
        stated_ratios=ratios,
        true_ratios=(ratios * stretches).tolist(),
        offsets_px=number_within(channel_offset_px, "channel_offset_px", 0, size / 16) * errors[:, 1:],
        transmission=np.broadcast_to(shares, n_channels),
        flats=1 + number_within(flat_error, "flat_error", 0, 0.1) * flats,
        chromaticity=number_within(chromaticity, "chromaticity", 0, 10),
        noise_correlation=number_within(channel_correlation, "channel_correlation", 0, 0.99),
    )
    wavefront = expose(scene, cube, variance, light)
    bad_pixels = spoil_pixels(cube, bad_pixel_share, defects)
    star_centers = []
    if n_references:
        for k, run in enumerate(np.array_split(np.arange(n_references), n_stars)):
            (stream,) = elsewhere.spawn(1)
            star = reference_star(scene, len(run), star_offset_px, stream)
            if k == 0:
                star = replace(star, planets=beside_reference)
            own = slice(run[0], run[-1] + 1)
            expose(star, library[:, own], library_variance[:, own], stream, wavefront, likeness)
            library[:, own] += np.float32(stream.normal(0, 10))  # what the sky's subtraction leaves
            star_centers.append(star.centers)

    channels = 0 if wavelengths_um is None else slice(None)
    spots = np.array([scene.spot_offsets(k) for k in range(n_channels)])
    fwhm_mas = FWHM_LAMBDA_OVER_D * float(bands.min()) * 1e-6 / DIAMETER_M * MAS_PER_RADIAN
    return Simulation(
        cube=cube[channels],
        angles_deg=angles,
        psf=np.array([scene.psf(k) for k in range(n_channels)])[channels],
        center=(float(size // 2), float(size // 2)),
        centers=scene.centers,
        amplitudes=scene.amplitudes,
        variance=variance[channels],
        bad_pixels=bad_pixels,
        anamorphism=scene.anamorphism,
        smear_deg=scene.smear_deg,
        spot_offsets=spots[channels] if scene.spot_contrast else None,
        wavelengths_um=None if wavelengths_um is None else bands,
        fwhm_px=fwhm_px,
        pixel_scale_mas=fwhm_mas / fwhm_px,
        planets=scene.planets,
        ring=scene.ring,
        seed=seed,
        references=library[channels] if n_references else None,
        reference_variance=library_variance[channels] if n_references else None,
        reference_centers=np.concatenate(star_centers) if n_references else None,
    )


def _drift(n_frames: int, rng: np.random.Generator) -> Array:
    """A straight path (frame, 2) of unit length about zero, with a scatter of a tenth of it."""
    direction = rng.uniform(0, 2 * np.pi)
    path = np.outer(np.linspace(-0.5, 0.5, n_frames), (np.cos(direction), np.sin(direction)))
    path += rng.normal(0, 0.1, path.shape)
    return path - path.mean(axis=0)


def _allocate(n_channels: int, n_frames: int, size: int) -> tuple[Array, Array]:
    shape = (n_channels, n_frames, size, size)
    what = f"A cube of shape {shape} with its variances"
    require_memory(8 * n_channels * n_frames * size**2, what, "Ask for fewer or smaller frames.")
    return np.empty(shape, np.float32), np.empty(shape, np.float32)
