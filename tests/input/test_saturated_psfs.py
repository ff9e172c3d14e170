"""A PSF that lacks its peak is named as such and restored, or refused. A whole one is not."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from trapfit import InputError, Observation, TrapfitWarning, characterize, simulate
from trapfit._observation.saturation import saturation

STARS = {
    "fwhm": st.floats(2.5, 9),
    "dx": st.floats(-0.5, 0.5),
    "dy": st.floats(-0.5, 0.5),
    "seed": st.integers(0, 99),
}
EXAMPLES = settings(max_examples=300, deadline=None, derandomize=True, phases=[Phase.generate])


def looks_saturated(psf):
    return saturation(psf) is not None


@EXAMPLES
@given(
    **STARS, level=st.floats(0.03, 0.55), noise=st.floats(0, 0.02), core=st.sampled_from(["flat", 0, np.nan])
)
def test_a_saturated_star_is_named(airy, fwhm, dx, dy, seed, level, noise, core):
    star = airy(51, fwhm, dx, dy)
    star = np.where(star > level, level if core == "flat" else core, star)
    star += np.random.default_rng(seed).normal(0, noise * level, star.shape)
    assert looks_saturated(star + 0.1)


def test_a_plateau_of_six_pixels_is_saturation(airy):
    star = np.minimum(airy(51, 2.5, 0.4438, 0.015), 0.4438)
    assert looks_saturated(star + np.random.default_rng(16).normal(0, 0.0066, star.shape))


@EXAMPLES
@given(**STARS, noise=st.floats(0, 0.03), across=st.floats(2.5, 10), smear=st.floats(0, 0.3))
def test_a_whole_star_is_not(airy, fwhm, dx, dy, seed, noise, across, smear):
    star = ndimage.gaussian_filter(airy(round(across * fwhm), fwhm, dx, dy), (smear * fwhm, 0))
    star += np.random.default_rng(seed).normal(0, noise * star.max(), star.shape)
    assert not looks_saturated(star)


def test_real_psfs_are_whole_until_they_are_clipped(data_folder):
    paths = [*data_folder.glob("*/*psf.fits"), *data_folder.glob("*/*unsat.fits")]
    assert len(paths) == 5
    for stack in (fits.getdata(path).astype(float) for path in paths):
        for psf in stack.reshape(-1, *stack.shape[-2:]):
            assert not looks_saturated(psf)
            assert looks_saturated(np.minimum(psf, 0.5 * psf.max()))
            assert looks_saturated(np.minimum(psf, 0.1 * psf.max()))


@pytest.mark.parametrize("value", [0, np.nan, 0.5])
def test_one_bad_pixel_is_not_saturation(beta_pic_arrays, value):
    for place in np.ndindex(5, 5):
        psf = beta_pic_arrays["psf"].astype(float)
        psf[17:, 17:][place] = value
        assert not looks_saturated(psf), place


def test_the_saturated_image_of_a_stack_is_named(small, airy, warned):
    star = airy(21, 4)
    (said,) = warned("saturated", **small | {"psf": [star, np.minimum(star, 0.4), star]})[1]
    assert "in image 1:" in said


@pytest.mark.parametrize("level", [0.5, 0.2])
def test_a_saturated_psf_gives_the_true_contrast(level):
    sim = simulate(n_frames=24, size=61, seed=5, planets=[(14, -6, 2e-3)])
    psf = np.minimum(sim.psf, level * sim.psf.max())
    with pytest.warns(TrapfitWarning, match="restored from its flanks"):
        observation = Observation(sim.cube, angles=sim.angles_deg, psf=psf, center=sim.center)
    fit = characterize(observation, (14, -6), sampler="emcee", seed=1)
    assert fit.contrast == pytest.approx(2e-3, rel=0.08)
    assert 0.04 < fit.contrast_err / fit.contrast < 0.15


@pytest.mark.filterwarnings("ignore:The PSF looks saturated")
def test_a_star_whose_first_ring_is_saturated_is_refused(beta_pic_arrays):
    psf = beta_pic_arrays["psf"]
    with pytest.raises(InputError, match=r"looks saturated.*The speckles show a FWHM"):
        Observation(**beta_pic_arrays | {"psf": np.minimum(psf, 0.05 * psf.max())})


@pytest.mark.parametrize("core", [0, np.nan])
def test_a_hollow_star_is_refused(small, airy, core):
    star = airy(41, 5)
    with pytest.raises(InputError, match="looks saturated: it has dark or NaN pixels in its core"):
        Observation(**small | {"psf": np.where(star > 0.3, core, star)})
