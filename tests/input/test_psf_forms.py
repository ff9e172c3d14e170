"""PSFs on a finer grid, stand-ins, and PSFs that do not suit the cube."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from trapfit import InputError, Observation, simulate
from trapfit._formats.images import in_memory
from trapfit._formats.remarks import Remarks
from trapfit._observation.psf import _on_detector_grid as on_detector_grid


@settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
@given(factor=st.floats(0.8, 7), height=st.integers(20, 26), width=st.integers(20, 26), dx=st.floats(-2, 2))
def test_any_grid_keeps_the_flux_and_the_width(gaussian, factor, height, width, dx):
    shape = (round(height * factor), round(width * factor))
    fine = gaussian(shape, shape[1] / 2 + dx, shape[0] / 2, 4 * factor)
    coarse = on_detector_grid(in_memory(fine), factor, Remarks()).read_all(float)
    assert coarse.sum() == pytest.approx(fine.sum(), rel=1e-9)
    x, profile = np.arange(coarse.shape[1]), coarse.sum(axis=0)
    spread = np.average((x - np.average(x, weights=profile)) ** 2, weights=profile)
    assert spread == pytest.approx((4 / 2.35482) ** 2 + (1 - factor**-2) / 12, abs=0.02)


@pytest.mark.parametrize(
    ("cards", "options"),
    [
        ({"OVERSAMP": 4}, {}),
        ({"OVERSAMP": 2, "DET_SAMP": 4}, {}),
        ({"OSAMP": "4"}, {}),
        ({"HIERARCH oversampling": 4.0}, {}),
        ({"PSF_SAMP": 0.25}, {}),
        ({"PIXELSCL": 0.01575}, {"pixel_scale_mas": 63}),
        ({}, {"psf_oversampling": 4}),
    ],
)
def test_each_way_to_state_the_oversampling(tmp_path, small, gaussian, warned, cards, options):
    fine = gaussian((100, 100), 49.5, 49.5, 16)
    fits.writeto(tmp_path / "psf.fits", fine, fits.Header(list(cards.items())))
    obs, said = warned("", Observation.from_files, **small | {"psf": tmp_path / "psf.fits"} | options)
    assert obs.fwhm_px == pytest.approx(4.05, abs=0.05) and said == []
    assert obs._psfs.stacks[0].sum() == pytest.approx(fine.sum(), rel=0.01)


def test_an_stpsf_file_is_binned_once_whichever_part_is_read(tmp_path, small, gaussian):
    fine, path = gaussian((100, 100), 49.5, 49.5, 16), tmp_path / "stpsf.fits"
    coarse = fine.reshape(25, 4, 25, 4).sum(axis=(1, 3))
    parts = [fits.PrimaryHDU(fine), fits.ImageHDU(coarse), fits.ImageHDU(2 * fine), fits.ImageHDU(2 * coarse)]
    for part, name in zip(parts, ("OVERSAMP", "DET_SAMP", "OVERDIST", "DET_DIST"), strict=True):
        part.header.update(EXTNAME=name, DET_SAMP=4, OVERSAMP=4 if "OVER" in name else 1)
    fits.HDUList(parts).writeto(path)
    for pick, flux in (("", 2), ("[0]", 1), ("[DET_SAMP]", 1), ("[OVERDIST]", 2)):
        obs = Observation.from_files(**small | {"psf": f"{path}{pick}"})
        assert obs._psfs.stacks[0].max() == pytest.approx(flux * coarse.max(), rel=0.01)
    assert Observation.from_files(**small | {"psf": path}, psf_oversampling=4).fwhm_px < 4.1


def test_oversamplings_that_disagree_or_make_no_sense(tmp_path, small, gaussian, warned):
    path = tmp_path / "psf.fits"
    fits.writeto(path, gaussian((60, 60), 30, 30, 8), fits.Header({"OVERSAMP": 4, "PIXELSCL": 0.01}))
    given = small | {"psf": path, "make": Observation.from_files}
    obs, (said,) = warned("OVERSAMP", **given, psf_oversampling=2)
    assert obs.fwhm_px == pytest.approx(4, abs=0.1) and "2 was used" in said
    assert warned("give --psf-oversampling 2.", **given, pixel_scale_mas=20)[1]
    for factor in (0, -2, np.nan, 50, (2, 3)):
        with pytest.raises(InputError, match="--psf-oversampling"):
            Observation(**small, psf_oversampling=factor)


@pytest.mark.parametrize("name", ["airy", "Gaussian"])
@pytest.mark.parametrize("make", [Observation, Observation.from_files])
def test_a_stand_in_has_unit_peak_and_the_width_asked_for(small, name, make):
    obs = make(**small | {"psf": name}, fwhm_px=4)
    channel = obs._channel(0, 10)
    (psf,), half = channel.psf, channel.psf.shape[-1] // 2
    assert psf[half, half] == pytest.approx(1) and psf[half, half + 2] == pytest.approx(0.5)
    assert psf[0].max() < 1e-4 and channel.psf_errors.shape == (0, *psf.shape)
    assert (psf[half, half + 6] > 0.01) == (name == "airy")
    assert obs._peak_counts and obs.fwhm_px == 4 and not Observation(**small)._peak_counts
    assert not make(**small | {"psf": name}, fwhm_px=4, psf_scale=1e5)._peak_counts


def test_one_width_is_scaled_with_the_wavelength(spectral):
    obs = Observation(**spectral | {"psf": "airy"}, fwhm_px=2, channels=[1, 2])
    assert list(obs._psfs.widths) == [2.5, 3] and any("shortest wavelength" in note for note in obs._notes)
    assert list(Observation(**spectral | {"psf": "airy"}, fwhm_px=[3, 2, 4])._psfs.widths) == [3, 2, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a width"),
        ({"fwhm_px": 90}, "in pixels"),
        ({"fwhm_px": 3, "psf_oversampling": 2}, "Leave out"),
    ],
)
def test_a_stand_in_that_cannot_be_drawn(small, options, message):
    with pytest.raises(InputError, match=message):
        Observation(**small | {"psf": "airy"} | options)


def widths_are_judged(warned, fwhm, **arguments):
    kept, said = warned("speckles show", **arguments | {"psf": "airy", "fwhm_px": fwhm})
    assert kept.fwhm_px == fwhm and not said
    for factor in (1.6, 1 / 1.6):
        mended, said = warned("speckles show", **arguments | {"psf": "airy", "fwhm_px": factor * fwhm})
        assert len(said) == 1 and mended.fwhm_px == pytest.approx(fwhm, rel=0.2)


def test_the_width_is_judged_on_beta_pic(warned, beta_pic_arrays):
    widths_are_judged(warned, 4.7, **beta_pic_arrays, center=(51, 51))
    short = {"cube": beta_pic_arrays["cube"][::8], "angles": beta_pic_arrays["angles"][::8]}
    widths_are_judged(warned, 4.7, **short, center=(51, 51))
    fine = ndimage.zoom(beta_pic_arrays["psf"].astype(float), 3)
    (said,) = warned("speckles show", **beta_pic_arrays | {"psf": fine}, center=(51, 51))[1]
    assert "--psf-oversampling" in said


@pytest.mark.parametrize(
    ("pattern", "fwhm"), [("jw01184", 2.6), ("jw0118400[1-4]", 2.6), ("jw01194015", 3.3)]
)
def test_the_width_is_judged_on_jwst(warned, jwst, pattern, fwhm):
    widths_are_judged(warned, fwhm, **jwst(pattern))


@pytest.mark.parametrize(
    "options",
    [
        {"fwhm_px": 2.2},
        {"fwhm_px": 8, "size": 121},
        {"speckle_strength": 8, "star_flux": 1e9},
        {"drift_px": 3, "bad_pixel_share": 0.02, "uneven_noise": 0.5},
        {"planets": [(12, 5, 0.05)], "spot_contrast": 1e-2},
        {"planets": [(9, -8, 0.003)], "size": 45},
    ],
)
def test_the_width_is_judged_on_simulations(warned, options):
    sim = simulate(**{"n_frames": 5, "size": 71, "seed": 3} | options)
    obs, said = warned("speckles show", sim.observation)
    assert said == []
    widths_are_judged(warned, obs.fwhm_px, make=sim.observation)


@pytest.mark.parametrize("size", [17, 40, 101])
def test_noise_has_no_grain_even_when_resampled(warned, size):
    for seed in range(10):
        cube = np.random.default_rng(seed).normal(size=(4, size, size))
        for frames in (cube, ndimage.gaussian_filter(cube, (0, 0.8, 0.8))):
            assert not warned(
                "speckles show", cube=frames, angles=[0, 20, 40, 60], psf="airy", fwhm_px=2 + seed % 6
            )[1]
