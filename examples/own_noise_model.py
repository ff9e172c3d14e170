"""Search with a noise model of your own: one that knows that the speckles boil at a steady rate."""

import numpy as np
from scipy import linalg, ndimage, signal

import trapfit
from trapfit.noise import NoiseModel


class Stationary(NoiseModel):
    """The covariance of two frames depends only on the time between them, so few pixels can measure it."""

    def covariance(self, curves, weights):
        sample = super().covariance(curves, weights)
        frames = len(sample)
        by_lag = [np.trace(sample, lag) / frames for lag in range(frames)]
        return linalg.toeplitz(by_lag)


# Speckles that live for about ten frames, white noise, and a planet at (10, 0) with a contrast of 1e-4.
sim = trapfit.simulate(n_frames=100, size=51, rotation_deg=90.0, seed=1)
rng = np.random.default_rng(1)
boiling = signal.lfilter([1], [1, -0.9], rng.normal(size=(200, 51, 51)), axis=0)[100:]
speckles = signal.fftconvolve(boiling, sim.psf[None] / sim.psf.max(), "same")
cube = 2 * speckles + rng.normal(size=speckles.shape)
for frame, angle in zip(cube, np.radians(sim.angles_deg), strict=True):
    place = 25 + 10 * np.array([np.sin(-angle), np.cos(-angle)])
    frame += 1e-4 * ndimage.affine_transform(sim.psf, np.eye(2), len(sim.psf) // 2 - place, frame.shape)
obs = trapfit.Observation(cube, angles=sim.angles_deg, psf=sim.psf)

usual = trapfit.detect(obs, outer_px=16)
result = trapfit.run(obs, model=Stationary(), outer_px=16, seed=1, out="stationary", overwrite=True)
print(result.summary())

gain = np.nanmedian(usual.sigma / result.search.sigma)
print(f"It reaches {gain:.2f} times as deep as the default.")
