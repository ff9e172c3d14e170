"""How a source's light departs from the PSF, and what that adds to its errors.

The PSF's file has errors, and was taken at another time; the source's flux, position and shape change from
frame to frame. All of it is linear in a few images, so it is marginalized as the systematics are, under
priors whose sizes the source's own light decides. With their speckles on one grid, the channels' PSFs are
alike, and so they share their deviations.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from .._base import Array
from .._base.matrices import Coefficients
from .._observation.channel import Channel
from ..templates.forward import Track, throughput
from ..templates.stamps import Stamps
from .linear_algebra import orthonormal
from .marginal import MatchedFilter, Noise
from .psf_modes import SHAPES, blocks_of, deviation_images, psf_modes
from .zone import Zone

# Below these S/N a source shows no lasting deviation, and no changing one, that would matter to its errors.
LASTING_SNR = 8.0
_CHANGING_SNR = 25.0
# Beside a source, less of its contrast than this is put down to the PSF, whatever the evidence.
_FAINTEST_NEIGHBOUR = 0.015
_NEIGHBOUR_LN_B = 6.0  # which pays for some hundred places
CLOSEST_PAIR_FWHM = 0.55  # a nearer pair is one source with a wider PSF
# Slow changes have this many half periods in a sequence before their power falls off.
_SLOW_HALF_PERIODS = 3.0
# Noise alone gains this much log evidence for about one source in twenty.
_LEAST_EVIDENCE = 7.0
_LEAST_SIGNIFICANCE = 2.5  # sigma; that evidence takes about four
# Larger changes that do not follow the seeing are clouds. The PSF is then held to suit the mean, and
# the user, who is told, gives --amplitudes.
_MOST_FLUX_ERROR = 0.08
# The PSF's exposure is one more draw of the conditions. If these last an eighth of the sequence, its mean
# holds a quarter of their variance, and its blocks show only the other three.
_PSF_APART = 4 / 3
# The share of the shift that dimming each pixel would give, as in a Lyot coronagraph's images.
_MASK_SHIFT = 0.45
# A source is displaced by this much more if the mask hides the near side of its first Airy ring.
_RING_FWHM, _RING_SHIFT_FWHM = 1.6, 0.008
_ONE_SIDED = 1.25  # an error that is always outwards would otherwise lie on the very edge of its interval
# Larger deviations would no longer be linear, and could make a source of anything.
_LARGEST = 0.2
# The PSF is centred on its core, as the star was, which leaves this share of the shift that a shape brings.
_CENTRING_SHARE = 0.2
# How much of a source's flux follows the seeing under adaptive optics, and the prior odds that any does.
_SEEING_CHANGE, _SEEING_ODDS = 0.11, 3.0
_ABSENT = 1e-30  # the prior variance of a coefficient that is not there
# The cost of a fit grows as the cube of the number of blocks of frames, and with that of channels too.
_MOST_BLOCKS, _BLOCKS_TIMES_CHANNELS = 64, 400
_VALUES_AT_ONCE = 30_000_000  # of stamps; it bounds the memory
_SUSPECTED_PLACES = 12  # as many as two speckles cover
_MOST_ROUNDS = 12  # the sizes settle in about five


@dataclass(frozen=True, eq=False)
class Deviations:
    """A source's fitted deviations, in units of its mean contrast.

    Attributes
    ----------
    coefficients : (n,) array
        Of the lasting images; then, if the source changes, of each changing image in each block of frames.
    variance : (3,) array
        What they add to the variance of its radial and tangential position, and of its log contrast.
    change : (layer, frame, pixel) array
        The light that the fitted pixels gain, from the earlier coefficients to these.
    freedom : float
        How many of the coefficients the data measure.
    sizes : (term,) array
        Of the priors' terms, from which the next fit can start.
    neighbour : (2,) array or None
        Where a further source explains the light better than any deviations do.
    """

    coefficients: Array
    variance: Array
    change: Array
    freedom: float
    sizes: Array
    neighbour: Array | None


def curves_of(zone: Zone, noise: Noise, position: Array, spectrum: Array, coefficients: Array) -> Array:
    """Their light curves (layer, frame, pixel) in a noise model's pixels; `spectrum` has a mean of one."""
    channel, separation = zone.channel, math.hypot(*position)
    images = deviation_images(channel, psf_modes(channel), coefficients)
    track = Track.of_frames(channel, separation * zone.magnified[1])
    planet = _alike(track, zone.splines(images * throughput(channel, separation)), noise, spectrum)
    return planet.stamps(position) * channel.amplitudes[:, None]


def fit_deviations(
    zone: Zone,
    noise: Noise,
    positions: Array,
    spectra: Array,
    contrast: float,
    earlier: Array,
    scale: float,
    snr: float,
    sizes: Array,
    may_split: bool = True,
) -> Deviations:
    """Fit the first of some neighbouring sources, whose positions (source, 2) and contrasts stay free.

    It has been subtracted with `contrast` and the `earlier` coefficients. The sources' `spectra` (source,
    channel) may still change smoothly. Formal errors are too small by `scale`. If it `may_split`, a
    further source beside it competes with its deviations.
    """
    channel = zone.channel
    position = positions[0]
    spectrum = spectra[0]
    lasting, changing, overlap = psf_modes(channel)
    separation = math.hypot(*position)
    members = blocks_of(channel, _block_count(zone))
    track = Track.of_blocks(channel, separation * zone.magnified[1], members)
    psf = changing[:1]
    changing = changing if snr >= _CHANGING_SNR else changing[:0]
    splines = zone.splines(np.concatenate([psf, changing, lasting]))
    clarity = _clarity(zone, members)
    restored = noise.plus(curves_of(zone, noise, position, spectrum, earlier)) if len(earlier) else noise
    flux = contrast * float(throughput(channel, separation))
    matched = restored.matched_filter(zone.track).with_spectrum(spectrum)
    suspects = _suspected_neighbours(matched, positions, flux, scale) if may_split else positions[:0]
    sources = list(zip(spectra, positions, strict=True))
    smooth = [(other, place) for own, place in sources for other in _smooth_changes(zone, own)]

    def stamps_in(part: Noise, lit: Array) -> tuple[Array, Array, MatchedFilter]:
        own = Track(channel, track.angles_rad[lit], track.centers[lit], track.mixing[:, lit])
        places = np.tile(position, (len(splines), 1))
        stamps = _alike(own, splines[:, None], part, spectrum).stamps_of_each(places)
        planet = _alike(own, splines[:1], part, spectrum)
        free = [shift_stamps(planet.with_spectrum(each), place) for each, place in sources]
        free += [planet.with_spectrum(other).stamps(place)[None] for other, place in smooth]
        free += [shift_stamps(planet, place) for place in suspects]
        whole = np.concatenate([*free, stamps[1 + len(changing) :], stamps[:1] * clarity[lit, None]])
        return whole, stamps[1 : 1 + len(changing)], part.matched_filter(own)

    most = max(_VALUES_AT_ONCE // (len(splines) * len(spectrum) * len(clarity)), 1)
    stretches = _stretches(zone, noise, track, np.vstack([positions, suspects]), splines.shape[-1], most)
    parts = ((*stamps_in(restored.part(rows), lit), lit) for rows, lit in stretches)
    fisher, scores = _products(parts, len(clarity))
    fisher, scores = fisher * (flux / scale) ** 2, scores * flux / scale**2

    count, blocks = 3 * (len(positions) + len(suspects)) + len(smooth), len(clarity)
    whole = count + len(lasting) + 1
    fixed, terms = _priors(count, len(lasting), len(changing), blocks)
    fit, sizes = _most_probable(fisher, scores, fixed, terms, sizes)
    neighbour = None
    if len(suspects):
        fixed[count - 3 : count] = _ABSENT
        rival = _most_probable(fisher, scores, fixed, terms, sizes)
        is_there = fit.ln_evidence > rival[0].ln_evidence + _NEIGHBOUR_LN_B
        if is_there and fit.mean[count - 1] > _FAINTEST_NEIGHBOUR:
            neighbour = suspects[0]
        else:
            fit, sizes = rival
    alone = Coefficients.of(fisher[:count, :count], scores[:count], fixed[:count])
    variance = np.maximum(np.square(fit.root[:3]).sum(axis=1) - np.square(alone.root[:3]).sum(axis=1), 0)

    # A PSF whose shape is off has its flux and its centre off too, which the source cannot show.
    changes = fit.prior[whole:].reshape(-1, blocks) / blocks
    shapes = fit.prior[count : count + SHAPES].copy()
    shapes[: len(changes[3:])] += changes[3:, 0]
    of_flux, *of_shifts = np.square(overlap) @ shapes
    kept = [*range(count), whole - 1]
    seeing = _following_the_seeing(fisher[np.ix_(kept, kept)], scores[kept])
    of_flux = max(min(of_flux + _PSF_APART * changes[:1].sum(), _MOST_FLUX_ERROR**2), seeing)
    variance += [*[np.mean(of_shifts) * (_CENTRING_SHARE * channel.fwhm_px) ** 2] * 2, of_flux]

    by_block = fft.idct(fit.mean[whole:].reshape(-1, blocks), norm="ortho")
    steady = fit.prior[whole:].max(initial=0) <= _ABSENT
    coefficients = contrast * np.append(fit.mean[count : whole - 1], [] if steady else by_block)
    coefficients[: whole - 1 - count] *= fit.prior[count : whole - 1] > _ABSENT
    difference = np.pad(coefficients, (0, max(len(earlier) - len(coefficients), 0)))
    difference[: len(earlier)] -= earlier
    freedom = float(fit.evidence_on(fit.prior[None])[1][0])
    change = curves_of(zone, noise, position, spectrum, difference)
    return Deviations(coefficients, variance, change, freedom, sizes, neighbour)


def near_the_mask(channel: Channel, separations_px: Array) -> Array:
    """Variances (source, 3) as those of `Deviations`: a mask that dims one side of a source displaces it."""
    inner = throughput(channel, separations_px - channel.fwhm_px / 4)
    outer = throughput(channel, separations_px + channel.fwhm_px / 4)
    slope = 2 * np.log(outer / inner) / channel.fwhm_px
    shift = _MASK_SHIFT * (channel.fwhm_px / 2.355) ** 2 * slope
    ring = throughput(channel, np.maximum(separations_px - _RING_FWHM * channel.fwhm_px, 0))
    radial = np.hypot(
        _ONE_SIDED * shift, _RING_SHIFT_FWHM * channel.fwhm_px * np.maximum(1 - ring / outer, 0)
    )
    return np.square(np.column_stack([radial, 0 * shift, shift * slope]))


def _alike(track: Track, spline: Array, noise: Noise, spectrum: Array) -> Stamps:
    """A source with the same spline, as `Track.render` takes it, in every channel."""
    splines = np.repeat(spline[None], len(spectrum), axis=0)
    return Stamps(track, splines, noise.pixels, noise.layers, spectrum)


def _smooth_changes(zone: Zone, spectrum: Array) -> Array:
    """Up to three spectra (n, channel) that, with this one, span those that vary slowly with wavelength."""
    ranks = np.argsort(np.argsort([channel.magnification for channel in zone.layers.channels])) + 0.5
    waves = np.cos(np.pi * np.outer(ranks / len(ranks), range(3)))
    others = orthonormal(waves - np.outer(spectrum, spectrum @ waves) / (spectrum @ spectrum))
    return others.T[: len(ranks) - 1] * len(ranks) ** 0.5


def _block_count(zone: Zone) -> int:
    """Enough for a source to move less than its width within each."""
    arc_px = math.radians(np.ptp(zone.channel.angles_deg)) * zone.span_px[1] * zone.magnified[1]
    affordable = _BLOCKS_TIMES_CHANNELS // len(zone.exposures)
    return min(max(affordable, math.ceil(1.5 * arc_px / zone.channel.fwhm_px), 1), _MOST_BLOCKS)


def _suspected_neighbours(matched: MatchedFilter, positions: Array, flux: float, scale: float) -> Array:
    """The place (0 or 1, 2) beside the first position where a further source could pass for a deviation."""
    fwhm = matched.template.track.channel.fwhm_px
    turns = np.exp(1j * (np.arctan2(*positions[0, ::-1]) + np.arange(24) * np.pi / 12))
    offsets = np.outer([0.7, 1.0, 1.3, 1.6, 1.9, 2.3, 2.7], turns)
    places = positions[0] + fwhm * offsets.view(float).reshape(-1, 2)
    taken = np.vstack([positions, (0, 0)])  # on the star, a source would not move
    places = places[(np.linalg.norm(places - taken[:, None], axis=-1) > 0.65 * fwhm).all(axis=0)]
    if not len(places):
        return places
    # `a` follows the separation above all, so a few values along a radius show which places to try.
    b, separations = matched.template.correlate(matched.scores, places)[:, 0], np.hypot(*places.T)
    radii = np.linspace(separations.min(), separations.max(), 4)
    along = matched.information(np.outer(radii, positions[0] / math.hypot(*positions[0])))
    ln_rough = np.interp(separations, radii, np.log(np.maximum(along, 1e-300)))
    likely = np.argsort(b * np.exp(-ln_rough / 2))[-_SUSPECTED_PLACES:]
    ratio = matched.fit(positions[0])[0] / matched.information(positions[:1])[0]
    places, a, b = places[likely], ratio * matched.information(places[likely]), b[likely]
    best = np.argmax(b / np.sqrt(a))
    bright = b[best] > max(2.5 * scale * math.sqrt(a[best]), _FAINTEST_NEIGHBOUR / 2 * abs(flux) * a[best])
    return places[best : best + bright]


def _clarity(zone: Zone, blocks: Array) -> Array:
    """How much less light than usual the star's halo holds in each block, in units of its scatter."""
    light = np.bincount(blocks, zone.data.halo_flux) / np.bincount(blocks)
    return ((light.mean() - light) / max(light.std(), 1e-30)).astype(zone.dtype)


def _following_the_seeing(fisher: Array, scores: Array) -> float:
    """The variance of the PSF's flux, from the last coefficient, which is zero or else half-Gaussian.

    What the star's halo gains, every source's core loses. That one pattern shows in a fainter source than
    changes of any form do, and is allowed for even where it cannot be ruled out. The others are free.
    """
    prior = np.append(np.ones(len(scores) - 1), _SEEING_CHANGE**2)
    fit = Coefficients.of(fisher, scores, prior)
    sigma = math.sqrt(fit.root[-1] @ fit.root[-1])
    z = fit.mean[-1] / sigma
    ln_odds = math.log(2 * _SEEING_ODDS * sigma / _SEEING_CHANGE) + z**2 / 2 + special.log_ndtr(z)
    mills = math.exp(-(z**2) / 2 - special.log_ndtr(z)) / math.sqrt(2 * math.pi)
    return float(special.expit(ln_odds) * sigma**2 * (1 + _PSF_APART * z**2 + z * mills))


def shift_stamps(planet: Stamps, position: Array) -> Array:
    """The stamps' change with a radial and a tangential shift of one pixel, and the stamps themselves."""
    outward = 0.02 * position / math.hypot(*position)
    steps = np.array([outward, (-outward[1], outward[0])])
    stamps = planet.stamps_of_each(position + np.vstack([steps, -steps, (0, 0)]))
    return np.array([*((stamps[:2] - stamps[2:4]) / 0.04), stamps[4]])


def _stretches(
    zone: Zone, noise: Noise, track: Track, positions: Array, stamp_px: int, most: int
) -> Iterator[tuple[Array, Array]]:
    """Rows of at `most` so many pixels that lie together along a track, and the nodes that light them."""
    star, (xs, ys) = complex(*track.centers.mean(axis=0)), track.locate(positions)
    middle = complex(xs[len(xs) // 2, 0, 0], ys[len(ys) // 2, 0, 0]) - star
    turns = np.angle((noise.pixels.xs + 1j * noise.pixels.ys - star) / middle)
    nodes = np.angle((xs + 1j * ys - star) / middle).reshape(len(xs), -1)
    inner = np.hypot(*positions.T).min() * zone.magnified[0]
    reach = (0.75 * stamp_px + 4 + np.ptp(track.centers, axis=0).max()) / inner
    # Near the star, or around most of it, every node reaches every pixel.
    reach = reach if reach < 0.5 and np.ptp(track.angles_rad) < np.pi else np.inf
    count = max(math.ceil(len(turns) / most), int(np.ptp(turns) / reach / 3), 1)
    for rows in np.array_split(np.argsort(turns), count):
        lit = nodes.max(axis=1) > turns[rows].min() - reach
        lit &= nodes.min(axis=1) < turns[rows].max() + reach
        if lit.any():
            yield rows, np.flatnonzero(lit)


def _products(parts: Iterable[tuple[Array, Array, MatchedFilter, Array]], blocks: int) -> tuple[Array, Array]:
    """``s' W s`` and ``s' W d``, summed over sets of pixels.

    Each set has stamps (n, layer, block, pixel) that count whole, others that count as cosines over the
    blocks, its filter, and the numbers of the blocks that these hold.
    """
    for number, (whole, by_block, matched, lit) in enumerate(parts):
        if not number:
            plain = np.zeros((len(whole) + 1, len(whole)))
            cross = np.zeros((len(whole) + 1, len(by_block), blocks))
            own = np.zeros((blocks, blocks, len(by_block), len(by_block)))
        sides = np.concatenate([matched.weigh(whole), matched.scores[None]])
        # Sums over one layer at a time keep the precision.
        for layer in range(sides.shape[1]):
            plain += _flat(sides[:, layer]) @ _flat(whole[:, layer]).T
        if len(by_block):
            by_layer = sides.transpose(1, 2, 0, 3) @ by_block.transpose(1, 2, 3, 0)
            cross[..., lit] += by_layer.sum(axis=0, dtype=float).transpose(1, 2, 0)
            own[np.ix_(lit, lit)] += _between_blocks(by_block, matched)
    fisher, projected = (plain[:-1] + plain[:-1].T) / 2, plain[-1]
    if own.size:
        waves = fft.dct(np.eye(blocks), norm="ortho")
        cosines = _flat(cross @ waves)
        among = waves.T @ np.ascontiguousarray(own.transpose(2, 3, 0, 1)) @ waves
        among = among.swapaxes(1, 2).reshape(cosines.shape[1], -1)
        fisher = np.block([[fisher, cosines[:-1]], [cosines[:-1].T, among]])
        projected = np.append(projected, cosines[-1])
    # The larger diagonal outweighs the rounding of single precision.
    fisher.flat[:: len(fisher) + 1] *= 1 + 1e-5
    return fisher, projected


def _between_blocks(stamps: Array, matched: MatchedFilter) -> Array:
    """``s' W s`` (block, block, n, n) of stamps (n, layer, block, pixel) that each light only one block."""
    count, _, blocks, _ = stamps.shape
    flat = np.moveaxis(stamps, 2, 0).reshape(blocks, count, -1)
    products = np.empty((blocks, blocks, count, count))
    for block in range(blocks):
        # W couples the blocks of one pixel only, so a block that is lit everywhere shows its whole row.
        everywhere = np.zeros_like(matched.scores)
        everywhere[:, block] = 1
        weights = matched.weigh(everywhere)[:, block:].swapaxes(0, 1).reshape(blocks - block, 1, -1)
        products[block:, block] = (flat[block:] * weights) @ flat[block].T
        products[block, block:] = products[block:, block].mT
    return products


def _flat(stamps: Array) -> Array:
    return stamps.reshape(len(stamps), -1)


def _priors(free: int, lasting: int, changing: int, blocks: int) -> tuple[Array, Array]:
    """The fixed prior variance of each coefficient, and terms (term, coefficient) of unknown size."""
    whole = free + lasting + 1
    fixed, shapes = np.zeros((2, whole + changing * blocks))
    fixed[:whole], fixed[whole - 1] = 1, _ABSENT
    fixed[free : free + SHAPES], shapes[free : free + SHAPES] = 0, 1
    terms = [shapes]
    slow = 1 / (1 + np.square(np.arange(blocks) / _SLOW_HALF_PERIODS))
    for images in (slice(0, 1), slice(1, 3), slice(3, None)) if changing else ():
        for spectrum in (slow * blocks / slow.sum(), np.ones(blocks)):
            term = np.zeros((changing, blocks))
            term[images] = spectrum
            # The PSF's shape is one more draw of the same changes. A mean flux or place is the source's own.
            term[images, 0] = spectrum[1:].sum() + 1e-9 if images.start == 3 else 1e-9
            terms.append(np.append(np.zeros(whole), term))
    return fixed, np.array(terms)


def _might_vary(fisher: Array, scores: Array, known: Array, plain: Coefficients, terms: Array) -> bool:
    """Whether any term, were it small, would raise the evidence by more than noise often does."""
    through = fisher[:, known] @ plain.root
    rest, misfit = fisher - through @ through.T, scores - fisher[:, known] @ plain.mean
    # In the prior's units, and in those of the data, which shows large deviations that are poorly measured.
    weights = np.vstack([terms, (terms > 0) / np.maximum(rest.diagonal(), 1e-12)])
    scatter = np.sqrt(2 * np.sum(weights @ np.square(rest) * weights, axis=1))
    return bool(np.any(weights @ (misfit**2 - rest.diagonal()) > _LEAST_SIGNIFICANCE * scatter))


def _most_probable(
    fisher: Array, scores: Array, fixed: Array, terms: Array, start: Array
) -> tuple[Coefficients, Array]:
    """The fit under the terms' most probable sizes; without the terms, unless the data call for them."""
    known = fixed > 0
    plain = Coefficients.of(fisher[np.ix_(known, known)], scores[known], fixed[known])
    sizes = np.maximum(start, 0.005**2) if len(start) == len(terms) else np.full(len(terms), 0.02**2)
    before, fit = -math.inf, plain
    for _ in range(_MOST_ROUNDS * _might_vary(fisher, scores, known, plain, terms)):
        fit = Coefficients.of(fisher, scores, fixed + sizes @ terms)
        if fit.ln_evidence < before + 0.5 + 1e-3 * (fit.ln_evidence - plain.ln_evidence):
            break
        squares, count = fit.evidence_on(sizes[:, None] * terms)
        sizes = np.clip(sizes * squares / np.maximum(count, 1e-12), 1e-12, _LARGEST**2)
        before = fit.ln_evidence
    if fit.ln_evidence > plain.ln_evidence + _LEAST_EVIDENCE:
        return fit, sizes
    mean, prior = np.zeros(len(fixed)), np.maximum(fixed, _ABSENT)
    root = np.diag(np.sqrt(prior))
    mean[known], root[np.ix_(known, known)] = plain.mean, plain.root
    return Coefficients(mean, root, prior, plain.ln_evidence), sizes
