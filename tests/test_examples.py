import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "detect_then_characterize.py": ("result/report.html", "is detected"),
    "corner_plot.py": ("corner.pdf", "Maximum likelihood"),
    "vetting.py": ("pixels.png", "RAISED  halves_differ"),
    "spectrum.py": ("spectrum.png", "ln B for a cool spectrum"),
}


@pytest.mark.parametrize("script", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    written, said = EXPECTED[script]
    assert (tmp_path / written).stat().st_size > 1000
    assert said in capsys.readouterr().out
