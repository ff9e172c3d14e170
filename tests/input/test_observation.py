import dataclasses
import pickle

import numpy as np
import pytest
from astropy import units

from trapfit import InputError, Observation, TrapfitWarning
from trapfit.templates.forward import middle_of


def test_the_region_holds_the_radius_around_every_center(small):
    centers = np.linspace((10.2, 9), (13.6, 11), 12)
    channel = Observation(**small, centers=centers)._channel(0, 4)
    np.testing.assert_array_equal(channel.frames, small["cube"][:, 5:16, 6:19])
    np.testing.assert_allclose(channel.centers, centers - (6, 5))
    assert channel.frames.dtype == np.float32
    assert channel.frames.flags.c_contiguous


def test_edges_and_the_default_center_of_a_frame_that_is_not_square(small):
    assert Observation(**small).center == (12, 10)
    obs = Observation(**small, center=(3, 8))
    assert (obs._edge_px, obs._corner_px) == (3, np.hypot(21, 12))
    np.testing.assert_array_equal(obs._channel(0, 5).frames, small["cube"][:, 3:14, :9])


def test_nothing_is_shared_with_the_caller(small):
    obs, before = Observation(**small), {name: array.copy() for name, array in small.items()}
    first = obs._channel(0, 99)
    for array in (*small.values(), first.frames, first.psf, first.angles_deg, first.centers):
        array[:] = 0
    second = obs._channel(0, 99)
    np.testing.assert_array_equal(second.frames, before["cube"])
    np.testing.assert_array_equal(second.angles_deg, before["angles"])
    np.testing.assert_array_equal(second.psf, Observation(**before)._channel(0, 99).psf)
    with pytest.raises(AttributeError):
        obs.name = "other"


def test_angles_are_flipped_then_offset_and_unwrapped(small):
    true = np.linspace(170, 214, 12)
    obs = Observation(**small | {"angles": (true + 180) % 360 - 180}, flip_angles=True, angle_offset_deg=10)
    np.testing.assert_allclose(obs.angles_deg, 10 - true)
    wrapped = Observation(**small | {"angles": small["angles"] % 360})
    np.testing.assert_allclose(wrapped.angles_deg, small["angles"] + 360)


def test_quantities_and_stated_units_are_converted(spectral):
    radians = np.radians(spectral["angles"])
    quantities = {"angles": radians * units.rad, "wavelengths": [1000, 1250, 1500] * units.nm}
    plain = {
        "angles": radians,
        "angle_unit": "rad",
        "wavelengths": [1000, 1250, 1500],
        "wavelength_unit": "nm",
    }
    for options in (quantities, plain):
        obs = Observation(**spectral | options, pixel_scale_mas=0.01 * units.arcsec)
        np.testing.assert_allclose(obs.angles_deg, spectral["angles"])
        np.testing.assert_allclose(obs.wavelengths_um, spectral["wavelengths"])
        assert obs.pixel_scale_mas == pytest.approx(10)


def test_unusable_samples_become_nan(small, channel_of):
    cube, variance, bad = np.ma.array(small["cube"]), np.ones((12, 21, 25)), np.zeros((21, 25))
    cube[0, 1, 1], cube[1, 2, 2], cube[:, :3, 20:], cube[5, :, 0] = np.inf, np.ma.masked, 0, 0
    variance[2, 3, 3], variance[3, 4, 4], bad[5, 5] = 0, -1, 1
    cube[7, 9, 9] = 0  # a lone zero is data
    expected = np.zeros(cube.shape, bool)
    expected[[0, 1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4]] = True
    expected[:, :3, 20:] = expected[5, :, 0] = expected[:, 5, 5] = True
    channel = channel_of(small, cube=cube, variance=variance, bad_pixels=bad)
    np.testing.assert_array_equal(np.isnan(channel.frames), expected)


@pytest.mark.parametrize("shape", [(), (12, 1, 1), (21, 25), (12, 21, 25)])
def test_variances_of_each_shape(small, channel_of, shape):
    variance = np.random.default_rng(1).uniform(1, 2, shape)
    expected = np.broadcast_to(variance, (12, 21, 25))
    np.testing.assert_allclose(channel_of(small, variance=variance).variance, expected, rtol=1e-6)
    np.testing.assert_allclose(channel_of(small, inverse_variance=1 / variance).variance, expected, rtol=1e-6)


def test_detector_variance_is_right_and_independent_of_the_noise(small, channel_of):
    rng = np.random.default_rng(2)
    cube = (rng.poisson(50, (12, 60, 60)) + rng.normal(0, 4, (12, 60, 60))) / 2.5
    channel = channel_of(small, cube=cube, gain=2.5, read_noise=4)
    assert channel.variance.mean() == pytest.approx(cube.var(), rel=0.02)
    assert abs(np.corrcoef(channel.variance.ravel(), cube.ravel())[0, 1]) < 0.02


def test_empty_frames_and_channels_go_with_a_warning(spectral):
    spectral["cube"][1] = spectral["cube"][2, 4] = np.nan
    spectral["cube"][0, 7] = 0
    spectral["cube"][0, 9, 10] = np.nan  # only the row that is probed
    with pytest.warns(TrapfitWarning) as caught:
        obs = Observation(**spectral, drop_frames=[0])
    assert [str(warning.message).split(": ")[1] for warning in caught] == ["1 (1.25 microns).", "4, 7."]
    kept = [1, 2, 3, 5, 6, 8, 9, 10, 11]
    assert (obs.channels, list(obs.wavelengths_um)) == ((0, 2), [1.0, 1.5])
    np.testing.assert_array_equal(obs._channel(1, 99).frames, spectral["cube"][2, kept])
    np.testing.assert_array_equal(obs._channel(0, 99).angles_deg, spectral["angles"][kept])


def test_a_selected_channel_gets_its_own_side_data(spectral, channel_of):
    amplitudes, centers = np.linspace(0.5, 1.5, 36).reshape(3, 12), [(10, 9), (11, 9), (12, 9)]
    channel = channel_of(spectral, channels=[2], amplitudes=amplitudes, centers=centers, psf_scale=[1, 2, 3])
    np.testing.assert_array_equal(channel.amplitudes, amplitudes[2])
    np.testing.assert_allclose(middle_of(channel.psf[0], 7), 3 * spectral["psf"][2], atol=3e-4)
    assert (*channel.centers[5], channel.wavelength_um) == (12, 9, 1.5)
    assert channel.fwhm_px == pytest.approx(4, abs=0.01)


def test_frame_and_wavelength_axes_may_be_swapped(spectral, assert_same_channels):
    swapped = Observation(**spectral | {"cube": spectral["cube"].swapaxes(0, 1)})
    assert_same_channels(swapped, Observation(**spectral))


def test_binning_averages_and_sweeps(small, channel_of):
    small["cube"][0, 2, 2] = np.nan
    channel = channel_of(small, bin_frames=3, variance=6.0, smear_deg=4.0, regressors=np.arange(12))
    np.testing.assert_allclose(channel.frames, np.nanmean(small["cube"].reshape(4, 3, 21, 25), 1), rtol=1e-6)
    assert (channel.variance[0, 2, 2], channel.variance[0, 3, 3]) == (3, 2)
    np.testing.assert_allclose(channel.angles_deg, small["angles"][1::3])
    np.testing.assert_allclose(channel.sweep_deg, 12)  # three exposures of 4 degrees, with no gap
    np.testing.assert_array_equal(channel.regressors[:, 0], [1, 4, 7, 10])


def test_no_bin_spans_a_roll(small, channel_of):
    channel = channel_of(small, angles=[0] * 5 + [10] * 7, bin_frames=2)
    assert set(channel.angles_deg) == {0, 10}
    assert not channel.sweep_deg.any()


def test_the_mirror_and_the_anamorphism_follow_the_pixel_matrix(small, channel_of):
    channel = channel_of(small, flip_x=True, anamorphism=(1.25, 0.8), pixel_matrix=[1, 0.5, 0, 0.9])
    np.testing.assert_allclose(channel.pixel_matrix, [[-0.8, -0.4], [0, 1.125]])
    np.testing.assert_array_equal(channel.frames, channel_of(small).frames)


def test_the_fingerprint_follows_data_and_options(small):
    other = small["cube"].copy()
    other[3, 0, 0] += 1
    changes = [
        *({}, {"cube": other}, {"center": (12, 11)}, {"psf_scale": 2}, {"flip_angles": True}, {"gain": 1}),
        *(
            {"bin_frames": 2},
            {"drop_frames": [1]},
            {"variance": 2},
            {"inverse_variance": 2},
            {"flip_x": True},
        ),
        *({"smear_deg": 1}, {"amplitudes": 0.9}, {"anamorphism": (1, 0.99)}, {"regressors": range(12)}),
        *({"throughput": [(0, 0), (5, 1)]}, {"fwhm_px": 3}, {"bad_pixels": np.eye(21, 25)}),
    ]
    assert len({Observation(**small | change)._fingerprint for change in changes}) == len(changes)
    obs = Observation(**small)
    assert pickle.loads(pickle.dumps(obs))._fingerprint == Observation(**small)._fingerprint


def test_with_frames_leaves_the_original(small):
    obs = Observation(**small)
    before = obs._fingerprint
    doubled = obs._with_frames(lambda k, channel: dataclasses.replace(channel, frames=2 * channel.frames))
    np.testing.assert_array_equal(doubled._channel(0, 5).frames, 2 * obs._channel(0, 5).frames)
    assert doubled._fingerprint != before == obs._fingerprint


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": range(11)}, "12 frames, but there are 11 angles"),
        ({"angles": [5] * 12}, "no field rotation"),
        ({"angles": [np.nan, *range(11)]}, "frame 0.*--drop-frames"),
        ({"angles": "angles.fits"}, "from_files"),
        ({"cube": np.ones((21, 25))}, r"axes \(frame, y, x\)"),
        ({"cube": np.ones((21, 25, 12))}, "frame axis to the front"),
        ({"cube": np.ones((2, 12, 21, 25))}, "--wavelengths"),
        ({"cube": np.full((12, 21, 25), np.nan)}, "holds no data"),
        ({"cube": np.ones((12, 21, 25), complex)}, "real numbers"),
        ({"drop_frames": range(9)}, "too few frames: 3"),
        ({"drop_frames": [12]}, "0 to 11"),
        ({"bin_frames": 6}, "Lower --bin-frames"),
        ({"center": (25, 3)}, "outside the frames"),
        ({"center": (5, 5), "centers": [(5, 5)] * 12}, "only one"),
        ({"centers": [(5, 5)] * 11}, "11 entries"),
        ({"wavelengths": 1650}, "--wavelength-unit"),
        ({"variance": np.ones((12, 21, 24))}, "same size"),
        ({"variance": 1, "gain": 1}, "only one"),
        ({"variance": -1}, "excluded by --variance"),
        ({"read_noise": 3}, "needs --gain"),
        ({"bad_pixels": 1 - np.eye(21, 25)}, "1 for bad"),
        ({"amplitudes": -1}, "negative"),
        ({"throughput": [(0, 0), (5, 100)]}, "percentages"),
        ({"anamorphism": (0, 0.6)}, "near 1"),
        ({"pixel_matrix": (1, 0.5, 0)}, "four finite numbers"),
        ({"pixel_matrix": (1, 1, 1, 1)}, "scales lengths by"),
        ({"pixel_matrix": (1.7e-5, 0, 0, 1.7e-5)}, "--pixel-scale"),
        ({"pixel_scale_mas": 0}, "--pixel-scale"),
        ({"fwhm_px": 50}, "in pixels"),
        ({"angle_unit": "grad"}, "deg, rad"),
        ({"flip_angles": "no"}, "true or false"),
    ],
)
def test_bad_input_names_its_cause(small, change, message):
    with pytest.raises(InputError, match=message):
        Observation(**small | change)
