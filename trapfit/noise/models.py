"""The public noise models, and the checks of what a user's own returns."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, InputError
from .._base.settings import MODELS

_ROUNDING = 1e-5  # of the largest variance; the light curves are in single precision


class NoiseModel:
    """A Gaussian prior on the systematics in time. This one is the default, ``"spatiotemporal"``.

    Subclass it, override `covariance`, and give an instance as ``model=``. trapfit chooses the reference
    pixels, whitens the frames in space, adds white noise to the covariance, and fits each pixel's level.

    Attributes
    ----------
    name : str
        What results show and save in its place. By default that of the class.
    """

    name = _family = "spatiotemporal"

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    def covariance(self, curves: Array, weights: Array) -> ArrayLike:
        """The covariance in time of the systematics along one track. Several threads may call it at once.

        Parameters
        ----------
        curves : (pixel, frame) array
            The reference pixels' light curves, scaled to a like noise. The track's own may be among them.
            Where reference stars are given, a few combinations of their frames follow the target's.
        weights : (pixel,) array
            How much each should count. They add up to one.

        Returns
        -------
        (frame, frame) array
            Symmetric, with no negative eigenvalue, and in the unit of ``curves`` squared.
        """
        return sample_covariance(curves, weights)


class Temporal(NoiseModel):
    """Flat priors on the leading eigenvectors of `covariance`: ``"temporal"``, of Samland et al. 2021.

    The search's ``fraction`` says how many are kept. The frames are not filtered in space.
    """

    name = _family = "temporal"


def sample_covariance(curves: Array, weights: Array) -> Array:
    """Of light curves (pixel, frame) about zero, in double precision."""
    scaled = curves * np.sqrt(weights).astype(curves.dtype)[:, None]
    return np.divide(scaled.T @ scaled, weights.sum(), dtype=float)


def checked_model(model: Any) -> NoiseModel | None:
    """The user's own model, or None for a built-in one."""
    if isinstance(model, str) and model not in MODELS:
        raise InputError(
            f"There is no model {model!r}. Choose {' or '.join(MODELS)}. Results do not save the code of "
            "a model of your own: give the object as model=, from Python."
        )
    if isinstance(model, str) or type(model) in (NoiseModel, Temporal):
        return None
    if not isinstance(model, NoiseModel):
        raise InputError(f"The model is {model!r}. Give a name, or an instance of trapfit.noise.NoiseModel.")
    if model.name in MODELS:
        raise InputError(f"Your noise model is named {model.name}, as a built-in one is. Rename it.")
    return model


def covariance_from(model: NoiseModel, curves: Array, weights: Array) -> Array:
    """`NoiseModel.covariance`, checked. The weights may have any sum."""
    frames = curves.shape[1]
    covariance = np.array(model.covariance(curves.astype(float), weights / weights.sum()), float)
    if covariance.shape != (frames, frames):
        fault = f"has the shape {covariance.shape}. Return ({frames}, {frames}) for curves {curves.shape}"
    elif not np.isfinite(covariance).all():
        fault = "holds NaN or infinity. Return finite numbers"
    elif not _is_covariance(covariance):
        fault = "is not symmetric, or has a negative eigenvalue. Return a positive semi-definite matrix"
    else:
        return covariance
    raise InputError(f"The covariance of the noise model {model.name} {fault}.")


def _is_covariance(matrix: Array) -> bool:
    tolerance = _ROUNDING * np.abs(matrix).max() + 1e-300
    try:
        np.linalg.cholesky(matrix + tolerance * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= tolerance)
