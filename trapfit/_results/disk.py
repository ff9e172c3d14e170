"""The result of fitting a disk."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from .._base.types import Array
from ..inference.checks import Flag
from . import summaries, tables
from .fit import Chain
from .frozen import record
from .sky import median_and_error, quoted_sampler
from .text import of_target

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


@record
class Disk:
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

    name: str | None
    model: str
    chains: Mapping[str, Chain]
    snr: float
    ln_bayes_factor: float
    ln_bayes_factor_err: float
    verdict: str
    reason: str
    flags: tuple[Flag, ...]
    calibration: Mapping[str, float]
    image: Array
    snr_maps: Mapping[str, Array]
    seed: int
    fwhm_px: float
    pixel_scale_mas: float | None
    _rotation_alone: bool
    _peak_counts: bool

    @cached_property
    def _quoted(self) -> Mapping[str, tuple[float, float]]:
        total = self.chains[quoted_sampler(self.chains)].total
        return {name: median_and_error(samples) for name, samples in total.items()}

    @property
    def parameters(self) -> dict[str, float]:
        """The posterior medians, by name."""
        return {name: value for name, (value, _) in self._quoted.items()}

    @property
    def errors(self) -> dict[str, float]:
        """Their total errors: half the 16 to 84% interval."""
        return {name: error for name, (_, error) in self._quoted.items()}

    @property
    def raised_flags(self) -> tuple[str, ...]:
        """Names of the checks that the fit failed."""
        return tuple(flag.name for flag in self.flags if flag.raised)

    @property
    def samples(self) -> Table:
        """Equally weighted samples with total errors, from emcee if it ran, else from dynesty."""
        return tables.as_table(self.chains[quoted_sampler(self.chains)].total)

    @property
    def table(self) -> Table:
        """One row, with the columns of ``disk/parameters.ecsv``."""
        return tables.as_table(tables.disk_columns(self))

    def summary(self) -> str:
        """The verdict, the measurements and the evidence, as text."""
        return summaries.disk_summary(self)

    def plot(self) -> Figure:
        """The data, the model and the residual on the sky, north up and east left."""
        from .figures.fit_figures import plot_disk

        return plot_disk(self)

    def corner(self) -> Figure:
        """The corner plot of the parameters, with every sampler that ran."""
        from .figures.corner import plot_disk_corner

        return plot_disk_corner(self)

    def __repr__(self) -> str:
        return f"<Disk{of_target(self.name)}: {self.verdict}, ln B {self.ln_bayes_factor:.1f}>"
