"""Text as people save it gives the numbers of a clean file, or a refusal that names the cause."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from trapfit import InputError, Observation
from trapfit._formats.entries import Location
from trapfit._formats.remarks import Remarks
from trapfit._formats.side_files import SideFile
from trapfit._formats.spelling import parse_date, parse_number
from trapfit._formats.text_tables import read_table

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def side(path, option, length):
    return SideFile(Location.parse(path), option, length, Remarks())


def rows_of(path, *headings):
    columns = read_table(path, lambda cell: cell in headings, least_columns=2)
    return [list(row) for row in zip(*([column.name, *column.parsed()] for column in columns), strict=True)]


@st.composite
def saved_tables(draw, names):
    """Columns of numbers, and the bytes of one of the ways to save them."""
    row = st.lists(st.integers(-359_999, 359_999), min_size=len(names), max_size=len(names))
    values = np.array(draw(st.lists(row, min_size=4, max_size=9))) / 1000 + 0.0001
    separator = draw(st.sampled_from([",", ", ", ",\t", ";", "\t", " ", "    ", "|"]))
    quote = draw(st.sampled_from(["", '"'])) if separator != ",\t" else ""
    mark = draw(st.sampled_from(".,")) if "," not in separator or quote else "."
    spec = draw(st.sampled_from([".4f", "+.4f", ".8e", ".8E"]))
    minus = draw(st.sampled_from("-\u2212"))
    rows = [[format(value, spec).replace(".", mark).replace("-", minus) for value in row] for row in values]
    if (first := draw(st.sampled_from([None, 0, 1]))) is not None:
        rows = [[str(k), *row] for k, row in enumerate(rows, first)]
        names = ["frame", *names]
    lines = [separator.join(quote + cell + quote for cell in row) for row in rows]
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", "  ", "# cloud, 3 frames"])))
    if (header := draw(st.sampled_from([None, "", "# "]))) is not None:
        lines.insert(0, header + separator.join(names))
    lines.insert(0, draw(st.sampled_from(["", "β Pic: night 2 of 3", "# saved; by hand", "Run 7"])))
    end = draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]))
    text = end.join(lines) + draw(st.sampled_from(["", end]))
    return values, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig"])))


@seeded
@given(table=saved_tables(["parang"]))
def test_angles_survive_any_way_of_saving(saved, table):
    values, content = table
    np.testing.assert_allclose(side(saved(content), "angles", len(values)).series(None)[0], values[:, 0])


@seeded
@given(table=saved_tables(["x", "y"]))
def test_centers_survive_any_way_of_saving(saved, table):
    values, content = table
    np.testing.assert_allclose(side(saved(content), "centers", len(values)).table(), values)


@seeded
@given(content=st.one_of(st.binary(max_size=40), st.text('0123,.;-e \t\n"#[]xy|', max_size=40)))
def test_any_content_gives_numbers_or_a_message(saved, content):
    try:
        angles, _ = side(saved(content), "angles", 3).series(None)
    except InputError as error:
        assert "table.txt" in str(error)
    else:
        assert (angles.ndim, angles.dtype) == (1, float)


@seeded
@given(
    rows=st.lists(
        st.lists(st.text('aé1 ,;"#', max_size=5).map("a{}b".format), min_size=3, max_size=3),
        min_size=1,
        max_size=4,
    ),
    separator=st.sampled_from(",;\t "),
)
def test_quoted_cells_come_back_as_they_were(saved, rows, separator):
    lines = [separator.join('"' + cell.replace('"', '""') + '"' for cell in row) for row in rows]
    content = "\r\n".join([separator.join(["name", "cube", "psf"]), *lines])
    assert rows_of(saved(content), "name", "cube") == [["name", "cube", "psf"], *rows]


@pytest.mark.parametrize("text", ["-1234,5", "-1,234.5", "\u22121.2345D+03", " -12345e-1 ", "-1.2345 x 10^3"])
def test_spellings_of_one_number(text):
    assert parse_number(text) == -1234.5


@pytest.mark.parametrize("text", ["", "1,234", "1.2.3", "1,2,3", "1 2", "1_000", "--1", "1e", "10²", "1,"])
def test_what_is_not_clearly_a_number_is_refused(text):
    with pytest.raises(InputError):
        parse_number(text)


@pytest.mark.parametrize(
    "text",
    [
        "58563.25",
        "2458563,75",
        "2019-03-21T06:00:00.0Z",
        "2019-03-21 11:30+05:30",
        "2019/3/21 6:00 UT",
        "21.03.2019 06:00",
        "3/21/2019 6:00:00",
        "21-Mar-2019 06:00",
        "March 21, 2019 06:00",
    ],
)
def test_spellings_of_one_date(text):
    assert parse_date(text) == Time("2019-03-21T06:00").mjd


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2019", "the day or the month first"),
        ("21/03/19", "not clearly a date"),
        ("3/21/2019 6:00 PM", "not clearly a date"),
        ("2019.2", "not clearly a date"),
        ("2019-02-30", "not clearly a date"),
    ],
)
def test_what_is_not_clearly_a_date_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_date(text)


@pytest.mark.parametrize(
    "content",
    [
        "-10.5 0 12.25 30",
        "-10.5,0,12.25,30\n",
        "[-10.5, 0, 12.25,\n 30]",
        "array([-10.5 ,   0.  ,  12.25,  30.  ], dtype=float32)",
        "-10.5 0 12.25\n30\n",
        "-10,5\n0\n12,25\n30\n",
        "-10.5 0 12.25 30\n1.2 1.1 1.1 1.3\n",
        "airmass 1.2 1.1 1.1 1.3\nparang -10.5 0 12.25 30\n",
        "58174.1 -10.5 1.2\n58174.2 0 1.1\n58174.3 12.25 1.1\n58174.4 30 1.2\n",
        "a.fits\t\t-10.5\nlong_name.fits\t0\nc.fits\t\t12.25\nd.fits  30\n",
        "0\n-10.5\n0.0\n12.25\n30.0\n",
        ",0\n0,-10.5\n1,0.0\n2,12.25\n3,30.0\n",
        "-10.5°\n0°\n12.25° # cloud\n30°\n",
        "51 Eri, in the H band\n-10.5\n0\n12.25\n30\n",
        "# angles for the night, seeing 0.8\n-10.5\n0\n12.25\n30\n",
        "sep=;\nseeing;PA;\n;deg;\n8;-10,5;\n;;\n9;0;\n7;12,25;\n9;30;\nTotal;31,75;\n",
        "| n | angle |\n|---|---|\n| 1 | -10.5 |\n| 2 | 0 |\n| 3 | 12.25 |\n| 4 | 30 |\n",
        "hour angle  DEROT ANGLE\n1  -10.5\n3  0\n5  12.25\n7  30\n",
        "sep=,\n-10.5\n0\n12.25\n30\n",
        "n,angle\n,-\n1,-10.5\n2,0\n3,12.25\n4,30\n",
        "angle\n-10.5\n0\nangle\n12.25\n30\n",
        "Winkel (°)\n-10.5\n0\n12.25\n30\n".encode("cp1252"),
        "air;angle [°]\n1;-10.5\n2;0\n1;12.25\n2;30\n".encode("cp1252"),
    ],
)
def test_layouts_of_four_angles(saved, content):
    assert list(side(saved(content), "angles", 4).series(None)[0]) == [-10.5, 0, 12.25, 30]


@pytest.mark.parametrize(
    "content",
    [
        "# Parallactic angle [rad]\n0.1\n0.2\n",
        "i,angle_rad\n0,0.1\n1,0.2\n",
        "angle (rad)  airmass\n0.1 1.1\n0.2 1.2\n",
        "angle,airmass\nrad,-\n0.1,1.1\n0.2,1.2\n",
        "mjd,angle,airmass,exptime\nd,rad,-,s\n5e4,0.1,1.1,8\n5e4,0.2,1.2,8\n",
        "0.1 rad\n0.2 rad\n",
        "# angles in radians\n0.1 0.2\n",
    ],
)
def test_a_stated_unit_is_found(saved, content):
    values, unit = side(saved(content), "angles", 2).series(None)
    assert (list(values), unit) == ([0.1, 0.2], "rad")


def test_grouped_thousands_are_not_two_columns(saved):
    assert list(side(saved("1,524.5\n1,630.5\n"), "wavelengths", 2).series("nm")[0]) == [1524.5, 1630.5]


def test_a_list_of_no_frames_drops_none(saved, small):
    assert Observation.from_files(**small, drop_frames=saved("# none were bad\n")).n_frames == 12


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_ecsv_with_units(tmp_path, delimiter):
    path = tmp_path / "table.ecsv"
    table = Table({"note": ["a, b", ""], "wavelength": [950.0, 1000.0]}, units={"wavelength": "nm"})
    table.write(path, delimiter=delimiter)
    values, unit = side(path, "wavelengths", 2).series(None)
    assert (list(values), unit) == ([950, 1000], "nm")


@pytest.mark.parametrize(
    "content",
    [
        "y x\n50 51\n49 52\n48 53",
        "row,col\n50,51\n49,52\n48,53",
        "Second night\n# y x\n# thin cloud\n50 51\n49 52\n48 53",
        '"y" "x"\n"1" 50 51\n"2" 49 52\n"3" 48 53',
        "# star positions\n51 50\n52 49\n53 48",
        "51,50\n52,49\n53,48",
        "51 52 53\n50 49 48",
        "[[51, 50], [52, 49], [53, 48]]",
    ],
)
def test_layouts_of_three_centers(saved, content):
    assert side(saved(content), "centers", 3).table().tolist() == [[51, 50], [52, 49], [53, 48]]


@pytest.mark.parametrize(
    "content",
    [
        "2,5,11",
        "2\n5,11\n",
        "frame,seeing\n2,3\n5,4\n11,3\n",
        "[2, 5, 11]",
        "# bad frames\n2 5\n11 2\n",
        "# cloud\n2 5\n11\n",
    ],
)
def test_layouts_of_frames_to_drop(saved, small, content):
    obs = Observation.from_files(**small, drop_frames=saved(content))
    np.testing.assert_array_equal(obs.angles_deg, np.delete(small["angles"], [2, 5, 11]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5\n2.5\n3.S\n4.5\n", "Line 3 .* '3.S'"),
        ("~1.5\n2.5\n3.5\n4.5\n", "Line 1 .* '~1.5'"),
        ("#DIV/0!\n1.5\n2.5\n3.5\n", "Line 1 .*DIV"),
        ("i,pa\n0,1.5\n1,2,5\n2,3.5\n3,4.5\n", "Line 3 .* no heading"),
        ("seeing pa air\n1 10 1.1\n12 1.2\n1 14 1.3\n1 16 1.4\n", "Line 3 .* lacks a cell"),
        ("mjd hour angle alt\n" + "5e4 1.5 60\n" * 4, "heading of several words"),
        ("0,15\n1,20\n2,25\n3,30\n", "decimal comma, or two numbers"),
        ("Angle, deg\n10,5\n12,5\n14,5\n16,5\n", "decimal comma, or two numbers"),
        ("1,050\n950\n2,100\n3\n", "decimal comma or grouped thousands"),
        ("a,b;10.5\na,b;12.5\na,b;14.5\na,b;16.5\n", "by commas or by semicolons"),
        ("10 1.2\n11 1.1\n12 1.1\n13 1.3\n", "--angle-key"),
        ("10 20\n12 22\n14 24\n16 26\n", "--angle-key"),
        ("PARANG,DEROT ANGLE\n10,20\n12,22\n14,24\n16,26\n", "--angle-key 'PARANG'"),
        ("1 deg\n2 deg\n3 rad\n4 deg\n", "Line 3 .* one unit"),
        ("angles\n", "no numbers"),
        ('"1.5\n2.5\n', "never closes"),
        ("1.5\n2.5\n3.5\n4.5\n".encode("utf-16"), "Save it as UTF-8"),
        ("1.5\n2.5\n3.5\n4.5°\n".encode("cp1252"), "Line 4 .* as UTF-8"),
    ],
)
def test_ambiguous_or_faulty_text_names_the_place(saved, content, message):
    with pytest.raises(InputError, match=message):
        side(saved(content), "angles", 4).series(None)


ALTITUDE = np.linspace(41.5, 57.25, 12)
LOG = [59001.2 + np.arange(12) / 900, 1 / np.sin(np.radians(ALTITUDE)), ALTITUDE]
RAMP = np.linspace(9.2, 10.7, 12)


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.commented_header", "fits"])
@pytest.mark.parametrize(
    ("option", "columns", "named"),
    [
        ("angles", dict(zip(("MJD", "airmass", "height"), LOG, strict=True)), "MJD, airmass, height"),
        ("angles", {"frame": range(12), "hour_angle": ALTITUDE}, "hour_angle"),
        ("angles", {"azimuth": ALTITUDE}, "azimuth"),
        ("wavelengths", {"channel": [0, 1, 2], "FWHM": [3.0, 3.5, 4.0]}, "FWHM"),
        ("wavelengths", {"gain": [1.1, 1.2, 1.3], "noise": [4.0, 2.0, 3.0]}, "gain, noise"),
        ("centers", {"fwhm_x": RAMP, "fwhm_y": RAMP}, "fwhm_x"),
        ("centers", {"x": RAMP, "x_err": RAMP}, "x_err"),
        ("amplitudes", {"frame": range(12), "seeing": RAMP / 10}, "seeing"),
        ("amplitudes", {"gain": RAMP / 10, "cloud": RAMP / 10, "dome": RAMP / 10}, "gain, cloud, dome"),
        ("smear_deg", {"parang": RAMP / 10}, "parang"),
        ("variance", {"exptime": RAMP}, "exptime"),
        ("throughput", {"wavelength": [1.0, 1.5], "transmission": [0.5, 0.9]}, "wavelength"),
    ],
)
def test_a_column_is_not_taken_for_what_its_name_denies(spectral, tmp_path, form, option, columns, named):
    Table(columns).write(tmp_path / "log", format=form)
    with pytest.raises(InputError, match=named):
        Observation.from_files(**spectral | {option: tmp_path / "log"})


def test_other_logs_without_angles_are_refused_unless_a_column_is_picked(small, tmp_path):
    np.savetxt(tmp_path / "log.txt", np.transpose(LOG))
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(ALTITUDE, name="ALTITUDE")]).writeto(tmp_path / "log.fits")
    for name, pick in {"log.txt": "2", "log.fits": "altitude"}.items():
        with pytest.raises(InputError, match="--angle-key"):
            Observation.from_files(**small | {"angles": tmp_path / name})
        obs = Observation.from_files(**small | {"angles": tmp_path / name}, angle_key=pick)
        np.testing.assert_allclose(obs.angles_deg, ALTITUDE)


def test_rows_of_a_manifest_from_a_spreadsheet(saved):
    text = "Survey 2024;;;\n\nname;cube;scale;\nCafé #3 ; a,b.fits;12,25;\n;;;\n# no;c.fits;1;\nHD 1;d.fits\n"
    rows = rows_of(saved(text), "name", "cube")
    assert rows == [["name", "cube", "scale"], ["Café #3", "a,b.fits", "12,25"], ["HD 1", "d.fits", ""]]
    with pytest.raises(InputError, match=r"Line 4 .* column name: .* as UTF-8"):
        rows_of(saved(text.encode("cp1252")), "name", "cube")


@pytest.mark.parametrize(
    ("name", "heading", "first"),
    [
        ("ATMO_NEQ_strong.txt", "MKO_Y", 16.90796421),
        ("COND03.txt", "M", 12.45),
        ("BEX_evol_mags_-2_MH_0.00.dat", "10:NACOLp", 24.66),
        ("BHAC15_COND03_iso_t10_10.SPHERE", "B_Ks", 16.504),
    ],
)
def test_evolutionary_tables_as_published(data_folder, name, heading, first):
    path = data_folder / "evolution" / name
    if not path.exists():
        pytest.skip("the data folder has no evolutionary tables")
    columns = {column.name: column.numbers() for column in read_table(path, lambda cell: cell == "mass")}
    expected = np.loadtxt(path, comments=["#", "!", "age"], delimiter="," if name == "COND03.txt" else None)
    np.testing.assert_array_equal(np.transpose(list(columns.values())), expected)
    assert columns[heading][0] == first
