"""The public face of the search."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, InputError, Position, on_cores, warn
from .._base.settings import ReferenceGeometry, Settings
from .._formats.values import listed
from .._observation.observation import Observation
from .._results.search import Candidate, Field, Search
from ..calibration.maps import Maps
from ..calibration.null_fits import NullFits
from ..noise import NoiseModel
from ..templates import Template
from .dataset import Dataset, corrections, position_of
from .derotation import derotated
from .limits import contrast_limits
from .mapping import SCOUTING, maps_of
from .peaks import lobes_among
from .rounds import NEGATIVE_SNR, nulls_of, search_in_rounds, strongest_shape
from .sources import SourceFitter

_BEYOND_NOISE_SNR = 7.0  # no peak of an empty field is as high
CLEAR_RATIO = 1.3  # with the wrong sign a bright source is smeared into an arc, which still leaves a peak


def detect(
    observation: Observation,
    *,
    model: str | NoiseModel = "spatiotemporal",
    template: Template | None = None,
    fraction: float = 0.3,
    exact: bool = False,
    psf_zoom: float | None = None,
    inner_px: float | None = None,
    outer_px: float | None = None,
    threshold: float = 4.0,
    subtract: Iterable[Position] = (),
    mask: Iterable[Position] = (),
    geometry: ReferenceGeometry | None = None,
    templates: Mapping[str, ArrayLike] | None = None,
    pa_range_deg: tuple[float, float] | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Search:
    """Search every pixel of the sky around the star for a point source.

    Sources are fitted and taken out as they are found, and the search is repeated, so that a bright one
    neither hides a faint one nor raises the measured noise. The maps show them again, without far lobes.

    Parameters
    ----------
    observation : Observation
    model : {"spatiotemporal", "temporal"} or trapfit.noise.NoiseModel
        The noise model. ``temporal`` is that of Samland et al. 2021.
    template : trapfit.templates.Template, optional
        How a source looks in each frame. By default it is a steady point.
    fraction : float
        For ``temporal``: the number of principal components over the number of frames.
    exact : bool
        Give each position a noise model of its own, rather than one shared with its neighbours.
    psf_zoom : float, optional
        The PSF is made so many times as wide, at the same flux; a stand-in, at the same peak. By default
        the bright sources decide, and it is 1 unless they clearly differ from the PSF.
    inner_px, outer_px : float, optional
        The range of separations. By default from one FWHM to as far as half of the frames cover; a warning
        says so if that would take too long.
    threshold : float
        The least S/N of a candidate.
    subtract, mask : list of (x, y)
        Known companions, as sky offsets in pixels: to fit and take out, or whose pixels to leave out.
        Neither kind becomes a candidate.
    geometry : ReferenceGeometry, optional
        Which pixels teach the noise model.
    templates : mapping of str to (wavelength,) array, optional
        Spectra of contrast to search for beside the built-in ones, with a value for each channel in use.
    pa_range_deg : (from, to), optional
        The contrast curve holds only these position angles, counted through east. All are searched.
    threads : int, optional
        By default one a core. The result does not depend on it.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Search
        Maps, candidates and the contrast curve.
    """
    options = {name: value for name, value in locals().items() if name in Settings.__annotations__}
    settings = settings_from(**options)
    return searches(Dataset(observation, settings, threads, progress))[0]


def detect_fractions(
    observation: Observation,
    fractions: Iterable[float],
    *,
    threads: int | None = None,
    progress: bool = False,
    **options: Any,
) -> dict[float, Search]:
    """Search with the ``temporal`` model at several fractions of components, from one decomposition.

    Parameters
    ----------
    observation : Observation
    fractions : list of float
        The first decides which sources are taken out.
    threads, progress, **options
        As for `detect`.

    Returns
    -------
    dict of float to Search
    """
    fractions = tuple(dict.fromkeys(float(fraction) for fraction in fractions))
    if not Settings(model=options.setdefault("model", "temporal")).is_temporal or not fractions:
        raise InputError("Several fractions of components need --model temporal, and one fraction or more.")
    settings = [settings_from(**options | {"fraction": fraction}) for fraction in fractions]
    dataset = Dataset(observation, settings[0], threads, progress)
    return dict(zip(fractions, searches(dataset, *fractions), strict=True))


def settings_from(**options: Any) -> Settings:
    """Checked settings from the keywords of `detect`."""
    for name in ("subtract", "mask"):
        options[name] = tuple(as_position(entry, name) for entry in options.get(name, ()))
    options["geometry"] = options.get("geometry") or ReferenceGeometry()
    templates = options.get("templates") or {}
    options["templates"] = {str(name): tuple(map(float, np.ravel(v))) for name, v in templates.items()}
    return Settings(**options)


def as_position(entry: Any, name: str) -> Position:
    """The (x, y) of a pair of numbers, or of a candidate or a fit."""
    try:
        x, y = (entry.x, entry.y) if hasattr(entry, "x") else entry
        return float(x), float(y)
    except (TypeError, ValueError):
        raise InputError(f"{name} got {entry!r} where a position belongs. Give pairs of (x, y).") from None


def searches(dataset: Dataset, *fractions: float) -> list[Search]:
    """One search for each fraction of components; by default, for that of the settings."""
    fractions = fractions or (dataset.settings.fraction,)
    with on_cores(dataset.threads):
        if dataset.observation._may_be_radians:
            _refuse_radians(dataset)
        fitter, maps = search_in_rounds(dataset, fractions)
        settings = [replace(fitter.dataset.settings, fraction=fraction) for fraction in fractions]
        return [_result(fitter, maps[i], own) for i, own in enumerate(settings)]


def _result(fitter: SourceFitter, maps: Maps, settings: Settings) -> Search:
    dataset, layout, observation = fitter.dataset, fitter.dataset.layout, fitter.dataset.observation
    if places := [place for data in dataset.residual(()) for place in data.reference_sources]:
        warn(
            f"The references have sources of their own, which were taken out: {listed(places, 4)}. The "
            "search is less sure where a track crosses those places on the detector."
        )
    known, taken = len(settings.subtract), fitter.sources
    nulls = nulls_of(dataset, maps, fitter.sources)
    family, remains = dataset.family, maps.observed.contrast
    found = range(known, len(fitter.sources))
    errors = np.array([nulls.sigma(row) for row in range(len(maps))])
    contrast, sigma = _with_sources(fitter, found, remains, errors)
    snr = contrast / sigma
    channels = slice(-len(dataset.channels), None)

    measured = {index: _measure(fitter, index, nulls, remains, errors) for index in found}
    strongest = max((abs(height) for _, height in measured.values()), default=0.0)
    lobes = (
        sorted(lobes_among(taken, contrast[0], snr[0], layout) & set(found)) if observation._stand_in else []
    )
    ranking = sorted(set(found) - set(lobes), key=lambda index: (-measured[index][1], index))
    sources = [taken[index] for index in (*range(known), *ranking, *lobes)]
    of_lobes = (
        f"Lobes of brighter sources, which the stand-in lacks, were taken out and not listed: {len(lobes)}."
    )
    field = Field(
        settings=settings,
        sources=tuple(sources),
        nulls={nulls_name(dataset): maps[: family.kept_rows].packed()},
        fingerprint=observation._fingerprint,
        flux_variance=fitter.flux_variance,
    )

    def ranked(indices: list[int], least_snr: float) -> tuple[Candidate, ...]:
        rows = [(taken[index], *measured[index]) for index in indices]
        return tuple(
            Candidate(id=rank, x=source.x, y=source.y, contrast=value, snr=snr)
            for rank, (source, value, snr) in enumerate(rows, 1)
            if snr / least_snr >= 1
        )

    spectral = observation.wavelengths_um is not None
    return Search(
        contrast=contrast[0],
        raw_sigma=1 / np.sqrt(maps[0].observed.a),
        sigma=sigma[0],
        snr=snr[0],
        channel_contrast=contrast[channels] if spectral else None,
        channel_sigma=sigma[channels] if spectral else None,
        template_snr={family.names[row]: snr[row] for row in range(1, family.given)},
        any_spectrum_snr=strongest_shape(nulls, snr[: len(family.shapes)])[1] if len(maps) > 1 else None,
        candidates=ranked(ranking, settings.threshold),
        negative_sources=ranked(ranking[::-1], -NEGATIVE_SNR),
        name=observation.name,
        fwhm_px=observation.fwhm_px,
        pixel_scale_mas=observation.pixel_scale_mas,
        wavelengths_um=observation.wavelengths_um,
        derotated=derotated(dataset),
        _limits=contrast_limits(errors[0], nulls.scale(0), layout),
        _field=field,
        _set_aside=dataset.set_aside(),
        _peak_counts=observation._peak_counts,
        _header=observation._header,
        _n_references=observation.n_references,
        _corrections=(*_doubts_of_sign(nulls, strongest), *corrections(dataset), *[of_lobes] * bool(lobes)),
    )


def _with_sources(fitter: SourceFitter, found: range, contrast: Array, sigma: Array) -> tuple[Array, Array]:
    """Maps (row, y, x) of contrast and error, with the sources that were found put back."""
    new_contrast = contrast.reshape(len(contrast), -1).copy()
    new_sigma = sigma.reshape(len(sigma), -1).copy()
    for index in found:
        if (profile := fitter.progress[index].profile) is None:
            continue
        pixels, weight, share, error = profile
        new_contrast[:, pixels] += np.outer(fitter.amplitudes(index), weight * share)
        # Steps between the tiles' noise models would move its peak, so its own model gives the errors here.
        own = _error_of(fitter, index, sigma)
        new_sigma[:, pixels] *= (np.outer(own, error) / new_sigma[:, pixels]) ** weight
    return new_contrast.reshape(contrast.shape), new_sigma.reshape(sigma.shape)


def _error_of(fitter: SourceFitter, index: int, sigma: Array) -> Array:
    """A source's error (row,), from maps of it. Within their inner edge, its fit tells how it rises."""
    layout, progress = fitter.dataset.layout, fitter.progress[index]
    position = position_of(progress.source)
    if progress.profile is None or np.hypot(*position) >= layout.inner_px:
        return layout.sample(sigma, position)
    pixels, *_, error = progress.profile
    nearest = np.argmin(np.hypot(*(layout.positions.reshape(-1, 2)[pixels] - position).T))
    return layout.sample(sigma, position) / error[nearest]


def _refutes(other_snr: float, strongest_snr: float) -> bool:
    """Whether another reading of the angles shows a source that this one clearly lacks."""
    return other_snr > max(_BEYOND_NOISE_SNR, CLEAR_RATIO * strongest_snr)


def _doubts_of_sign(nulls: NullFits, strongest_snr: float) -> list[str]:
    """The null fits run along the tracks backwards, so a source among them shows that the angles do."""
    backwards = np.nanmax(nulls.snr(0)[1])
    if not _refutes(backwards, strongest_snr):
        return []
    doubt = (
        f"The sign of the angles looks wrong: the other sign shows a source of S/N {backwards:.0f}, and "
        "this one none as strong. Repeat the run with --flip-angles, or without it if you gave it."
    )
    warn(doubt)
    return [doubt]


def _refuse_radians(dataset: Dataset) -> None:
    """Small angles without a unit were read as degrees. A source under the other reading refutes that."""

    def highest_snr(observation: Observation) -> float:
        reading = Dataset(observation, dataset.settings, dataset.threads)
        rough = maps_of(reading, (dataset.settings.fraction,), (), SCOUTING)[0]
        return float(np.nanmax(nulls_of(reading, rough, ()).snr(0)))

    snr = highest_snr(dataset.observation._in_radians())
    if snr > _BEYOND_NOISE_SNR and _refutes(snr, highest_snr(dataset.observation)):
        raise InputError(
            f"The angles are in radians, it seems: read so, they show a source of S/N {snr:.0f}, and as "
            "degrees none as strong. Give --angle-unit rad."
        )


def nulls_name(dataset: Dataset) -> str:
    """What a field keeps its null maps under. The first release's had a row for each channel."""
    return "formal" if len(dataset.channels) == 1 else "by_shape"


def _measure(
    fitter: SourceFitter, index: int, nulls: NullFits, remains: Array, sigma: Array
) -> tuple[float, float]:
    """A source's contrast and S/N under the spectrum that suits it best."""
    source, shapes = fitter.progress[index].source, slice(len(nulls.family.shapes))
    contrasts = fitter.amplitudes(index)[shapes] + nulls.layout.sample(remains[shapes], position_of(source))
    snr = np.nan_to_num(contrasts / _error_of(fitter, index, sigma[shapes]))
    best = nulls.family.best(snr * (np.sign(sum(source.contrasts)) or 1))
    return float(contrasts[best]), float(snr[best])
