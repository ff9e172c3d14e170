"""JWST's calints files: mock ones as the archive has them, and real ones from spaceKLIP."""

import numpy as np
import pytest
from astropy.io import fits

from trapfit import InputError, Observation, TrapfitWarning
from trapfit._observation.inspection import describe

pytestmark = pytest.mark.filterwarnings("error")

SIZE = (31, 35)
PSF = {"psf": "gaussian", "fwhm_px": 2.5}
SKY = 20 + 5 * np.sin(np.arange(35) / 2) * np.ones(SIZE)
PRIMARY = {"TELESCOP": "JWST", "INSTRUME": "MIRI", "FILTER": "F1140C", "CORONMSK": "4QPM_1140"}
PRIMARY |= {"EXP_TYPE": "MIR_4QPM", "IS_PSF": False, "BKGDTARG": False, "EXPMID": 60000.5, "EFFINTTM": 100.0}
SCIENCE = {"CRPIX1": 18.25, "CRPIX2": 15.5, "ROLL_REF": 100.0, "V3I_YANG": 4.5, "VPARITY": -1}
SCIENCE |= {"PIXAR_A2": 0.0121, "BUNIT": "MJy/sr"}


@pytest.fixture
def write(tmp_path):
    """Adds an exposure to the folder. A key that is None is left out."""
    rng = np.random.default_rng(0)

    def exposure(star, light=1.0, n_frames=3, quality=0, **keys):
        shape = (n_frames, *SIZE)
        primary = PRIMARY | {"TARGPROP": star} | {k: v for k, v in keys.items() if k not in SCIENCE}
        science = {k: keys.get(k, v) for k, v in SCIENCE.items() if keys.get(k, v) is not None}
        parts = [
            fits.PrimaryHDU(header=fits.Header(primary)),
            fits.ImageHDU((light + rng.normal(0, 0.1, shape)).astype("f4"), fits.Header(science), "SCI"),
            fits.ImageHDU(np.full(shape, 0.1, "f4"), name="ERR"),
            fits.ImageHDU(np.zeros(shape, "u4") + np.asarray(quality, "u4"), name="DQ"),
            fits.ImageHDU(np.ones(shape, "f4"), name="VAR_POISSON"),
        ]
        path = tmp_path / f"jw{len(list(tmp_path.iterdir())):03}_mirimage_calints.fits"
        fits.HDUList(parts).writeto(path)
        return path

    return exposure


def read(cube, **options):
    obs = Observation.from_files(cube, **PSF | options)
    return obs, obs._channel(0, 1000)


def test_a_folder_a_pattern_and_a_list_are_sorted_by_their_headers(write, tmp_path):
    write("REF", 7, 2, IS_PSF=True, CRPIX1=20.0)
    write("HD-1", 3, TARGNAME="HD 1")
    write("HD-1", 3, 2, TARGNAME="HD 1", ROLL_REF=110.0, EXPMID=60001.5)
    write("HD-1", 99, EXP_TYPE="MIR_TACQ", FILTER="FND")
    fits.writeto(tmp_path / "jw001_mirimage_calints_psfmask.fits", np.full(SIZE, 0.5))
    fits.writeto(tmp_path / "jw001_mirimage_rate.fits", np.ones(SIZE))
    for form in (tmp_path, tmp_path / "jw*.fits", sorted(tmp_path.iterdir())):
        obs, channel = read(form)
        assert (obs.name, obs.center, obs._header.mjd) == ("HD 1", (17.25, 14.5), 60001.0)
        assert obs.pixel_scale_mas == pytest.approx(110)
        assert list(obs.angles_deg) == [104.5] * 3 + [114.5] * 2
        assert channel.frames.mean() == pytest.approx(3, abs=0.01)
        assert np.nanmean(channel.references.frames) == pytest.approx(7, abs=0.01)
        assert channel.references.centers.tolist() == [[17, 14.5]] * 2
        assert np.isnan(channel.references.frames[..., -2:]).all()
        np.testing.assert_allclose(
            [channel.variance.max(), np.nanmax(channel.references.variance)], 0.01, 1e-5
        )
        assert np.all(channel.transmission == 0.5)
    assert {key: len(paths) for key, paths in obs._sources.items()} == {
        "cube": 2,
        "references": 1,
        "throughput": 1,
    }


def test_only_the_bits_that_forbid_a_pixel_count(write, tmp_path):
    quality = np.zeros(SIZE, "u4")
    quality[3, :6] = [1, 512, 2**31 + 1, 4, 2**30 + 2048, 2]
    write("A", quality=quality)
    write("B", quality=quality, IS_PSF=True)
    own = np.zeros(SIZE)
    own[9, 9] = 1
    channel = read(tmp_path, bad_pixels=own)[1]
    assert np.argwhere(np.isnan(channel.references.frames[0])).tolist() == [[3, 0], [3, 1], [3, 2]]
    assert np.argwhere(np.isnan(channel.frames[2])).tolist() == [[3, 0], [3, 1], [3, 2], [9, 9]]


@pytest.mark.parametrize(
    ("light", "keys", "left"),
    [(SKY + 1, {}, 1), (1, {}, 1), (SKY - 19, {}, -19), (15, {"S_BKDSUB": "COMPLETE"}, 15)],
    ids=["raw", "subtracted unmarked", "less its median", "subtracted by the pipeline"],
)
def test_each_star_loses_its_own_background_once(write, tmp_path, light, keys, left):
    write("HD-1", light, **keys)
    write("HD-12", 2 * SKY + 5, IS_PSF=True)
    write("HD-1-BACKGROUND", SKY, BKGDTARG=True)
    write("HD-12-BG", 2 * SKY)
    channel = read(tmp_path)[1]
    assert np.abs(channel.frames - left).max() < 0.7
    assert np.abs(channel.references.frames - 5).max() < 0.7


def test_unnamed_backgrounds_go_by_their_integration_time(write, tmp_path):
    write("A", SKY + 1)
    write("B", 2 * SKY + 5, IS_PSF=True, EFFINTTM=10.0)
    write("FIELD-1", 2 * SKY, BKGDTARG=True, EFFINTTM=10.0)
    write("FIELD-2", SKY, BKGDTARG=True)
    channel = read(tmp_path)[1]
    assert [channel.frames.mean(), channel.references.frames.mean()] == pytest.approx([1, 5], abs=0.02)


def test_several_targets_and_filters_get_one_message(write, tmp_path):
    for level, band in enumerate(("F1140C", "F1550C")):
        write("HD-1", 1 + level, FILTER=band)
        write("HD-2", 5 + level, FILTER=band)
    with pytest.raises(InputError, match=r"\(HD-1, HD-2\).*--target.*\(F1140C, F1550C\).*--filter"):
        read(tmp_path)
    obs, channel = read(tmp_path, target="hd 2", filter="f1550c")
    assert [channel.frames.mean(), channel.references.frames.mean()] == pytest.approx([6, 2], abs=0.02)
    assert any("Other science targets serve as references: HD-1" in line for line in describe(obs))
    with pytest.raises(InputError, match="Give --target one of HD-1, HD-2"):
        read(tmp_path, target="HD 3")
    with pytest.raises(InputError, match="Give --filter one of F1140C, F1550C"):
        read(tmp_path, filter="F444W")


def test_one_filter_behind_two_masks_is_told_apart(write, tmp_path):
    for mask in ("MASKA335R", "MASKALWB"):
        write("A", INSTRUME="NIRCAM", FILTER="F444W", CORONMSK=mask)
        write("B", INSTRUME="NIRCAM", FILTER="F444W", CORONMSK=mask, IS_PSF=True)
    with pytest.raises(InputError, match="F444W/MASKA335R, F444W/MASKALWB"):
        read(tmp_path, filter="F444W")
    assert read(tmp_path, filter="F444W/MASKALWB")[0].n_references == 3


def test_the_users_options_win_and_the_other_facts_stay(write, tmp_path):
    target = write("A", ROLL_REF=None)
    write("B", 2, IS_PSF=True)
    other = write("C", 9, 1, IS_PSF=True)
    with pytest.raises(InputError, match=r"no key ROLL_REF.*--angles"):
        read(tmp_path)
    obs, channel = read(tmp_path, angles=12, center=(16, 15), name="mine", references=other, gain=1)
    assert (obs.name, obs.center, obs.angles_deg[0], obs.n_references) == ("mine", (16, 15), 12, 1)
    assert obs.pixel_scale_mas == pytest.approx(110)
    assert channel.references.centers.tolist() == [[16, 15]] and np.isfinite(channel.references.frames).all()
    assert channel.references.variance.mean() == pytest.approx(9, abs=0.1)
    with pytest.raises(InputError, match="the target itself"):
        read(target, angles=12, references=tmp_path)


def test_what_cannot_be_used_is_named(write, tmp_path, small):
    with pytest.raises(InputError, match="--target chooses among JWST"):
        Observation.from_files(**small, target="A")
    with pytest.raises(InputError, match="only backgrounds"):
        read(write("A-BKG"))
    target = write("A", n_frames=5)
    with pytest.raises(InputError, match=r"no field rotation.*--references"):
        read(target)
    with pytest.raises(InputError, match="the cube's filter and mask"):
        read(target, references=write("B", FILTER="F1550C", IS_PSF=True))
    with pytest.raises(InputError, match="one stage of one reduction"):
        read([target, write("A", BUNIT="DN/s")])
    with pytest.warns(TrapfitWarning, match="span 300 days"):
        read([target, write("A", ROLL_REF=200.0, EXPMID=60300.5)])


def test_the_real_miri_folder(data_folder):
    obs, channel = read(data_folder / "jwst_miri", psf="airy", fwhm_px=3.3)
    assert (obs.name, obs.n_frames, obs.n_references) == ("HD 106906", 1, 9)
    facts = [*obs.center, obs.angles_deg[0], obs.pixel_scale_mas, obs._header.mjd]
    assert facts == pytest.approx([106.75, 105.24, 69.646, 110.327, 60080.811], abs=1e-3)
    # spaceKLIP has subtracted the backgrounds of 15 MJy/sr, and left their files in the folder.
    assert abs(np.nanmedian(channel.frames)) < 0.5 and 2 < np.nanmedian(channel.references.frames) < 4
    assert channel.transmission[105, 107] < 0.3 < 0.9 < channel.transmission[60, 60]


def test_real_backgrounds_are_found_when_they_are_put_back(data_folder, tmp_path):
    for path in sorted((data_folder / "jwst_miri").glob("*00001_mirimage_calints.fits")):
        with fits.open(path) as parts:
            if parts[0].header["TARGPROP"] == "HD-106906":
                sky = next(path.parent.glob("jw01277022001*00002*calints.fits"))
                parts["SCI"].data = parts["SCI"].data + fits.getdata(sky, "SCI")
            parts[:4].writeto(tmp_path / path.name)
    channel = read(tmp_path, psf="airy", fwhm_px=3.3)[1]
    assert abs(np.nanmedian(channel.frames)) < 0.5 and 2 < np.nanmedian(channel.references.frames) < 4


@pytest.mark.parametrize(("target", "first_deg"), [(None, 63.8), ("HIP 17695", 274.1), ("G 161-71", 287.1)])
def test_the_real_nircam_folder(data_folder, target, first_deg):
    obs = read(data_folder / "jwst_nircam", fwhm_px=2.6, target=target)[0]
    assert (obs.n_frames, obs.n_references, obs.center) == (2, 6, (150, 174))
    assert list(obs.angles_deg) == pytest.approx([first_deg, first_deg + 10], abs=0.1)


def test_a_round_mask_without_its_map_dims_sources_as_the_map_does(data_folder):
    mapped, bare = (read(data_folder / "jwst_nircam", target=star)[1] for star in ("AU Mic", "HIP17695"))
    assert mapped.throughput is None and bare.transmission is None
    y, x = np.indices(mapped.transmission.shape)
    separation = np.hypot(x - mapped.centers[0, 0], y - mapped.centers[0, 1])
    near = separation < 45
    profile = np.interp(separation[near], *bare.throughput.T)
    assert profile.min() < 0.01
    np.testing.assert_allclose(profile, mapped.transmission[near], atol=0.04)
