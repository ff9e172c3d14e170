"""What noise does to a disk's fit, from null fits of its own template."""

import math

import numpy as np
from scipy import ndimage, special, stats

from .._base import Array
from .._search.dataset import Dataset
from ..calibration.scale import LOCAL_FREEDOM
from ..inference.checks import flag_of
from ..templates.extended import turned
from .disk_data import DiskData, dot
from .settling import Trial

_DRAWS = 24  # of noise that follows the model; they give the degrees of freedom to a third
_ANGLES, _ZOOMS = 30, (1.0, 0.85, 1.18)
_WAVES = 4  # around the disk, from none on
_BORROWED_FREEDOM = 10.0  # how far the scale of smaller patterns is trusted to hold for larger ones
_PROBE_SIGMA, _LEAST_RESPONSE = 2.0, 0.5


class DiskNulls:
    """The calibration of one fit.

    Attributes
    ----------
    scatter, freedom : float
        The rms of the null fits over that which the noise model expects, and its degrees of freedom.
    excess : float
        How much more those of the brightness scatter, whose pattern is the largest; at least 1.
    response : float
        The share of a small change in the disk that a fit sees, if its noise model is learnt with it.
    scale : float
        What formal errors are multiplied by, if the model fits.
    misfit_sigma, widening : float
        The significance of what pieces of the disk leave, and what that multiplies the errors by.
    residual, model : (sense, y, x) arrays
        The maps of the data less the disk, and of the disk.
    noise : (draw, y, x) array
        Maps of noise that follows the model.
    """

    def __init__(self, dataset: Dataset, trial: Trial, rng: np.random.Generator) -> None:
        """Fit the template and its slopes at other angles and sizes, and with the rotation reversed.

        These fits overlap, and lack what the disk's own took up. Random noise that goes through the same
        steps shows what to expect of them, and how many independent ones they are worth.
        """
        data, field = trial.data, trial.data.field
        patterns = np.concatenate([trial.slopes, _pieces(trial.slopes[0], dataset.fwhm_px)])
        weighed = field.weighed(np.concatenate([trial.slopes, data.removed[None]]), 2)
        model = trial.brightness * weighed[:, 0]
        residual = field.scores(2) + weighed[:, -1] - model
        maps = np.concatenate([residual[:, None], field.drawn(_DRAWS, rng, 2)], axis=1)
        maps[0], weighed[0], model[0] = data.freed(maps[0]), data.freed(weighed[0]), data.freed(model[0])
        self.residual, self.model, self.noise = maps[:, 0], model, maps[0, 1:].copy()
        fisher, count = data.information(patterns), len(trial.slopes)

        fitted = np.pad(_whitener(fisher[:count, :count]), ((0, 0), (0, len(patterns) - count)))
        brightness = fitted[:, 0] @ fitted / math.sqrt(fitted[:, 0] @ fitted[:, 0])
        beyond = np.eye(len(patterns))[count:] - fisher[count:] @ fitted.T @ fitted
        pieces = _whitener(beyond @ fisher @ beyond.T, fisher.diagonal()[count:]) @ beyond
        taken = dot(maps[0, 1:], trial.slopes) @ (fitted.T @ fitted)[:count, :count]
        maps[:, 1:] -= np.einsum("dk,skyx->sdyx", taken, weighed[:, :count])

        steps = [((k + 0.5) * 2 * np.pi / _ANGLES, _ZOOMS[k % len(_ZOOMS)]) for k in range(_ANGLES)]
        scores = np.concatenate([dot(maps, turned(patterns, *step)) for step in steps])
        small = _variance(scores @ pieces.T)
        every = _pooled(_variance(scores @ fitted.T), small)
        variance = max(every[0], _pooled(_variance(scores @ brightness[:, None]), every)[0])
        ratio = float(np.mean(np.square(pieces @ dot(patterns, maps[0, 0])))) / small[0]
        chance = stats.f.logsf(ratio, len(pieces), 1 / (1 / small[1] + 1 / LOCAL_FREEDOM))
        self.scatter = math.sqrt(every[0])
        self.freedom = 1 / (1 / every[1] + 1 / LOCAL_FREEDOM)
        self.excess = math.sqrt(variance / every[0])
        self.response = _response(dataset, trial, math.sqrt(variance))
        self.scale = self.scatter / self.response
        self.misfit_sigma = -float(special.ndtri_exp(np.clip(chance, -700, -1e-6)))
        self.widening = math.sqrt(max(ratio, 1)) if flag_of("poor_fit", self.misfit_sigma).raised else 1.0


def _pieces(image: Array, fwhm_px: float) -> Array:
    """How a true disk may depart from an image: in brightness around it and along it, in width, in place."""
    offsets = np.arange(len(image)) - len(image) // 2
    places, smooth = offsets + 1j * offsets[:, None], ndimage.gaussian_filter(image, fwhm_px / 4)
    # Azimuths are those of the plane in which the disk is round.
    light = np.maximum(smooth, 0) / max(np.maximum(smooth, 0).sum(), 1e-300)
    places = places * np.exp(-0.5j * np.angle(np.sum(light * places**2)))
    sizes = [math.sqrt(np.sum(light * part**2) + fwhm_px**2 / 4) for part in (places.real, places.imag)]
    azimuth = np.arctan2(places.imag / sizes[1], places.real / sizes[0])
    waves = [np.cos(m * azimuth + phase) for m in range(_WAVES) for phase in (0, np.pi / 2)[: m + 1]]
    stretch = np.hypot(places.real / sizes[0], places.imag / sizes[1])
    blurred = ndimage.gaussian_filter(image, fwhm_px) - image
    shifted = [np.gradient(smooth, axis=axis) for axis in (0, 1)]
    return np.array(
        [*(smooth * wave for wave in waves), *(smooth * stretch * w for w in waves[:5]), blurred, *shifted]
    )


def _whitener(fisher: Array, sizes: Array | None = None) -> Array:
    """Combinations (n, pattern) of unit variance, without those that hardly differ from nothing."""
    norms = np.sqrt(np.maximum(fisher.diagonal() if sizes is None else sizes, 1e-300))
    values, vectors = np.linalg.eigh(fisher / np.outer(norms, norms))
    kept = values > min(1e-3, values[-1] / 2)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / norms


def _variance(fits: Array) -> tuple[float, float]:
    """Of null fits (n, 1 + draw, pattern): the first's variance over the draws', and its freedom."""
    expected = np.square(fits[:, 1:]).mean(axis=1, keepdims=True)
    # A null fit that the disk's own has taken up, as at any angle of a round ring, counts for nothing.
    power = np.sum(np.square(fits) / np.maximum(expected, 0.25), axis=(0, 2)) + 1e-300
    power /= power[1:].mean()
    most = float(np.minimum(4 * expected, 1).sum())
    return float(power[0]), min(2 / float(power[1:].var(ddof=1) + 1e-9), most)


def _pooled(own: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    borrowed = min(other[1], _BORROWED_FREEDOM)
    return (own[0] * own[1] + other[0] * borrowed) / (own[1] + borrowed), own[1] + borrowed


def _response(dataset: Dataset, trial: Trial, scatter: float) -> float:
    """Take out a little too much, learn the noise again, and see how far the fit follows."""
    extra, image = _PROBE_SIGMA * scatter / math.sqrt(trial.a), trial.slopes[:1]
    other = DiskData.of(dataset, trial.data.removed + extra * image[0], trial.data.sources)
    found = dot(image[0], other.scores) / max(other.information(image)[0, 0], 1e-300)
    return float(np.clip(1 - (found - trial.scores[0] / trial.a) / extra, _LEAST_RESPONSE, 1))
