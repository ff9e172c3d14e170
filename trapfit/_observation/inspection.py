"""What was understood of an observation, and what looks wrong with it."""

import math
from typing import Protocol

import numpy as np

from .._base.types import Array, Position
from .._formats.values import LARGEST_ANGLE, listed
from .grain import grain_px
from .library import Library
from .samples import Pixels
from .star_images import StarImages
from .symmetry import Symmetry, brightest_region, point_symmetry
from .timeline import Timeline

SAMPLED_FRAMES = 7
SYMMETRY_RADIUS_FWHM = 8
# Speckles alone move the best centre a little, but never make it this much more symmetric.
CLEARLY_BETTER = 0.5
LEAST_OFFSET_PX = 0.6
# A narrower stamp holds too little of the star for its wings to be continued.
NARROWEST_STAMP_FWHM = 2.5
# The PSF's width over the speckles' is 0.9 on JWST, 1.0 in simulations and 1.15 on NACO, where jitter adds.
USUAL_WIDTH_RATIO = (0.78, 1.33)
# Speckles are brightest within this radius, which holds enough of them if they are under a fifth of it wide.
GRAIN_RADIUS_PX = 32
# Without a mask, the fluxes of a grid of PSFs differ by a few percent.
EVEN_GRID_SHARE = 0.8


class Observation(Protocol):
    """What is read of an observation, which calls these checks as it is built."""

    name: str | None
    channels: tuple[int, ...]
    pixel_scale_mas: float | None
    _shape: tuple[int, ...]
    _pixels: Pixels
    _library: Library | None
    _frames: Array
    _timeline: Timeline
    _given_deg: Array
    _angle_unit_is_known: bool
    _stars: StarImages
    _stand_in: str | None
    _anamorphism: Position
    _throughput: Array | None
    _transmission: Array | None
    _notes: tuple[str, ...]

    @property
    def n_frames(self) -> int: ...
    @property
    def n_channels(self) -> int: ...
    @property
    def angles_deg(self) -> Array: ...
    @property
    def wavelengths_um(self) -> Array | None: ...
    @property
    def center(self) -> Position: ...
    @property
    def fwhm_px(self) -> float: ...
    @property
    def _edge_px(self) -> float: ...


def describe(obs: Observation) -> list[str]:
    """Lines that say how the input was understood."""
    n_channels, n_frames, height, width = obs._shape
    angles, (x, y) = obs.angles_deg, obs.center
    lines = [] if obs.name is None else [f"Target: {obs.name}"]
    lines.append(f"Frames: {_share(obs.n_frames, n_frames)}, {width} x {height} px (x by y)")
    if (library := obs._library) is not None:
        weights = f", weights from {flag}" if (flag := library.pixels.weights_flag) else ""
        count, (rows, columns) = _share(len(library), len(library.names)), library.size
        lines.append(f"Reference frames: {count}, {columns} x {rows} px{weights}")
    if obs.wavelengths_um is not None:
        microns = _span(obs.wavelengths_um, "g")
        lines.append(f"Channels: {_share(obs.n_channels, n_channels)}, {microns} microns")
    lines.append(f"Angles: {angles[0]:.2f} to {angles[-1]:.2f} degrees, {np.ptp(angles):.1f} of rotation")
    motion = float(np.ptp(obs._timeline.centers, axis=1).max())
    moving = f", moving by up to {motion:.2f} px" if motion else ""
    lines.append(f"Star: (x, y) = ({x:g}, {y:g}){moving}, {obs._edge_px:.1f} px from the nearest edge")
    flux = np.array([psf.sum() / len(psf) for psf in obs._stars.stacks])
    stamp = obs._stand_in if (shape := obs._stars.given_shape) is None else f"{shape[1]} x {shape[0]} px"
    lines.append(f"PSF: {stamp}, FWHM {_span(obs._stars.widths, '.2f')} px, total flux {_span(flux, '.4g')}")
    mas = obs.pixel_scale_mas
    scale = "not given, so results are in pixels" if mas is None else f"{mas:g} mas"
    return [*lines, f"Pixel scale: {scale}", *_extras(obs), *obs._notes]


def _share(used: int, total: int) -> str:
    return str(used) if used == total else f"{used} from {total}"


def _span(values: Array, spec: str) -> str:
    return " to ".join(dict.fromkeys(format(value, spec) for value in (values.min(), values.max())))


def _extras(obs: Observation) -> list[str]:
    line, pixels, lines = obs._timeline, obs._pixels, []
    if pixels.weights_flag:
        lines.append(f"Weights: from {pixels.weights_flag}")
    if pixels.bad is not None:
        lines.append(f"Bad pixels: {np.count_nonzero(pixels.bad.images.read([0]))} in the first mask")
    if np.any(line.amplitudes != 1):
        lines.append(f"Amplitudes: {_span(line.amplitudes, '.3g')}")
    if obs._anamorphism != (1, 1):
        lines.append("Anamorphism: {:.5g} in x, {:.5g} in y".format(*obs._anamorphism))
    if obs._throughput is not None:
        separations, transmissions = obs._throughput.T
        lines.append(f"Throughput: {_span(transmissions, '.3g')} over {_span(separations, 'g')} px")
    if obs._transmission is not None:
        lines.append(f"Throughput: a map, {_span(obs._transmission, '.3g')}")
    if line.sweep_deg.any():
        lines.append(f"Smear: {_span(line.sweep_deg, '.3g')} degrees an exposure")
    if line.regressors.size:
        lines.append(f"Regressors: {line.regressors.shape[1]}")
    return lines


def cheap_warnings(obs: Observation) -> list[str]:
    """What looks wrong, from checks that read a few frames and take a fraction of a second."""
    checks = (
        _rotation,
        _stray_angles,
        _sampling,
        _psf_size,
        _psf_order,
        _pixel_scale,
        _amplitudes,
        _dimmed_twice,
    )
    # The speckles' grain can be measured only around the right centre.
    found = [_center(obs) or _psf_width(obs), *(check(obs) for check in checks)]
    return [warning for warning in found if warning]


def _spread(obs: Observation, count: int) -> Array:
    return np.unique(np.linspace(0, len(obs._frames) - 1, count).astype(int))


def _center(obs: Observation) -> str | None:
    k = obs.n_channels // 2
    picked = _spread(obs, SAMPLED_FRAMES)
    found = _symmetry(obs, k, picked, (0.0, 0.0))
    if not _is_off_center(found) and (far := _distant_light(obs, k, picked)):
        there = _symmetry(obs, k, picked, far)
        if there and there.asymmetry < CLEARLY_BETTER * min(found.asymmetry if found else 1.0, 1.0):
            found = Symmetry(there.center, there.asymmetry, math.inf)
    if found is None or not _is_off_center(found) or _is_companion(obs, k, found.center):
        return None
    (dx, dy), (x, y) = found.center, obs.center
    if np.ptp(obs._timeline.centers, axis=(0, 1)).any():
        return (
            f"The star does not seem to be at --centers: its light is symmetric about a point "
            f"({dx:+.1f}, {dy:+.1f}) px from them. Check that they are zero-based, and in the order x, y."
        )
    x_found, y_found = _tidy(x + dx), _tidy(y + dy)
    return (
        f"The star does not seem to be at ({x:g}, {y:g}): its light is symmetric about ({x_found:g}, "
        f"{y_found:g}). A wrong centre biases every position. If that is the star, give "
        f"--center {x_found:g} {y_found:g}."
    )


def _is_companion(obs: Observation, k: int, offset: Position) -> bool:
    """Whether the symmetric light at `offset` turns with the sky about the given centre, as no star does."""
    angles = obs._timeline.angles_deg
    ends = np.array([[angles.argmin()], [angles.argmax()]])
    first, last = (_symmetry(obs, k, end, offset) for end in ends)
    if first is None or last is None:
        return False
    start, end, turn = complex(*first.center), complex(*last.center), np.exp(1j * np.radians(np.ptp(angles)))
    miss = min(abs(end - start * turn), abs(end - start / turn))  # the angles' sign may be wrong too
    return abs(end - start) > max(3 * miss, LEAST_OFFSET_PX)


def _tidy(coordinate: float) -> float:
    """Cubes are centred on a pixel or between two, so take such a place if the estimate allows it."""
    halves = round(2 * coordinate) / 2
    return halves if abs(halves - coordinate) < 0.15 else round(coordinate, 1)


def _is_off_center(found: Symmetry | None) -> bool:
    if found is None or math.hypot(*found.center) < LEAST_OFFSET_PX:
        return False
    return found.asymmetry < CLEARLY_BETTER * min(found.asymmetry_at_guess, 1.0)


def _symmetry(obs: Observation, k: int, picked: Array, offset: Position) -> Symmetry | None:
    """The symmetry around `offset` from the star's given position, with its centre as such an offset."""
    radius = min(math.ceil(SYMMETRY_RADIUS_FWHM * obs._stars.widths[k]), 60)
    centers = obs._timeline.centers[k, picked]
    corners = np.round(centers + offset).astype(int) - radius
    stamps = [_stamp(obs, k, *place, 2 * radius + 1) for place in zip(picked, corners, strict=True)]
    ordered = np.sort(stamps, axis=0)  # NaN sorts last
    median = np.take_along_axis(ordered, np.isfinite(ordered).sum(axis=0, keepdims=True) // 2, axis=0)[0]
    x, y = np.mean(centers - corners, axis=0)
    found = point_symmetry(median, (x + offset[0], y + offset[1]), radius)
    if found is None:
        return None
    return Symmetry((found.center[0] - x, found.center[1] - y), found.asymmetry, found.asymmetry_at_guess)


def _stamp(obs: Observation, k: int, frame: int, corner: Array, size: int) -> Array:
    """A square of one frame, with NaN beyond the detector's edge."""
    (left, top), (right, bottom) = np.maximum(corner, 0), np.maximum(corner + size, 0)
    ys, xs = slice(top, bottom), slice(left, right)
    data = obs._pixels.read_data(obs.channels[k], obs._frames[[frame]], ys, xs)[0]
    stamp = np.full((size, size), np.nan)
    stamp[top - corner[1] :, left - corner[0] :][: len(data), : data.shape[1]] = data
    return stamp


def _distant_light(obs: Observation, k: int, picked: Array) -> Position | None:
    """The offset from the given centre of the brightest part of the frames, if that is far."""
    ends, fwhm = picked[[0, -1]], obs._stars.widths[k]
    step = 1 + min(obs._shape[2:]) // 400  # a large frame is thinned, for speed
    block = min(max(round(fwhm / step), 3), *obs._shape[2:])
    frames = obs._pixels.cube.read(obs.channels[k], obs._frames[ends], slice(None), slice(None))
    x, y = brightest_region(frames[:, ::step, ::step], block)
    dx, dy = (step * x, step * y) - obs._timeline.centers[k, ends].mean(axis=0)
    return (float(dx), float(dy)) if math.hypot(dx, dy) > 3 * fwhm else None


def _rotation(obs: Observation) -> str | None:
    given, rotation = obs._given_deg, float(np.ptp(obs.angles_deg))
    if not obs._angle_unit_is_known and obs._timeline.rotates and np.abs(given).max() <= 2 * math.pi + 1e-3:
        return (
            f"The angles all lie between {given.min():.2f} and {given.max():.2f}, as radians would. They "
            "were read as degrees. Give --angle-unit rad, or --angle-unit deg if that is right."
        )
    if np.abs(given).max() > LARGEST_ANGLE:
        return f"The angles reach {np.abs(given).max():g}, as times or frame numbers would. Check --angles."
    microns = obs.wavelengths_um
    # As shares of its separation, a planet moves along with the field, and across with the speckles' scale.
    along = 2 * math.sin(math.radians(min(rotation, 180)) / 2)
    across = 0.0 if microns is None else math.log(microns.max() / microns.min())
    reach = obs.fwhm_px / math.hypot(along, across) if along or across else math.inf
    if obs._library is None and reach > min(6 * obs.fwhm_px, obs._edge_px):
        band = f", and the wavelengths span only {across:.0%}" if across else ""
        return (
            f"There is little field rotation, {rotation:.1f} degrees{band}: within {reach:.0f} px of the "
            "star a planet moves by less than one FWHM, and the limits there will be poor."
        )
    return None


def _stray_angles(obs: Observation) -> str | None:
    steps = np.diff(obs._timeline.angles_deg)
    if not steps.size or not np.median(np.abs(steps)):  # rolls
        return None
    large = np.abs(steps) > 10 * np.median(np.abs(steps)) + 2
    stray = np.flatnonzero(large[:-1] & large[1:] & (steps[:-1] * steps[1:] < 0)) + 1
    if stray.size:
        return (
            f"The angle of frame {listed(obs._frames[stray])} lies far from those on either side. "
            "Correct it, or leave it out with --drop-frames."
        )
    half_turns = np.flatnonzero(large & (np.abs(steps) > 150))
    if half_turns.size:
        first = half_turns[0]
        return (
            f"The angles jump by {abs(steps[first]):.0f} degrees after frame {obs._frames[first]}. "
            "Unless the star passed through the zenith, half a turn is missing from some of them."
        )
    return None


def _sampling(obs: Observation) -> str | None:
    if obs._stars.widths.min() >= 1.8:
        return None
    return (
        f"The PSF is undersampled, with a FWHM of {obs._stars.widths.min():.1f} px. "
        "Shifting it by part of a pixel is inexact, which can bias positions and contrasts."
    )


def _psf_size(obs: Observation) -> str | None:
    if obs._stars.side_px >= NARROWEST_STAMP_FWHM * obs._stars.widths.max():
        return None
    return (
        f"The PSF image is only {obs._stars.side_px} px wide, under {NARROWEST_STAMP_FWHM} FWHM, so it "
        "lacks the first Airy ring. Contrasts may be biased. Give --psf a wider one."
    )


def _psf_width(obs: Observation) -> str | None:
    k = obs.n_channels // 2
    fwhm, grain = float(obs._stars.widths[k]), _grain(obs, k, GRAIN_RADIUS_PX)
    if (grain or 0) > GRAIN_RADIUS_PX / 5:
        grain = _grain(obs, k, 2 * GRAIN_RADIUS_PX)
    if grain is None or obs._stars.is_saturated or USUAL_WIDTH_RATIO[0] < fwhm / grain < USUAL_WIDTH_RATIO[1]:
        return None
    fix = (
        "Give --psf the star in the same filter and pixels, check any --fwhm, or use --psf airy with --fwhm."
    )
    if obs._stand_in is not None:
        fix = f"If the speckles are right, give --fwhm {grain * obs._stars.widths.min() / fwhm:.1f}."
    elif fwhm > grain:
        fix += f" If the PSF is on a finer grid, give --psf-oversampling, about {fwhm / grain:.1f}."
    return (
        f"The PSF is {'wider' if fwhm > grain else 'narrower'} than the speckles' grain: its FWHM is "
        f"{fwhm:.1f} px, and theirs about {grain:.1f} px. That biases contrasts. {fix}"
    )


def _grain(obs: Observation, k: int, radius: int) -> float | None:
    picked = _spread(obs, SAMPLED_FRAMES // 2)
    corners = np.round(obs._timeline.centers[k, picked]).astype(int) - radius
    places = zip(picked, corners, strict=True)
    stamps = [_stamp(obs, k, *place, 2 * radius + 1) for place in places]
    if len(stamps) == 1 and obs._library is not None:  # speckles are what lasts, so a second frame is needed
        xs, ys = (slice(start, start + 2 * radius + 1) for start in corners[0])
        stamps += [*obs._library.cut(k, ys, xs, obs._timeline.centers[k, 0], slice(1)).frames]
    return grain_px(np.array(stamps)) if len(stamps) > 1 else None


def _psf_order(obs: Observation) -> str | None:
    microns, widths = obs.wavelengths_um, obs._stars.widths
    if microns is None or len(microns) < 4 or np.ptp(widths) < 0.1 * widths.min() or not np.ptp(microns):
        return None
    if np.corrcoef(microns, widths)[0, 1] > -0.8:
        return None
    return "The PSF narrows towards longer wavelengths. Check that --psf and --wavelengths have one order."


def _dimmed_twice(obs: Observation) -> str | None:
    if obs._stars.positions is None or (obs._throughput is None and obs._transmission is None):
        return None
    fluxes = obs._stars.stacks[0].sum(axis=(1, 2))
    if fluxes.min() > EVEN_GRID_SHARE * fluxes.max():
        return None
    return (
        f"The faintest PSF of the grid has {fluxes.min() / fluxes.max():.2f} of the brightest's flux. If the "
        "coronagraph dims it, --throughput counts that twice: give PSFs of equal flux."
    )


def _pixel_scale(obs: Observation) -> str | None:
    scale = obs.pixel_scale_mas
    if scale is None or scale >= 0.5:
        return None
    return (
        f"The pixel scale of {scale:g} mas looks like arcseconds. If so, give --pixel-scale {1000 * scale:g}."
    )


def _amplitudes(obs: Observation) -> str | None:
    typical = float(np.mean(obs._timeline.amplitudes))
    if 0.3 < typical < 3:
        return None
    return f"--amplitudes average {typical:.3g}, and contrasts are divided by that. Scale them to be near 1."
