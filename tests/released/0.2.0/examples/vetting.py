"""Vet two signals: a planet, and one that is there for only half of the sequence."""

import numpy as np

import trapfit

planet, impostor = (13.0, 9.0, 4e-4), (-12.0, 11.0, 8e-4)
options = {"n_frames": 40, "size": 65, "seed": 3}
steady = trapfit.simulate(planets=[planet], **options)
both = trapfit.simulate(planets=[planet, impostor], **options)
cube = np.concatenate([both.cube[:20], steady.cube[20:]])
obs = trapfit.Observation(cube, angles=steady.angles_deg, psf=steady.psf)

for fit in trapfit.characterize_all(obs, [planet[:2], impostor[:2]], sampler="emcee", seed=1):
    print(f"\n({fit.x:.1f}, {fit.y:.1f}) is {fit.verdict}. {fit.reason}")
    for flag in fit.flags:
        outcome = "RAISED" if flag.raised else "passed"
        print(f"  {outcome}  {flag.name:16} {flag.value:8.2f}  limit {flag.limit:g}")
    fit.plot_diagnostics().savefig(f"diagnostics_{fit.id}.png")

trapfit.explain(obs, planet[:2]).savefig("pixels.png")
