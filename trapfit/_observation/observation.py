"""An imaging sequence with everything that is known about it."""

import copy
import hashlib
import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError, Position
from .._base.arrays import total_flux
from .._base.header import Header
from .._formats import values
from .._formats.remarks import Remarks
from .._instruments.reading import read_options
from . import doubts
from .channel import Channel
from .geometry import pixel_matrix_of
from .library import cut_references, open_library
from .psf import Psfs
from .redundancy import drop_redundant
from .samples import Frames, cube_layer
from .selection import drop_lost, require_frames, select
from .starlight import correct_center, correct_width
from .timeline import Timeline, bin_images, bin_means, bin_starts, bin_sweeps, oriented, star_centers
from .transmission import curve_or_map

Change = Callable[[int, Channel], Channel]


class Observation:
    """A sequence with field rotation, reference stars or several wavelengths, checked and immutable.

    Use `Observation.from_files` to read one from disk. Arrays are copied, so later changes to them
    have no effect. The exception is a memory-mapped array of over 64 MB, which is read when needed.

    Parameters
    ----------
    cube : (frame, y, x) or (wavelength, frame, y, x) array
        NaN and masked samples are left out, and so is padding with zeros. With `references` or two
        different `wavelengths`, one frame is enough, and it may lack the frame axis.
    angles : (frame,) array
        Degrees. A source at sky azimuth ``phi``, counter-clockwise from +x, lies at ``phi - angle``.
        With `references` or two wavelengths, the field need not rotate, and one number may serve all frames.
    psf : (y, x), (n, y, x) or (wavelength, n, y, x) array, or {"airy", "gaussian"}
        The unsaturated star: one image, one a channel, one a frame, or exposures to average.
        It is centred, and never renormalized. Contrasts are multiples of it, times `psf_scale`.
        A name gives a stand-in of unit peak and width `fwhm_px`. Contrasts are then peak counts.
    references : (y, x), (frame, y, x) or (wavelength, frame, y, x) array, optional
        Any number of frames of other stars, in the cube's channels and pixels. Their size may differ.
    reference_centers : (x, y), or an array like `centers`, optional
        Their stars' positions in their own frames. By default the target's, if the frames have its size.
    reference_variance : array, optional
        As `variance`, for `references`. Without it, `gain` applies to them too.
    center : (x, y), optional
        The star's zero-based position. It is kept unless the speckles' symmetry clearly shows another.
        By default it is taken from them, with ``N // 2`` on each axis as the first guess.
    centers : (frame, 2), (wavelength, 2) or (wavelength, frame, 2) array, optional
        The star's (x, y) in each frame, in place of `center`.
    pixel_scale_mas : float, optional
        Milliarcseconds a pixel. Without it, results are in pixels.
    psf_scale : float or (wavelength,) array
        The factor that brings `psf` to the star's flux in one frame of the cube.
    psf_axis : {"channel", "frame", "exposure"}, optional
        What a stack of PSFs runs over, where its length leaves that open.
    psf_oversampling : float, optional
        How many pixels of `psf` span one of the cube. Its flux is kept. By default 1, or what its file says.
    psf_positions : (n, 2) array, optional
        The (x, y) in the cube at which each of n PSFs holds. They are then a grid over the field.
    angle_offset_deg : float
        Added to the angles, after `flip_angles`.
    flip_angles : bool
        Negate the angles.
    flip_x : bool
        For a camera that shows east to the right of north. The angles are those of the frames mirrored in x.
        Centres, masks and the PSF stay in the pixels of the cube as given.
    angle_unit : {"deg", "rad"}, optional
        Of plain `angles`. By default degrees.
    wavelengths : (wavelength,) array or quantity, optional
        Microns. Needed for a 4-D cube.
    wavelength_unit : {"um", "nm", "angstrom", "m"}, optional
        Of plain `wavelengths`. By default microns.
    channels : sequence of int, optional
        The zero-based channels to use. By default all. Those with no data, or no star in their PSF, go
        with a warning.
    variance, inverse_variance : array, optional
        Of each sample: shaped like the cube, one image for all frames, or one number a frame.
    gain : float, optional
        Electrons a count. The variance is then worked out from the cube.
    read_noise : float, optional
        Electrons rms in one frame, with `gain`.
    bad_pixels : array, optional
        Non-zero where a pixel is bad: one image, one a channel, or shaped like the cube.
    amplitudes : (frame,) or (wavelength, frame) array, optional
        The planet's relative brightness. Contrasts refer to an amplitude of 1.
    anamorphism : (sx, sy), optional
        An offset from the star is multiplied by these to land on the detector.
    pixel_matrix : (2, 2) array, optional
        Takes an offset (column, row) in the cube to one in square pixels, before the rotation. Results and
        `pixel_scale_mas` are in those pixels. The centre and the PSF are on the cube's own grid.
    throughput : (n, 2) or (y, x) array, optional
        Separation in pixels, and the coronagraph's transmission there, from 0 to 1; or a map of that
        transmission on the cube's pixels.
    smear_deg : float or (frame,) array, optional
        The field's rotation during one exposure.
    regressors : (frame, n) array, optional
        Time series such as seeing or wind speed, which the noise model may use.
    drop_frames : sequence of int
        Zero-based frames to leave out. Repeats, and means or medians of other frames, go with a warning.
    bin_frames : int
        Average about this many consecutive frames, after dropping. No bin spans a roll or a dither.
    fwhm_px : float or (wavelength,) array, optional
        By default that of the Gaussian which best fits the core of the PSF. For a stand-in, one number
        holds at the cube's shortest wavelength, and is scaled to the others.
    name : str, optional
        The target's name, for reports.
    filter : str, optional
        The data's band, such as ``"NACO/Lp"`` or ``"F444W"``, for magnitudes and masses.

    Attributes
    ----------
    n_frames, n_channels : int
        The numbers in use, after selecting, dropping and binning.
    n_references : int
        The number of reference frames in use.
    channels : tuple of int
        The cube's own indices of the channels in use.
    angles_deg : (n_frames,) array
        Flipped, offset, unwrapped and binned.
    wavelengths_um : (n_channels,) array or None
    center : (x, y)
        The one in use; the median, where the star moves.
    center_err_px : float
        What the frames leave uncertain of it, on each axis. It enters the errors of every fit.
    fwhm_px : float
        The median over the channels.
    pixel_scale_mas : float or None
    name : str or None

    Raises
    ------
    InputError
        If the input cannot be used. The message names the cause and the fix.

    Warns
    -----
    TrapfitWarning
        If the input looks wrong, as when the star is not at `center`, or the PSF is saturated.
    """

    _sealed = False
    _changes: tuple[tuple[Change, str], ...] = ()
    _sources: Mapping[str, list[Path]] = {}

    def __init__(
        self,
        cube: Any,
        *,
        angles: Any,
        psf: Any,
        references: Any = None,
        reference_centers: Any = None,
        reference_variance: Any = None,
        center: Any = None,
        centers: Any = None,
        pixel_scale_mas: float | None = None,
        psf_scale: Any = 1.0,
        psf_axis: str | None = None,
        psf_oversampling: float | None = None,
        psf_positions: Any = None,
        angle_offset_deg: float = 0.0,
        flip_angles: bool = False,
        flip_x: bool = False,
        angle_unit: str | None = None,
        wavelengths: Any = None,
        wavelength_unit: str | None = None,
        channels: Any = None,
        variance: Any = None,
        inverse_variance: Any = None,
        gain: float | None = None,
        read_noise: float | None = None,
        bad_pixels: Any = None,
        amplitudes: Any = None,
        anamorphism: Any = None,
        pixel_matrix: Any = None,
        throughput: Any = None,
        smear_deg: Any = None,
        regressors: Any = None,
        drop_frames: Any = (),
        bin_frames: int = 1,
        fwhm_px: Any = None,
        name: str | None = None,
        filter: str | None = None,
    ) -> None:
        # Read the cube and the PSF.
        remarks = Remarks()
        given_deg = values.degrees(angles, angle_unit)
        microns = None if wavelengths is None else values.microns(wavelengths, wavelength_unit)
        if references is None and (reference_centers is not None or reference_variance is not None):
            raise InputError("--reference-centers and --reference-variance need --references. Give it too.")
        layer = cube_layer(cube, len(given_deg), microns, not _needs_rotation(references, microns), remarks)
        weights = {"--variance": variance, "--inverse-variance": inverse_variance, "--gain": gain}
        self._pixels = pixels = Frames(layer, "the cube", weights, read_noise, bad_pixels)
        self._shape = pixels.shape
        self._matrix = pixel_matrix_of(pixel_matrix, anamorphism, flip_x, remarks)
        self._psfs = psfs = Psfs(psf, psf_axis, psf_oversampling, psf_positions, pixels.shape, remarks)
        psfs.matrix = self._matrix
        self._stand_in = psfs.stand_in

        # Choose the channels and frames, and check what is known of them.
        select(pixels, channels, drop_frames, remarks)
        drop_lost(pixels, psfs, microns, remarks)
        self.channels = tuple(pixels.channels.tolist())
        self._microns = None if microns is None else microns[pixels.channels]
        needs_rotation = _needs_rotation(references, self._microns)
        require_frames(len(pixels.frames), needs_rotation, "Give more frames with data, or drop fewer.")
        pixels.choose_units()
        drop_redundant(pixels, needs_rotation, remarks)
        pixels.centers = star_centers(pixels, center, centers)
        given_deg = np.broadcast_to(given_deg, pixels.shape[1])
        self._given_deg = given_deg[pixels.frames]
        angles_deg = oriented(given_deg, flip_angles, angle_offset_deg, remarks)
        self._timeline = line = Timeline(pixels, angles_deg, amplitudes, smear_deg, regressors)
        if needs_rotation and not line.rotates:
            raise InputError(
                f"There is no field rotation: every angle is {line.angles_deg[0]:.2f} degrees, so a planet "
                "cannot be told from a speckle. Give --angles the angles of a pupil-tracking sequence, "
                "frames of other stars with --references, or a cube of two or more wavelengths."
            )
        self._starts = bin_starts(line.angles_deg, np.median(line.centers, axis=0), bin_frames)
        require_frames(self.n_frames, needs_rotation, "Lower --bin-frames.")
        if self.n_frames < len(pixels.frames):
            remarks.note(f"{len(pixels.frames)} frames were averaged into {self.n_frames} bins.")
        self._library = None
        if references is not None:
            self._library = open_library(references, reference_centers, reference_variance, pixels, remarks)
        self._throughput, self._transmission = curve_or_map(throughput, pixels.shape[2:], remarks)
        self.pixel_scale_mas = values.pixel_scale(pixel_scale_mas)
        self.name = None if name is None else str(name)
        self._header = Header(filter=None if filter is None else str(filter))

        # Prepare the PSF. Scaled to the star's peak, a stand-in gives flux ratios as any PSF does.
        scales = values.per_channel(psf_scale, pixels.shape[0], pixels.channels, "--psf-scale")
        self._psf_scale = float(scales[0])
        self._peak_counts = psfs.stand_in is not None and bool(np.all(scales == 1))
        if psfs.stand_in is None:
            psfs.fit(pixels, self._starts, fwhm_px, remarks)
        else:
            psfs.draw(pixels, microns, fwhm_px, remarks)
            meaning = "so contrasts are peak counts" if self._peak_counts else "times --psf-scale"
            remarks.note(f"The PSF is a stand-in ({psfs.stand_in}) of unit peak, {meaning}.")

        # Let the starlight correct the centre and the PSF's width.
        fwhm = float(psfs.widths[self.n_channels // 2])
        is_given = center is not None or centers is not None
        doubt, corrections = correct_center(pixels, self._library, line, fwhm, is_given, remarks)
        self._center_doubt = chance, fault_px = doubt
        self.center_err_px = chance**0.5 * fault_px
        corrections += correct_width(psfs, pixels, self._library, microns, fwhm_px, remarks)
        self._corrections = tuple(corrections)  # which results repeat
        for stack, errors, scale in zip(psfs.stacks, psfs.errors, scales, strict=True):
            stack *= scale
            errors *= scale

        # Say what looks wrong.
        has_unit = angle_unit is not None or values.has_unit(angles)
        self._may_be_radians = not has_unit and line.rotates and np.abs(self._given_deg).max() < 6.285
        found = [*doubts.angle_doubts(self._given_deg, self._may_be_radians, line, pixels.frames)]
        if references is None and not found:
            found += doubts.motion_doubts(np.ptp(self.angles_deg), self._microns, self.fwhm_px, self._edge_px)
        found += doubts.psf_doubts(psfs, self._microns, throughput is not None)
        found += doubts.amplitude_doubts(line.amplitudes.mean())
        self._notes = tuple(remarks.notes)
        self._sealed = True
        for words in found:
            remarks.warn(words)

    @classmethod
    def from_files(
        cls,
        cube: Any,
        *,
        angles: Any = None,
        psf: Any = None,
        hdu: int | str | None = None,
        angle_key: str | None = None,
        instrument: str | None = None,
        target: str | None = None,
        filter: str | None = None,
        **options: Any,
    ) -> "Observation":
        """Read an observation from FITS, NumPy, HDF5 or text files. A large cube stays on disk.

        Any path may end in ``[part]``, to pick an HDU, a dataset or columns by name or zero-based number:
        ``"cube.fits[VAR]"``, ``"log.csv[x,y]"``, ``"cube.fits[FRAMES][PARANG]"``.

        Parameters
        ----------
        cube : path, pattern or list of paths
            One file; one file a frame, as a list, a folder or a pattern such as ``"sci_*.fits"``; or a
            folder written by the SPHERE Data Center, vlt-sphere or spherical, which supplies the rest.
            So do JWST's files, as the archive gives them: they are sorted into target, references and
            backgrounds.
        angles, psf : path or array, optional
            By default they are looked for, by name, in the cube's own file. `psf` may also be
            ``"airy"`` or ``"gaussian"``. A PSF file's ``OVERSAMP``, or a key like it, is honoured.
        hdu : int or str, optional
            The HDU, HDF5 dataset or .npz array that holds the cube, where that is unclear.
        angle_key : str, optional
            The column that holds the angles or, with several files, the header key whose angle serves all
            the frames of its file.
        instrument : {"sphere-irdis", "sphere-ifs", "naco", "gpi", "nirc2"}, optional
            Supplies the pixel scale. For one file a frame from GPI or NIRC2 it also reads the angles.
        target, filter : str, optional
            The star and the filter to take from JWST files that hold several. For other data, `filter` is
            that of `Observation`.
        **options
            Every other keyword of `Observation`; None stands for its default. These may be paths:
            `centers`, `wavelengths`, `variance`, `inverse_variance`, `bad_pixels`, `amplitudes`,
            `throughput`, `smear_deg`, `regressors`, `psf_scale`, `fwhm_px`, `drop_frames`, `channels`,
            `psf_positions`, `reference_centers`, `reference_variance`; and `references`, in any form
            that `cube` takes.

        Raises
        ------
        InputError
            If a file is missing, damaged or ambiguous. The message names the cause and the fix.
        """
        remarks = Remarks()
        options.update(cube=cube, angles=angles, psf=psf, hdu=hdu, angle_key=angle_key)
        options.update(instrument=instrument, target=target, filter=filter)
        arguments, header, psf_flux = read_options(options, remarks)
        observation = cls(**arguments)
        header = observation._calibrated(replace(header, filter=observation._header.filter), psf_flux)
        notes = (*remarks.notes, *observation._notes)
        return observation._replace(_notes=notes, _sources=remarks.sources, _header=header)

    def _calibrated(self, header: Header, psf_flux: float | None) -> Header:
        """From the flux of one count to that of a unit contrast. `psf_flux` is what the PSF's file states."""
        if header.jansky is None or self._stand_in is not None or self.n_channels > 1:
            return replace(header, jansky=None)
        scale = self._psf_scale
        flux = total_flux(self._psfs.stacks[0].mean(axis=0)) if psf_flux is None else psf_flux * scale
        return replace(header, jansky=header.jansky * flux, is_flux=scale == 1 and 0.1 < flux < 2)

    @property
    def n_channels(self) -> int:
        return len(self.channels)

    @property
    def n_frames(self) -> int:
        return len(self._starts)

    @property
    def n_references(self) -> int:
        return 0 if self._library is None else len(self._library.frames)

    @property
    def angles_deg(self) -> Array:
        return bin_means(self._timeline.angles_deg, self._starts)

    @property
    def wavelengths_um(self) -> Array | None:
        return None if self._microns is None else self._microns.copy()

    @property
    def fwhm_px(self) -> float:
        return float(np.median(self._psfs.widths))

    @property
    def center(self) -> Position:
        x, y = np.median(self._timeline.centers, axis=(0, 1))
        return float(x), float(y)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        channels = f"{self.n_channels} channels, " if self.n_channels > 1 else ""
        height, width = self._shape[2:]
        x, y = self.center
        others = f"{self.n_references} of reference stars, " if self.n_references else ""
        return (
            f"<Observation{name}: {channels}{self.n_frames} frame{'s' if self.n_frames > 1 else ''} "
            f"of {width} x {height} px, {others}"
            f"{np.ptp(self.angles_deg):.1f} deg of rotation, star at ({x:g}, {y:g}), "
            f"FWHM {self.fwhm_px:.1f} px>"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if self._sealed:
            raise AttributeError(f"An Observation cannot be changed. Make a new one to set {name}.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError("An Observation cannot be changed.")

    def _channel(self, k: int, radius_px: float) -> Channel:
        """The `k`-th channel in use, cut to the pixels within `radius_px` of the star in any frame.

        Extreme data come in a unit of their own, which the frames, the variance and the PSF share.
        """
        pixels = self._pixels
        line = self._timeline
        starts = self._starts
        reach = radius_px * np.linalg.norm(np.linalg.inv(self._matrix), axis=1)
        corners = (
            np.floor(line.centers[k].min(axis=0) - reach),
            np.ceil(line.centers[k].max(axis=0) + reach) + 1,
        )
        (left, top), (right, bottom) = box = np.clip(corners, 0, self._shape[:1:-1]).astype(int)
        frames, variance = bin_images(*pixels.read(self.channels[k], pixels.frames, box), starts)
        psfs = self._psfs.stacks[k] / pixels.unit
        nodes = self._psfs.positions
        centers = bin_means(line.centers[k], starts)
        star = centers.mean(axis=0)
        channel = Channel(
            frames=frames,
            rows=np.arange(top, bottom),
            columns=np.arange(left, right),
            centers=centers - (left, top),
            angles_deg=bin_means(line.angles_deg, starts),
            sweep_deg=bin_sweeps(line.angles_deg, line.sweep_deg, starts),
            psf=psfs if nodes is None else psfs.mean(axis=0, keepdims=True),
            psf_errors=self._psfs.errors[k] / pixels.unit,
            fwhm_px=float(self._psfs.widths[k]),
            amplitudes=bin_means(line.amplitudes[k], starts),
            pixel_matrix=self._matrix,
            throughput=None if self._throughput is None else self._throughput.copy(),
            variance=variance,
            regressors=bin_means(line.regressors, starts),
            wavelength_um=None if self._microns is None else float(self._microns[k]),
            references=None if self._library is None else cut_references(self._library, k, box, star),
            transmission=None
            if self._transmission is None
            else self._transmission[top:bottom, left:right].copy(),
            psf_grid=None if nodes is None else (nodes - star, psfs),
        )
        for change, _ in self._changes:
            channel = change(k, channel)
        return channel

    @property
    def _margins_px(self) -> Array:
        return self._pixels.margins

    @property
    def _edge_px(self) -> float:
        return max(float(self._margins_px.min()), 0.0)

    @property
    def _corner_px(self) -> float:
        return float(np.linalg.norm(self._margins_px.max(axis=0) @ np.abs(self._matrix).T, axis=-1).max())

    @cached_property
    def _fingerprint(self) -> str:
        """Identifies the data and every option that affects a result."""
        facts = [self._matrix.tolist(), self.pixel_scale_mas]
        facts += [token for _, token in self._changes]
        facts += [pixels.digest() for pixels in (self._pixels, self._library) if pixels is not None]
        digest = hashlib.sha256(repr(facts).encode())
        arrays = [self._starts, self._throughput, self._transmission, self._microns]
        arrays += vars(self._timeline).values()
        for array in (*arrays, self._psfs.widths, self._psfs.positions, *self._psfs.stacks):
            digest.update(b"none" if array is None else np.asarray(array).tobytes() + b"end")
        return digest.hexdigest()[:32]

    def _with_frames(self, function: Change) -> "Observation":
        """A copy whose channels pass through `function`, with a fingerprint that never recurs."""
        return self._replace(_changes=(*self._changes, (function, uuid.uuid4().hex)))

    def _in_radians(self) -> "Observation":
        """A copy whose angles are read as radians, up to a turn of the sky."""
        line = copy.copy(self._timeline)
        line.angles_deg = np.unwrap(np.degrees(line.angles_deg), period=360)
        return self._replace(_timeline=line)

    def _replace(self, **attributes: Any) -> "Observation":
        other = copy.copy(self)
        vars(other).pop("_fingerprint", None)
        vars(other).update(attributes)
        return other


def _needs_rotation(references: Any, microns: Array | None) -> bool:
    """Whether neither other stars nor other wavelengths show the speckles."""
    return references is None and (microns is None or not np.ptp(microns))
