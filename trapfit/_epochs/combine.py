"""The public face of several epochs."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.errors import InputError
from .._base.files import PathLike
from .._base.locks import locked
from .._base.seeds import chosen_seed
from .._base.settings import SAMPLERS, Uncertainties
from .._base.threads import single_threaded_blas, thread_count
from .._results.fit import Fit
from .._results.run import Run
from .._results.search import Search
from .._results.swap import refuse_to_replace
from .._results.text import PEAK_COUNTS, PSF_MULTIPLES
from .epoch_result import Epochs
from .epoch_words import Row
from .field_stars import FieldStars, checked_populations
from .host_star import host_star
from .matching import Match, match
from .motion import judge_motion
from .nights import Night, read_nights
from .published import read_published
from .stacking import Stacker, require_maps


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
    populations, seed, threads = (
        checked_populations(background_motion),
        chosen_seed(seed),
        thread_count(threads),
    )
    if sampler not in SAMPLERS:
        raise InputError(f"There is no sampler {sampler!r}. Choose {', '.join(SAMPLERS)}.")
    results, tables = _listed(results), [Path(each).expanduser() for each in _listed(astrometry)]
    if not tables and len(results) < 2:
        raise InputError(
            "Motion needs two epochs or more. Give the folders of two runs, or --astrometry CSV."
        )
    nights, name = read_nights(results, dates, name)
    published = read_published(tables)
    if stack:
        require_maps(nights)
    folders = [Path(each).expanduser() for each in results if isinstance(each, str | os.PathLike)]
    if out is not None:
        out = Path(out).expanduser()
        _require_apart(out, folders, tables)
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
    every_date = [night.mjd for night in nights] + [each.mjd for some in published.values() for each in some]
    stars = FieldStars(star, populations, float(np.median(every_date)))
    for_matching, for_motion, for_stack = np.random.default_rng(seed).spawn(3)
    with nullcontext() if out is None else locked(out), single_threaded_blas():
        matches, nights, notes = match(nights, published, stars, for_matching)
        sources = _judged(matches, nights, stars, for_motion, progress)
        stacker = Stacker(nights, sources, stars, sampler, threads, progress)
        result = Epochs(
            name=name,
            seed=seed,
            notes=(*notes, *_error_notes(nights if sources else ())),
            provenance={"command": "epochs", "options": options},
            _star=star,
            _populations=populations,
            _origin_mjd=stars.origin_mjd,
            _nights=tuple(map(_row_of, nights)),
            _sources=sources,
            _stack=stacker.run(for_stack) if stack else None,
        )
        if out is not None:
            result.save(out, overwrite=overwrite, figures=figures)
    return result


def _listed(given: Any) -> list[Any]:
    one = isinstance(given, str) or not isinstance(given, Iterable)
    return [] if given is None else [given] if one else list(given)


def _require_apart(out: Path, folders: Sequence[Path], tables: Sequence[Path]) -> None:
    for path, ours in [
        *((each, out) for each in folders),
        *((each, out / "orbitize.csv") for each in tables),
    ]:
        if ours.exists() and ours.samefile(path):
            raise InputError(f"The result would replace {path}, which is an input. Give another --out.")


def _judged(
    matches: Sequence[Match],
    nights: Sequence[Night],
    stars: FieldStars,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Row, ...]:
    """A table's objects keep their numbers. Others follow: bound, undecided, background, each outwards."""
    work = tqdm(
        zip(matches, rng.spawn(len(matches)), strict=True),
        "sources",
        len(matches),
        False,
        disable=not progress,
    )
    judged = [(source.number, judge_motion(source, nights, stars, stream)) for source, stream in work]
    kinds = ("bound", "undecided", "background")
    judged.sort(key=lambda each: (kinds.index(each[1]["motion"]), each[1]["separation_mas"]))
    taken = {number for number, _ in judged}
    free = (number for number in range(1, 2 * len(judged) + 1) if number not in taken)
    records = [{"id": number or next(free), **record} for number, record in judged]
    return tuple(sorted(records, key=lambda each: (kinds.index(each["motion"]), each["id"])))


def _error_notes(nights: Sequence[Night]) -> list[str]:
    bare = sum(replace(night.calibration, psf_flux_fraction=0.0) == Uncertainties() for night in nights)
    note = (
        f"In {bare} of the {len(nights)} runs, the errors of positions are statistical only. Give those runs "
        "--center-err, --true-north-err and --pixel-scale-err."
    )
    return [note] if bare else []


def _row_of(night: Night) -> dict[str, Any]:
    return {
        "mjd": night.mjd,
        "band": night.band + 1,
        "pixel_scale_mas": night.pixel_mas,
        "fwhm_mas": night.fwhm_mas,
        "n_sources": len(night.sightings),
        "contrast_unit": PEAK_COUNTS if night.peak_counts else PSF_MULTIPLES,
        "origin": night.label,
    }
