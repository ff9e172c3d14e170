"""From contrasts to magnitudes, masses and completeness."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy import units
from astropy.table import Table

import trapfit
from trapfit import InputError, Star

OWN_TRACKS = "age [Myr];mass [Mjup];Lp\n" + "".join(
    f"{age};{mass};{17 + 2 * np.log10(age) - 7 * np.log10(mass):.4f}\n"
    for age in (5, 20, 80, 320)
    for mass in (1, 3, 9, 27)
)


@cache
def plain_run(**scene):
    sim = trapfit.simulate(n_frames=20, size=61, planets=[(-12, 9, 2e-3)], seed=4, **scene)
    return trapfit.run(sim.observation(pixel_scale_mas=25), threshold=8, outer_px=24, sampler="emcee", seed=1)


def seen_as(magnitude, filter="NACO/Lp", evolution=None, run=None, **star):
    """The run's planet, with the star as bright as gives it this apparent magnitude."""
    run = run or plain_run()
    star = Star(magnitude=magnitude + 2.5 * np.log10(run.fits[0].contrast), **star)
    return run.with_star(star, filter=filter, evolution=evolution)


@pytest.mark.parametrize("evolution", [None, "atmo", "cond"])
@pytest.mark.parametrize(("age", "mass"), [(12, 10.5), (21, 12.5)])
def test_beta_pic_b_has_its_published_masses(evolution, age, mass):
    (row,) = seen_as(11.3, evolution=evolution, parallax=50.93, age=age).companions
    assert row["mass_mjup"] == pytest.approx(mass, rel=0.05)
    assert row["projected_au"] == pytest.approx(15 * 25 / 50.93, rel=0.01)
    assert row["flux_jy"] == pytest.approx(249 * 10 ** (-0.4 * 11.3), rel=1e-3)


def test_each_error_of_the_star_widens_the_mass(tmp_path):
    (tmp_path / "own.csv").write_text(OWN_TRACKS)

    def ln_width(**star):
        (row,) = seen_as(15, "Lp", tmp_path / "own.csv", **{"distance": 10, "age": 100} | star).companions
        assert row["mass_mjup"] == pytest.approx(10 ** (6 / 7), rel=0.02)
        return np.log10(row["mass_mjup_p84"] / row["mass_mjup_p16"]) / 2

    floor = ln_width()
    assert ln_width(age=(100, 20)) == pytest.approx(np.hypot(floor, 2 * 0.2 / np.log(10) / 7), rel=0.1)
    assert ln_width(distance=(10, 1)) == pytest.approx(np.hypot(floor, 5 * 0.1 / np.log(10) / 7), rel=0.1)


def test_a_source_off_the_tables_gets_a_limit():
    (bright,), (faint,) = (seen_as(m, "F444W", "bex", distance=10, age=20).companions for m in (9, 31))
    assert np.isnan([bright["mass_mjup"], faint["mass_mjup"]]).all()
    assert (bright["mass_mjup_p16"], bright["mass_mjup_p84"]) == pytest.approx((2, np.inf), rel=0.05)
    assert faint["mass_mjup_p16"] == 0 < faint["mass_mjup_p84"] < 0.02
    assert "over 1.9" in seen_as(9, evolution="bex", distance=10, age=20).summary()


def test_a_band_that_does_not_rise_with_mass_gives_both_solutions(tmp_path):
    rows = [f"{age},{mass},{m}" for age in (10, 100) for mass, m in ((2, 16), (6, 12), (18, 16))]
    (tmp_path / "bump.csv").write_text("\n".join(["age (Myr),mass (Mjup),X", *rows]))
    (row,) = seen_as(14, "X", tmp_path / "bump.csv", distance=10, age=30).companions
    assert row["mass_mjup_lighter"] * row["mass_mjup_heavier"] == pytest.approx(36, rel=0.1)
    assert row["mass_mjup_heavier"] > 3 * row["mass_mjup_lighter"]


def test_two_bands_choose_between_solutions(tmp_path):
    shapes = (2, 16, 1), (3, 14, 1), (6, 12, 0), (12, 14, 0), (18, 16, 0)
    rows = [f"{age},{mass},{m + colour},{m - colour}" for age in (10, 100) for mass, m, colour in shapes]
    (tmp_path / "two.csv").write_text("\n".join(["age (Myr),mass (Mjup),A,B", *rows]))
    run = plain_run(wavelengths_um=(1.6, 1.7))
    (row,) = seen_as(14, "A,B", tmp_path / "two.csv", run, distance=10, age=30).companions
    assert row["mass_mjup"] == pytest.approx(12, rel=0.05)


@pytest.mark.parametrize(
    ("file", "model", "filter"),
    [
        ("ATMO_NEQ_strong.txt", "atmo", "MKO/H"),
        ("COND03.txt", "cond", "MKO/K"),
        ("BHAC15_COND03_iso_t10_10.SPHERE", "cond", "SPHERE/H2"),
        ("BEX_evol_mags_-2_MH_0.00.dat", "bex", "F444W"),
    ],
)
def test_published_tables_are_read_as_they_are(data_folder, file, model, filter):
    options = {"distance": 10, "age": 15}
    ours, theirs = (seen_as(15, filter, e, **options) for e in (model, data_folder / "evolution" / file))
    assert theirs.companions["mass_mjup"][0] == pytest.approx(ours.companions["mass_mjup"][0], rel=0.01)


def test_limits_and_completeness_follow_the_tracks(tmp_path):
    (tmp_path / "own.csv").write_text(OWN_TRACKS)
    run = seen_as(12, "Lp", tmp_path / "own.csv", distance=20, age=100)
    curve, chances = run.contrast_curve, run.completeness
    absolute = np.array(curve["magnitude"]) - 5 * np.log10(2)
    known = np.isfinite(curve["mass_mjup"])
    assert known.sum() > 10
    np.testing.assert_allclose(curve["mass_mjup"][known], 10 ** ((21 - absolute[known]) / 7), rtol=0.01)
    np.testing.assert_allclose(curve["separation_au"], curve["separation_px"] / 2)
    at_8_au = chances[np.isclose(chances["sma_au"], 8.25, 0.01)]
    middle = np.interp(6.5, curve["separation_au"], curve["mass_mjup"])
    assert np.interp(0.6 * middle, at_8_au["mass_mjup"], at_8_au["probability"]) < 0.05
    assert 0.6 < at_8_au["probability"][-1] < 0.95  # Some orbits hide it near the star, or beyond the field.
    assert chances["probability"][chances["sma_au"] > 300].max() < 0.01


def test_field_stars_are_likelier_in_the_plane_and_when_faint():
    def chance(magnitude, position):
        return seen_as(magnitude, position=position).companions["background_probability"][0]

    # The model has 2048 stars a square degree to K = 18, at l = 0 and b = -80.
    assert chance(18, (1.65, -31.55)) == pytest.approx(2048 * np.pi * (0.375 / 3600) ** 2, rel=0.1)
    assert chance(18, (266.4, -29)) > 1000 * chance(18, (1.65, -31.55)) > 3000 * chance(14, (1.65, -31.55))


def test_a_saved_run_keeps_its_star_and_its_own_tracks(tmp_path):
    (tmp_path / "own.csv").write_text(OWN_TRACKS)
    run = seen_as(15, "Lp", tmp_path / "own.csv", distance=(0.02 * units.kpc, 1), age=100)
    run.save(tmp_path / "result")
    (tmp_path / "own.csv").unlink()
    loaded = trapfit.load(tmp_path / "result")
    assert loaded.star == run.star and loaded.star.distance == (20, 1)
    saved = Table.read(tmp_path / "result" / "companions.ecsv")
    assert loaded.companions["mass_mjup"][0] == saved["mass_mjup"][0] == run.companions["mass_mjup"][0]
    assert saved["mass_mjup"].unit == "jupiterMass"
    assert {"completeness.ecsv", "completeness.png", "mass_limits.png"} <= {
        path.name for path in (tmp_path / "result").iterdir()
    }


@pytest.mark.parametrize(
    ("star", "words"),
    [
        ({"age": -5}, "--age is -5"),
        ({"age": 0.02}, "not in Gyr"),
        ({"age": 2e7}, "years"),
        ({"age": (20, -1)}, "error of --age"),
        ({"age": "young"}, "finite number"),
        ({"distance": 0}, "parsecs"),
        ({"parallax": 0.05}, "not arcsec"),
        ({"parallax": 50, "distance": 20}, "only one"),
        ({"position": (10, 95)}, "degrees"),
    ],
)
def test_an_absurd_star_is_refused(star, words):
    with pytest.raises(InputError, match=words):
        Star(**star)


def test_what_cannot_give_masses_says_why():
    run, star = plain_run(), Star(magnitude=5, distance=20, age=20)
    with pytest.raises(InputError, match=r"one of .*NACO/Lp.*F444W"):
        run.with_star(star, filter="NACO/Q")
    with pytest.raises(InputError, match="Give --filter"):
        run.with_star(star)
    with pytest.raises(InputError, match="stand-in"):
        replace(run, search=replace(run.search, _peak_counts=True)).with_star(star, filter="MKO/K")
    sim = trapfit.simulate(n_frames=8, size=41, seed=1)
    with pytest.raises(InputError, match="far fainter than the star"):
        trapfit.run(sim.observation(psf=sim.psf / sim.psf.sum(), filter="MKO/K"), star=star, threshold=99)
    assert "give --distance" in run.with_star(Star(magnitude=5, age=20), filter="MKO/K").summary()
