"""Whether two close points are better taken for one extended source."""

import numpy as np

from .._results.search import Source
from ..noise.deviations import curves_of, shift_stamps
from ..noise.marginal import Noise
from ..noise.zone import Zone
from ..templates.forward import throughput
from .dataset import light_of, position_of, spectrum_of

_LN_ODDS_OF_A_PAIR = 4.0  # close pairs of stars are far more common than galaxies as bright


def is_one_source(pair: tuple[Source, Source], zone: Zone, noise: Noise, scale: float) -> bool:
    """Whether a Gaussian streak with the pair's light, middle and length fits better than the pair does.

    Both are out of the data of `noise`, whose formal errors are too small by `scale`.
    """
    places, contrasts = map(np.array, zip(*map(light_of, pair), strict=True))
    if contrasts.min() <= 0:
        return False
    for source in filter(lambda source: source.deviations, pair):
        light = curves_of(zone, noise, position_of(source), spectrum_of(source), np.array(source.deviations))
        noise = noise.plus(light)
    matched = noise.matched_filter(zone.track).with_spectrum(spectrum_of(pair[0]))
    fluxes = contrasts * throughput(zone.channel, np.hypot(*places.T))
    shares = fluxes / fluxes.sum()
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    along = shares @ places + np.outer(nodes, np.sqrt(shares.prod()) * (places[1] - places[0]))
    amounts = np.append(fluxes.sum() * weights / weights.sum(), -fluxes)
    difference = np.tensordot(amounts, matched.template.stamps_of_each(np.vstack([along, places])), 1)
    free = [stamps for place in places for stamps in shift_stamps(matched.template, place)]
    fisher, scores = matched.products([*free, difference.astype(zone.dtype)], matched.scores)
    # The last coefficient is 0 for the pair, and 1 for the streak.
    covariance = np.linalg.pinv(fisher)
    ln_ratio = ((covariance @ scores)[-1] - 0.5) / (covariance[-1, -1] * scale**2)
    return bool(ln_ratio > _LN_ODDS_OF_A_PAIR)
