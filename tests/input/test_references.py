"""Frames of other stars, on their way from the user to a channel."""

import pickle
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

import trapfit
from trapfit import InputError, Observation, TrapfitWarning
from trapfit._formats import images
from trapfit._observation.inspection import describe


@pytest.fixture
def others():
    return np.random.default_rng(1).normal(200, 5, (6, 21, 25)).astype(np.float32)


def references_of(obs, k=0):
    return obs._channel(k, 1000).references


@pytest.mark.parametrize("picked", [0, slice(1), slice(2), slice(3), slice(None)])
@pytest.mark.filterwarnings("error")
def test_any_number_of_frames_at_one_angle_is_enough(small, others, picked):
    cube = small["cube"][picked]
    obs = Observation(cube, angles=0, psf=small["psf"], references=others[picked])
    channel = obs._channel(0, 1000)
    np.testing.assert_array_equal(channel.frames, cube.reshape(-1, 21, 25))
    np.testing.assert_array_equal(channel.references.frames, others[picked].reshape(-1, 21, 25))
    assert list(channel.angles_deg) == [0] * obs.n_frames
    assert obs.n_references == len(channel.references.names)
    assert "The reference stars are taken to be at the target's centre, (12, 10)." in describe(obs)


@pytest.mark.parametrize(("picked", "angles"), [(0, 0), (slice(2), [0, 10]), (slice(4), [10] * 4)])
def test_the_limits_without_references_offer_them(small, picked, angles):
    with pytest.raises(InputError, match="--references"):
        Observation(small["cube"][picked], angles=angles, psf=small["psf"])


@pytest.mark.parametrize("flip_x", [False, True])
def test_each_star_lands_on_the_target_with_its_variance(small, gaussian, flip_x):
    centers = np.array([(8.2, 20.6), (15.0, 3.4), (12.7, 14.1)])
    stars = np.array([1 + 100 * gaussian((30, 18), x, y, 2.5) for x, y in centers])
    given = {"references": stars, "reference_centers": centers, "reference_variance": 2 * stars}
    channel = Observation(**small, **given, center=(11.3, 9.8), flip_x=flip_x)._channel(0, 8)
    found = channel.references
    assert found.frames.shape[1:] == channel.frames.shape[1:]
    assert np.abs(found.centers - channel.centers[0]).max() <= 0.5
    for frame, center in zip(found.frames, found.centers, strict=True):
        known = np.isfinite(frame)
        np.testing.assert_allclose(frame[known], 1 + 100 * gaussian(frame.shape, *center, 2.5)[known], 1e-5)
    assert np.isnan(found.frames[1, 0]).all() and np.isfinite(found.frames[1, -1]).any()
    np.testing.assert_array_equal(found.variance, 2 * found.frames)


def test_references_share_the_unit_of_extreme_data(small, others):
    scaled = {"cube": small["cube"] * 1e-18, "variance": np.full(12, 1e-36)}
    obs = Observation(**small | scaled, references=others * 1e-18, reference_variance=np.full(6, 4e-36))
    channel = obs._channel(0, 1000)
    assert channel.frames.mean() > 1e-3
    assert channel.references.frames.mean() / channel.frames.mean() == pytest.approx(2, rel=0.01)
    assert channel.references.variance.mean() / channel.variance.mean() == pytest.approx(4, rel=1e-3)


def test_the_gain_serves_the_references_too(small, others):
    assert references_of(Observation(**small, references=others, gain=2)).variance.mean() == pytest.approx(
        100, 0.01
    )


def test_every_form_of_file_gives_the_same_frames(small, others, tmp_path, monkeypatch):
    (tmp_path / "stars").mkdir()
    for k, frame in enumerate(others):
        fits.writeto(tmp_path / "stars" / f"star{5 * k}.fits", frame)
    np.save(tmp_path / "first.npy", others[:4])
    fits.writeto(tmp_path / "last.fits", others[4:])
    np.savez(tmp_path / "set.npz", other=small["cube"], stars=others)
    fits.writeto(tmp_path / "all.fits", others)
    forms = ["stars", "stars/star*.fits", "set.npz[stars]", "all.fits"]
    for form in [*(tmp_path / name for name in forms), [tmp_path / "first.npy", tmp_path / "last.fits"]]:
        found = references_of(Observation.from_files(**small, references=form))
        np.testing.assert_array_equal(found.frames, others)
    assert found.names[4] == "frame 0 of last.fits"
    monkeypatch.setattr(images, "SMALL_BYTES", 100)
    obs = Observation.from_files(**small, references=tmp_path / "all.fits")
    assert isinstance(obs._library.data.images.origins[0], str)  # a file, and no array
    np.testing.assert_array_equal(references_of(pickle.loads(pickle.dumps(obs))).frames, others)


def test_one_image_a_star_with_side_files(small, others, tmp_path):
    fits.writeto(tmp_path / "star.fits", small["cube"][0], fits.Header({"ROLL": 33.0}))
    parts = [fits.ImageHDU(others[0], name="SCI"), fits.ImageHDU(np.full((21, 25), 3.0), name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "other.fits")
    (tmp_path / "centers.csv").write_text("y,x\n10.25,12.125\n")
    (tmp_path / "angle.txt").write_text("33\n")
    for angle in ({"angle_key": "ROLL"}, {"angles": tmp_path / "angle.txt"}):
        obs = Observation.from_files(
            tmp_path / "star.fits",
            psf=small["psf"],
            references=tmp_path / "other.fits",
            reference_variance=f"{tmp_path / 'other.fits'}[ERR]",
            reference_centers=tmp_path / "centers.csv",
            **angle,
        )
        found = references_of(obs)
        assert (list(obs.angles_deg), found.centers.tolist()) == ([33], [[12.125, 10.25]])
        assert np.all(found.variance == 9) and found.names == ("other.fits",)
    with pytest.raises(InputError, match="One image needs frames of other stars"):
        Observation.from_files(tmp_path / "star.fits", angles=0, psf=small["psf"])


def test_spectral_references_keep_their_channels(spectral, others, tmp_path):
    library = np.array([others + 1000 * k for k in range(3)])
    paths = [tmp_path / "one.fits", tmp_path / "rest.fits"]
    fits.writeto(paths[0], library[:, 0])
    fits.writeto(paths[1], library[:, 1:])
    for form in (library, library.swapaxes(0, 1), paths):
        obs = Observation.from_files(**spectral, references=form, channels=[0, 2])
        np.testing.assert_array_equal(references_of(obs, 1).frames, library[2])
    single = Observation(**spectral | {"cube": spectral["cube"][:, 0], "angles": 5}, references=library[:, 0])
    assert (single.n_channels, single.n_frames, single.n_references) == (3, 1, 1)
    with pytest.raises(InputError, match="the cube has 3 channel"):
        Observation(**spectral, references=others)


def test_the_fingerprint_follows_the_references(small, others):
    changes = [{}, {"references": others[1:]}, {"reference_centers": (12.2, 10)}, {"reference_variance": 2}]
    prints = [Observation(**small | {"references": others} | change)._fingerprint for change in changes]
    assert len({*prints, Observation(**small)._fingerprint}) == 5
    assert Observation(**small, references=others.copy())._fingerprint == prints[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c, r: {"references": r[:, 2:]}, "Give --reference-centers"),
        (lambda c, r: {"reference_centers": (40, 3)}, "no centre within its frame"),
        (lambda c, r: {"reference_centers": np.ones((4, 2))}, "but --references has 6 frames"),
        (lambda c, r: {"reference_variance": np.ones(4)}, "--reference-variance has 4 entries"),
        (lambda c, r: {"references": r * np.nan}, "holds no frame with data"),
        (lambda c, r: {"references": np.ones(7)}, "Give an image of another star"),
        (lambda c, r: {"references": None, "reference_centers": (1, 1)}, "need --references"),
        (lambda c, r: {"references": np.array([r[0], c[7]])}, r"the target itself \(reference 1\)"),
        (lambda c, r: {"references": np.pad(c[0], 40), "reference_centers": (52, 50)}, "the target itself"),
        (lambda c, r: {"references": c[0, 2:, 3:], "reference_centers": (9, 8)}, "the target itself"),
        (lambda c, r: {"drop_frames": range(12)}, "No frame is left"),
    ],
)
def test_bad_references_are_refused(small, others, change, message):
    with pytest.raises(InputError, match=message):
        Observation(**small | {"references": others} | change(small["cube"], others))


def test_empty_and_repeated_frames_are_dropped(small, others):
    others[1], others[4] = np.nan, others[2]
    with pytest.warns(TrapfitWarning) as caught:
        obs = Observation(small["cube"][[0, 0]], angles=0, psf=small["psf"], references=others)
    assert (obs.n_frames, len(caught)) == (1, 3)
    assert references_of(obs).names == tuple(f"reference {k}" for k in (0, 2, 3, 5))


@pytest.mark.parametrize("n_frames", [1, 2])
def test_the_centre_and_the_grain_are_checked_on_few_frames(warned, n_frames):
    simulation = trapfit.simulate(n_frames=n_frames, rolls_deg=[20], n_references=2, star_flux=1e8, seed=2)
    assert warned("", simulation.observation)[1] == []
    assert warned("not the given (54, 47)", simulation.observation, center=(54, 47))[1]
    assert warned("speckles show", simulation.observation, psf="airy", fwhm_px=8)[1]


def test_a_library_on_disk_is_held_once(small, tmp_path):
    library = np.random.default_rng(0).random((2000, 127, 127), np.float32)
    np.save(tmp_path / "library.npy", library)
    arguments = small | {"cube": 1 + library[:4], "angles": 0}
    tracemalloc.start()
    try:
        found = references_of(Observation.from_files(**arguments, references=tmp_path / "library.npy"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.4 * library.nbytes
    np.testing.assert_array_equal(found.frames[::99], library[::99])
