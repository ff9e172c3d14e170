"""Inputs as observers have them: the centre, the PSF's width and the neighbours come from the data."""

from functools import cache

import numpy as np
import pytest
from astropy.io.fits import getdata
from scipy import ndimage

import trapfit

pytestmark = pytest.mark.filterwarnings("ignore::trapfit.TrapfitWarning")
SCENE = {"n_frames": 20, "size": 61, "rotation_deg": 55, "seed": 11}
RING = {"outer_px": 22}
PLACE = (-9.4, 11.2)


@cache
def sigma(**scene):
    """The error of a contrast at PLACE."""
    search = trapfit.detect(trapfit.simulate(**SCENE | scene).observation(), **RING)
    return search.likelihood.at(*PLACE)[1].item()


def with_planets(*planets, **scene):
    """Each is (x, y, S/N at PLACE)."""
    return trapfit.simulate(planets=[(x, y, snr * sigma(**scene)) for x, y, snr in planets], **SCENE | scene)


def fits_of(observation, **options):
    return trapfit.run(observation, sampler="emcee", seed=1, **RING | options).fits


def detected(observation):
    return [fit for fit in fits_of(observation) if fit.verdict == "detected"]


def assert_holds(fit, x, y, contrast):
    for name, truth in {"x": x, "y": y, "contrast": contrast}.items():
        assert getattr(fit, name) == pytest.approx(truth, abs=3 * getattr(fit, f"{name}_err"))


@pytest.mark.parametrize("center", [(31, 31), (29.5, 29.5), (28.4, 30.9)])
def test_a_wrong_centre_moves_no_position(center):
    (fit,) = detected(with_planets((*PLACE, 60)).observation(center=center))
    assert_holds(fit, *PLACE, 60 * sigma())
    assert fit.x_err < 0.25
    assert "not the given" in " ".join(fit.summary().split())


def test_a_slight_fault_of_the_centre_is_mended_or_in_the_error():
    faults = np.linspace(0.08, 0.3, 12) * np.exp(2.4j * np.arange(12))
    sim = with_planets()
    observations = [sim.observation(center=(30 + fault.real, 30 + fault.imag)) for fault in faults]
    pulls = [np.subtract(each.center, 30) / each.center_err_px for each in observations]
    assert np.sqrt(np.mean(np.square(pulls))) < 2.5


def test_a_right_centre_is_kept_and_costs_little():
    observation = with_planets((*PLACE, 40)).observation()
    assert observation.center == (30, 30)
    (fit,) = detected(observation)
    # The doubt that is left lies in the tails.
    low, high = np.quantile(fit.samples["y"], (0.005, 0.995))
    assert fit.y_err < 1.25 * trapfit.likelihood(observation, PLACE, **RING).covariance[1, 1] ** 0.5
    assert (high - low) / 2 > 3 * fit.y_err


def test_a_star_off_the_middle_is_found_without_a_centre():
    sim = with_planets((*PLACE, 60))
    (fit,) = detected(trapfit.Observation(sim.cube[:, 3:, :-6], angles=sim.angles_deg, psf=sim.psf))
    assert_holds(fit, *PLACE, 60 * sigma())


@pytest.mark.parametrize("factor", [0.6, 0.83, 1.08, 1.2, 2])
def test_a_psf_of_the_wrong_width_is_scaled_to_the_sources(factor):
    sim = with_planets((*PLACE, 80))
    middle = len(sim.psf) // 2 * (1 - 1 / factor)
    psf = ndimage.affine_transform(sim.psf, [1 / factor] * 2, middle, order=5) / factor**2
    run = trapfit.run(sim.observation(psf=psf), sampler="emcee", seed=1, **RING)
    true_width = sim.observation().fwhm_px
    assert run.search.settings.psf_zoom * run.search.fwhm_px == pytest.approx(true_width, rel=0.03)
    assert_holds(run.fits[0], *PLACE, 80 * sigma())
    assert run.fits[0].contrast_err < 0.08 * run.fits[0].contrast
    held = trapfit.detect(sim.observation(psf=psf, fwhm_px=true_width), psf_zoom=1, **RING)
    assert held.candidates[0].contrast != pytest.approx(80 * sigma(), rel=0.05)


def test_a_source_that_was_not_scouted_shows_the_width_too(monkeypatch):
    monkeypatch.setattr("trapfit._search.rounds._LOCAL_SNR", 1e9)
    test_a_psf_of_the_wrong_width_is_scaled_to_the_sources(0.82)


def test_a_width_that_no_source_shows_stays_in_the_error():
    observation = with_planets((*PLACE, 6.5)).observation(psf="airy", fwhm_px=3.8)
    free, held = (fits_of(observation, psf_zoom=zoom)[0] for zoom in (None, 1))
    assert np.sqrt(free.contrast_err**2 - held.contrast_err**2) > 0.15 * free.contrast
    assert free.ln_bayes_factor == pytest.approx(held.ln_bayes_factor, abs=0.3)


@pytest.mark.parametrize("factor", [0.6, 1.7])
def test_a_stand_in_of_the_wrong_width_gives_the_peak(factor):
    sim = with_planets((*PLACE, 300))
    fit = fits_of(sim.observation(psf="airy", fwhm_px=3.8 * factor))[0]
    assert fit.verdict == "detected"
    assert fit.contrast == pytest.approx(300 * sigma() * sim.psf.max(), rel=0.15)


def test_a_cosmic_ray_in_one_exposure_leaves_the_psf():
    sim = with_planets()
    exposures = sim.psf + np.random.default_rng(1).normal(0, 1e-3 * sim.psf.max(), (7, *sim.psf.shape))
    exposures[5, 3:6, 4:7] += 4 * sim.psf.max()
    assert sim.observation(psf=exposures).fwhm_px == pytest.approx(sim.observation().fwhm_px, abs=0.05)


@pytest.mark.parametrize(("gap_fwhm", "ratio"), [(0.75, 1), (1.1, 6), (2.0, 40), (3.3, 40)])
def test_both_of_a_pair_are_measured(gap_fwhm, ratio):
    other = PLACE[0] - 3.8 * gap_fwhm * 0.8, PLACE[1] - 3.8 * gap_fwhm * 0.6
    bright, faint, *others = fits_of(with_planets((*other, 30 * ratio + 5), (*PLACE, 30)).observation())
    assert_holds(bright, *other, (30 * ratio + 5) * sigma())
    assert_holds(faint, *PLACE, 30 * sigma())
    assert all(fit.verdict != "detected" for fit in others)


def test_the_halves_of_a_split_planet_do_not_refute_each_other():
    observation = with_planets((*PLACE, 30)).observation()
    halves = [(PLACE[0] + offset, PLACE[1]) for offset in (-0.6, 1.7)]
    search = trapfit.detect(observation, subtract=halves, **RING)
    stronger, weaker = trapfit.characterize_all(observation, halves, search=search, sampler="emcee", seed=1)
    assert stronger.fitted_with == (weaker.id,)
    assert stronger.ln_bayes_factor > 20
    assert weaker.ln_bayes_factor < -1


def test_a_bright_neighbours_wings_are_not_taken_for_a_sources_shape(data_folder):
    cube, angles, psf = (
        getdata(data_folder / "betapic_naco" / f"{n}.fits") for n in ("cube", "angles", "psf")
    )
    cube, angles = cube.astype(float), angles.ravel()
    spectrum = np.fft.fft2(np.pad(psf, 61))
    # The first is beta Pic b, which is taken out. The file's sharp edge falls on the faint source.
    for place, flux, sign in ((11.74 + 11.76j, -550, 1), (-16 + 11.5j, 40_000, -1), (2 + 17.7j, 700, -1)):
        for frame, at in zip(cube, place * np.exp(-1j * sign * np.radians(angles)), strict=True):
            moved = np.fft.ifft2(ndimage.fourier_shift(spectrum, (at.imag, at.real))).real
            frame += flux * moved[29:130, 29:130]
    faint = fits_of(trapfit.Observation(cube, angles=-angles, psf=psf, center=(51, 51)), outer_px=28)[1]
    assert faint.contrast == pytest.approx(700, rel=0.15)


def test_what_a_cut_off_psf_leaves_is_no_source():
    sim = with_planets((*PLACE, 3000))
    search = trapfit.detect(sim.observation(psf=sim.psf * (sim.psf > 0.006 * sim.psf.max())), **RING)
    assert [candidate.snr > 6 for candidate in search.candidates].count(True) == 1
    assert not search.negative_sources


@pytest.mark.parametrize(
    ("scene", "contrast"),
    [
        ({"n_frames": 10, "rolls_deg": [0, 12]}, 1.5e-3),
        ({"n_frames": 12, "rotation_deg": 30, "wavelengths_um": [2.11, 2.25]}, [0, 6e-4]),
    ],
)
def test_a_lack_of_light_is_no_planet(scene, contrast):
    scene = scene | {"size": 61, "seed": 12}
    empty, lit = trapfit.simulate(**scene), trapfit.simulate(planets=[(*PLACE, contrast)], **scene)

    def beside(cube):
        observation = trapfit.Observation(
            cube, angles=lit.angles_deg, psf=lit.psf, wavelengths=lit.wavelengths_um
        )
        return [fit for fit in detected(observation) if np.hypot(fit.x - PLACE[0], fit.y - PLACE[1]) < 7]

    assert len(beside(lit.cube)) == 1
    assert not beside(2 * empty.cube - lit.cube)


def test_the_ends_of_a_ring_are_no_planets():
    ring = {"radius_px": 16, "width_px": 1, "inclination_deg": 78, "pa_deg": 110, "brightness": 4e-3}
    fits = fits_of(trapfit.simulate(ring=ring | {"forward_scattering": 0.1}, **SCENE).observation())
    assert fits[0].snr > 7
    assert all(fit.verdict != "detected" for fit in fits)


def test_two_rolls_promise_less_than_a_sweep_does():
    def freedom(**scene):
        observation = trapfit.simulate(n_frames=8, size=61, seed=13, **scene).observation()
        return trapfit.detect(observation, **RING).likelihood.at(*PLACE)[2]

    assert freedom(rolls_deg=[0, 10]) < 20 < freedom(rotation_deg=40)


def test_a_neighbour_in_unknown_noise_does_not_refute_a_planet():
    """This field has a speckle 3 px from the star, where no null fit is left."""
    scene = {"n_frames": 12, "size": 71, "rotation_deg": 25, "wavelengths_um": [1.0, 1.1, 1.2, 1.3]}
    observation = trapfit.simulate(planets=[(4.35, 11.5, 1.26e-4)], seed=203003, **scene).observation()
    speckle, planet = sorted(fits_of(observation, outer_px=18), key=lambda fit: fit.separation_px)
    assert planet.fitted_with == (speckle.id,)
    assert planet.verdict == "detected"
    assert speckle.verdict != "detected"


def test_a_source_within_the_inner_edge_is_listed_with_the_noise_there():
    observation = trapfit.simulate(planets=[(2.5, 0, 0.01)], **SCENE).observation()
    result = trapfit.run(observation, sampler="emcee", seed=1, **RING)
    assert result.search.candidates[0].snr == pytest.approx(result.fits[0].snr, rel=0.2)


def test_the_wrong_sign_of_the_angles_is_said_first():
    search = trapfit.detect(with_planets((*PLACE, 40)).observation(flip_angles=True), **RING)
    assert search.summary().splitlines()[1].startswith("The sign of the angles looks wrong")


@pytest.mark.filterwarnings("ignore:The angles all lie")
def test_a_source_tells_radians_from_small_angles():
    sim = with_planets((*PLACE, 40))
    in_radians = trapfit.Observation(sim.cube, angles=np.radians(sim.angles_deg), psf=sim.psf)
    with pytest.raises(trapfit.InputError, match="Give --angle-unit rad"):
        trapfit.detect(in_radians, **RING)
    brief = trapfit.simulate(n_frames=24, size=71, rotation_deg=6, seed=3, planets=[(*PLACE, 1e-2)])
    search = trapfit.detect(trapfit.Observation(brief.cube, angles=brief.angles_deg, psf=brief.psf), **RING)
    assert search.candidates[0].contrast == pytest.approx(1e-2, rel=0.1)


def turned(sim):
    return sim.observation(angle_offset_deg=37.0), complex(*PLACE) * np.exp(1j * np.radians(37))


def mirrored(sim):
    observation = trapfit.Observation(sim.cube[..., ::-1], angles=-sim.angles_deg, psf=sim.psf[:, ::-1])
    return observation, -complex(*PLACE).conjugate()


def in_another_unit(sim):
    return trapfit.Observation(sim.cube * 1e-9, angles=sim.angles_deg, psf=sim.psf * 1e-9), complex(*PLACE)


def backwards(sim):
    return trapfit.Observation(sim.cube[::-1], angles=sim.angles_deg[::-1], psf=sim.psf), complex(*PLACE)


def shifted(sim):
    cube = np.pad(sim.cube, ((0, 0), (5, 0), (2, 0)), constant_values=np.nan)
    return trapfit.Observation(cube, angles=sim.angles_deg, psf=sim.psf, center=(32, 35)), complex(*PLACE)


@pytest.mark.parametrize("change", [turned, mirrored, in_another_unit, backwards, shifted])
def test_what_should_not_matter_does_not(change):
    sim = with_planets((*PLACE, 50))
    observation, place = change(sim)
    plain, changed = (trapfit.detect(each, **RING).candidates[0] for each in (sim.observation(), observation))
    moved = complex(changed.x, changed.y) / place * complex(*PLACE) - complex(plain.x, plain.y)
    assert abs(moved) < 0.03
    assert changed.contrast == pytest.approx(plain.contrast, abs=sigma() / 3)
