"""Stand-ins and warnings, through each way in."""

import json

import numpy as np
import pytest
from astropy.io import fits

import trapfit
from trapfit._cli.main import main

QUICK = ["--inner", "8", "--outer", "12", "--threshold", "500", "--no-figures", "--threads", "1"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    sim = trapfit.simulate(n_frames=8, size=41, seed=2)
    fits.writeto(tmp_path / "cube.fits", np.array([*sim.cube, sim.cube[2]]))
    np.savetxt(tmp_path / "angles.txt", [*sim.angles_deg, 0])
    monkeypatch.chdir(tmp_path)
    return ["cube.fits", "--angles", "angles.txt", "--psf", "airy", "--fwhm", "4"]


def test_a_stand_in_is_recorded_and_repeated(files, tmp_path, capsys):
    assert main(["detect", *files, *QUICK, "--out", "one"]) == 0
    assert "contrasts are peak counts" in capsys.readouterr().out
    record = json.loads((tmp_path / "one" / "run.json").read_text())
    assert record["provenance"]["options"]["psf"] == "airy" and record["contrast_unit"] == "peak counts"
    (tmp_path / "a.toml").write_text("cube = 'cube.fits'\nangles = 'angles.txt'\npsf = 'Airy'\nfwhm_px = 4")
    for out, config in (("two", "one/run.json"), ("three", "a.toml")):
        assert main(["detect", "--config", config, *QUICK, "--out", out]) == 0
        np.testing.assert_array_equal(trapfit.load(out).search.snr, trapfit.load("one").search.snr)


@pytest.mark.parametrize("command", [["check", "--quick"], ["detect", *QUICK, "--out", "result"]])
def test_each_warning_is_said_once(files, capsys, command):
    assert main([*command, *files, "--center", "23", "18"]) == 0
    said = capsys.readouterr()[command[0] == "detect"]
    assert said.count("not the given (23, 18)") == said.count("nothing new") == 1


def test_a_survey_takes_a_stand_in_and_warns_once(files, tmp_path):
    (tmp_path / "all.csv").write_text(
        "name,cube,angles,psf,fwhm,center\nb,cube.fits,angles.txt,airy,4,23 18\n"
    )
    assert main(["survey", "all.csv", *QUICK, "--out", "survey"]) == 0
    page = (tmp_path / "survey" / "index.html").read_text()
    assert page.count("not the given (23, 18)") == page.count("nothing new") == page.count("peak counts") == 1
