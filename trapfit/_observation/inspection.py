"""What was understood of an observation."""

import numpy as np

from .._base import Array
from .observation import Observation
from .samples import Frames


def describe(obs: Observation) -> list[str]:
    """Lines that say how the input was understood."""
    cube = obs._pixels
    line = obs._timeline
    psfs = obs._psfs
    lines = [] if obs.name is None else [f"Target: {obs.name}"]
    lines.append(f"Frames: {_frames(obs.n_frames, cube)}")
    if obs._library is not None:
        lines.append(f"Reference frames: {_frames(obs.n_references, obs._library)}")
    if obs.wavelengths_um is not None:
        lines.append(
            f"Channels: {_share(obs.n_channels, cube.shape[0])}, {_span(obs.wavelengths_um)} microns"
        )
    angles = obs.angles_deg
    lines.append(f"Angles: {angles[0]:.2f} to {angles[-1]:.2f} degrees, {np.ptp(angles):.1f} of rotation")
    x, y = obs.center
    motion = np.ptp(line.centers, axis=1).max()
    moving = f", moving by up to {motion:.2f} px" if motion else ""
    lines.append(f"Star: (x, y) = ({x:g}, {y:g}){moving}, {obs._edge_px:.1f} px from the nearest edge")
    flux = np.array([stack.sum() / len(stack) for stack in psfs.stacks])
    lines.append(f"PSF: {psfs.name}, FWHM {_span(psfs.widths, '.2f')} px, total flux {_span(flux)}")
    mas = obs.pixel_scale_mas
    lines.append("Pixel scale: " + ("not given, so results are in pixels" if mas is None else f"{mas:g} mas"))
    if cube.bad is not None:
        lines.append(f"Bad pixels: {np.count_nonzero(cube.bad.images.read([0]))} in the first mask")
    if np.any(line.amplitudes != 1):
        lines.append(f"Amplitudes: {_span(line.amplitudes)}")
    if line.sweep_deg.any():
        lines.append(f"Smear: {_span(line.sweep_deg)} degrees an exposure")
    if line.regressors.size:
        lines.append(f"Regressors: {line.regressors.shape[1]}")
    return [*lines, *obs._notes]


def _frames(count: int, pixels: Frames) -> str:
    _, total, height, width = pixels.shape
    weights = f", weights from {pixels.weights_flag}" if pixels.weights_flag else ""
    return f"{_share(count, total)}, {width} x {height} px (x by y){weights}"


def _share(used: int, total: int) -> str:
    return str(used) if used == total else f"{used} from {total}"


def _span(values: Array, spec: str = ".4g") -> str:
    return " to ".join(dict.fromkeys(format(value, spec) for value in (values.min(), values.max())))
