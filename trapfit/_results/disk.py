"""The result of fitting a disk."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from .._base.types import Array
from .fit import Chain
from .flags import Flag
from .frozen import Immutable
from .sky import median_and_error


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DiskRecord(Immutable):
    """What a disk's fit measured. `Disk` documents it, and adds its tables and figures."""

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

    @property
    def _sampler(self) -> str:
        """The sampler whose numbers are quoted."""
        return "emcee" if "emcee" in self.chains else "dynesty"

    @cached_property
    def _quoted(self) -> Mapping[str, tuple[float, float]]:
        return {name: median_and_error(each) for name, each in self.chains[self._sampler].total.items()}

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
