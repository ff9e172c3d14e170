"""Small sequences and references that the core's tests share. Planets never come from trapfit's own model."""

from functools import cache

import numpy as np
from scipy import stats

import trapfit
from trapfit._base.settings import Settings
from trapfit._search.dataset import Dataset

SMALL = {"n_frames": 40, "size": 65, "rotation_deg": 60.0}
OUTER = 22


def at(image, x, y):
    return image[..., image.shape[-2] // 2 + round(y), image.shape[-1] // 2 + round(x)]


@cache
def empty(seed=1, **options):
    """A planet-free simulation and its search."""
    simulation = trapfit.simulate(seed=seed, **SMALL | options)
    return simulation, trapfit.detect(simulation.observation(), outer_px=OUTER)


def with_planets(planets, seed=1, **options):
    """The same speckles with planets (x, y, S/N)."""
    sigma = empty(seed)[1].sigma
    planets = [(x, y, snr * at(sigma, x, y)) for x, y, snr in planets]
    return trapfit.simulate(seed=seed, planets=planets, **SMALL | options), planets


def gaussian(shape, x, y, fwhm=4.0):
    rows, columns = np.indices(shape)
    return np.exp(-4 * np.log(2) * ((columns - x) ** 2 + (rows - y) ** 2) / fwhm**2)


def track(angles_deg, center, x, y):
    """Detector positions (frame,) as complex numbers: sky azimuth phi lies at phi - angle."""
    return complex(*center) + complex(x, y) * np.exp(-1j * np.radians(angles_deg))


def zone_at(observation, position, **settings):
    """A zone in double precision."""
    dataset = Dataset(observation, Settings(**settings), 1, dtype=np.float64)
    return dataset.zone(dataset.residual([]), dataset.span_around(np.array(position)))


def pulls(fit, truth):
    errors = (fit.x_err, fit.y_err, fit.contrast_err)
    return (np.array([fit.x, fit.y, fit.contrast]) - truth) / errors


def flag(fit, name):
    return next(flag for flag in fit.flags if flag.name == name)


def dense_density(zone, noise, position, group=0):
    """A group's Gaussian over (mode, pixel), from the covariance in time that the reference pixels give."""
    in_time = zone.reference_curves[group].covariance(zone.select(position[None])[1])
    return stats.multivariate_normal(cov=np.kron(in_time, np.diag(1 / noise.groups[group].precision)))
