"""Rates from whole likelihoods, on maps whose sources are drawn here."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

import trapfit
from trapfit import InputError, Star
from trapfit._cli.main import main

BOX = {"mass": (2, 13), "sma": (8, 20)}
STAR = Star(magnitude=7.5, distance=30, age=10)
PLANET_CONTRAST = 2e-3  # about 6 Jupiter masses


@cache
def empty_search():
    sim = trapfit.simulate(n_frames=20, size=71, planets=[], seed=6)
    return trapfit.detect(sim.observation(pixel_scale_mas=25, filter="MKO/Lp"), outer_px=30, threshold=9)


def star_with(contrast=0.0, star=STAR, shallower=1.0, **changes):
    """A run with a source at (12, 9) px, which is 11 au."""
    search = empty_search()
    sigma, (y, x) = search.sigma * shallower, np.indices(search.snr.shape) - 30
    height = contrast / sigma[39, 42]
    snr = search.snr + height * 0.5 ** (((x - 12) ** 2 + (y - 9) ** 2) / 3.6)
    found = [trapfit.Candidate(id=1, x=12, y=9, contrast=contrast, snr=height)] * bool(height > 5)
    return trapfit.Run(search=replace(search, snr=snr, sigma=sigma, candidates=found, **changes)).with_star(
        star
    )


def row_of(runs, **options):
    return trapfit.occurrence(runs, **BOX | options).table[0]


def empties(count, **options):
    return [star_with(**options) for _ in range(count)]


@pytest.mark.parametrize("count", [0, 3])
def test_clear_sources_count_once_as_a_poisson_process_does(count):
    row = row_of([star_with(PLANET_CONTRAST) for _ in range(count)] + empties(12 - count))
    expected = stats.gamma(count + 1, scale=1 / row["effective_stars"]).ppf([0.16, 0.5, 0.95])
    assert 8 < row["effective_stars"] < 12
    np.testing.assert_allclose([row["rate_p16"], row["rate"], row["rate_p95"]], expected, rtol=0.12)


def test_a_doubtful_peak_counts_for_part_of_a_planet():
    def expected(snr):
        shallower = PLANET_CONTRAST / snr / empty_search().sigma[39, 42]
        contrast = PLANET_CONTRAST * (1 - empty_search().snr[39, 42] / snr)
        runs = [star_with(contrast, shallower=shallower), star_with(PLANET_CONTRAST), *empties(4)]
        return trapfit.occurrence(runs, **BOX).stars["expected_planets"][0]

    assert expected(2) < 0.2 < expected(4.5) < 0.85 < expected(7) < 1.2


def test_a_companion_outside_the_box_is_not_counted():
    assert row_of([star_with(0.2), *empties(5)])["rate"] < 1.2 * row_of(empties(6))["rate"]


def test_in_a_crowded_field_a_source_is_probably_a_star():
    crowded, bare = (replace(STAR, position=place) for place in ((266.4, -29), (1.65, -31.55)))
    weights = [
        trapfit.occurrence([star_with(PLANET_CONTRAST, star), *empties(9)], **BOX).stars["expected_planets"][
            0
        ]
        for star in (crowded, bare)
    ]
    assert weights[0] < 0.6 < 0.95 < weights[1]


def test_field_stars_that_are_too_faint_to_see_do_not_weaken_a_limit():
    crowded, bare = (replace(STAR, position=place) for place in ((266.4, -29), (1.65, -31.55)))
    limits = [row_of(empties(8, star=star))["rate_p95"] for star in (crowded, bare)]
    assert limits[0] == pytest.approx(limits[1], rel=0.05)


def test_a_source_that_epochs_has_judged_counts_as_judged(tmp_path):
    rows = [f"{58000 + 730 * k},1,{-300 - 200 * k},2,{225 + 160 * k},2" for k in range(3)]
    (tmp_path / "far.csv").write_text("\n".join(["epoch,object,raoff,raoff_err,decoff,decoff_err", *rows]))
    host = {"star_position": (90, -60), "parallax": 33, "proper_motion": (100, -80), "star_mass": 1}
    judged = trapfit.epochs(astrometry=tmp_path / "far.csv", seed=1, **host)
    assert list(judged.sources["motion"]) == ["background"]
    runs = [star_with(PLANET_CONTRAST), *empties(7)]
    assert row_of([*runs, judged])["rate"] < 0.5 * row_of(runs)["rate"]


def test_epochs_of_one_star_combine_along_the_orbits():
    def night(mjd, scale):
        run = star_with(shallower=scale, name="one")
        search = replace(run.search, snr=run.search.snr * scale)
        return replace(run, search=search, provenance={"options": {"epoch": mjd}})

    def chance(*nights):
        result = trapfit.occurrence(nights, **BOX)
        assert list(result.stars["n_epochs"]) == [len(nights)]
        table = result.completeness
        return table["probability"][np.isclose(table["sma_au"], 3.83, 0.01)][-1]

    alone = chance(night(58000, 1))
    assert chance(night(58000, 1), night(58001, 1.001)) < alone + 0.03
    assert chance(night(58000, 1), night(58700, 1.001)) > alone + 0.1


def test_heavy_planets_tilt_the_fitted_slope():
    row = row_of([star_with(8e-3) for _ in range(8)], fit_slopes=True)
    assert row["mass_slope_p16"] > 0.5


def test_the_command_gives_old_results_their_stars(tmp_path, capsys):
    for name, contrast in (("a", PLANET_CONTRAST), ("b", 0)):
        star_with(contrast, name=name).search.save(tmp_path / "all" / name)
    words = ["occurrence", str(tmp_path / "all"), "--mass", "2", "13", "--sma", "8", "20"]
    words += ["--out", str(tmp_path / "rate")]
    assert main(words) == 2
    assert "has no --age or --distance or --star-magnitude" in capsys.readouterr().err
    (tmp_path / "stars.csv").write_text("Name;Age [Myr];age_err;distance\nA;10;0;30\nb;10;;30\n")
    assert main([*words, "--stars", str(tmp_path / "stars.csv"), "--star-magnitude", "7.5"]) == 0
    expected = row_of([star_with(PLANET_CONTRAST), star_with()])["rate"]
    assert Table.read(tmp_path / "rate" / "occurrence.ecsv")["rate"][0] == pytest.approx(expected)
    assert trapfit.load(tmp_path / "rate").rate == pytest.approx(expected)
    assert "cut and count" in (tmp_path / "rate" / "report.html").read_text()


def test_another_age_repeats_no_search_in_a_survey(tmp_path, monkeypatch):
    trapfit.simulate(n_frames=12, size=45, planets=[(9, 7, 3e-3)], seed=2).save(tmp_path / "data")

    def mass_at(age):
        files = "data/cube.fits,data/angles.fits,data/psf.fits"
        (tmp_path / "all.csv").write_text(f"name,cube,angles,psf,age,age_err\nb,{files},{age},2\n")
        star = {"filter": "MKO/K", "star_magnitude": 6, "distance": 30, "pixel_scale": 25, "threshold": 8}
        result = trapfit.survey(
            tmp_path / "all.csv", out=tmp_path / "out", figures=False, sampler="emcee", **star
        )
        assert not result.failed
        return result.companions["mass_mjup"][0]

    young = mass_at(10)
    monkeypatch.setattr("trapfit._pipeline.stages._measure", None)
    assert mass_at(60) > 1.5 * young
    assert json.loads((tmp_path / "out" / "b" / "run.json").read_text())["host"]["star"]["age"] == [60, 2]
    assert "Completeness" in (tmp_path / "out" / "index.html").read_text()


@pytest.mark.parametrize(
    ("box", "words"),
    [
        ({"mass": None}, "needs --mass"),
        ({"mass": (13, 1)}, "least and then the greatest"),
        ({"mass": (1, 5000)}, "Jupiter masses from"),
        ({"sma": (-1, 10)}, "--sma is -1"),
        ({"slopes": (9, 0)}, "from -3 to 3"),
    ],
)
def test_an_absurd_box_is_refused(box, words):
    with pytest.raises(InputError, match=words):
        trapfit.occurrence([], **BOX | box)
