"""Two sources, a year apart: which is the planet?"""

import trapfit

star = {"star_position": (86.82, -51.07), "parallax": 30.0, "proper_motion": (40.0, 90.0), "star_mass": 1.5}
dates = [60000, 60400]
sequences = trapfit.simulate_epochs(
    dates,
    orbits=[(6.0, 0.2, 30, 40, 50, 58000, 4e-4)],  # a, e, three angles, date of periastron, contrast
    background_stars=[(-60, 200, 2, -3, 4e-4)],  # offset in mas, its own motion in mas/yr, contrast
    n_frames=32,
    size=81,
    seed=1,
    **star,
)
calibration = trapfit.Uncertainties(center_px=0.1, true_north_deg=0.1)
runs = [
    trapfit.run(each.observation(), uncertainties=calibration, sampler="emcee", seed=1) for each in sequences
]

# With stack=True, the maps are also searched for planets that neither night shows.
result = trapfit.epochs(runs, dates=dates, out="motion", seed=1, **star)
print(result.summary())
