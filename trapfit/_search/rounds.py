"""Searching, taking out what was found, and searching again for what it hid."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._base import Array, warn
from .._results.search import Source
from ..calibration.maps import Maps, local_maxima
from ..calibration.null_fits import NullFits
from . import peaks
from .dataset import Dataset, light_of, position_of
from .mapping import SCOUTING, maps_of, scouted_channels
from .psf_width import Width, fitted_width, prior_width
from .sources import SourceFitter

MOST_SOURCES = 5000  # more would be too crowded for any pixel to show the noise
_LAST_STAGE = 9  # a field that needs more rounds holds something extended
_BLANK_FWHM = 1.0  # this near a source, its fit has taken up the noise too
# Peaks this far below the threshold get a second look, against a scatter that they have not raised.
_SECOND_LOOK_RATIO = 0.7
# Taking out a source below this S/N changes only the tiles along its track.
_LOCAL_SNR = 8.0
# In an even zone a source below this changes no noise model, and its side lobes are nothing. It stays in.
_SLIGHT_SNR = 6.0
# Shallower troughs may be noise, and the false-alarm probability counts them as such.
NEGATIVE_SNR = 5.5


def nulls_of(dataset: Dataset, maps: Maps, sources: Sequence[Source]) -> NullFits:
    """The null statistics of maps (row, ...), without the surroundings of some sources."""
    blank = np.zeros(dataset.layout.searched.shape, bool)
    for source in sources:
        blank.flat[dataset.layout.around(position_of(source), _BLANK_FWHM * dataset.fwhm_px)[0]] = True
    return NullFits(maps, dataset.layout, blank, dataset.family)


def search_in_rounds(dataset: Dataset, fractions: tuple[float, ...]) -> tuple[SourceFitter, Maps]:
    """The sources, known companions first, and the maps (fraction, row, ...) without them."""
    if dataset.settings.exact:
        # Tiles find the sources at a fraction of the cost, so that the exact maps are made only once.
        tiled = search_in_rounds(dataset.with_settings(exact=False), fractions[:1])[0]
        fitter = SourceFitter(tiled.dataset.with_settings(exact=True), tiled.flux_variance)
        fitter.add([position_of(s) for s in tiled.sources], [np.array(s.contrasts) for s in tiled.sources])
        return fitter, maps_of(fitter.dataset, fractions, fitter.sources, _LAST_STAGE + 1)
    fitter = SourceFitter(dataset)
    fitter.add([np.array(known) for known in dataset.settings.subtract])
    width = _width(fitter, _scout(fitter, fractions[0]))
    if width is None or width.zoom == 1:
        maps = _search(fitter, fractions)
        # A source may lie beyond the scouted field, or raise its ring's noise too much to be scouted.
        width = width or _width(fitter, maps[0]) or prior_width(dataset)
    if width.zoom != 1:
        fitter, maps = search_in_rounds(dataset.with_zoom(width.zoom), fractions)
    elif dataset.settings.psf_zoom is None:
        fitter.dataset = dataset.with_zoom(1.0)
    fitter.flux_variance = width.flux_variance
    return fitter, maps


def _width(fitter: SourceFitter, maps: Maps | None) -> Width | None:
    """What the sources show of the PSF's width, if it is still open."""
    dataset = fitter.dataset
    if dataset.settings.psf_zoom is not None or dataset.settings.template is not None:
        return Width(1.0, 0.0)
    if maps is None:
        return None
    return fitted_width(dataset, fitter.sources, nulls_of(dataset, maps, fitter.sources))


def _search(fitter: SourceFitter, fractions: tuple[float, ...]) -> Maps:
    """Take out all the sources, and return the maps without them."""
    dataset, threshold = fitter.dataset, fitter.dataset.settings.threshold
    maps = maps_of(dataset, fractions, fitter.sources, SCOUTING + 1)
    for stage in range(SCOUTING + 2, _LAST_STAGE + 2):
        positions, spectra, snr = _new_peaks(fitter, maps[0], threshold)
        if len(positions) == 0:
            break
        room = MOST_SOURCES + len(dataset.settings.subtract) - len(fitter.sources)
        if room == 0 or stage > _LAST_STAGE:
            fix = "Look at the map for a disk or for artefacts, or" if room else "That is the limit, so"
            taken = f"{len(fitter.sources)} sources were taken out"
            warn(f"Peaks remain above S/N {threshold:g} after {taken}. {fix} raise --threshold.")
            break
        positions, spectra, snr = positions[:room], spectra[:room], snr[:room]
        slight = (snr > 0) & (snr < _SLIGHT_SNR) & (np.hypot(*positions.T) > dataset.even_from_px)
        fitter.note(list(map(partial(_summit, dataset, maps[0]), positions[slight], spectra[slight])))
        positions, spectra, snr = positions[~slight], spectra[~slight], snr[~slight]
        if len(positions):
            fitter.add(list(positions), spectra)
            near = [(float(x), float(y)) for x, y in positions] if abs(snr).max() < _LOCAL_SNR else []
            maps.update(maps_of(dataset, fractions, fitter.sources, stage, near))
    return maps


def _scout(fitter: SourceFitter, fraction: float) -> Maps | None:
    """Take out the bright sources, and return the rough maps that showed them.

    A full search with one of them still in the data would only have to be repeated.
    """
    dataset = fitter.dataset
    if dataset.layout.inner_px + 3 * dataset.fwhm_px >= dataset.even_from_px:
        return None
    rough = maps_of(dataset, (fraction,), fitter.sources, SCOUTING)[0]
    share = len(scouted_channels(dataset)) / len(dataset.channels)
    least = max(dataset.settings.threshold, _LOCAL_SNR * share**0.5, NEGATIVE_SNR)
    positions, spectra, _ = _new_peaks(fitter, rough, least)
    if len(positions):
        dataset.scouted.clear()
    fitter.add(list(positions[:MOST_SOURCES]), spectra[:MOST_SOURCES])
    return rough


def _summit(dataset: Dataset, maps: Maps, peak: Array, spectrum: Array) -> Array:
    """The position of a peak between the pixels of its map, from a parabola along each axis."""
    x, y = peak.astype(int) + dataset.layout.half
    fits = maps[dataset.family.nearest(spectrum)].observed[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
    if fits.b.shape != (3, 3):
        return peak
    before, middle, after = np.transpose([fits.z[1], fits.z[:, 1]])
    return peak + np.clip(np.nan_to_num((after - before) / (4 * middle - 2 * (before + after))), -0.5, 0.5)


def strongest_shape(nulls: NullFits, snr: Array) -> tuple[Array, Array]:
    """From each shape's S/N (shape, y, x): the most extreme one's number, and its S/N after the trials."""
    paid = nulls.family.after_trials(snr)
    # Light in one channel looks much like a lack of it in the others.
    rows = np.argmax(np.nan_to_num(np.maximum(paid, -peaks.TROUGH_SHARE * paid)), axis=0)
    return rows, np.take_along_axis(paid, rows[None], 0)[0]


def _new_peaks(fitter: SourceFitter, maps: Maps, threshold: float) -> tuple[Array, Array, Array]:
    """Positions (n, 2), shapes (n, channel) with their signs, and S/N of the peaks to take out next."""
    dataset, layout, shapes = fitter.dataset, fitter.dataset.layout, fitter.dataset.family.shapes
    taken = list(map(light_of, fitter.sources))
    positions, observed = layout.positions.reshape(-1, 2), maps[: len(shapes)].observed
    suspects = np.zeros(0, int)
    for share in (_SECOND_LOOK_RATIO, 1.0):
        nulls = nulls_of(dataset, maps, [*fitter.sources, *map(dataset.unlit_source, positions[suspects])])
        rows, snr = strongest_shape(nulls, np.array([nulls.snr(row)[0] for row in range(len(shapes))]))
        contrast = np.take_along_axis(observed.contrast, rows[None], 0)[0]
        troughs = local_maxima(-snr, share * max(threshold, NEGATIVE_SNR))
        found = np.append(local_maxima(snr, share * threshold), troughs)
        found = found[np.argsort(-np.abs(snr.ravel()[found]), kind="stable")]
        found = peaks.unexplained(found, contrast, snr, dataset, taken, fitter.dismissed)
        if len(found) == 0:
            break
        suspects = found[:3]
    found = peaks.independent(found, np.take_along_axis(observed.z, rows[None], 0)[0], dataset)
    heights = snr.ravel()[found]
    return positions[found], np.sign(heights)[:, None] * shapes[rows.ravel()[found]], heights
