import pytest
from astropy.table import MaskedColumn, Table
from command_helpers import refused

from trapfit._survey.manifest import read_targets

FILES = "c.fits,a.fits,p.fits"
PLAIN = f"name,cube,angles,psf,center,pixel_scale,exact\nβ Pic,{FILES},51 50.5,27.19,true\n0042,{FILES},,,\n"
TYPES = [f"{{name: {name}, datatype: string}}" for name in PLAIN.split()[0].split(",")]
ECSV = f"# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype: [{', '.join(TYPES)}]\n{PLAIN}"


@pytest.fixture
def path(tmp_path):
    for name in FILES.split(","):
        (tmp_path / name).touch()
    return tmp_path / "targets.csv"


def read(path, text, encoding="utf-8", **defaults):
    path.write_bytes(text.encode(encoding))
    return {target["name"]: target for target in read_targets(path, defaults)}


def test_cells_become_options_and_flags_fill_the_empty_ones(path):
    first, second = read(path, PLAIN, pixel_scale=12.25, centers=str(path)).values()
    assert (first["center"], first["pixel_scale"], first["exact"]) == ([51, 50.5], 27.19, True)
    assert first["cube"] == [str(path.parent / "c.fits")]
    assert "centers" not in first
    assert (second["name"], second["pixel_scale"], second["centers"]) == ("0042", 12.25, str(path))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-8"),
        (PLAIN.replace(",", ";").replace("27.19", "27,19").replace("50.5", "50,5"), "utf-8"),
        (
            "My survey,,,,,,\n\n" + PLAIN.replace("pixel_scale", "Pixel Scale (mas)") + ",,,,,,\n,,,,-,-,\n",
            "utf-8",
        ),
        (ECSV, "utf-8"),
        ("# " + PLAIN.replace(",,,", ",nan,--,n/a"), "utf-8"),
        ("".join(f"{k},{line}\n" for k, line in zip(("", 0, 1), PLAIN.splitlines(), strict=True)), "utf-8"),
        (
            "name,cube,angles,psf,center_x,center_y,pixel-scale,exact,notes,_priority\n"
            f"β Pic,{FILES},51,50.5,27.19,1,seen in 2013,A\n0042,{FILES}\n",
            "utf-8",
        ),
    ],
    ids=["bom", "tabs", "semicolons", "title", "ecsv", "commented", "pandas", "halves"],
)
def test_other_forms_read_alike(path, text, encoding):
    assert read(path, text, encoding) == read(path, PLAIN)


def test_ecsv_keeps_its_lists_masks_and_units(path):
    table = Table({"name": ["β Pic", "0042"]})
    for column, name in zip(("cube", "angles", "psf"), FILES.split(","), strict=True):
        table[column] = name
    table["center"] = MaskedColumn([[51, 50.5], [0, 0]], mask=[[False, False], [True, True]])
    table["pixel_scale"] = MaskedColumn([0.02719, 0], mask=[False, True], unit="arcsec")
    table["exact"] = MaskedColumn([True, True], mask=[False, True])
    table.write(path, format="ascii.ecsv")
    found, expected = read(path, path.read_text(encoding="utf-8")), read(path, PLAIN)
    assert found["β Pic"].pop("pixel_scale") == pytest.approx(expected["β Pic"].pop("pixel_scale"))
    assert found == expected


def test_seeds_depend_on_the_name_and_not_on_the_row(path):
    def seeds(*names, **defaults):
        text = "name,cube,seed\n" + "".join(f"{name},c.fits,{'5' * (name == 'own')}\n" for name in names)
        return {name: options["seed"] for name, options in read(path, text, **defaults).items()}

    assert seeds("a", "b")["a"] == seeds("z", "b", "a")["a"] != seeds("a", "b")["b"]
    assert seeds("a", seed=1)["a"] != seeds("a")["a"]
    assert seeds("own", seed=1) == {"own": 5}


@pytest.mark.parametrize(
    "name",
    ["..", ".", "../up", "a/b", "a\\b", "/tmp/x", ".trapfit-lock", "Index.html", "a\x1bb", "x" * 300, ""],
)
def test_a_name_cannot_lead_out_or_take_one_of_ours(path, name):
    path.write_text(f"name,cube,angles,psf\ngood,{FILES}\n{name},{FILES}\n")
    assert "Target 2" in refused("survey", path, "--out", path.parent / "out")
    assert not (path.parent / "out").exists()


def test_every_fault_is_told_before_any_work(path):
    rows = [f"a,{FILES},wide,", "b,absent.fits,a.fits,p.fits,,", f"c,{FILES},,2", f"A,{FILES},,", "d,,,,,"]
    path.write_text("\n".join(["name,cube,angles,psf,outer,fraction", *rows]))
    message = refused("survey", path, "--out", path.parent / "out")
    for fault in (
        "(a): outer: 'wide'",
        "absent.fits does not",
        "(c): The fraction",
        "2 targets are",
        "no cube",
    ):
        assert fault in message
    assert not (path.parent / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("name,cube\n", "lists no target"),
        ("star,file\na,c.fits\n", "needs the columns name and cube"),
        ("name,cube,pixelscale\na,c.fits,1\n", "Did you mean pixel_scale?"),
        ("name,cube,pixel_scale [arcsec]\na,c.fits,1\n", "in arcsec. It must be in mas"),
        ("name,cube,pixel_scale\n,,arcsec\na,c.fits,0.012\n", "must be in mas"),
        ("name,cube,outer,outer_px\na,c.fits,1,2\n", "two columns for outer"),
        ("name,cube,out\na,c.fits,..\n", "cannot differ between targets"),
        ("name,cube,center\na,c.fits,51,51\n", "under no heading"),
        ("name,cube,center_x\na,c.fits,51\n", "both center_x and center_y"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\nname cube\n", "not valid ECSV"),
    ],
)
def test_a_bad_table_is_refused(path, text, message):
    path.write_text(text)
    assert message in refused("survey", path, "--out", path.parent / "out")
