"""The result of `epochs`, and its files. Figures are imported on first use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._base import Array, InputError, PathLike
from .._results import summaries, text, writer
from .._results.archives import archive
from .._results.frozen import record
from .._results.pages import render_page
from .._results.tables import as_table
from . import epoch_tables
from .epoch_tables import Row, orbitize_table, tables_of
from .kepler import elements
from .stars import HostStar

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


@record
class Epochs:
    """What several epochs of one star show.

    Attributes
    ----------
    name : str or None
        Of the star.
    seed : int
    notes : tuple of str
        What a reader of the verdicts should know, such as the warnings that were given.
    provenance : mapping
        The options, in values that JSON can hold.
    """

    name: str | None
    seed: int
    notes: tuple[str, ...]
    provenance: Mapping[str, Any]
    _star: HostStar
    _populations: Array
    _origin_mjd: float  # Background stars are given at this date.
    _nights: tuple[Row, ...]
    _sources: tuple[Row, ...]  # as `judge_motion` gives them
    _stack: Row | None  # as `run_stack` gives it

    @property
    def sources(self) -> Table:
        """One row a source, with the columns of ``sources.ecsv``."""
        return as_table(tables_of(self)["sources"])

    @property
    def positions(self) -> Table:
        """One row for each time that a source was seen, with the columns of ``positions.ecsv``."""
        return as_table(tables_of(self)["positions"])

    @property
    def orbits(self) -> Table:
        """One row for each peak of the stack, with the columns of ``orbits.ecsv``."""
        self._stacked()
        return as_table(tables_of(self)["orbits"])

    @property
    def limits(self) -> Table:
        """The stack's depth against semi-major axis, with the columns of ``stack_limits.ecsv``."""
        return as_table(self._stacked()["limits"])

    @property
    def ln_bayes_factor(self) -> float:
        """The stack's evidence for a planet on any orbit of the prior, against none."""
        return self._stacked()["ln_bayes_factor"]

    def orbit_samples(self, id: int, sampler: str | None = None) -> Table:
        """Equally weighted elements of one of `orbits`, from the named sampler or else the first that ran.

        They are in au, degrees, years and suns, as orbitize! counts them, with the node below 180 degrees.
        """
        chains = self._orbit(id)["chains"]
        sampler = sampler or next(iter(chains))
        if sampler not in chains:
            raise InputError(f"The orbit has no samples from {sampler!r}. Choose {' or '.join(chains)}.")
        return as_table(elements(chains[sampler], self._stacked()["mjd"], self._star))

    def summary(self) -> str:
        """The verdicts and their reasons, as text."""
        return epoch_tables.summary(self)

    def plot_motion(self, id: int) -> Figure:
        """The positions of one of `sources`, against the background track and sampled orbits."""
        from .epoch_figures import plot_motion

        return plot_motion(self, _numbered(self._sources, id, "source"))

    def plot_orbit(self, id: int) -> Figure:
        """One of `orbits` on the sky, and each night's map around it."""
        from .epoch_figures import plot_orbit

        return plot_orbit(self, self._orbit(id))

    def corner(self, id: int) -> Figure:
        """The corner plot of one of `orbits`, with every sampler that ran."""
        from .epoch_figures import plot_orbit_corner

        return plot_orbit_corner(self, self._orbit(id))

    def plot_limits(self) -> Figure:
        """The stack's depth against semi-major axis."""
        from .epoch_figures import plot_limits

        return plot_limits(self)

    def to_orbitize(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the positions of all sources but background stars for orbitize!, from 1 in order of id."""
        writer.export(path, orbitize_table(self), overwrite)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = True) -> None:
        """Write every output file to a folder, as `Run.save` does."""
        files: dict[str, Any] = {f"{name}.ecsv": columns for name, columns in tables_of(self).items()}
        files |= {"epochs.fits": archive(self, {}), "orbitize.csv": orbitize_table(self)}
        if figures:
            from .epoch_figures import render_figures

            images = render_figures(self)
            files |= images
            helpers = {"words": epoch_tables, "summaries": summaries, "text": text}
            files["report.html"] = render_page("epochs.html", result=self, images=images, **helpers)
        description = writer.described(self.name, seed=self.seed, fits=[], provenance=self.provenance)
        writer.save(folder, "epochs", files.items(), description, overwrite)

    def _orbit(self, id: int) -> Row:
        return _numbered(self._stacked()["orbits"], id, "orbit")

    def _stacked(self) -> Row:
        if self._stack is None:
            raise InputError("These epochs were not stacked. Repeat with --stack (stack=True).")
        return self._stack

    def __repr__(self) -> str:
        return f"<Epochs{text.of_target(self.name)}: {epoch_tables.headline(self)}>"


def _numbered(rows: tuple[Row, ...], id: int, noun: str) -> Row:
    by_id = {row["id"]: row for row in rows}
    if id not in by_id:
        raise InputError(f"There is no {noun} {id!r}. The ids are {list(by_id)}.")
    return by_id[id]
