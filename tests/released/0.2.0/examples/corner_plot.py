"""A corner plot for a paper, and the same likelihood in an optimizer of your own."""

from scipy.optimize import minimize

import trapfit

truth = (-10.4, 7.7, 8e-4)
obs = trapfit.simulate(n_frames=40, size=65, planets=[truth], seed=3).observation()
candidate = trapfit.detect(obs).candidates[0]

fit = trapfit.characterize(obs, candidate, sampler="emcee", seed=1)
fit.corner(truths=truth).savefig("corner.pdf")
print(f"Separation {fit.separation_mas:.1f} +- {fit.separation_mas_err:.1f} mas")
print(f"Position angle {fit.pa_deg:.1f} +- {fit.pa_deg_err:.1f} deg")

likelihood = trapfit.likelihood(obs, candidate)
start = (candidate.x, candidate.y, candidate.contrast)
best = minimize(lambda parameters: -likelihood.ln_ratio(parameters), start, method="Nelder-Mead")
print("Maximum likelihood at x, y, contrast =", best.x)
