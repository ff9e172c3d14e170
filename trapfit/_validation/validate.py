"""The public face of the validation."""

import math
from typing import Any

import numpy as np

from .._base import InputError, number_within, on_cores, whole_number
from .._base.settings import chosen_seed
from .._observation.observation import Observation
from .._results.validation import Validation
from .._search.dataset import Dataset
from .._search.detect import detect
from .injection import at_each_position, through_everything
from .recovery import bias_columns, completeness_columns

_MOST_SINGLE_FITS = 20_000


def validate(
    observation: Observation,
    *,
    snr: float = 5.0,
    n_fits: int = 60,
    step_px: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    **search_options: Any,
) -> Validation:
    """Inject planets into your own data, and measure how they come back.

    A planet is put at each position in turn and measured there, with the sources of the data taken out. Then
    `n_fits` planets go through the whole search and fit. All are made from the given PSF, so this cannot
    reveal a wrong PSF, centre or sign of the angles.

    Parameters
    ----------
    observation : Observation
    snr : float
        Of the planet at each position. The fitted ones range from this to ten times this.
    n_fits : int
        How many planets get a posterior; each takes a second or two.
    step_px : int, optional
        The spacing of the positions: by default 1, or what keeps positions times channels under 20,000.
    seed : int, optional
        Without one, a seed is drawn and recorded.
    threads, progress, **search_options
        As for `detect`.

    Returns
    -------
    Validation
    """
    number_within(snr, "The S/N to inject", 1, 1e4)
    whole_number(n_fits, "--fits", 0)
    whole_number(1 if step_px is None else step_px, "--step", 1)
    seed = chosen_seed(seed)
    search = detect(observation, threads=threads, progress=progress, **search_options)
    dataset = Dataset(observation, search.settings, threads)
    work = np.count_nonzero(dataset.layout.searched) * len(dataset.channels)
    step = step_px or math.ceil(math.sqrt(work / _MOST_SINGLE_FITS))
    chosen = (dataset.layout.positions % step == 0).all(axis=-1) & np.isfinite(search.sigma)
    if np.count_nonzero(chosen) < 10:
        raise InputError(
            f"A step of {step} px leaves too few positions in the search. Give a smaller --step."
        )
    with on_cores(threads):
        injections = at_each_position(dataset, search, snr, chosen, progress)
    fits = through_everything(dataset, search, snr, n_fits, np.random.default_rng(seed), progress)
    return Validation(
        search=search,
        snr=float(snr),
        seed=seed,
        _injections=injections,
        _fits=fits,
        _bias=bias_columns(injections, snr),
        _completeness=completeness_columns(injections, snr),
    )
