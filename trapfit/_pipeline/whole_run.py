"""Detect, characterize and save, in one call."""

import os
from pathlib import Path
from typing import Any

from .._base import InputError, PathLike
from .._base.settings import Uncertainties
from .._base.star import Star
from .._observation.observation import Observation
from .._results.run import Run
from .options import read_options
from .stages import Plan, checked_disk, claimed, compute, inputs_of, save


def run(
    observation: Observation,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    disk: Any = None,
    seed: int | None = None,
    sampler: str = "both",
    uncertainties: Uncertainties | None = None,
    position_prior: Any = None,
    contrast_prior: Any = None,
    star: Star | None = None,
    evolution: PathLike | None = None,
    figures: bool = True,
    threads: int | None = None,
    progress: bool = False,
    **search_options: Any,
) -> Run:
    """Search an observation, then characterize and vet every candidate.

    Parameters
    ----------
    observation : Observation
    out : path, optional
        The folder to save to. Finished zones and candidates are kept there as the run goes, so after
        an interruption the same call resumes, and gives what an unbroken run would have. A stage that
        uses an object of your own, such as a prior, is made again, since its code may have changed.
    overwrite : bool
        Whether to replace a result that is in `out`. It stays whole until the new one is complete.
    disk : "ring", DiskModel, (y, x) array or path, optional
        A disk to fit with the planets. An image is of the sky before the PSF, in the cube's pixels, north
        up and east left, with odd sides and the star on the middle pixel. Only its brightness is fitted.
    seed : int, optional
        By default one is drawn. It is recorded as ``provenance["seed"]``.
    sampler, uncertainties, position_prior, contrast_prior
        As in `characterize`.
    star, evolution : optional
        For magnitudes, au and masses, as in `Run.with_star`. The filter is the observation's.
    figures : bool
        Whether `out` gets the figures and ``report.html``.
    threads : int, optional
        By default one for each core. Results do not depend on it.
    progress : bool
        Whether to show progress bars.
    **search_options
        The keywords of `detect`.

    Returns
    -------
    Run

    Raises
    ------
    InputError
        If an option cannot be used, or if `out` holds a result or is in use by another run.
    """
    if not isinstance(observation, Observation):
        raise InputError(f"A {type(observation).__name__} is not an observation. Use Observation.from_files.")
    disk_file = disk if isinstance(disk, str | os.PathLike) else None
    checked = read_options({"seed": seed, "sampler": sampler, "disk": disk_file}, Path(), "the call of run")
    plan = Plan(
        obs=observation,
        search=search_options,
        fit={
            "sampler": checked.get("sampler", "both"),
            "uncertainties": uncertainties,
            "position_prior": position_prior,
            "contrast_prior": contrast_prior,
        },
        star=star,
        evolution=evolution,
        disk=checked_disk(disk),
        seed=checked.get("seed"),
        figures=figures,
        threads=threads,
        progress=progress,
        provenance={"inputs": inputs_of(observation, checked)},
    )
    if out is None:
        return compute(plan, None)[0]
    with claimed(Path(out), overwrite=overwrite):
        (result,) = compute(plan, Path(out))
        save(result, plan, Path(out))
    return result
