"""Frames of other stars are exposures without the planet."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal
from skies import at, dense_density, flag, gaussian, pulls, track, zone_at

import trapfit
from trapfit.templates.forward import Track

PLACE = (11.3, -6.2)
RING = {"inner_px": 6, "outer_px": 20}
TURNING = {
    "one frame": {"rolls_deg": (0,), "n_frames": 1},
    "one roll": {"rolls_deg": (30,), "n_frames": 6},
    "two rolls": {"rolls_deg": (0, 12), "n_frames": 2},
    "ten degrees": {"rotation_deg": 10, "n_frames": 30},
}


@cache
def simulated(turning, snr=0, **options):
    """The simulation, and its planet."""
    options = {"seed": 3, "size": 65, "n_references": 8, "n_reference_stars": 2} | TURNING[turning] | options
    if not snr:
        return trapfit.simulate(**options), None
    sigma = trapfit.detect(trapfit.simulate(**options).observation(), **RING).sigma
    planet = (*PLACE, snr * at(sigma, *PLACE))
    return trapfit.simulate(planets=[planet], **options), planet


def observed(simulation, references, cube=None, **options):
    cube = simulation.cube if cube is None else cube
    options = {"psf": simulation.psf, "references": references} | options
    return trapfit.Observation(cube, angles=simulation.angles_deg, **options)


def depth(observation, **options):
    return np.exp(np.nanmean(np.log(trapfit.detect(observation, **RING | options).sigma)))


def fits_of(observation, **options):
    return trapfit.run(observation, sampler="emcee", seed=1, **RING | options).fits


@pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
@pytest.mark.parametrize("turning", TURNING)
def test_a_planet_is_detected_whole(turning, model):
    simulation, planet = simulated(turning, 40)
    (fit,) = (fit for fit in fits_of(simulation.observation(), model=model) if fit.verdict == "detected")
    assert np.abs(pulls(fit, planet)).max() < 3.5
    assert fit.contrast_err < 0.2 * fit.contrast


def test_checks_that_one_frame_rules_out_say_so():
    fit = fits_of(simulated("one frame", 40)[0].observation())[0]
    unmade = [each for each in fit.flags if not each.made]
    assert [each.name for each in unmade] == ["halves_differ", "few_frames", "detector_fixed"]
    assert not any(each.raised or each.blocking for each in unmade)
    assert "that these frames allow" in fit.reason
    assert flag(fits_of(simulated("two rolls", 40)[0].observation())[0], "halves_differ").made


def test_the_likelihood_equals_a_dense_gaussian_over_all_exposures():
    simulation, _ = simulated("two rolls", 10, n_references=3)
    position = np.array(PLACE)
    zone = zone_at(simulation.observation(), position)
    noise = zone.noise(position[None])
    matched, data = noise.matched_filter(Track.of_frames(zone.channel, 20)), zone.data
    constant = np.full_like(data.mean, 10)[None]
    exposures = np.concatenate([zone.channel.frames + data.mean, data.references, constant]).astype(float)
    curves = signal.convolve(exposures, zone.taps[None], "same")[:, noise.pixels.ys, noise.pixels.xs]
    stamps = np.pad(matched.template.stamps(position)[0], ((0, 4), (0, 0)))
    density = dense_density(zone, noise, position)
    a, b = matched.fit(position)
    for flux in (0, b / a):
        fast = noise.ln_density() + flux * b - flux**2 * a / 2
        assert fast == pytest.approx(density.logpdf((curves - flux * stamps).ravel()), rel=1e-5)


def test_flux_backgrounds_and_unknown_offsets_cost_little():
    simulation = simulated("one frame", reference_offset_px=0.0)[0]
    rng = np.random.default_rng(0)
    spoilt = [
        rng.uniform(0.1, 10) * ndimage.shift(frame, rng.uniform(-0.7, 0.7, 2), order=5, mode="nearest")
        + 1e3 * k
        for k, frame in enumerate(simulation.references)
    ]
    assert depth(observed(simulation, spoilt)) < 1.15 * depth(observed(simulation, simulation.references))


def test_a_library_helps_and_poor_references_do_no_harm():
    simulation = simulated("ten degrees", n_references=150, n_reference_stars=10)[0]
    noise = np.random.default_rng(0).normal(size=(40, 65, 65))
    alone = depth(observed(simulation, None))
    assert depth(simulation.observation()) < 0.7 * alone
    assert depth(observed(simulation, noise)) < 1.1 * alone


@pytest.mark.parametrize("stars", [1, 2])
@pytest.mark.parametrize("turning", ["one frame", "two rolls"])
def test_a_source_in_a_reference_is_announced_and_gives_no_detection(turning, stars):
    planet = simulated(turning, 20)[1]
    source = (-9.0, 10.0, 20 * planet[2])
    simulation = simulated(turning, planets=(planet,), reference_sources=(source,), n_reference_stars=stars)[
        0
    ]
    with pytest.warns(trapfit.TrapfitWarning, match=r"sources of their own.*\(-9, 10\)"):
        (fit,) = (fit for fit in fits_of(simulation.observation()) if fit.verdict == "detected")
    assert (fit.x, fit.y) == pytest.approx(PLACE, abs=0.5)


@pytest.mark.filterwarnings("error:The references have sources")
def test_a_bright_planet_is_not_taken_for_a_source_in_the_references():
    assert trapfit.detect(simulated("one frame", 1000)[0].observation(), **RING).candidates[0].snr > 300


def with_planet(image_at, change):
    """Two rolls with a planet whose image depends on where it is, and the channel changed to say so."""
    simulation, contrast = simulated("two rolls")[0], simulated("two rolls", 60)[1][2]
    light = [image_at(place) for place in track(simulation.angles_deg, simulation.center, *PLACE)]
    peak = simulation.psf.max()
    plain = observed(
        simulation,
        simulation.references,
        simulation.cube + contrast * peak * np.array(light),
        psf=peak * gaussian((49, 49), 24, 24),
    )
    told = plain._with_frames(lambda _, channel: replace(channel, **change(channel)))
    return [
        trapfit.detect(each, psf_zoom=1, **RING).candidates[0].contrast / contrast for each in (told, plain)
    ]


def test_a_map_of_transmission_acts_on_each_frame():
    def transmission(y):
        return np.clip(0.6 + 0.08 * (y - 25), 0.1, 1)

    told, plain = with_planet(
        lambda place: transmission(place.imag) * gaussian((65, 65), place.real, place.imag),
        lambda channel: {"transmission": transmission(channel.rows[:, None] + 0.0 * channel.columns)},
    )
    assert told == pytest.approx(1, abs=0.08)
    assert plain < 0.75


def test_a_grid_gives_each_place_its_psf():
    def grid(channel):
        nodes = np.array([PLACE, (-10, 5), (0, 15)])
        size = channel.psf.shape[-1]
        images = [gaussian((size, size), size // 2, size // 2, fwhm) for fwhm in (5.0, 3.5, 3.5)]
        return {"psf_grid": (nodes, channel.psf.max() * np.array(images) * [[[0.5]], [[1]], [[1]]])}

    told, plain = with_planet(lambda place: 0.5 * gaussian((65, 65), place.real, place.imag, 5.0), grid)
    assert told == pytest.approx(1, abs=0.08)
    assert plain < 0.75


def test_validation_works_with_one_frame():
    validation = trapfit.validate(
        simulated("one frame")[0].observation(), step_px=4, n_fits=3, seed=1, **RING
    )
    assert np.median(validation.injections["snr"]) == pytest.approx(5, abs=0.7)


def test_the_contrast_curve_keeps_to_a_range_of_angles():
    observation = simulated("one frame")[0].observation()
    search = trapfit.detect(observation, pa_range_deg=(330, 30), **RING)
    y, x = np.indices(search.sigma.shape) - 20
    north = (np.rint(np.hypot(x, y)) == 12) & (np.abs(np.arctan2(x, y)) <= np.pi / 6)
    curve = search.contrast_curve
    assert curve["contrast"][curve["separation_px"] == 12] == pytest.approx(
        5 * np.median(search.sigma[north])
    )


def detected_in(folder, **options):
    observation = trapfit.Observation.from_files(folder, **options.pop("reading"))
    return [
        fit
        for fit in trapfit.run(observation, sampler="emcee", seed=1, **options).fits
        if fit.verdict == "detected"
    ]


def test_hd_106906_b_with_miri(data_folder):
    found = detected_in(data_folder / "jwst_miri", reading={"psf": "airy", "fwhm_px": 3.3}, outer_px=75)
    assert any(abs(fit.separation_mas - 7110) < 60 and abs(fit.pa_deg - 307.3) < 0.6 for fit in found)


@pytest.mark.parametrize("target", ["HIP17695", "2MJ0944"])
def test_empty_nircam_fields_have_no_detection(data_folder, target):
    reading = {"target": target, "psf": "gaussian", "fwhm_px": 2.6}
    assert detected_in(data_folder / "jwst_nircam", reading=reading, outer_px=48) == []


def test_the_source_beside_g_7_34(data_folder):
    observation = trapfit.Observation.from_files(
        data_folder / "jwst_nircam", target="G-7-34", psf="gaussian", fwhm_px=2.6
    )
    search = trapfit.detect(observation, inner_px=138, outer_px=150, threshold=15)
    fit = trapfit.characterize(observation, search.candidates[0], sampler="emcee", seed=1)
    # A plain subtraction shows it 9.12 arcsec out if pixels are square. The CD matrix makes that 9.08.
    assert (fit.separation_mas, fit.pa_deg) == pytest.approx((9080, 218.0), rel=0.003)
    assert fit.verdict == "detected"


def test_speckles_of_one_roll_are_given_a_long_tail():
    one, many = (
        fits_of(simulated(turning, 40)[0].observation())[0] for turning in ("one frame", "ten degrees")
    )
    assert one.calibration["degrees_of_freedom"] < min(12, many.calibration["degrees_of_freedom"])
