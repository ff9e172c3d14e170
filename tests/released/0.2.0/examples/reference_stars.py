"""Find a planet in a single roll of a telescope, where only other stars can tell it from a speckle."""

import trapfit

simulation = trapfit.simulate(
    n_frames=4,
    rolls_deg=[30],
    size=81,
    planets=[(-14.3, 9.6, 1e-3)],
    n_references=60,
    n_reference_stars=6,
    seed=1,
)
observation = trapfit.Observation(
    simulation.cube, angles=30, psf=simulation.psf, center=simulation.center, references=simulation.references
)
print(observation)
search = trapfit.detect(observation)
print(search.summary())
search.plot_map().savefig("one_roll.png")
