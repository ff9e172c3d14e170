"""A search and the fits of its candidates, together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .._files import PathLike
from . import tables, text
from .fit import Fit
from .frozen import Immutable
from .search import Candidate, Search

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run(Immutable):
    """All that was found in one observation.

    Attributes
    ----------
    search : Search or None
        None if only given positions were fitted.
    fits : tuple of Fit
        Empty if nothing was characterized.
    provenance : mapping
        How the run came about, in values that JSON can hold. The command line records ``command``,
        ``options`` and ``inputs``.
    """

    search: Search | None = None
    fits: tuple[Fit, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        ids = [fit.id for fit in self.fits]
        if self.search is None and not ids:
            raise InputError("The run is empty. Give it a search, fits, or both.")
        if len(set(ids)) < len(ids):
            raise InputError(
                f"The fits have the ids {ids}, and each needs its own. Fit the positions together with "
                "characterize_all, or renumber one with dataclasses.replace(fit, id=...)."
            )

    @property
    def name(self) -> str | None:
        """The target's name, if it has one."""
        return (self.search or self.fits[0]).name

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """The search's candidates, strongest first; empty without a search."""
        return self.search.candidates if self.search else ()

    @property
    def companions(self) -> Table:
        """One row a fit, whatever its verdict, with the columns of ``companions.ecsv``."""
        return tables.as_table(self._companion_columns())

    def _companion_columns(self) -> tables.Columns:
        scale = (self.search or self.fits[0]).pixel_scale_mas
        return tables.companion_columns(self.fits, in_mas=scale is not None)

    def summary(self) -> str:
        """The verdicts and their reasons, or the candidates if there are no fits, as text."""
        return text.run_summary(self)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool | None = None) -> None:
        """Write every output file to a folder, from which `trapfit.load` gives this run back.

        Parameters
        ----------
        folder : path
            Made if it is missing. Files that trapfit does not write are left alone.
        overwrite : bool
            Whether to replace a result that is there. It stays whole until the new one is complete.
        figures : bool, optional
            Whether to write the figures and ``report.html``. By default, only if there are fits.
        """
        from .._output.folder import save

        figures = bool(self.fits) if figures is None else figures
        save(self, folder, kind="run", overwrite=overwrite, figures=figures)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the report alone: one HTML page that holds its figures, and needs no network."""
        from .._output.report import write_report

        write_report(self, path, overwrite=overwrite)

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
        from .._output.exports import detected_outwards, orbitize_csv
        from .._output.swap import write_text

        if not (objects := detected_outwards(self.fits)):
            raise InputError("No companion is detected. To export another fit, use its own to_orbitize.")
        write_text(path, orbitize_csv(objects, epoch_mjd, coordinates), overwrite=overwrite)

    def _repr_html_(self) -> str:
        from .._output.html import for_notebook

        return for_notebook(self)

    def __repr__(self) -> str:
        return f"<Run{text.of_target(self.name)}: {text.run_headline(self)}>"
