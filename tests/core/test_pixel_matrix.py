"""Grids that are not square are searched as they are."""

import numpy as np
import pytest
from scipy import ndimage

import trapfit

PLANET = (-9.3, 7.6, 2e-3)


def sampled(images, matrix, half):
    """Images that were drawn twice as finely, at the points of a lattice about their middle."""
    places = 2 * np.tensordot(matrix, (np.indices((2 * half + 1,) * 2) - half)[::-1], 1)[::-1]
    flat = images.reshape(-1, *images.shape[-2:])
    frames = [ndimage.map_coordinates(image, places + len(image) // 2, cval=np.nan) for image in flat]
    return np.squeeze(frames)


@pytest.mark.parametrize("matrix", [[[1, 0.5], [0, 0.866]], [[0, 1.1], [0.95, 0.1]]])
def test_a_planet_on_a_lattice_comes_back_in_square_pixels(matrix):
    x, y, contrast = PLANET
    sim = trapfit.simulate(n_frames=16, size=101, fwhm_px=6, planets=[(2 * x, 2 * y, contrast)], seed=3)
    cube, psf = sampled(sim.cube, matrix, 30), np.nan_to_num(sampled(sim.psf, matrix, 16))
    observation = trapfit.Observation(cube, angles=sim.angles_deg, psf=psf, pixel_matrix=matrix)
    assert observation.fwhm_px == pytest.approx(sim.observation().fwhm_px / 2, rel=0.02)
    run = trapfit.run(observation, outer_px=18, threshold=6, sampler="emcee", seed=1)
    (fit,) = run.fits
    assert fit.verdict == "detected" and fit.x_err < 0.1
    for name, truth in zip(("x", "y", "contrast"), PLANET, strict=True):
        assert getattr(fit, name) == pytest.approx(truth, abs=3 * getattr(fit, f"{name}_err"))
    image = run.search.derotated
    assert image[18 + round(y), 18 + round(x)] > 0.5 * contrast * psf.max()
