import codecs
import dataclasses
import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command_helpers import command, refused

import trapfit
from trapfit._base.settings import Settings
from trapfit._cli import commands
from trapfit._cli.parser import parse
from trapfit._pipeline import checkpoint, kinds, option_table
from trapfit._pipeline.options import read_options
from trapfit._pipeline.templates import read_templates

CHANNELS = np.array([1.0, 1.5, 2.0])


def options_of(line):
    return parse(line.split())[1]


def keywords(options):
    return {option.keyword or option.key for option in options}


def test_every_keyword_of_the_library_has_a_flag():
    def parameters(function):
        return set(inspect.signature(function).parameters) - {"options"}

    def fields(kind):
        return {field.name for field in dataclasses.fields(kind)}

    reading = parameters(trapfit.Observation) | parameters(trapfit.Observation.from_files)
    assert keywords(option_table.OBSERVATION) == reading
    assert keywords(option_table.REFERENCE_PIXELS) == fields(trapfit.ReferenceGeometry)
    assert keywords(option_table.BUDGET) == fields(trapfit.Uncertainties)
    assert keywords(option_table.SEARCH) == fields(Settings) - {"geometry", "template", "checksum"}


def test_the_manual_has_todays_tables():
    script = runpy.run_path(Path(__file__).parents[2] / "docs" / "write_flags.py")
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["fresh_page"](), "Run: python docs/write_flags.py"


def test_no_option_is_declared_twice_or_left_unused():
    declared = [option for group in option_table.GROUPS.values() for option in group]
    assert len(declared) == len(option_table.OPTIONS)
    assert set(declared) == {option for taken in commands.TAKES.values() for option in taken}


@pytest.mark.parametrize(
    ("usage", "read", "words", "toml", "value"),
    [
        ("--new A B C D", kinds.numbers(4), "1 -5e-1 0 2", "[[1, -0.5], [0, 2]]", [1, -0.5, 0, 2]),
        ("--new MAG [ERR]", kinds.with_error, "-1.5 0.1", "[-1.5, 0.1]", [-1.5, 0.1]),
        ("--new MAG [ERR]", kinds.with_error, "3,5", "3.5", 3.5),
        ("--new NAME_OR_FILE", kinds.name_or_path("atmo"), "ATMO", "'atmo'", "atmo"),
    ],
)
def test_one_declaration_gives_a_flag_its_help_and_a_key(
    usage, read, words, toml, value, tmp_path, monkeypatch
):
    option = option_table.Option(usage, read, "something new")
    monkeypatch.setitem(option_table.GROUPS, "new", (option,))
    monkeypatch.setitem(option_table.OPTIONS, "new", option)
    monkeypatch.setitem(commands.TAKES, "run", (*commands.TAKES["run"], option))
    (tmp_path / "c.toml").write_text(f"new = {toml}")
    assert options_of(f"run --new {words} cube.fits") == {
        "new": value,
        "cube": [str(Path.cwd() / "cube.fits")],
    }
    assert options_of(f"run --config {tmp_path}/c.toml")["new"] == value
    assert usage in command("run", "--help").out


@pytest.mark.parametrize("name", commands.COMMANDS)
def test_the_examples_in_the_help_parse(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("target.toml").write_text("outer = 30")
    Path("result").mkdir()
    Path("result/run.json").write_text(
        json.dumps({"versions": {"trapfit": trapfit.__version__}, "provenance": {"options": {"outer": 9}}})
    )
    shown = command(name, "--help")
    examples = re.findall(r"^trapfit (.*)", shown.out.replace("\\\n", ""), re.MULTILINE)
    assert shown.status == 0
    assert {parse(example.split())[0] for example in examples} == {name}


def test_help_imports_no_numerical_library():
    script = "import sys, trapfit._cli.main as m; m.main(['run', '-h']); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_version_and_no_command():
    assert command("--version").out == f"trapfit {trapfit.__version__}\n"
    assert command().status == 2
    assert "commands:" in command().err


def test_lists_of_numbers_leave_the_cube_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = options_of("detect --channels 0 4-6 --fraction 0.1 0.3 2020.fits --mask -1e1 2 --mask 3 -.5")
    assert options == {
        "cube": [str(tmp_path / "2020.fits")],
        "channels": [0, 4, 5, 6],
        "fraction": [0.1, 0.3],
        "mask": [[-10, 2], [3, -0.5]],
    }
    assert options_of("run --psf-scale k.txt 1")["psf_scale"] == str(tmp_path / "k.txt")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("detcet", "Did you mean detect?"),
        ("run c.fits --pixelscale 3", "Did you mean --pixel-scale?"),
        ("detect c.fits --sampler emcee", "It is for: demo, run, fit, survey, epochs"),
        ("run c.fits --center 51", "--center: expected 2 arguments"),
        ("run c.fits --outer nan", "--outer: 'nan' is not a finite number"),
        ("run c.fits --seed -1", "whole number of 0 or more"),
        ("run c.fits --threads 1.5", "whole number of 1 or more"),
        ("run c.fits --model pca", "not one of spatiotemporal, temporal"),
        ("run c.fits --channels 7-4", "range such as 4-7"),
        ("run c.fits --inner 20 --outer 10", "--inner is not less than --outer"),
        ("run c.fits --fraction 0.1 0.2", "only `trapfit detect`"),
        ("detect c.fits --fraction 0.1 0.2", "--model temporal"),
        ("detect c.fits --model temporal --fraction 0.1 1.2", "between 0 and 1"),
        ("run c.fits --epoch 2013.1", "modified Julian date"),
        ("run c.fits --center-err -1", "0 or more"),
        ("check c.fits --seed 1", "does not take --seed"),
        ("run c.fits --outer 5 -6", "'-6' belongs to no flag"),
        ("fit c.fits", "--at X Y"),
        ("run", "There is no cube"),
        ("run --config absent.toml", "absent.toml does not exist"),
        ("survey targets.csv", "--out"),
        ("simulate --planet 1 2 3 --no-planets", "contradict"),
    ],
)
def test_bad_flags_are_refused_and_leave_nothing(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refused(*line.split())
    assert list(tmp_path.iterdir()) == []


CONFIG = """# β Pic
cube = "data/cube.fits"
pixel-scale = 27.19
angle_offset_deg = -104.39
flip_angles = true
centers = 'centers.txt'
subtract = [[1, 2], [3.5, -4]]
drop-frames = "0 7-9"
sampler = "emcee"
"""


@pytest.mark.parametrize(
    "saved",
    [CONFIG.encode(), codecs.BOM_UTF8 + CONFIG.replace("\n", "\r\n").encode()],
    ids=["plain", "bom-crlf"],
)
def test_a_config_file_equals_its_flags(saved, tmp_path):
    (tmp_path / "c.toml").write_bytes(saved)
    flags = (
        f"run {tmp_path}/data/cube.fits --pixel-scale 27.19 --angle-offset -104.39 --flip-angles --centers "
        f"{tmp_path}/centers.txt --subtract 1 2 --subtract 3.5 -4 --drop-frames 0 7 8 9 --sampler emcee"
    )
    assert options_of(f"run --config {tmp_path}/c.toml") == options_of(flags) | {
        "config": f"{tmp_path}/c.toml"
    }


def test_flags_win_over_the_config_file(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    options = options_of(f"detect --config {tmp_path}/c.toml --no-flip-angles --center 5 6 --subtract 7 8")
    assert (options["flip_angles"], options["center"], options["subtract"]) == (False, [5, 6], [[7, 8]])
    assert options["pixel_scale"] == 27.19
    assert not {"centers", "sampler"} & options.keys()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pixel_scael = 1", "Did you mean pixel_scale?"),
        ("outer = 1\nouter_px = 2", "outer is given twice"),
        ("exact = 'maybe'", "neither true nor false"),
        ("outer = true", "not a number"),
        ("center = [1, 2, 3]", "not 2 numbers"),
        ("[search]\nouter = 1", "section [search]"),
        ("outer = 1\npsf = psf.fits", "at line 2"),
        ('{"versions": ', "not a whole run.json"),
        ('{"versions": {"trapfit": "0"}, "provenance": {}}', "saved from Python"),
    ],
)
def test_a_bad_config_file_is_refused(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    assert message in refused("run", "--config", tmp_path / "c.toml")


def test_an_old_run_json_may_hold_a_switch_that_has_gone(tmp_path):
    provenance = {"options": {"outer": 9, "spectral_references": True}}
    (tmp_path / "run.json").write_text(
        json.dumps({"versions": {"trapfit": "0.2.0"}, "provenance": provenance})
    )
    with pytest.warns(trapfit.TrapfitWarning, match="written by trapfit 0.2.0"):
        assert options_of(f"run --config {tmp_path}/run.json")["outer"] == 9


@pytest.mark.parametrize(
    ("key", "cell", "value"),
    [
        ("center", "51 50.5", [51, 50.5]),
        ("center", "(51, 50.5)", [51, 50.5]),
        ("center", "51,50", [51, 50]),
        ("center", "51,5 50,5", [51.5, 50.5]),
        ("mask", "1.5 2; -3 4", [[1.5, 2], [-3, 4]]),
        ("mask", "[(1, 2), (3, 4)]", [[1, 2], [3, 4]]),
        ("wavelengths", "1.6,1.7", [1.6, 1.7]),
        ("psf_scale", "7,5e3", 7500),
        ("seed", "12345678901234567890123", 12345678901234567890123),
        ("seed", "7.0", 7),
        ("exact", "Yes", True),
    ],
)
def test_values_as_people_type_them(key, cell, value):
    assert read_options({key: cell}, Path(), "a test") == {key: value}


@pytest.mark.parametrize("given", [{"mask": "11,7;11,8"}, {"psf_scale": "1 200,5"}, {"psf_scale": "12 000"}])
def test_numbers_that_could_be_read_two_ways_are_refused(given):
    with pytest.raises(trapfit.InputError, match="could be one"):
        read_options(given, Path(), "a test")


@pytest.mark.parametrize(
    "text",
    [
        "0.5 1\n2.5 5\n",
        "wavelength_nm,contrast\n2500,5\n500,1\n",
        "contrast_err;contrast;Wavelength [um]\n9;1,0;0,5\n9;5,0;2,5\n",
        "# contrast wavelength_nm\n1 500\n5 2500\n",
    ],
)
def test_a_template_is_interpolated_to_the_channels(text, tmp_path):
    (tmp_path / "T5.txt").write_text(text)
    assert read_templates([tmp_path / "T5.txt"], CHANNELS) == {"T5": pytest.approx((2, 3, 4))}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.2 1\n2.5 5\n", "runs from 1.2 to 2.5"),
        ("500 1\n2500 5\n", "name its unit"),
        ("0.5 1 1\n2.5 5 1\n", "which columns"),
        ("wavelength flux\n0.5 1\n2.5 5\n", "over the star's"),
        ("0.5 1\n1.5 nan\n2.5 5\n", "empty or not finite"),
        ("wavelength,contrast\n0.5,\n2.5,\n", "which columns"),
        ("0.5 -9\n2.5 5\n", "negative"),
        ("0.5 1\n0.5 2\n2.5 5\n", "twice"),
    ],
)
def test_a_bad_template_is_refused(text, message, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(trapfit.InputError, match=message):
        read_templates([tmp_path / "t.txt"], CHANNELS)


def test_a_huge_file_is_sampled_and_its_changes_are_still_seen(tmp_path):
    def described():
        return checkpoint.describe_inputs({"cube": [path]})

    path = tmp_path / "huge"
    with open(path, "wb") as file:
        file.truncate(2 * checkpoint.WHOLE_BYTES)
    before = described()
    with open(path, "r+b") as file:
        file.seek(checkpoint.BLOCK_BYTES + 1)
        file.write(b"between two blocks")
    unsampled = described()
    with open(path, "r+b") as file:
        file.seek(-1, 2)
        file.write(b"!")
    assert unsampled["cube"][0]["sampled_sha256"] == before["cube"][0]["sampled_sha256"]
    assert checkpoint.changed_inputs(before, unsampled) == ["cube"]
    assert described()["cube"][0]["sampled_sha256"] != before["cube"][0]["sampled_sha256"]
