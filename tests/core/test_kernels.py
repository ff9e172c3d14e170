"""Each kernel against a plain dense version."""

from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from skies import gaussian

from trapfit._base.matrices import inverse_cholesky
from trapfit._search.derotation import add_derotated
from trapfit._search.zone_fits import information
from trapfit.noise import levels, linear_algebra
from trapfit.templates import kernels, outliers, pixels
from trapfit.templates.forward import Track, spline_coefficients
from trapfit.templates.pixels import Pixels, filter_curves

seeds = st.integers(0, 2**32 - 1)
quick = settings(derandomize=True, deadline=None, max_examples=15)
SHAPE = (23, 26)


def dense_stamps(spline, xs, ys, mask):
    rows, columns = np.nonzero(mask)
    half = spline.shape[1] // 2
    out = np.zeros((len(xs), len(rows)))
    for node, sample in np.ndindex(xs.shape):
        where = [rows - ys[node, sample] + half, columns - xs[node, sample] + half]
        coefficients = spline[node * len(spline) // len(xs)]
        out[node] += ndimage.map_coordinates(
            coefficients, where, order=5, prefilter=False, mode="grid-constant"
        )
    return out / xs.shape[1]


def case(seed):
    rng = np.random.default_rng(seed)
    nodes, samples = rng.integers(1, 22), rng.integers(1, 4)
    spline = rng.normal(size=(rng.choice([1, nodes]), *[rng.choice([5, 9, 13])] * 2))
    # Some tracks leave the frame.
    xs, ys = rng.uniform(-12, 38, (2, nodes, samples))
    return rng, spline, xs, ys, rng.random(SHAPE) < 0.8


@quick
@given(seeds)
def test_render_equals_spline_interpolation(seed):
    _, spline, xs, ys, mask = case(seed)
    out = np.zeros((len(xs), mask.sum()))
    kernels.render(spline, xs, ys, Pixels.of(mask).index, out)
    np.testing.assert_allclose(out, dense_stamps(spline, xs, ys, mask), atol=1e-12)


@quick
@given(seeds)
def test_render_gives_each_run_of_nodes_its_own_psf(seed):
    rng, mask = np.random.default_rng(seed), np.ones(SHAPE, bool)
    splines, (xs, ys) = rng.normal(size=(3, 9, 9)), rng.uniform(0, 25, (2, 12, 2))
    out = np.zeros((len(xs), mask.sum()))
    kernels.render(splines, xs, ys, Pixels.of(mask).index, out)
    np.testing.assert_allclose(out, dense_stamps(splines, xs, ys, mask), atol=1e-12)


@quick
@given(seeds)
def test_correlate_is_the_adjoint_of_render_with_its_slopes(seed):
    rng, spline, xs, ys, mask = case(seed)
    scores = rng.normal(size=(len(xs), mask.sum()))
    star = 11.0 + 9.0j
    points = (xs + 1j * ys)[..., None] + rng.uniform(-3, 3, 3) + 1j * rng.uniform(-3, 3, 3)
    with_star = np.concatenate([points, np.full((*xs.shape, 1), star)], axis=-1).reshape(-1, 4)
    out = np.zeros((3, 3))
    gains, turn = np.full(with_star.shape, 0.5), rng.normal(size=(2, 2))
    arguments = with_star.real.copy(), with_star.imag.copy(), gains, xs.shape[1], turn, Pixels.of(mask).index
    kernels.correlate(spline, *arguments, scores, out)

    def dense(where):
        return np.vdot(dense_stamps(spline, where.real, where.imag, mask), scores) * xs.shape[1] / 2

    for source in range(3):
        here = points[..., source]
        outward = 1e-6 * (here - star)
        around = np.tensordot(np.array([1, 1j]) @ turn, [outward.real, outward.imag], 1)
        slopes = [(dense(here + step) - dense(here - step)) / 2e-6 for step in (outward, around)]
        np.testing.assert_allclose(out[source], [dense(here), *slopes], atol=1e-6)


@quick
@given(seeds)
def test_locate_rotates_against_the_angle(seed):
    rng = np.random.default_rng(seed)
    angles, centers, positions = rng.normal(size=(5, 2)), rng.normal(size=(5, 2)), rng.normal(size=(3, 2))
    channel = SimpleNamespace(to_grid=np.array([[1.1, 0.3], [0, 0.9]]))
    xs, ys = Track(channel, angles, centers, np.eye(5)).locate(positions)
    turned = np.exp(-1j * angles)[..., None] * (positions @ (1, 1j))
    np.testing.assert_allclose(xs, centers[:, 0, None, None] + 1.1 * turned.real + 0.3 * turned.imag)
    np.testing.assert_allclose(ys, centers[:, 1, None, None] + 0.9 * turned.imag)


@quick
@given(seeds)
def test_derotation_equals_linear_interpolation(seed):
    rng = np.random.default_rng(seed)
    frames, offset = rng.normal(size=(3, *SHAPE)), np.where(rng.random(SHAPE) < 0.05, np.nan, 1.0)
    poses, places = rng.normal((12, 10, 0), 2, (3, 3)), rng.uniform(-12, 12, (4, 5, 2))
    total, count = np.zeros((2, 4, 5))
    add_derotated(frames, offset, 2.0, poses, np.array([[1.1, 0.3], [0, 0.9]]), places, total, count)
    turned = np.exp(-1j * poses[:, 2, None, None]) * (places @ (1, 1j))
    where = (
        np.stack([0.9 * turned.imag, 1.1 * turned.real + 0.3 * turned.imag], axis=1)
        + poses[:, 1::-1, None, None]
    )
    dense = list(map(partial(ndimage.map_coordinates, order=1, cval=np.nan), frames + offset, where))
    np.testing.assert_allclose(total, 2 * np.nansum(dense, axis=0))
    np.testing.assert_array_equal(count, np.isfinite(dense).sum(axis=0))


@quick
@given(seeds, st.floats(0.5, 9), st.sampled_from([0.7, 12]))
def test_cover_marks_discs(seed, radius, step):
    xs, ys = 10 + np.random.default_rng(seed).normal(0, step, (2, 20)).cumsum(axis=1)
    some = pixels.Pixels.of(np.random.default_rng(seed).random(SHAPE) < 0.7)
    mask = np.zeros(len(some), bool)
    pixels.cover(xs, ys, radius, some.index, mask)
    rows, columns = np.indices(SHAPE)
    squares = (columns[..., None] - np.rint(xs)) ** 2 + (rows[..., None] - np.rint(ys)) ** 2
    np.testing.assert_array_equal(mask, some.pick((squares <= radius * radius).any(axis=-1)))


def test_steps_are_distances_from_the_mean_of_four_neighbours():
    frame = np.random.default_rng(0).normal(size=SHAPE)
    dense = np.abs(ndimage.laplace(frame)[1:-1, 1:-1] / 4)
    np.testing.assert_allclose(outliers._steps(frame), np.pad(dense, 1), atol=1e-12)


@quick
@given(seeds)
def test_pixel_precision_equals_a_gaussian_mean(seed):
    rng = np.random.default_rng(seed)
    mask, cube = rng.random(SHAPE) < 0.7, rng.normal(size=(*SHAPE, 9))
    own, places = (cube[mask] ** 2).sum(axis=-1), np.argwhere(mask)
    weights = np.exp(-np.square(places[:, None] - places).sum(axis=-1) * 2 * np.pi * 7 / 75)
    few, many = (levels.pixel_precision(cube[None, mask], Pixels.of(mask), freedom) for freedom in (7, 30))
    np.testing.assert_allclose(few, 7 * weights.sum(axis=1) / (weights @ own), rtol=1e-3)
    np.testing.assert_allclose(many, 30 / own)


def test_interpolation_is_exact_for_a_quadratic():
    def exact(positions):
        r, phi = np.hypot(*positions.T), np.arctan2(-positions[:, 1], -positions[:, 0])
        return np.exp(0.2 * r - 0.01 * r**2 + phi + 3 * phi**2)

    matched = SimpleNamespace(information=exact, template=Mock(**{"track.channel.transmission": None}))
    positions = np.random.default_rng(0).uniform((-24, -3), (-18, 5), (30, 2))
    np.testing.assert_allclose(information(matched, positions), exact(positions), rtol=1e-9)


@quick
@given(seeds, st.sampled_from([0.7, 0.99]), st.sampled_from([1, 5, 9]), st.sampled_from([1, 11, 400]))
def test_convolve_equals_scipy(seed, share, side, times):
    rng = np.random.default_rng(seed)
    source, target = rng.random((2, *SHAPE)) < share
    cube, taps = rng.normal(size=(*SHAPE, times)) * source[..., None], rng.normal(size=(side, side)).clip(0)
    found = filter_curves(cube[source], Pixels.of(source), Pixels.of(target), taps)
    np.testing.assert_allclose(found, signal.convolve(cube, taps[..., None], "same")[target], atol=1e-12)


@quick
@given(seeds, st.integers(1, 20))
@example(0, 301)
def test_decompositions_equal_numpy(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, 3 * size))
    matrix, vector = root @ root.T, rng.normal(size=(1, size))
    np.testing.assert_allclose(
        inverse_cholesky(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-10
    )
    values, vectors = linear_algebra.eigenvectors(matrix)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix))
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-9)
    packed, solved = matrix[np.tril_indices(size)][None].copy(), vector.copy()
    linear_algebra.factorize_packed(packed, size, 0.0)
    linear_algebra.solve_packed(packed, solved)
    np.testing.assert_allclose(solved[0], np.linalg.solve(matrix, vector[0]), atol=1e-10)


def dense_sharpness(frames):
    padded = np.pad(frames, ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, (5, 5), (1, 2))
    reach = np.abs(np.indices((5, 5)) - 2).max(axis=0)
    level = np.nanmedian(around[..., reach == 2], axis=-1)
    relative = (around - level[..., None, None]) / (frames - level)[..., None, None]
    rivals = (np.abs(relative[..., reach > 0]) > 0.5).sum(axis=-1)
    return (rivals <= 4) & (np.nanmedian(relative[..., reach == 1], axis=-1) < 0.15)


def test_sharpness_equals_its_dense_form():
    image = np.random.default_rng(0).standard_t(2, SHAPE).astype(np.float32)
    found = outliers._are_sharp(image[None], list(np.ndindex(1, *SHAPE)), 4.0).reshape(SHAPE)
    np.testing.assert_array_equal(found, dense_sharpness(image[None])[0])
    assert 0 < found.mean() < 0.5


def test_spikes_equal_their_dense_form():
    frames = np.random.default_rng(0).normal(size=(30, *SHAPE)).astype(np.float32)
    frames[4, 8, 9] += 40
    frames[9] += 300 * gaussian(SHAPE, 15, 12)
    measured = np.pad(np.ones(np.subtract(SHAPE, 2), bool), 1)
    steps = ndimage.convolve(frames, [[[0, -0.25, 0], [-0.25, 1, -0.25], [0, -0.25, 0]]])
    by_pixel = abs(steps).mean(axis=0)
    by_frame = (abs(steps)[:, measured] / by_pixel[measured]).mean(axis=1)
    spikes = outliers.spikes(frames, measured, 4.0, outliers.mean_steps(frames))
    high = abs(steps) > 7 * np.sqrt(np.pi / 2) * by_frame.clip(1)[:, None, None] * by_pixel
    np.testing.assert_array_equal(spikes, high & dense_sharpness(frames) & measured)
    assert np.argwhere(spikes).tolist() == [[4, 8, 9]]


@pytest.mark.parametrize(("fwhm", "tolerance"), [(2.5, 6e-3), (4.0, 2e-4)])
def test_a_shifted_psf_keeps_its_flux_and_its_sharpness(fwhm, tolerance):
    psf = gaussian((21, 21), 10, 10, fwhm)
    out, index = np.zeros((1, 41 * 41)), np.arange(41 * 41, dtype=np.int32).reshape(41, 41)
    kernels.render(
        spline_coefficients(psf[None], np.dtype(float)), np.array([[20.5]]), np.array([[19.3]]), index, out
    )
    assert out.sum() == pytest.approx(psf.sum(), rel=1e-4)
    np.testing.assert_allclose(out.reshape(41, 41), gaussian((41, 41), 20.5, 19.3, fwhm), atol=tolerance)
