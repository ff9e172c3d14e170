"""Priors on the systematics, which the likelihood marginalizes. Subclass `NoiseModel` for one of your own."""

from .models import NoiseModel, Temporal

__all__ = ["NoiseModel", "Temporal"]
