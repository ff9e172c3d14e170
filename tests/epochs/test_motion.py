"""Bound or background: the evidences, the matching and the verdicts."""

import warnings

import numpy as np
import pytest
from made_nights import HOST, STAR, behind, made_run, made_runs, on_orbit
from scipy import special, stats

import trapfit
from trapfit._epochs.annealing import anneal
from trapfit._epochs.astrometry import ERROR_CHANCES, ERROR_FACTORS, Astrometry, MovingSource
from trapfit._epochs.kepler import draw_orbits, follow
from trapfit._epochs.matching import match
from trapfit._epochs.motion import fit_orbits, judge_motion
from trapfit._epochs.nights import read_nights
from trapfit._epochs.stars import BackgroundStars, checked_populations

COVARIANCE = np.array([[9.0, 3.0], [3.0, 16.0]])
STARS = BackgroundStars(HOST, checked_populations(None), 60000.0)
WIDE = (20.0, 0.2, 30, 40, 50, 58000)


def source_of(dates, offsets):
    return MovingSource(Astrometry(float(date), offsets[k], COVARIANCE, "") for k, date in enumerate(dates))


def judged(dates, offsets):
    return judge_motion(source_of(dates, offsets), [], STARS, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("file", "star", "motion"),
    [
        ("betaPic.csv", ((86.8212, -51.0667), 51.44, (4.65, 83.10), 1.75), "bound"),
        ("hd131399.csv", ((223.6055, -34.1428), 9.748, (-30.702, -30.774), 1.95), "background"),
    ],
)
def test_published_sources(data_folder, file, star, motion):
    result = trapfit.epochs(
        astrometry=data_folder / "astrometry" / file, seed=1, **dict(zip(STAR, star, strict=True))
    )
    (row,) = result.sources
    assert row["motion"] == motion and row[f"{motion}_misfit"] < 1.3
    assert abs(row["ln_bound_over_background"]) > 20


@pytest.mark.parametrize("moves", [1, 25])
def test_an_annealed_evidence_knows_its_variance_however_well_the_points_mix(moves):
    def densities(points):
        return -np.square(points).sum(axis=1) / 2, -np.square(points - 1).sum(axis=1) / 2 / 0.1**2

    rng = np.random.default_rng(0)
    runs = [anneal(densities, rng.standard_normal((400, 3)), rng, moves)[:2] for _ in range(30)]
    ln_z, variances = np.transpose(runs)
    assert ln_z.std() == pytest.approx(variances.mean() ** 0.5, rel=0.4)


def test_the_background_evidence_is_a_dense_gaussian():
    dates = np.array([60000.0, 60200, 60900])
    offsets = behind(dates, (300, 100), (9, -4)) + np.array([[1, -3], [4, 2], [-2, 0]])
    design, differences = STARS.design(dates).reshape(6, 5), np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(2))
    total = 0
    for share, mean, width in zip(STARS.populations[:, 3], *STARS.priors(), strict=True):
        for chance, factor in zip(ERROR_CHANCES, ERROR_FACTORS, strict=True):
            covariance = design * width**2 @ design.T + factor**2 * np.kron(np.eye(3), COVARIANCE)
            gaussian = stats.multivariate_normal(
                differences @ design @ mean, differences @ covariance @ differences.T
            )
            total += share * chance * gaussian.pdf(differences @ offsets.ravel())
    posterior, _ = STARS.fit(source_of(dates, offsets))
    assert special.logsumexp(posterior.ln_weights) == pytest.approx(np.log(total))


def test_the_orbits_evidence_is_a_plain_average_over_the_prior():
    dates, rng = np.array([60000.0, 60150, 60300]), np.random.default_rng(1)
    offsets, ln_terms = on_orbit(dates, WIDE), []
    for chance, factor in zip(ERROR_CHANCES, ERROR_FACTORS, strict=True):
        noise = stats.multivariate_normal(cov=factor**2 * COVARIANCE, seed=rng)
        tracks = follow(draw_orbits(offsets[1] + noise.rvs(50_000), HOST, rng), dates - 60150, HOST)[0]
        ln_terms.append(np.log(chance / 50_000) + noise.logpdf(tracks - offsets)[:, [0, 2]].sum(axis=1))
    ln_z, *_ = fit_orbits(source_of(dates, offsets), HOST, rng)
    assert ln_z == pytest.approx(special.logsumexp(ln_terms), abs=0.3)


def test_an_undecided_source_is_settled_from_the_date_given():
    early = judged([60000, 60007], on_orbit([60000, 60007], WIDE))
    assert early["motion"] == "undecided" and f"MJD {early['decisive_from_mjd']:.0f}" in early["reason"]
    rng, start = np.random.default_rng(1), on_orbit([60000], WIDE)
    for share, least, most in ((1, 0.7, 1), (0.1, 0, 0.3)):
        dates = np.array([60000, 60007, 60007 + share * (early["decisive_from_mjd"] - 60007)])
        orbits = follow(draw_orbits(start[[0] * 6], HOST, rng), dates - 60000, HOST)[0]
        right = [judged(dates, track)["motion"] == "bound" for track in orbits]
        stars = [behind(dates, start[0], own) for own in rng.normal(0, 5, (4, 2))]
        right += [judged(dates, track)["motion"] == "background" for track in stars]
        assert least <= np.mean(right) <= most


def test_positions_that_nothing_explains_get_no_verdict():
    dates = 60000 + 100.0 * np.arange(6)
    values = judged(dates, on_orbit(dates, WIDE) + 60 * (-1.0) ** np.arange(6)[:, None])
    assert values["motion"] == "undecided" and "misses its positions" in values["reason"]


def test_many_good_positions_do_not_excuse_an_absurd_track():
    dates = np.linspace(60000, 60700, 12)
    too_fast = judged(dates, behind(dates, (2000, 900), own=(500, -300)))
    assert too_fast["motion"] == "undecided" and "misses its positions" in too_fast["reason"]
    assert judged(dates, behind(dates, (2000, 900), own=(50, -30)))["motion"] == "background"
    # This orbit is that of a star with twice the mass, which is seven errors too much.
    dates = np.linspace(60000, 64000, 30)
    too_heavy = judged(dates, on_orbit(60000 + 2**0.5 * (dates - 60000)))
    assert too_heavy["motion"] == "undecided" and "misses its positions" in too_heavy["reason"]
    assert judged(dates, on_orbit(dates))["motion"] == "bound"


def test_the_prior_of_background_stars_can_be_replaced():
    runs = made_runs([60000, 60365], [np.array([[150.0, 100], [152, 101]])], [20])
    usual = trapfit.epochs(runs, seed=1, **STAR).sources[0]
    comoving = trapfit.epochs(runs, background_motion=[(40, 90, 5, 1)], seed=1, **STAR).sources[0]
    assert usual["motion"] == "bound" and comoving["ln_bound_over_background"] < 0


def test_an_epoch_without_the_source_counts_through_its_maps():
    dates = [60000, 60500]
    leaving, faint = behind(dates, (-100, -200)), on_orbit(dates)
    runs = made_runs(dates, [leaving], [40], half=28)
    assert not runs[1].candidates
    (row,) = trapfit.epochs(runs, seed=1, **STAR).sources
    assert (row["n_epochs"], row["n_unseen"]) == (1, 1) and row["ln_bound_over_background"] < -1.5
    (row,) = trapfit.epochs(made_runs(dates, [faint], [(7, 5.5)], half=40), seed=1, **STAR).sources
    assert row["n_epochs"] == 1 and row["ln_bound_over_background"] > 3


def test_a_source_that_is_nowhere_the_second_time_gets_no_verdict():
    dates = 60000 + 100.0 * np.arange(4)
    (row,) = trapfit.epochs(
        made_runs(dates, [on_orbit(dates)], [(30, 0, 0, 0)], half=40), seed=1, **STAR
    ).sources
    assert row["motion"] == "undecided" and abs(row["ln_bound_over_background"]) < 1


def crowded(count, radius, shift=(0, 0), turn_deg=0.0):
    """Two runs, and the true tracks as measured. The field moves by 490 mas."""
    dates, rng, tracks = [60000, 61826], np.random.default_rng(4), []
    path = behind(dates, (0, 0))
    while sum(np.hypot(*track.T).max() < radius for track in tracks) < count:
        track = path + rng.uniform(-radius - 500, radius + 500, 2) + np.outer([0, 5], rng.normal(0, 2, 2))
        if all(np.hypot(*(track - other).T).min() > 90 for other in [np.zeros((2, 2)), *tracks]):
            tracks.append(track)
    tracks = np.array(tracks) + rng.normal(0, 1.5, (len(tracks), 2, 2))
    cosine, sine = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    tracks[:, 1] = tracks[:, 1] @ np.array([[cosine, -sine], [sine, cosine]]) + shift
    return made_runs(dates, tracks, rng.uniform(12, 60, len(tracks)), half=radius // 10), tracks


def matched(runs):
    found = match(read_nights(runs, None, None)[0], [], STARS, np.random.default_rng(0))[0]
    return {tuple(each.offsets.round(3).ravel()) for each in found if len(each.mjd) > 1}


def true_pairs(tracks, radius):
    return {tuple(track.round(3).ravel()) for track in tracks if np.hypot(*track.T).max() <= radius}


def test_a_hundred_stars_are_matched_without_error():
    runs, tracks = crowded(100, 1500)
    with warnings.catch_warnings(action="error", category=trapfit.TrapfitWarning):
        assert matched(runs) == true_pairs(tracks, 1500)


@pytest.mark.parametrize(
    ("shift", "turn", "said"), [((150, -80), 0, r"shift of 1[45]\d"), ((0, 0), 3, r"turn of [23]\.")]
)
def test_a_shared_shift_or_turn_is_the_calibration(shift, turn, said):
    runs, tracks = crowded(20, 900, shift, turn)
    with pytest.warns(trapfit.TrapfitWarning, match=said):
        assert matched(runs) == true_pairs(tracks, 900)


def test_a_miscentred_epoch_makes_no_companions_of_stars():
    dates, starts = [60000, 60060], [(200, 50), (-150, 120), (30, -220), (-90, -100)]
    # The error undoes most of the field's motion, so that each star alone would seem bound.
    tracks = [behind(dates, start) - 0.7 * behind(dates, (0, 0)) for start in starts]
    with pytest.warns(trapfit.TrapfitWarning, match="share a shift"):
        assert (
            "bound"
            not in trapfit.epochs(made_runs(dates, tracks, [60] * 4), seed=1, **STAR).sources["motion"]
        )


def test_published_positions_join_a_run_and_keep_their_number(tmp_path):
    dates = [59000, 59400, 60000]
    track, table = on_orbit(dates), tmp_path / "old.csv"
    rows = [f"{date},2,{east},3,{north},3" for date, (east, north) in zip(dates[:2], track, strict=False)]
    table.write_text("\n".join(["epoch,object,raoff,raoff_err,decoff,decoff_err", *rows]))
    run = made_run(60000.0, [(track[2], 20), (-track[2], 20)], seed=1)
    sources = trapfit.epochs([run], astrometry=table, seed=1, **STAR).sources
    assert [tuple(row) for row in sources["id", "n_epochs", "motion"]] == [
        (2, 3, "bound"),
        (1, 1, "undecided"),
    ]
