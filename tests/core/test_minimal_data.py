"""Each option of the forward model and of the weights, in a test that fails where it is ignored."""

import numpy as np
import pytest
from skies import OUTER, SMALL, at, empty, flag, gaussian, pulls, track, with_planets

import trapfit

pytestmark = pytest.mark.parametrize("model", ["spatiotemporal", "temporal"])
PLACE = (15.3, -9.4)
RING = {"inner_px": 13, "outer_px": OUTER}


def best(observation, model, **options):
    candidate = trapfit.detect(observation, model=model, **RING | options).candidates[0]
    return np.array([candidate.x, candidate.y, candidate.contrast, candidate.snr])


def widening(observation, model):
    """The factor by which the source's departures from its model widen its errors."""
    search = trapfit.detect(observation, model=model, **RING)
    return flag(
        trapfit.characterize(observation, search.candidates[0], sampler="emcee", seed=1), "psf_mismatch"
    ).value


def depth(observation, model, **options):
    return np.nanmedian(trapfit.detect(observation, model=model, **RING | options).sigma)


def rebuilt(simulation, cube, **options):
    return trapfit.Observation(cube, **{"angles": simulation.angles_deg, "psf": simulation.psf} | options)


def test_centers(model):
    simulation, (truth,) = with_planets([(*PLACE, 100)], drift_px=3.0)
    right = best(simulation.observation(), model)
    assert np.hypot(*(right[:2] - PLACE)) < 0.1
    assert right[2] == pytest.approx(truth[2], rel=0.04)
    assert (
        widening(simulation.observation(), model)
        < 1.5
        < widening(simulation.observation(centers=None), model)
    )


def test_anamorphism(model):
    simulation, _ = with_planets([(*PLACE, 100)], anamorphism=(1.03, 1.0))
    right, wrong = (best(simulation.observation(**o), model) for o in ({}, {"anamorphism": None}))
    assert np.hypot(*(right[:2] - PLACE)) < 0.08 < 0.2 < np.hypot(*(wrong[:2] - PLACE))


@pytest.mark.parametrize(
    ("effect", "option"), [({"fading": 0.6}, "amplitudes"), ({"smearing": 1, "n_frames": 9}, "smear_deg")]
)
def test_amplitudes_and_smearing(model, effect, option):
    simulation, (truth,) = with_planets([(*PLACE, 600)], **effect)
    assert best(simulation.observation(), model)[2] == pytest.approx(truth[2], rel=0.02)
    assert widening(simulation.observation(**{option: None}), model) > 1.25 * widening(
        simulation.observation(), model
    )


def test_throughput(model):
    simulation, (truth,) = with_planets([(*PLACE, 60)])
    observation = simulation.observation(throughput=[(0, 0), (36, 1)])
    expected = truth[2] * 36 / np.hypot(*PLACE)
    assert best(observation, model)[2] == pytest.approx(expected, rel=0.07)
    assert trapfit.likelihood(observation, PLACE, model=model, **RING).best[2] == pytest.approx(
        expected, rel=0.07
    )


def test_a_psf_for_each_frame(model):
    simulation = empty()[0]
    widths, peak = np.linspace(3.5, 6.5, len(simulation.cube)), simulation.psf.max()
    places = track(simulation.angles_deg, simulation.center, *PLACE)
    planet = [gaussian((65, 65), p.real, p.imag, w) / w**2 for p, w in zip(places, widths, strict=True)]
    psfs = peak * np.array([gaussian((25, 25), 12, 12, w) / w**2 for w in widths])
    cube = simulation.cube + 0.3 * peak * np.array(planet)
    right, wrong = (best(rebuilt(simulation, cube, psf=psf), model, psf_zoom=1) for psf in (psfs, psfs[0]))
    assert right[2] == pytest.approx(0.3, rel=0.02)
    assert wrong[2] < 0.25


def test_bad_pixels_are_left_out_whatever_they_hold(model):
    simulation = empty()[0]
    bad = np.random.default_rng(0).random((65, 65)) < 0.02
    searches = [
        trapfit.detect(
            rebuilt(simulation, np.where(bad, gain * simulation.cube, simulation.cube), bad_pixels=bad),
            model=model,
            **RING,
        )
        for gain in (1.0, 1.7)
    ]
    np.testing.assert_array_equal(searches[0].snr, searches[1].snr)


def test_unmarked_bad_pixels_and_cosmic_rays_cost_little(model):
    simulation, rng = trapfit.simulate(seed=1, bad_pixel_share=0.01, **SMALL), np.random.default_rng(1)
    cube = simulation.cube + 300 * simulation.cube.std(axis=0) * (rng.random(simulation.cube.shape) < 3e-4)
    assert depth(rebuilt(simulation, cube), model) < 1.1 * depth(empty()[0].observation(), model)


def test_gaps_and_irregular_fields_do_not_poison_the_map(model):
    simulation, (truth,) = with_planets([(*PLACE, 40)])
    cube = np.where(np.random.default_rng(2).random(simulation.cube.shape) < 0.02, np.nan, simulation.cube)
    cube[:, :, :19], cube[7, 20:30] = np.nan, np.nan
    search = trapfit.detect(rebuilt(simulation, cube), model=model, outer_px=34)
    assert np.isnan(at(search.snr, -30, 0))
    assert np.isfinite(at(search.snr, 33, 0))
    assert [c.snr > 5.5 for c in search.candidates].count(True) == 1
    assert search.candidates[0].contrast == pytest.approx(truth[2], rel=0.1)
    assert (
        search.candidates[0].snr > 0.85 * best(simulation.observation(), model, inner_px=None, outer_px=34)[3]
    )


def test_variances_deepen_uneven_frames(model):
    simulation = trapfit.simulate(seed=1, uneven_noise=1.2, **SMALL | {"n_frames": 160})
    assert depth(simulation.observation(variance=True), model) < 0.98 * depth(simulation.observation(), model)


def test_a_regressor_removes_what_no_reference_shares(model):
    simulation = empty()[0]
    series = np.sin(np.linspace(0, 9, len(simulation.cube)))
    cube = simulation.cube + 2e-3 * simulation.psf.max() * series[:, None, None] * gaussian((65, 65), 47, 23)
    clean, helped, unhelped = (
        trapfit.detect(
            rebuilt(simulation, data, regressors=regressors), model=model, threshold=50, **RING
        ).contrast
        for data, regressors in ((simulation.cube, series), (cube, series), (cube, None))
    )
    assert np.nanmax(abs(helped - clean)) < 0.3 * np.nanmax(abs(unhelped - clean))


def test_known_companions_are_no_candidates(model):
    simulation, _ = with_planets([(*PLACE, 200), (-14, 10, 25)], 21)
    for option in ("subtract", "mask"):
        search = trapfit.detect(simulation.observation(), model=model, **RING, **{option: [(15, -9)]})
        np.testing.assert_allclose(
            [(c.x, c.y) for c in search.candidates if c.snr > 5.5], [(-14, 10)], atol=0.5
        )
        assert np.isnan(at(search.snr, *PLACE)) == (option == "mask")


def test_binned_frames_give_the_same_planet(model):
    simulation, (truth,) = with_planets([(*PLACE, 300)])
    assert best(simulation.observation(bin_frames=4), model)[2] == pytest.approx(truth[2], rel=0.02)


def test_the_reference_geometry_is_adjustable(model):
    observation = empty()[0].observation()
    usual = trapfit.detect(observation, model=model, **RING).snr
    for option in ({"mirror": False}, {"exclusion_px": 12}, {"annulus_px": 18}, {"neighbours_px": 0}):
        other = trapfit.detect(
            observation, model=model, geometry=trapfit.ReferenceGeometry(**option), **RING
        ).snr
        assert 0.01 < np.nanstd(other - usual) < 1


def test_two_roll_angles(model):
    truth = (*PLACE, 2e-3)
    simulation = trapfit.simulate(size=65, angles_deg=np.repeat([0, 14.0], 12), planets=[truth], seed=5)
    fit = trapfit.characterize(simulation.observation(), PLACE, model=model, sampler="emcee", seed=1, **RING)
    assert fit.verdict == "detected"
    assert np.abs(pulls(fit, truth)).max() < 3.5


def test_everything_at_once_agrees_with_the_truth(model):
    effects = {"drift_px": 1.0, "anamorphism": (1.0, 1.006), "bad_pixel_share": 0.01, "fading": 0.5}
    simulation, (truth,) = with_planets([(*PLACE, 30)], **effects)
    fit = trapfit.characterize(simulation.observation(), PLACE, model=model, sampler="emcee", seed=1, **RING)
    assert fit.verdict == "detected"
    assert np.abs(pulls(fit, truth)).max() < 3
    aligned = with_planets([(*PLACE, 30)], fading=0.5)[0]
    assert fit.snr > 0.8 * best(aligned.observation(), model)[3]


def test_the_sky_behind_an_opaque_square_is_not_searched(model):
    simulation = trapfit.simulate(n_frames=8, size=71, rolls_deg=[0, 10], n_references=6, planets=[], seed=2)
    mask = np.ones((71, 71))
    mask[20:50, 50:] = 0.001
    search = trapfit.detect(simulation.observation(throughput=mask), model=model, outer_px=28)
    assert np.isnan(at(search.snr, 22, 2))
    assert np.isfinite(at(search.snr, -22, 2))
