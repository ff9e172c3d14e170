"""The result of fitting a disk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._base import Array
from . import figures, summaries, tables
from .fit import Measurement
from .frozen import record
from .text import of_target

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


@record
class Disk(Measurement):
    """Posterior, evidence and verdict for a disk.

    Attributes
    ----------
    model : str
        ``ring``, ``image``, or ``model`` for a `DiskModel`.
    chains : mapping of str to Chain
        By sampler, with samples of each parameter.
    snr, ln_bayes_factor, ln_bayes_factor_err : float
        Calibrated on null fits. The Bayes factor is against the same point sources without a disk.
    verdict : str
        ``detected``, ``ambiguous`` or ``rejected``, for the reason in `reason`.
    flags : tuple of Flag
        ``poor_fit``, ``nearly_round``, ``at_limit`` and ``unsettled``, raised or not.
    calibration : mapping of str to float
        Formal errors were multiplied by ``null_scatter`` and ``widening``, and divided by ``response``.
        Those of the brightness and the evidence have ``brightness_excess`` too.
    image : (y, x) array
        The best model before the PSF, in contrast a pixel, with the star on the middle pixel.
    snr_maps : mapping of str to (y, x) array
        The ``data``, the ``model`` and the ``residual`` as a point source's filter sees them, without the
        point sources. They end where the disk's fit does.
    """

    model: str
    image: Array
    snr_maps: Mapping[str, Array]
    _rotation_alone: bool

    @property
    def parameters(self) -> dict[str, float]:
        """The posterior medians, by name."""
        return {name: value for name, (value, _) in self._quoted.items()}

    @property
    def errors(self) -> dict[str, float]:
        """Their total errors: half the 16 to 84% interval."""
        return {name: error for name, (_, error) in self._quoted.items()}

    @property
    def table(self) -> Table:
        """One row, with the columns of ``disk/parameters.ecsv``."""
        return tables.as_table(tables.measurement_columns([self], self._quoted, "model:str"))

    def summary(self) -> str:
        """The verdict, the measurements and the evidence, as text."""
        return summaries.as_text(summaries.disk_findings(self))

    def plot(self) -> Figure:
        """The data, the model and the residual on the sky, north up and east left."""
        return figures.fit_figures.plot_disk(self)

    def corner(self) -> Figure:
        """The corner plot of the parameters, with every sampler that ran."""
        return figures.fit_figures.plot_disk_corner(self)

    def __repr__(self) -> str:
        return f"<Disk{of_target(self.name)}: {self.verdict}, ln B {self.ln_bayes_factor:.1f}>"
