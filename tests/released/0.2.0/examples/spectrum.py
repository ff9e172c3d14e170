"""A spectrum with its covariance, and the evidence between two templates."""

import numpy as np

import trapfit

wavelengths = np.linspace(1.0, 1.3, 8)
templates = {"cool": np.exp(-0.5 * ((wavelengths - 1.26) / 0.05) ** 2) + 0.1, "warm": wavelengths**2}
planets = [(9.5, 10.2, 6e-4 * templates["cool"])]
obs = trapfit.simulate(
    n_frames=24, size=57, fwhm_px=3, wavelengths_um=wavelengths, planets=planets, seed=3
).observation()

search = trapfit.detect(obs, templates=templates, inner_px=9, outer_px=18)
fit = trapfit.characterize(obs, search.candidates[0], sampler="emcee", seed=1)
print(fit.spectrum.table)
for name, ln_bayes_factor in fit.spectrum.template_ln_bayes_factors.items():
    print(f"ln B for a {name} spectrum: {ln_bayes_factor:.1f}")
fit.plot_spectrum().savefig("spectrum.png")

# Channels are correlated, so a model is compared through the whole covariance.
misfit = fit.spectrum.contrast - planets[0][2]
chi2 = misfit @ np.linalg.solve(fit.spectrum.covariance, misfit)
print(f"Chi-squared of the truth: {chi2:.1f} for 8 channels")
