"""The forward model, the noise models and the numba core."""
