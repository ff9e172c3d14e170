"""JWST's files as the archive gives them: where the star is, the shape of the pixels, and fluxes in Jy."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import trapfit

PSF = {"psf": "gaussian", "fwhm_px": 2.5}
NIRCAM = {"INSTRUME": "NIRCAM", "FILTER": "F335M", "DETECTOR": "NRCALONG", "DATE-OBS": "2023-03-01"}
NIRCAM |= {"CRPIX1": 21.0, "CRPIX2": 31.0, "ROLL_REF": 0.0, "V3I_YANG": 0.0, "VPARITY": -1, "EXPMID": 60004.5}
NIRCAM |= {"PIXAR_A2": 0.0625**2, "PIXAR_SR": 9.2e-14, "BUNIT": "MJy/sr", "TARGPROP": "V* XY Tel"}
LONG_BAR = {"APERNAME": "NRCA5_MASKLWB"}


def write(folder, keys=(), ending="calints", parts=(), size=(61, 161), star=None):
    """Two rolls of noise, or of a reference `star`."""
    for roll in (0, 1):
        header = fits.Header(NIRCAM | {"ROLL_REF": 9.0 * roll, "IS_PSF": bool(star)} | dict(keys))
        header["TARGPROP"] = star or header["TARGPROP"]
        frames = np.random.default_rng([roll, bool(star)]).normal(size=(2, *size)).astype("f4")
        hdus = [fits.PrimaryHDU(), fits.ImageHDU(frames, header, "SCI")]
        name = f"jw0{int(bool(star))}00{roll}_03106_00001_nrcalong_{ending}.fits"
        (folder / name[:7]).mkdir(parents=True, exist_ok=True)
        fits.HDUList(hdus + [fits.ImageHDU(np.ones((2, 2)), name=part) for part in parts]).writeto(
            folder / name[:7] / name
        )
    return folder


@pytest.mark.parametrize(
    ("keys", "parts", "center"),
    [
        ({}, (), (20, 30)),
        ({"FILTER": "F480M"}, (), (20.226, 29.101)),
        ({"FILTER": "F480M"}, ("IMSHIFTS",), (20, 30)),
        ({"FILTER": "F480M", "STARCENX": 22.5, "STARCENY": 31.0}, (), (21.5, 30)),
        ({"XOFFSET": -0.125, "YOFFSET": 0.25}, (), (18, 34)),
        ({"XOFFSET": -0.125, "YOFFSET": 0.25, "DATE-OBS": "2022-06-10"}, (), (20, 30)),
        (LONG_BAR | {"PPS_APER": "NRCA5_MASKLWB_F335M"}, (), (82.1, 30)),
        ({"INSTRUME": "MIRI", "XOFFSET": 0.2185, "YOFFSET": 0.1273 + 0.0125}, (), (20, 30.2)),
    ],
)
def test_headers_give_the_first_place_of_the_star(tmp_path, keys, parts, center):
    observation = trapfit.Observation.from_files(write(tmp_path, keys, parts=parts), **PSF)
    assert observation.center == pytest.approx(center, abs=0.005)


def test_a_download_counts_each_exposure_once_whatever_its_subarray(tmp_path):
    for ending in ("calints", "c1003_crfints", "cal"):
        write(tmp_path / "mastDownload" / "JWST", ending=ending)
    write(tmp_path / "mastDownload" / "JWST", {"SUBARRAY": "SUB61"}, "cal", size=(61, 61), star="REF")
    observation = trapfit.Observation.from_files(tmp_path, target="xy tel", **PSF)
    assert (observation.n_frames, observation.n_references) == (4, 4)


def test_the_cd_matrix_gives_the_pixels_shape(tmp_path):
    cd = dict(zip(("CD1_1", "CD1_2", "CD2_1", "CD2_2"), np.array([-61.5, 0.5, 0, 63]) / 3.6e6, strict=True))
    channel = trapfit.Observation.from_files(write(tmp_path, cd), **PSF)._channel(0, 20)
    np.testing.assert_allclose(62.5 * channel.pixel_matrix, [[61.5, -0.5], [0, 63]], atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "normalization", "total", "fwhm"),
    [({}, "exit_pupil", 1, 3), ({}, "first", 0.13, 3), ({"BLURFWHM": 4.0}, "exit_pupil", 1, 5)],
)
def test_a_model_psf_gives_fluxes_in_jy(tmp_path, keys, normalization, total, fwhm):
    psf = 0.5 ** (4 * np.square(np.indices((41, 41)) - 20).sum(axis=0) / 9)
    fits.writeto(tmp_path / "psf.fits", total * psf / psf.sum(), fits.Header({"NORMALIZ": normalization}))
    observation = trapfit.Observation.from_files(write(tmp_path / "frames", keys), psf=tmp_path / "psf.fits")
    assert observation.fwhm_px == pytest.approx(fwhm, rel=0.02)
    assert observation._channel(0, 20).psf.sum() == pytest.approx(1, rel=0.02)
    search = trapfit.detect(observation, inner_px=10, outer_px=19)
    curve = search.contrast_curve
    np.testing.assert_allclose(curve["flux_jy"], 9.2e-8 * curve["contrast_corrected"])
    np.testing.assert_allclose(curve["magnitude"], -2.5 * np.log10(np.array(curve["flux_jy"]) / 298.9))
    assert curve["contrast_unit"][0] == "MJy/sr px" and "contrast_mag" not in curve.colnames
    search.save(tmp_path / "out")
    header = fits.getheader(tmp_path / "out" / "detection.fits", "CONTRAST")
    assert [header[key] for key in ("BUNIT", "FILTER", "MJD-AVG")] == ["MJy/sr", "F335M", 60004.5]


def test_hd_106906_b_has_a_flux_and_a_magnitude(data_folder):
    observation = trapfit.Observation.from_files(
        data_folder / "jwst_miri", psf=data_folder / "jwst_psf/F1140C.fits"
    )
    run = trapfit.run(observation, inner_px=55, outer_px=72, threshold=20, sampler="emcee", seed=1)
    (row,) = run.companions
    assert row["flux_jy"] == pytest.approx(100e-6, rel=0.12)
    assert row["magnitude"] == pytest.approx(13.68, abs=0.13)
    assert (row["separation_mas"], row["pa_deg"]) == pytest.approx((7110, 307.3), rel=0.005)
    assert run.fits[0].to_species()["app_mag"]["JWST/MIRI.F1140C"][0] == pytest.approx(row["magnitude"])


def test_nircams_own_light_corrects_a_header_that_is_far_off(data_folder, tmp_path):
    for path in (data_folder / "jwst_nircam").glob("jw0118401*"):
        copy = shutil.copyfile(path, tmp_path / path.name)
        fits.setval(copy, "CRPIX1", value=144.0, extname="SCI")
        fits.setval(copy, "CRPIX2", value=181.0, extname="SCI")
    with pytest.warns(trapfit.TrapfitWarning, match="The star is at"):
        observation = trapfit.Observation.from_files(
            tmp_path, references=data_folder / "jwst_nircam/jw0118400[34]*", **PSF
        )
    assert observation.center == pytest.approx((150, 174), abs=0.3)


@pytest.mark.filterwarnings("ignore::trapfit.TrapfitWarning")
def test_the_lobes_that_a_stand_in_lacks_are_not_listed(data_folder):
    observation = trapfit.Observation.from_files(data_folder / "jwst_nircam", target="G 7-34", **PSF)
    search = trapfit.detect(observation, inner_px=135, outer_px=152, threshold=7)
    source = search.candidates[0]
    assert source.separation_px == pytest.approx(145, abs=1)
    assert sum(np.hypot(c.x - source.x, c.y - source.y) < 16 for c in search.candidates) == 1
    assert "Lobes of brighter sources" in search.summary()
