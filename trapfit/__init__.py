"""Find directly imaged exoplanets, and measure them with calibrated posteriors and evidence."""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__ as __version__

# The one list of public names. Type checkers follow these imports. Python makes each on its first use,
# so that `trapfit --help` does not wait for numba and matplotlib.
if TYPE_CHECKING:
    from ._base.errors import InputError as InputError
    from ._base.errors import TrapfitWarning as TrapfitWarning
    from ._base.settings import ReferenceGeometry as ReferenceGeometry
    from ._base.settings import Uncertainties as Uncertainties
    from ._disks.disk_models import DiskModel as DiskModel
    from ._epochs.combine import epochs as epochs
    from ._epochs.epoch_result import Epochs as Epochs
    from ._inference.characterize import characterize as characterize
    from ._inference.characterize import characterize_all as characterize_all
    from ._inference.characterize import likelihood as likelihood
    from ._likelihood.calibrated import Likelihood as Likelihood
    from ._loading import load as load
    from ._observation.observation import Observation as Observation
    from ._observation.spots import measure_satellite_spots as measure_satellite_spots
    from ._pipeline.whole_run import run as run
    from ._products import Disk as Disk
    from ._products import Fit as Fit
    from ._products import Run as Run
    from ._products import Search as Search
    from ._results.flags import Flag as Flag
    from ._results.search import Candidate as Candidate
    from ._search.detect import detect as detect
    from ._search.detect import detect_fractions as detect_fractions
    from ._simulation.sequence import simulate as simulate
    from ._simulation.years import simulate_epochs as simulate_epochs
    from ._survey.conduct import survey as survey
    from ._validation.explain import explain as explain
    from ._validation.validate import validate as validate
    from ._validation.validation import Validation as Validation
else:  # A type checker that saw `__getattr__` would accept any name.

    @cache
    def _homes() -> dict[str, str]:
        """The module of each public name, read from the imports above."""
        import ast

        nodes = ast.parse(__spec__.loader.get_source(__name__)).body
        imports = next(node.body for node in nodes if isinstance(node, ast.If))
        return {alias.name: line.module for line in imports for alias in line.names}

    def __getattr__(name: str) -> object:
        if name == "__all__":
            return ["__version__", *_homes()]
        if name.startswith("_") or name not in _homes():
            raise AttributeError(f"module 'trapfit' has no attribute {name!r}")
        return getattr(import_module(f".{_homes()[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted(__getattr__("__all__"))
