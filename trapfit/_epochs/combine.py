"""The public face of several epochs."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base import InputError, PathLike, single_threaded_blas
from .._base.files import locked
from .._base.settings import SAMPLERS, Uncertainties, chosen_seed
from .._base.threads import thread_count
from .._formats.values import choice
from .._results.fit import Fit
from .._results.run import Run
from .._results.search import Search
from .._results.swap import refuse_to_replace
from .._results.text import PEAK_COUNTS, PSF_MULTIPLES
from .epoch_result import Epochs
from .epoch_tables import MOTIONS, Row
from .matching import match
from .motion import judge_motion
from .nights import NO_MAPS, Night, read_nights
from .published import read_published
from .stacking import prepare_stack, run_stack
from .stars import BackgroundStars, checked_populations, host_star


def epochs(
    results: Iterable[PathLike | Run | Search | Fit] = (),
    *,
    star_position: Sequence[float],
    parallax: float,
    proper_motion: Sequence[float],
    star_mass: float,
    star_mass_err: float | None = None,
    astrometry: PathLike | Iterable[PathLike] | None = None,
    stack: bool = False,
    dates: Sequence[float] | None = None,
    background_motion: Sequence[Sequence[float]] | None = None,
    name: str | None = None,
    sampler: str = "both",
    out: PathLike | None = None,
    overwrite: bool = False,
    figures: bool = True,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Epochs:
    """Tell companions from background stars by their motion, and search for planets too faint for one night.

    Parameters
    ----------
    results : list of folders, or of Run, Search or Fit
        One for each epoch, all of one star and with a pixel scale.
    star_position : (RA, Dec)
        In degrees.
    parallax : float
        In mas.
    proper_motion : (east, north)
        In mas/yr. The first includes the cosine of the declination, as Gaia's does.
    star_mass, star_mass_err : float
        In suns, with any heavy companion. The error is a tenth of the mass by default.
    astrometry : path or list of paths, optional
        Published positions, in either layout of orbitize!'s tables.
    stack : bool
        Whether to search the maps over Kepler orbits.
    dates : (result,) array, optional
        Modified Julian dates, in place of those that the runs recorded.
    background_motion : list of (east, north, sigma, share), optional
        The prior on a background star's own proper motion: Gaussians in mas/yr, with their shares.
        By default 80% have a sigma of 5, 18% of 15 and 2% of 60, all about zero.
    name : str, optional
        Of the star. With it, the runs may have different names.
    sampler : {"both", "emcee", "dynesty"}
        For the orbits of the stack.
    out, overwrite, figures
        A folder to save to, as in `run`.
    seed : int, optional
        By default one is drawn, and recorded.
    threads : int, optional
        By default one for each core. Results do not depend on it.
    progress : bool
        Whether to show progress bars.

    Returns
    -------
    Epochs
    """
    star = host_star(star_position, parallax, proper_motion, star_mass, star_mass_err)
    populations = checked_populations(background_motion)
    seed = chosen_seed(seed)
    threads = thread_count(threads)
    choice(sampler, SAMPLERS, "The sampler")
    results = _listed(results)
    folders = [Path(each).expanduser() for each in results if isinstance(each, str | os.PathLike)]
    tables = [Path(each).expanduser() for each in _listed(astrometry)]
    if not tables and len(results) < 2:
        raise InputError("Motion needs two epochs or more. Give two runs' folders, or --astrometry CSV.")
    nights, name = read_nights(results, dates, name)
    observers = {night.mjd: night.observer_au for night in nights if night.observer_au}
    star = replace(star, observers=tuple((mjd, *place) for mjd, place in observers.items()))
    published = read_published(tables, star)
    if stack:
        _require_maps(nights)
    if out is not None:
        out = Path(out).expanduser()
        _require_apart(out, folders)
        _require_apart(out / "orbitize.csv", tables)
        if not overwrite:
            refuse_to_replace(out, "epochs")
    options = {
        "results": [str(folder.absolute()) for folder in folders],
        "astrometry": [str(table.absolute()) for table in tables],
        "star_position": star.position,
        "parallax": star.parallax,
        "proper_motion": star.proper_motion,
        "star_mass": star.mass,
        "star_mass_err": star.mass_err,
        "background_motion": populations.tolist(),
        "stack": bool(stack),
        "sampler": sampler,
        "seed": seed,
    }
    every_date = np.hstack([night.mjd for night in nights] + [source.mjd for source in published])
    stars = BackgroundStars(star, populations, float(np.median(every_date)))
    for_matching, for_motion, for_stack = np.random.default_rng(seed).spawn(3)
    with nullcontext() if out is None else locked(out), single_threaded_blas():
        matched, nights, notes = match(nights, published, stars, for_matching)
        work = tqdm(matched, "sources", leave=False, disable=not progress)
        sources = _numbered([judge_motion(source, nights, stars, *for_motion.spawn(1)) for source in work])
        stacked = None
        if stack:
            search = prepare_stack(nights, sources, stars)
            stacked = run_stack(search, sources, sampler, for_stack, threads, progress)
        bare = sum(replace(night.calibration, psf_flux_fraction=0.0) == Uncertainties() for night in nights)
        if bare and sources:
            notes.append(
                f"In {bare} of the {len(nights)} runs, the errors of positions are statistical only. "
                "Give those runs --center-err, --true-north-err and --pixel-scale-err."
            )
        result = Epochs(
            name=name,
            seed=seed,
            notes=tuple(notes),
            provenance={"command": "epochs", "options": options},
            _star=star,
            _populations=populations,
            _origin_mjd=stars.origin_mjd,
            _nights=tuple(map(_row_of, nights)),
            _sources=sources,
            _stack=stacked,
        )
        if out is not None:
            result.save(out, overwrite=overwrite, figures=figures)
    return result


def _listed(given: Any) -> list[Any]:
    one = isinstance(given, str) or not isinstance(given, Iterable)
    return [] if given is None else [given] if one else list(given)


def _require_maps(nights: Sequence[Night]) -> None:
    if bare := [night.label for night in nights if night.likelihood is NO_MAPS]:
        raise InputError(f"{bare[0]} has no maps to stack. Give the folder of `trapfit run`, not of `fit`.")
    if len(nights) < 2:
        raise InputError("A stack needs the maps of two runs or more. Give their folders, or drop --stack.")


def _require_apart(ours: Path, inputs: Sequence[Path]) -> None:
    if ours.exists() and any(map(ours.samefile, inputs)):
        raise InputError(f"The result would replace {ours}, which is an input. Give another --out.")


def _numbered(sources: list[Row]) -> tuple[Row, ...]:
    """A table's objects keep their numbers. The others take the free ones: by motion, then outwards."""
    taken = {source["id"] for source in sources}
    free = (number for number in range(1, 2 * len(sources) + 1) if number not in taken)
    sources = sorted(sources, key=lambda each: (MOTIONS.index(each["motion"]), each["separation_mas"]))
    sources = [{**each, "id": next(free)} if each["id"] is None else each for each in sources]
    return tuple(sorted(sources, key=lambda each: (MOTIONS.index(each["motion"]), each["id"])))


def _row_of(night: Night) -> Row:
    return {
        "mjd": night.mjd,
        "band": night.band + 1,
        "pixel_scale_mas": night.pixel_mas,
        "fwhm_mas": night.fwhm_mas,
        "n_sources": len(night.measurements),
        "contrast_unit": PEAK_COUNTS if night.peak_counts else PSF_MULTIPLES,
        "origin": night.label,
    }
