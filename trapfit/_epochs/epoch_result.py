"""The result of `epochs`, and its files. Figures are imported on first use."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.errors import InputError
from .._base.files import PathLike, replace_text
from .._base.locks import in_turn
from .._output.ecsv import write_ecsv
from .._output.encoding import Archive, read_record
from .._output.run_json import read_manifest, versions, write_manifest
from .._output.summaries import of_target
from .._output.swap import MANIFEST, locate, own_files, refuse_to_replace, replacing, write_text
from .._results.tables import as_table
from . import epoch_words
from .epoch_records import EpochsRecord, MotionRecord, OrbitRecord, StackRecord
from .epoch_tables import orbitize_table, tables_of
from .host_star import HostStar
from .kepler import elements

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_ARCHIVE, _ORBITIZE = "epochs.fits", "orbitize.csv"
_FORMAT = 1  # of the record in the archive


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Epochs(EpochsRecord):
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
        return as_table(self._stacked().limits)

    @property
    def ln_bayes_factor(self) -> float:
        """The stack's evidence for a planet on any orbit of the prior, against none."""
        return self._stacked().ln_bayes_factor

    def orbit_samples(self, id: int, sampler: str | None = None) -> Table:
        """Equally weighted elements of one of `orbits`, from the named sampler or else the first that ran.

        They are in au, degrees, years and suns, as orbitize! counts them, with the node below 180 degrees.
        """
        chains = _numbered(self._stacked().orbits, id, "orbit").chains
        if (sampler := sampler or next(iter(chains))) not in chains:
            raise InputError(f"The orbit has no samples from {sampler!r}. Choose {' or '.join(chains)}.")
        return as_table(elements(chains[sampler], self._stacked().mjd, self._star))

    def summary(self) -> str:
        """The verdicts and their reasons, as text."""
        return epoch_words.summary(self)

    def plot_motion(self, id: int) -> Figure:
        """The positions of one of `sources`, against the background track and sampled orbits."""
        from .motion_figures import plot_motion

        return plot_motion(self, _numbered(self._sources, id, "source"))

    def plot_orbit(self, id: int) -> Figure:
        """One of `orbits` on the sky, and each night's map around it."""
        from .stack_figures import plot_orbit

        return plot_orbit(self, self._stacked(), _numbered(self._stacked().orbits, id, "orbit"))

    def corner(self, id: int) -> Figure:
        """The corner plot of one of `orbits`, with every sampler that ran."""
        from .stack_figures import plot_orbit_corner

        return plot_orbit_corner(self, self._stacked(), _numbered(self._stacked().orbits, id, "orbit"))

    def plot_limits(self) -> Figure:
        """The stack's depth against semi-major axis."""
        from .stack_figures import plot_limits

        return plot_limits(self, self._stacked())

    def to_orbitize(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the positions of all sources but background stars for orbitize!, numbered by their ids."""
        write_text(path, orbitize_table(self), overwrite=overwrite)

    def save(self, folder: PathLike, *, overwrite: bool = False, figures: bool = True) -> None:
        """Write every output file to a folder, from which `trapfit.load` gives this result back.

        The parameters are those of `Run.save`.
        """
        folder = Path(folder)
        require_room(folder, overwrite)
        with replacing(folder, overwrite=overwrite, epochs=True) as staging:
            Archive(self.name, peak_counts=False).write(self, staging / _ARCHIVE)
            for name, columns in tables_of(self).items():
                write_ecsv(staging / f"{name}.ecsv", columns)
            if figures:
                from .epoch_report import page, render_figures

                images = render_figures(self)
                for name, image in images.items():
                    (staging / name).write_bytes(image)
                (staging / "report.html").write_text(page(self, images), encoding="utf-8")
            description: dict[str, Any] = {
                "epochs_format": _FORMAT,
                "name": self.name,
                "versions": versions(),
                "seed": self.seed,
            }
            description |= {"fits": [], "provenance": self.provenance}
            write_manifest(staging / MANIFEST, description, kind="epochs", files=own_files(staging))
        replace_text(folder / _ORBITIZE, orbitize_table(self))

    def _stacked(self) -> StackRecord:
        if self._stack is None:
            raise InputError("These epochs were not stacked. Repeat with --stack (stack=True).")
        return self._stack

    def __repr__(self) -> str:
        return f"<Epochs{of_target(self.name)}: {epoch_words.headline(self)}>"


def _numbered(records: tuple[Any, ...], id: int, noun: str) -> Any:
    for record in records:
        if record.values["id"] == id:
            return record
    raise InputError(f"There is no {noun} {id!r}. The ids are {[each.values['id'] for each in records]}.")


def require_room(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which saving would replace anything that it may not."""
    if (folder / _ORBITIZE).is_dir():
        raise InputError(f"{folder / _ORBITIZE} is a folder, and the result needs its name. Move it away.")
    if not overwrite:
        refuse_to_replace(folder, epochs=True)
        if (folder / _ORBITIZE).exists():
            raise InputError(
                f"{folder} already holds {_ORBITIZE}. Choose another folder, or give --overwrite."
            )


def read_epochs(folder: Path) -> Epochs:
    with in_turn(folder):
        if read_manifest(locate(folder, MANIFEST)).get("epochs_format") not in range(1, _FORMAT + 1):
            raise InputError(f"{folder} was written by a newer trapfit. Upgrade to read it.")
        return read_record(locate(folder, _ARCHIVE), Epochs, HostStar, MotionRecord, OrbitRecord, StackRecord)
