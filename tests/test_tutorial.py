"""The tutorial's own code blocks run, and what its prose says of their results is true."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import trapfit

DOCS = Path(__file__).parents[1] / "docs"


def quoted(sentence):
    """The number that the prose has in the place of `#`."""
    prose = " ".join((DOCS / "tutorial.md").read_text(encoding="utf-8").split())
    found = re.search(re.escape(sentence).replace(r"\#", r"(\d+(?:\.\d+|e-\d+)?)"), prose)
    assert found, f"the tutorial no longer says {sentence!r}"
    return float(found[1])


def test_the_tutorial_runs_and_tells_the_truth(data_folder, tmp_path):
    runner = SimpleNamespace(**runpy.run_path(str(DOCS / "run_tutorial.py")))
    variables, page = runner.run_tutorial(data_folder, tmp_path)
    made = SimpleNamespace(**variables)

    assert_the_input_is_as_told(made.observation, page)
    assert_the_search_is_as_told(made.search)
    assert_the_planet_is_as_told(made.fit)
    assert made.planet["mass_mjup"] == pytest.approx(quoted("has about # times the mass"), rel=0.05)
    assert made.nothing.verdict == "rejected"
    assert made.saved.fits[0].contrast == made.fit.contrast
    assert (tmp_path / "result" / "report.html").is_file()
    by_command = trapfit.load(tmp_path / "everything").fits[0]
    for name in ("separation_mas", "pa_deg", "contrast"):
        error = getattr(made.fit, f"{name}_err")
        assert getattr(by_command, name) == pytest.approx(getattr(made.fit, name), abs=error / 2)
    drawn = sorted(path.name for path in tmp_path.glob("*.png"))
    assert drawn == sorted(runner.pictures_of(page))
    assert all((DOCS / "tutorial" / name).is_file() for name in drawn)


def assert_the_input_is_as_told(observation, page):
    assert observation.n_frames == quoted("# images of the star")
    assert np.ptp(observation.angles_deg) == pytest.approx(quoted("turned by about # degrees"), abs=5)
    assert "The star is at (50.7" in page  # as `check` finds it
    assert "Keep it." in page


def assert_the_search_is_as_told(search):
    assert search.candidates[0].snr > quoted("with an S/N above #")
    assert search.settings.threshold == quoted("Every peak above S/N #")
    scatter = 1.48 * np.nanmedian(abs(search.snr))
    assert scatter == pytest.approx(quoted("standard deviation of about #"), rel=0.2)


def assert_the_planet_is_as_told(fit):
    assert (fit.verdict, fit.raised_flags) == ("detected", ("psf_mismatch",))
    assert fit.separation_mas == pytest.approx(quoted("about # mas from the star"), abs=5)
    assert fit.pa_deg == pytest.approx(quoted("of about # degrees"), abs=1)
    assert fit.contrast == pytest.approx(quoted("Its contrast is about #"), rel=0.07)
    assert 1 / fit.contrast == pytest.approx(quoted("some # times fainter"), rel=0.07)
    assert fit.ln_bayes_factor > quoted("Here ln B is above #")
    names = ["separation_mas", "pa_deg", "contrast"]
    assert all(getattr(fit, f"{name}_err") > fit.statistical_errors[name] for name in names)
    widening = next(flag.value for flag in fit.flags if flag.name == "psf_mismatch")
    assert widening == pytest.approx(quoted("up to about # times"), rel=0.3)
    assert abs(np.corrcoef([fit.samples[name] for name in names]) - np.eye(3)).max() < 0.3  # "hardly tilted"
