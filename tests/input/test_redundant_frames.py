import numpy as np
import pytest
from astropy.io import fits
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from trapfit import InputError, Observation, simulate
from trapfit._formats import images

STAND_IN = {"psf": "gaussian", "fwhm_px": 3}
COMBINE = {
    "mean": lambda run: np.nanmean(run, axis=0),
    "median": lambda run: np.nanmedian(run, axis=0),
    "sum": lambda run: np.nansum(run, axis=0),
    "rescaled mean": lambda run: 0.37 * run.mean(axis=0),
    "rescaled median": lambda run: 3 * np.nanmedian(run, axis=0),
}
STORE = {
    "float32": np.float32,
    "whole counts": np.round,
    "tenths": lambda a: np.round(a, 1),
    "half": np.float16,
}


def frames(count, seed=0, noise=5.0, size=33):
    rng = np.random.default_rng(seed)
    speckles = rng.exponential(200, (size, size))
    return speckles * rng.normal(1, 0.02, (count, 1, 1)) + rng.normal(0, noise, (count, size, size))


@pytest.fixture(scope="session")
def dropped(warned):
    def find(cube, **options):
        count = np.shape(cube)[-3]
        arguments = {"cube": cube, "angles": np.linspace(0, 60, count)} | STAND_IN | options
        obs, said = warned("nothing new", **arguments)
        gone = sorted({*range(count)} - {*obs._pixels.frames, *options.get("drop_frames", ())})
        assert len(said) == bool(gone)
        return gone

    return find


@settings(max_examples=60, deadline=None, derandomize=True, phases=[Phase.explicit, Phase.generate])
@given(
    runs=st.lists(st.integers(4, 45), min_size=1, max_size=4),
    kind=st.sampled_from(sorted(COMBINE)),
    store=st.sampled_from(sorted(STORE)),
    first=st.booleans(),
    holes=st.booleans(),
    seed=st.integers(0, 99),
)
@example(runs=[5, 5, 8, 21], kind="median", store="float32", first=False, holes=False, seed=35)
def test_a_summary_of_each_run_is_dropped(dropped, runs, kind, store, first, holes, seed):
    real, cube, expected = frames(sum(runs), seed), [], []
    if holes:
        real[np.random.default_rng(seed).random(real.shape) < 0.002] = np.nan
    for run in np.split(real / (4 if store == "half" else 1), np.cumsum(runs)[:-1]):
        expected.append(len(cube) + (0 if first else len(run)))
        cube += [COMBINE[kind](run), *run] if first else [*run, COMBINE[kind](run)]
    assert dropped(STORE[store](np.array(cube))) == expected


def test_one_warning_names_them_all_whatever_their_angles(warned):
    real = frames(10)
    cube = [*real[:5], real[1], *real[5:]]
    cube += [np.mean(cube, axis=0), np.median(cube, axis=0)]
    angles = [*range(0, 55, 5), np.nan, 0]
    obs, (said,) = warned("nothing new", cube=cube, angles=angles, **STAND_IN)
    assert "earlier frames: 5;" in said and "beside them: 11, 12)" in said
    assert list(obs.angles_deg) == [0, 5, 10, 15, 20, 30, 35, 40, 45, 50]


def test_repeats(dropped):
    real = frames(12)
    assert dropped(np.repeat(real, 2, axis=0)) == [*range(1, 24, 2)]
    assert dropped([*real, *real]) == [*range(12, 24)]
    assert dropped([*real, real[3]], drop_frames=[3]) == []
    assert dropped([*real, real.mean(axis=0)], drop_frames=[3]) == [12]


def test_repeats_do_not_make_up_for_too_few_frames():
    with pytest.raises(InputError, match=r"nothing new.*too few are left"):
        Observation(np.repeat(frames(2), 2, axis=0), angles=[0, 0, 9, 9], **STAND_IN)


def test_a_mean_of_one_run_among_several(dropped):
    real = frames(200)
    assert dropped([*real[:130], real[50:130].mean(axis=0), *real[130:]]) == [130]
    assert dropped([*real[:130], np.median(real[121:130], axis=0), *real[130:]]) == [130]


def test_a_spectral_cube(dropped):
    cube = np.array([frames(9, seed) for seed in range(4)])
    cube = np.concatenate([np.median(cube, axis=1, keepdims=True), cube, cube[:, [4]]], axis=1)
    assert dropped(cube, wavelengths=[1, 1.1, 1.2, 1.3]) == [0, 10]


def test_real_speckles(dropped, beta_pic_arrays):
    cube = beta_pic_arrays["cube"]
    assert dropped(cube) == []
    assert dropped([*cube, np.median(cube, axis=0)]) == [61]
    assert dropped([f for run in np.split(cube[:60], 6) for f in (run.mean(axis=0), *run)]) == [
        *range(0, 66, 11)
    ]


def test_few_rows_of_a_long_cube_on_disk_are_read(tmp_path, monkeypatch):
    real = frames(2000, size=48).astype(np.float32)
    fits.writeto(tmp_path / "cube.fits", np.array([*real, real[7], real.mean(axis=0)]))
    rows, read = [], images.Images.read

    def counted(*arguments, **options):
        region = read(*arguments, **options)
        rows.append(region.shape[0] * region.shape[1] if arguments[0].n_planes == 2002 else 0)
        return region

    monkeypatch.setattr(images, "SMALL_BYTES", 1000)
    monkeypatch.setattr(images.Images, "read", counted)
    obs = Observation.from_files(tmp_path / "cube.fits", angles=np.linspace(0, 60, 2002), **STAND_IN)
    assert obs._pixels.frames.tolist() == [*range(2000)]
    assert 0 < sum(rows) < 6 * 2002 + 32 * 48  # and 32 whole frames, for the centre


@pytest.mark.parametrize("pattern", ["jw01184", "jw01194015", "jw01[12][97][47]0[12]"])
def test_jwst_frames_are_kept(dropped, jwst, pattern):
    assert dropped(**jwst(pattern)) == []


@settings(max_examples=15, deadline=None, derandomize=True, phases=[Phase.generate])
@given(count=st.integers(4, 150), noise=st.sampled_from([1e-3, 0.3, 1, 5]), seed=st.integers(0, 99))
def test_quiet_correlated_and_rounded_sequences_are_kept(dropped, count, noise, seed):
    quiet = frames(count, seed, noise)
    walk = quiet[0] + np.cumsum(np.random.default_rng(seed).normal(0, noise, quiet.shape), axis=0)
    counts = np.random.default_rng(seed).poisson(noise + 0.2, quiet.shape)
    assert dropped(quiet) == dropped(walk) == dropped(counts) == []
    assert dropped(np.round(quiet + 3 * counts)) == []


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_one_pattern_that_changes_in_strength_is_kept(dropped, noise):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cube = rng.normal(seed % 2, 1, (20, 1, 1)) * rng.random((41, 41)) + rng.normal(5, noise, (20, 41, 41))
        assert dropped(cube) == []


def test_two_rolls_are_kept(dropped):
    sim = simulate(angles_deg=np.repeat([0.0, 10.0], 6), size=41, seed=1, star_flux=1e10)
    assert dropped(sim.cube, angles=sim.angles_deg) == []


@pytest.mark.parametrize(
    "angles", [np.linspace(0, 60, 40), np.linspace(0, 2, 40), [0, 0, 0, 9, 9, 9], np.arange(15) // 3 * 20]
)
@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.parametrize("start", [0, 1.4])
def test_a_planet_that_moves_without_noise_is_kept(dropped, airy, gaussian, angles, background, start):
    places = [(18 * np.cos(turn), 18 * np.sin(turn)) for turn in start + np.radians(angles)]
    static = background * frames(1, size=61)[0]
    for planet in (lambda x, y: airy(61, 3, x, y), lambda x, y: gaussian((61, 61), 30 + x, 30 + y)):
        assert dropped([static + 50 * planet(*place) for place in places], angles=angles) == []
