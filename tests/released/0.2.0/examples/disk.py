"""Fit a ring of dust, and find a planet that lies on it."""

import trapfit

simulation = trapfit.simulate(
    n_frames=12,
    size=45,
    fwhm_px=2.6,
    rotation_deg=70,
    planets=[(-9.5, -5.5, 1e-3)],
    ring={
        "radius_px": 11,
        "width_px": 1,
        "inclination_deg": 70,
        "pa_deg": 120,
        "forward_scattering": 0.3,
        "brightness": 0.03,
    },
    seed=1,
)
run = trapfit.run(simulation.observation(), disk="ring", outer_px=16, sampler="emcee", seed=1)
print(run.summary())
run.disk.plot().savefig("disk.png")
