"""Find directly imaged exoplanets, and measure them with calibrated posteriors and evidence."""

from importlib import import_module
from typing import Any

from ._version import __version__

# Names load on first use, so that `trapfit --help` does not wait for numba and matplotlib.
_HOME = {
    "Candidate": "_results.search",
    "Fit": "_results.fit",
    "Flag": "_results.flags",
    "InputError": "_errors",
    "Likelihood": "_inference.likelihood",
    "Observation": "_input.observation",
    "ReferenceGeometry": "_settings",
    "Run": "_results.run",
    "Search": "_results.search",
    "TrapfitWarning": "_errors",
    "Uncertainties": "_settings",
    "Validation": "_validation.result",
    "characterize": "_inference.characterize",
    "characterize_all": "_inference.characterize",
    "detect": "_search.detect",
    "detect_fractions": "_search.detect",
    "explain": "_validation.explain",
    "likelihood": "_inference.characterize",
    "load": "_loading",
    "measure_satellite_spots": "_input.spots",
    "run": "_pipeline.run",
    "simulate": "_simulation.sequence",
    "survey": "_survey.survey",
    "validate": "_validation.validate",
}

__all__ = ["__version__", *_HOME]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'trapfit' has no attribute {name!r}")
    return getattr(import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
