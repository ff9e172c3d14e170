"""Extended light through the core, against sums of planets and dense NumPy."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

import trapfit
from trapfit._disks.disk_data import DiskData, dot
from trapfit._search.dataset import Dataset
from trapfit._search.detect import settings_from
from trapfit.templates import kernels
from trapfit.templates.extended import image_of_points, without_light
from trapfit.templates.forward import add_planet

HALF = 18
KINDS = {
    "one band": ({"drift_px": 1.0, "smearing": 1.0, "anamorphism": (1.05, 1.0)}, {}),
    "references": ({"n_references": 4, "rolls_deg": [0, 15]}, {}),
    "wavelengths": ({"wavelengths_um": [1.0, 1.1, 1.2]}, {}),
    "temporal": ({"uneven_noise": 0.5}, {"model": "temporal"}),
}


def simulated(**options):
    return trapfit.simulate(n_frames=12, size=41, fwhm_px=2.6, seed=1, **options)


def test_spreading_and_collecting_are_a_dense_matrix_and_its_transpose():
    rng, spline = np.random.default_rng(0), BSpline.basis_element(np.arange(-3, 4), extrapolate=False)
    xs, ys, gains = rng.uniform(3, 10, (3, 2, 3, 7))
    xs[..., 0] = -4  # off the image
    across, down = (np.nan_to_num(spline(np.arange(n) - at[..., None])) for at, n in ((xs, 15), (ys, 14)))
    matrix = np.einsum("nsp,nspy,nspx->nyxp", gains, down, across)
    values, images = rng.normal(size=(7, 3)), rng.normal(size=(2, 14, 15, 3))
    spread, collected = np.zeros(images.shape, np.float32), np.zeros(values.shape, np.float32)
    kernels.spread(values.astype(np.float32), xs, ys, gains, spread)
    kernels.collect(images.astype(np.float32), xs, ys, gains, collected)
    np.testing.assert_allclose(spread, matrix @ values, atol=1e-4)
    np.testing.assert_allclose(collected, np.einsum("nyxp,nyxl->pl", matrix, images), atol=1e-4)


def test_an_image_of_the_sky_is_the_sum_of_its_planets():
    sim = simulated(drift_px=1.0, smearing=1.0, anamorphism=(1.05, 1.0), fading=0.3)
    mask = np.random.default_rng(0).uniform(0.9, 1, (41, 41))
    observation = sim.observation(throughput=mask)
    image, channel = np.zeros((2 * HALF + 1,) * 2), observation._channel(0, 30)
    expected = np.zeros_like(channel.frames)
    for x, y, contrast in (5, -7, 1e-2), (-12, 3, 2e-2), (0, HALF, 3e-2):
        image[HALF + y, HALF + x] = contrast
        add_planet(expected, channel, np.array([x, y]), contrast)
    taken = channel.frames - without_light(observation, image)._channel(0, 30).frames
    np.testing.assert_allclose(taken, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("kind", KINDS)
def test_the_whole_field_measures_a_point_and_follows_its_own_noise(kind):
    (options, search), place = KINDS[kind], np.array([6.4 - 4.7j])
    sim = simulated(planets=[(6.4, -4.7, 0.02)], **options)
    observation = sim.observation(variance=kind == "temporal")
    dataset = Dataset(observation, settings_from(outer_px=12, **search), 1)
    point = image_of_points(place, np.ones(1), HALF)
    data = DiskData.of(dataset, 0.0199 * point, ())
    images = np.array([point, np.roll(point, 1, 0), image_of_points(-place, np.ones(1), HALF, [2, 1j])])
    fisher = data.information(images)
    assert dot(point, data.scores) / fisher[0, 0] == pytest.approx(0.02, rel=0.03)
    np.testing.assert_allclose(dot(images, data.field.weighed(images)[0]), fisher, atol=1e-4 * fisher.max())
    drawn = dot(data.field.drawn(96, np.random.default_rng(0))[0], images)
    np.testing.assert_allclose(drawn.std(axis=0), np.sqrt(fisher.diagonal()), rtol=0.25)
