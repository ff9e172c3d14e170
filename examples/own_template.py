"""Measure a source that is no point: a pair of equal stars, too close for the search to separate."""

import numpy as np
from scipy import ndimage

import trapfit
from trapfit.templates import Template


class Pair(Template):
    """Two equal points, `apart_px` from each other along the sky's x axis. The contrast is their sum."""

    def __init__(self, apart_px):
        self.apart_px = apart_px

    def images(self, psf, angles_deg, wavelength_um):
        images = []
        for image, angle in zip(psf, np.radians(angles_deg), strict=True):
            # The sky turns against the angle. SciPy takes shifts as (y, x).
            step = self.apart_px / 2 * np.array([np.sin(-angle), np.cos(-angle)])
            images.append((ndimage.shift(image, step) + ndimage.shift(image, -step)) / 2)
        return np.array(images)


stars = [(10.75, 9.0, 1e-3), (13.25, 9.0, 1e-3)]
obs = trapfit.simulate(n_frames=40, size=65, rotation_deg=80.0, planets=stars, seed=3).observation()

point = trapfit.characterize(obs, (12, 9), outer_px=20, seed=1)
result = trapfit.run(obs, template=Pair(2.5), outer_px=20, seed=1, out="pair", overwrite=True)

print("The pair is at (12, 9), with a contrast of 2.00e-03.")
for name, fit in [("a point", point), ("a pair", result.fits[0])]:
    print(f"As {name} it is {fit.verdict} at ({fit.x:.2f}, {fit.y:.2f}),", end=" ")
    print(f"with a contrast of {fit.contrast:.2e} +- {fit.contrast_err:.0e}.")
