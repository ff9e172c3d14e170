import codecs
import dataclasses
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command_helpers import command, refused

import trapfit
from trapfit._base.settings import Settings
from trapfit._cli.parser import COMMANDS, parse
from trapfit._pipeline import checksums, option_table
from trapfit._pipeline.options import read_options
from trapfit._pipeline.templates import read_templates

CHANNELS = np.array([1.0, 1.5, 2.0])


def options_of(line):
    return parse(line.split()).options


def keywords(options):
    return {option.keyword or option.key for option in options}


def test_every_keyword_of_the_library_has_a_flag():
    def parameters(function):
        return set(inspect.signature(function).parameters) - {"options"}

    def fields(kind):
        return {field.name for field in dataclasses.fields(kind)}

    reading = parameters(trapfit.Observation) | parameters(trapfit.Observation.from_files)
    assert keywords(option_table.OBSERVATION) == reading
    assert keywords(option_table.REFERENCES) == fields(trapfit.ReferenceGeometry)
    assert keywords(option_table.BUDGET) == fields(trapfit.Uncertainties)
    searching = keywords(option_table.SEARCH + option_table.SPECTRA) - {"template"}
    assert searching == fields(Settings) - {"geometry", "templates"}


def test_every_flag_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    flags = {option.flag for option in option_table.OPTIONS.values()} - {"CUBE"}
    assert flags - set(re.findall(r"--[a-z-]+", page)) == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_the_help_parse(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("target.toml").write_text("outer = 30")
    Path("result").mkdir()
    Path("result/run.json").write_text(
        json.dumps({"versions": {"trapfit": trapfit.__version__}, "provenance": {"options": {}}})
    )
    shown = command(name, "--help")
    examples = re.findall(r"^  trapfit (.*)", shown.out.replace("\\\n", ""), re.MULTILINE)
    assert shown.status == 0
    assert {parse(example.split()).command for example in examples} == {name}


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
        ("detect c.fits --sampler emcee", "It is for: demo, run, fit, survey"),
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
    assert options_of(f"run --config {tmp_path}/c.toml") == options_of(flags)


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
        ("outer = 1\npsf = psf.fits", "'psf = psf.fits'"),
        ('{"versions": ', "not a whole run.json"),
        ('{"versions": {"trapfit": "0"}, "provenance": {}}', "saved from Python"),
    ],
)
def test_a_bad_config_file_is_refused(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    assert message in refused("run", "--config", tmp_path / "c.toml")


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
        return checksums.describe_inputs({"cube": [path]})

    path = tmp_path / "huge"
    with open(path, "wb") as file:
        file.truncate(2 * checksums.WHOLE_BYTES)
    before = described()
    with open(path, "r+b") as file:
        file.seek(checksums.BLOCK_BYTES + 1)
        file.write(b"between two blocks")
    unsampled = described()
    with open(path, "r+b") as file:
        file.seek(-1, 2)
        file.write(b"!")
    assert unsampled["cube"][0]["sampled_sha256"] == before["cube"][0]["sampled_sha256"]
    assert checksums.changed_inputs(before, unsampled) == ["cube"]
    assert described()["cube"][0]["sampled_sha256"] != before["cube"][0]["sampled_sha256"]
