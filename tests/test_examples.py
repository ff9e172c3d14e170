"""Today's examples run, and so do those of every release, unchanged."""

import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
RELEASED = sorted(ROOT.glob("tests/released/*/examples/*.py"))
# By content, so that a script which has not changed since a release runs only once.
SCRIPTS = {path.read_bytes(): path for path in [*RELEASED, *sorted(ROOT.glob("examples/*.py"))]}
EXPECTED = {
    "detect_then_characterize.py": ("result/report.html", "is detected"),
    "corner_plot.py": ("corner.pdf", "Maximum likelihood"),
    "vetting.py": ("pixels.png", "RAISED  halves_differ"),
    "reference_stars.py": ("one_roll.png", "1   -14."),
    "disk.py": ("disk.png", "The disk (ring) is detected"),
    "several_epochs.py": ("motion/report.html", "(1 bound, 1 background)"),
    "own_noise_model.py": ("stationary/report.html", "detected"),
    "own_template.py": ("pair/report.html", "As a pair it is detected"),
    "spectrum.py": ("spectrum.png", "ln B for a cool spectrum"),
}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=lambda path: path.relative_to(ROOT).as_posix())
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    written, said = EXPECTED[script.name]
    assert (tmp_path / written).stat().st_size > 1000
    assert said in capsys.readouterr().out
