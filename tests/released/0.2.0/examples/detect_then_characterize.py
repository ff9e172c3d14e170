"""Search a sequence, characterize what it finds, and save the lot.

To use your own data, replace the simulation with::

    obs = trapfit.Observation.from_files("cube.fits", angles="angles.fits", psf="psf.fits", center=(51, 51))
"""

import trapfit

obs = trapfit.simulate(n_frames=40, size=65, planets=[(13.2, -9.5, 4e-4)], seed=3).observation()

search = trapfit.detect(obs)
print(search.summary())

errors = trapfit.Uncertainties(center_px=0.05, true_north_deg=0.1, psf_flux_fraction=0.05)
fits = trapfit.characterize_all(obs, search.candidates, uncertainties=errors, seed=1)
for fit in fits:
    print(fit.summary())

trapfit.Run(search=search, fits=fits).save("result")
print("The report is result/report.html")
