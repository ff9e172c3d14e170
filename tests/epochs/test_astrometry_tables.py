"""Published positions: what is clear is read, and what is not is refused by name."""

import numpy as np
import pytest
from astropy.table import Table
from made_nights import STAR, behind, on_orbit

import trapfit

POLAR = "epoch,object,sep,sep_err,pa,pa_err\n"
OFFSETS = "epoch,object,raoff,raoff_err,decoff,decoff_err\n"
DATES = np.array([58484, 58900, 59580])
WIDE = (40.0, 0.2, 30, 40, 50, 58000)


@pytest.fixture
def read(tmp_path):
    def result_of(header, rows=()):
        text = header + "\n".join(",".join(map(str, row)) for row in rows)
        (tmp_path / "table.csv").write_text(text, encoding="utf-8-sig")
        return trapfit.epochs(astrometry=tmp_path / "table.csv", seed=1, **STAR)

    return result_of


def offset_rows(track, error, number=1, dates=DATES):
    return [(date, number, track[k, 0], error, track[k, 1], error) for k, date in enumerate(dates)]


def offsets_of(result):
    return np.column_stack([result.positions["ra_offset_mas"], result.positions["dec_offset_mas"]])


@pytest.mark.parametrize(
    "text",
    [
        "Epoch;Object;sep (mas);sep_err;pa;pa_err;seppa_corr;rv;rv_err\n"
        "25 Feb 2023;1;500,0;2;90;0,5;0,3;;\n60001;1;;;;;;3;1\n60002;0;9;1;9;1;;;\n",
        "# a comment\nepoch,object,quant1,quant1_err,quant2,quant2_err,quant12_corr,quant_type\n"
        "2460000.5,1,500,2,0,4.3633231,-0.3,radec\n2023-02-26,1,3,1,,,,rv\n",
        "epoch,object,sep_arcsec,sep_err_mas,pa [rad],pa_err [deg],seppa_corr\n"
        "2023-02-25,1,0.5,2,1.570796326795,0.5,0.3\n",
    ],
)
def test_every_layout_gives_the_same_position(text, read):
    (row,) = read(text).positions
    assert list(row)[:-1] == pytest.approx([1, 60000, 500, 2, 0, 4.3633231, -0.3], abs=1e-6)


def test_calendar_dates_are_read(read):
    rows = offset_rows(behind(DATES, (-700, 450)), 4, dates=["2019-01-01", "21 Feb 2020", "2022/01/01"])
    result = read(OFFSETS, rows)
    assert list(result.positions["mjd"]) == list(DATES)
    assert list(result.sources["motion"]) == ["background"]


def test_object_zero_is_kept_but_is_not_exported_as_the_star(read, tmp_path):
    rows = offset_rows(on_orbit(DATES, WIDE), 4, number=0) + offset_rows(behind(DATES, (-700, 450)), 4)
    result = read(OFFSETS, rows)
    assert [tuple(row) for row in result.sources["id", "motion"]] == [(0, "bound"), (1, "background")]
    result.to_orbitize(tmp_path / "orbitize.csv")
    assert list(Table.read(tmp_path / "orbitize.csv")["object"]) == [1, 1, 1]


@pytest.mark.parametrize("error", [0.002, 0.1])
def test_radians_are_refused_until_the_heading_names_them(error, read):
    track = behind(DATES, (-1500, -400))
    rows = [(date, 1, np.hypot(*track[k]), 4, np.arctan2(*track[k]), error) for k, date in enumerate(DATES)]
    with pytest.raises(trapfit.InputError, match="may be radians"):
        read(POLAR, rows)
    np.testing.assert_allclose(offsets_of(read(POLAR.replace("pa,", "pa [rad],"), rows)), track)


def test_a_source_due_north_is_read_once_the_heading_says_degrees(read):
    rows = [(date, 1, 1200, 4, 3 + 0.1 * k, 0.2) for k, date in enumerate(DATES)]
    (source,) = read(POLAR.replace("pa,", "pa_deg,"), rows).sources
    assert source["motion"] == "bound" and source["pa_deg"] == pytest.approx(3.2)


@pytest.mark.parametrize("start", [(2000, -900), (-31_000, 12_000), (90_000, 240_000)])
def test_arcsec_are_refused_until_the_heading_names_them(start, read):
    track = behind(DATES, start)
    rows = offset_rows(track / 1000, 0.005)
    with pytest.raises(trapfit.InputError, match="may be arcsec"):
        read(OFFSETS, rows)
    result = read(OFFSETS.replace("raoff,", "raoff [arcsec],"), rows)
    np.testing.assert_allclose(offsets_of(result), track)
    assert list(result.sources["motion"]) == ["background"]


def test_an_interferometers_positions_are_not_taken_for_arcsec(read):
    dates = [60000, 60100]
    track = on_orbit(dates)
    np.testing.assert_allclose(offsets_of(read(OFFSETS, offset_rows(track, 0.1, dates=dates))), track)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (POLAR + "60000,1,0.5,0.002,90,1", "arcsec, not mas"),
        (POLAR.replace("sep,", "sep [px],") + "60000,1,50,2,90,1", "sep in px. Give it in mas or arcsec"),
        (POLAR + "2019.5,1,500,2,90,1", "modified Julian date"),
        (POLAR + "01/02/2019,1,500,2,90,1", "the day or the month first"),
        (POLAR + "60000,b,500,2,90,1", "column object: 'b' is not a number"),
        (POLAR + "60000,1,500,0,90,1", "errors above 0"),
        (POLAR + "60000,1,500,2,90,", "no pa_err"),
        (POLAR + "60000,1,inf,2,90,1", "finite"),
        (POLAR, "no position"),
        ("date,x,y\n1,2,3", "epoch and object"),
    ],
)
def test_bad_tables_get_one_message(text, said, read):
    with pytest.raises(trapfit.InputError, match=said):
        read(text)
