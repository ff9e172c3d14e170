"""A user's own noise model or template, through the public names. No source comes from our forward model."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import ndimage

import trapfit
from trapfit.noise import NoiseModel, Temporal
from trapfit.templates import Template

PLANET = (9.0, 5.0, 4e-3)
SMALL = {"n_frames": 24, "size": 45, "fwhm_px": 3.0, "rotation_deg": 80.0, "seed": 2}
QUICK = {"sampler": "emcee", "seed": 1}
KINDS = {
    "one band": {},
    "spectral": {"n_frames": 10, "wavelengths_um": [1.0, 1.1, 1.2]},
    "references": {"n_frames": 4, "n_references": 10},
}


class Unchanged(NoiseModel):
    pass


class UnchangedTemporal(Temporal):
    pass


@dataclass
class Scaled(NoiseModel):
    share: float

    def covariance(self, curves, weights):
        return self.share * super().covariance(curves, weights)


@dataclass
class Fading(Template):
    last: float

    def images(self, psf, angles_deg, wavelength_um):
        return psf * np.linspace(1, self.last, len(psf))[:, None, None]


def returning(base, method, function):
    return type("Mine", (base,), {method: lambda self, *given: function(*given)})()


def observed(**options):
    return trapfit.simulate(planets=[PLANET], **SMALL | options).observation()


@pytest.fixture(scope="module")
def obs():
    return observed()


@pytest.fixture(scope="module")
def usual(obs):
    return trapfit.detect(obs, outer_px=14)


@pytest.mark.parametrize(
    ("kind", "own", "name"),
    [
        *((kind, Unchanged(), "spatiotemporal") for kind in KINDS),
        ("one band", UnchangedTemporal(), "temporal"),
    ],
)
def test_a_subclass_that_changes_nothing_equals_its_base(kind, own, name):
    obs = observed(**KINDS[kind])
    mine, theirs = (trapfit.detect(obs, model=model, outer_px=14) for model in (own, name))
    np.testing.assert_allclose(mine.snr, theirs.snr, atol=0.03, rtol=0.01)
    assert mine.settings.model is own


def test_the_built_in_objects_stand_for_their_names(obs, usual):
    assert (
        trapfit.detect(obs, model=NoiseModel(), template=Template(), outer_px=14).settings == usual.settings
    )
    assert trapfit.detect(obs, model=Temporal(), outer_px=14).settings.model == "temporal"


@pytest.mark.parametrize("base", [NoiseModel, Temporal])
def test_a_model_that_ignores_the_speckles_is_shallow_but_calibrated(base):
    rng = np.random.default_rng(0)
    speckles = ndimage.gaussian_filter(rng.normal(size=(3, 45, 45)), (0, 1.3, 1.3))
    cube = 30 * np.tensordot(rng.normal(size=(24, 3)), speckles, 1) + rng.normal(size=(24, 45, 45))
    obs = trapfit.Observation(cube, angles=np.linspace(0, 80, 24), psf="airy", fwhm_px=3.0)
    blind = returning(base, "covariance", lambda curves, _: np.diag(np.linspace(1e-3, 2e-3, curves.shape[1])))
    search, seeing = (trapfit.detect(obs, model=model, outer_px=14) for model in (blind, base()))
    assert np.nanmedian(search.sigma / seeing.sigma) > 3
    assert np.nanstd(search.snr) == pytest.approx(1, abs=0.25)


def test_a_model_sees_the_frames_in_their_order():
    cube = np.random.default_rng(0).normal(size=(24, 45, 45))
    cube[7] *= 5
    loudest = []

    def spy(curves, weights):
        loudest.append(np.argmax(weights @ curves**2))
        return np.eye(curves.shape[1])

    obs = trapfit.Observation(cube, angles=np.linspace(0, 80, 24), psf="airy", fwhm_px=3.0)
    trapfit.detect(obs, model=returning(NoiseModel, "covariance", spy), outer_px=14)
    assert np.mean(np.equal(loudest, 7)) > 0.9


@pytest.mark.parametrize("kind", ["one band", "spectral"])
def test_a_fading_planet_gets_its_first_contrast_only_from_its_template(kind):
    empty = trapfit.simulate(**SMALL | KINDS[kind])
    planet = trapfit.simulate(planets=[PLANET], **SMALL | KINDS[kind]).cube - empty.cube
    cube = empty.cube + planet * np.linspace(1, 0.1, planet.shape[-3])[:, None, None]
    obs = trapfit.Observation(cube, angles=empty.angles_deg, psf=empty.psf, wavelengths=empty.wavelengths_um)
    with warnings.catch_warnings(action="ignore"):
        steady = trapfit.characterize(obs, PLANET[:2], outer_px=14, **QUICK)
    fading = trapfit.characterize(obs, PLANET[:2], template=Fading(0.1), outer_px=14, **QUICK)
    assert steady.contrast < 0.8 * PLANET[2]
    assert fading.contrast == pytest.approx(PLANET[2], rel=0.1)
    assert fading.verdict == "detected"


def test_a_resolved_source_gets_its_flux_only_from_its_template():
    empty = trapfit.simulate(**SMALL)
    source = ndimage.gaussian_filter(
        trapfit.simulate(planets=[PLANET], **SMALL).cube - empty.cube, (0, 1.3, 1.3)
    )
    obs = trapfit.Observation(empty.cube + source, angles=empty.angles_deg, psf=empty.psf)

    def blurred(psf, *_):
        return ndimage.gaussian_filter(np.pad(psf, [(0, 0), (3, 3), (3, 3)]), (0, 1.3, 1.3))

    point = trapfit.detect(obs, outer_px=14, psf_zoom=1).candidates[0]
    fit = trapfit.characterize(obs, point, template=returning(Template, "images", blurred), **QUICK)
    assert point.contrast < 0.8 * PLANET[2]
    assert fit.contrast == pytest.approx(PLANET[2], rel=0.1)
    assert fit.verdict == "detected"


def test_validation_injects_the_templates_source():
    obs = trapfit.simulate(**SMALL).observation()
    fits = trapfit.validate(obs, template=Fading(0.1), snr=10, n_fits=2, step_px=4, outer_px=14, seed=1).fits
    np.testing.assert_allclose(fits["contrast"], fits["injected_contrast"], rtol=0.3)


@pytest.mark.parametrize(
    ("keyword", "own", "attribute"), [("model", Scaled(1.0), "share"), ("template", Fading(1.0), "last")]
)
def test_a_fit_repeats_the_search_of_an_object_that_has_changed(obs, keyword, own, attribute):
    search = trapfit.detect(obs, outer_px=14, **{keyword: own})
    setattr(own, attribute, 0.01)
    later = trapfit.characterize(obs, search.candidates[0], **QUICK)
    fresh = trapfit.characterize(obs, PLANET[:2], outer_px=14, **{keyword: own}, **QUICK)
    assert later.snr == fresh.snr
    assert later.snr != pytest.approx(search.candidates[0].snr, rel=0.05)


@pytest.mark.parametrize(("keyword", "own"), [("model", Scaled(0.5)), ("template", Fading(0.9))])
def test_a_saved_result_has_the_name_and_a_fit_asks_for_the_object(obs, keyword, own, tmp_path):
    made = trapfit.run(obs, out=tmp_path, outer_px=14, figures=False, **{keyword: own}, **QUICK)
    search = trapfit.load(tmp_path).search
    assert getattr(search.settings, keyword) == type(own).__name__
    with pytest.raises(trapfit.InputError, match=f"{type(own).__name__}.* as {keyword}="):
        trapfit.characterize(obs, search.candidates[0])
    assert trapfit.characterize(obs, search.candidates[0], **{keyword: own}, **QUICK).snr == made.fits[0].snr


def test_a_run_does_not_resume_the_work_of_another_template(obs, tmp_path):
    class Interrupting:
        def logpdf(self, values):
            raise KeyboardInterrupt

    options = {"out": tmp_path, "outer_px": 14, "figures": False, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        trapfit.run(obs, template=Fading(1.0), contrast_prior=Interrupting(), **options)
    assert list(tmp_path.rglob("*.npz"))
    resumed = trapfit.run(obs, template=Fading(0.5), **options)
    np.testing.assert_array_equal(
        resumed.search.snr, trapfit.detect(obs, template=Fading(0.5), outer_px=14).snr
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda curves, _: curves, r"shape \(20, 24\). Return \(24, 24\)"),
        (lambda curves, _: None, "shape"),
        (lambda curves, _: np.full((24, 24), np.nan), "NaN"),
        (lambda curves, _: np.eye(24) - 0.5, "negative eigenvalue"),
        (lambda curves, _: np.tri(24), "not symmetric"),
    ],
)
def test_a_bad_covariance_is_refused(obs, function, message):
    with pytest.raises(trapfit.InputError, match=f"noise model Mine .*{message}"):
        trapfit.detect(obs, model=returning(NoiseModel, "covariance", function))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda psf, *_: psf[0], "shape"),
        (lambda psf, *_: None, "shape"),
        (lambda psf, *_: psf[:, 1:, 1:], "odd square"),
        (lambda psf, *_: psf * np.nan, "NaN"),
        (lambda psf, *_: 0 * psf, "flux"),
    ],
)
def test_bad_images_are_refused(obs, function, message):
    with pytest.raises(trapfit.InputError, match=f"template Mine .*{message}"):
        trapfit.detect(obs, template=returning(Template, "images", function))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Unchanged}, "instance"),
        ({"template": {"red": [1, 2]}}, "instance"),
        ({"model": type("temporal", (NoiseModel,), {})()}, "Rename"),
        ({"template": Fading(0.5), "disk": "ring", "outer_px": 14}, "plain PSF"),
    ],
)
def test_what_cannot_be_used_is_refused(obs, options, message):
    with pytest.raises(trapfit.InputError, match=message):
        trapfit.run(obs, **options)
