"""A search and the fits of its candidates, together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .._base import Array, InputError, PathLike
from .._base.star import Star
from .._physics.completeness import completeness
from .._physics.host import Host
from . import exports, figures, physical, summaries, tables, writer
from .frozen import freeze_fields, record
from .pages import render_page, report_files
from .text import of_target

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from .disk import Disk
    from .fit import Fit
    from .search import Candidate, Search


@record
class Run:
    """All that was found in one observation.

    Attributes
    ----------
    search : Search or None
        None if only given positions were fitted.
    fits : tuple of Fit
        Empty if nothing was characterized.
    disk : Disk or None
        If one was asked for, whatever its verdict.
    provenance : mapping
        How the run came about, in values that JSON can hold. The command line records ``command``,
        ``options`` and ``inputs``.
    host : object or None
        The star with the filter and the tracks, as `with_star` sets them.
    """

    search: Search | None = None
    fits: tuple[Fit, ...] = ()
    disk: Disk | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    host: Host | None = None

    def __post_init__(self) -> None:
        freeze_fields(self)
        ids = [fit.id for fit in self.fits]
        if self.search is None and not ids:
            raise InputError("The run is empty. Give it a search, fits, or both.")
        if len(set(ids)) < len(ids):
            raise InputError(
                f"The fits have the ids {ids}, and each needs its own. Fit the positions together with "
                "characterize_all, or renumber one with dataclasses.replace(fit, id=...)."
            )

    @property
    def _first(self) -> Search | Fit:
        """The part that speaks for the observation."""
        return self.search or self.fits[0]

    @property
    def name(self) -> str | None:
        """The target's name, if it has one."""
        return self._first.name

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """The search's candidates, strongest first; empty without a search."""
        return self.search.candidates if self.search else ()

    @property
    def companions(self) -> Table:
        """One row a fit, whatever its verdict, with the columns of ``companions.ecsv``."""
        return tables.as_table(self._companion_columns)

    @property
    def star(self) -> Star:
        """What is known of the star."""
        return self._host.star

    def with_star(self, star: Star, *, filter: str | None = None, evolution: PathLike | None = None) -> Run:
        """The same run with magnitudes, au and masses. It needs no frames, and repeats no search or fit.

        Parameters
        ----------
        star : Star
            Each of its quantities gives what it can.
        filter : str, optional
            The data's band, such as ``"NACO/Lp"``. For two channels, ``"SPHERE/H2,SPHERE/H3"``.
        evolution : {"joined", "atmo", "bex", "cond"} or path, optional
            The tracks, or the file of a table of your own. Both options default to what the run has, and
            at first to the observation's filter and ``"joined"``.

        Raises
        ------
        InputError
            If the star has a magnitude but contrasts are no flux ratios, or the tracks lack the filter.
        """
        host = self._host.changed(star, filter, evolution)
        errors = self.search._limits["contrast"] / 5 if self.search else [f.contrast_err for f in self.fits]
        physical.require_flux_ratios(host, self._first._peak_counts, errors)
        physical.require_channels(host, self._first.wavelengths_um)
        return replace(self, host=host)

    @property
    def contrast_curve(self) -> Table | None:
        """The search's limits with what the star adds, in the columns of ``contrast_curve.ecsv``."""
        return None if self.search is None else tables.as_table(self._limit_columns)

    @property
    def completeness(self) -> Table | None:
        """The chance of a detection, in the columns of ``completeness.ecsv``; None without mass limits."""
        chances = self._completeness
        return None if chances is None else tables.as_table(physical.mass_map_columns(chances))

    def plot_completeness(self) -> Figure:
        """The chance of a detection against mass and semi-major axis."""
        return figures.mass_figures.plot_completeness(self._required_completeness(), self.name)

    def plot_mass_limits(self) -> Figure:
        """The least mass that reaches 5 sigma against au, with the companions."""
        self._required_completeness()
        columns = self._limit_columns, self._companion_columns
        return figures.mass_figures.plot_mass_limits(*columns, self.name, self._host.evolution)

    @property
    def _host(self) -> Host:
        return self.host or Host.of(self._first._header)

    @cached_property
    def _companion_physics(self) -> tables.Columns:
        return physical.companion_physics(self.fits, self._host, self._first.pixel_scale_mas)

    @property
    def _companion_columns(self) -> tables.Columns:
        return tables.companion_columns(self.fits, self._first.pixel_scale_mas) | self._companion_physics

    @property
    def _limit_columns(self) -> tables.Columns:
        assert self.search is not None
        return tables.limit_columns(self.search) | physical.limit_physics(self.search, self._host)

    @cached_property
    def _completeness(self) -> Array | None:
        view = physical.view_of(self.search, self._host)
        return None if view is None else completeness([view])

    def _required_completeness(self) -> Array:
        if self._completeness is None:
            lacks = " and ".join(self._host.lacks) or "a search with --pixel-scale"
            raise InputError(f"Mass limits need {lacks}. Give the star with `with_star`.")
        return self._completeness

    def summary(self) -> str:
        """The verdicts and their reasons, or the candidates if there are no fits, as text."""
        return summaries.as_text(summaries.run_findings(self), self.name)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool | None = None) -> None:
        """Write every output file to a folder, from which `trapfit.load` gives this run back.

        Parameters
        ----------
        folder : path
            Made if it is missing. Files that trapfit does not write are left alone.
        overwrite : bool
            Whether to replace a result that is there. It stays whole until the new one is complete.
        figures : bool, optional
            Whether to write the figures and ``report.html``. By default, only if anything was fitted.
        """
        figures = bool(self.fits or self.disk) if figures is None else figures
        writer.save_run(self, folder, "run", overwrite, figures)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the report alone: one HTML page that holds its figures, and needs no network."""
        page = report_files(self, writer.describe(self))["report.html"]
        writer.export(path, page, overwrite)

    def to_orbitize(
        self, path: PathLike, *, epoch_mjd: float, coordinates: str = "polar", overwrite: bool = False
    ) -> None:
        """Write the detected companions as a CSV file for orbitize!, numbered from the star outwards.

        Each row has one pair of coordinates, with total errors and correlation. It needs a pixel scale.

        Parameters
        ----------
        path : path
        epoch_mjd : float
            Modified Julian date of the observation.
        coordinates : {"polar", "offsets"}
            Separation and position angle, or RA and Dec offsets.
        overwrite : bool
            Whether to replace a file that is there.
        """
        detected = [fit for fit in self.fits if fit.verdict == "detected"]
        if not detected:
            raise InputError("No companion is detected. To export another fit, use its own to_orbitize.")
        writer.export(path, exports.orbitize_csv(detected, epoch_mjd, coordinates), overwrite)

    def _repr_html_(self) -> str:
        return render_page("notebook.html", name=self.name, findings=summaries.run_findings(self))

    def __repr__(self) -> str:
        return f"<Run{of_target(self.name)}: {summaries.run_headline(self)}>"
