"""A planet injected by VIP. It runs where TRAPFIT_VIP_PYTHON names an interpreter that has vip-hci."""

import os
import subprocess
from pathlib import Path

import pytest

import trapfit

SCRIPT = Path(__file__).parents[2] / "examples" / "benchmarks" / "peers" / "run_vip.py"


@pytest.mark.skipif(
    "TRAPFIT_VIP_PYTHON" not in os.environ, reason="set TRAPFIT_VIP_PYTHON to VIP's interpreter"
)
def test_a_planet_injected_by_vip_comes_back(data_folder, tmp_path):
    cube, angles, psf = (data_folder / "betapic_naco" / f"{name}.fits" for name in ("cube", "angles", "psf"))
    planet = ("--separation", "25.3", "--pa", "123.4", "--flux", "400", "--out", tmp_path / "cube.fits")
    files = (cube, "--angles", angles, "--psf", psf, "--center", "51", "51")
    subprocess.run([os.environ["TRAPFIT_VIP_PYTHON"], SCRIPT, "inject", *files, *planet], check=True)
    observation = trapfit.Observation.from_files(
        tmp_path / "cube.fits", angles=angles, psf=psf, center=(51, 51)
    )
    search = trapfit.detect(observation, outer_px=32)
    fit = trapfit.characterize(
        observation, min(search.candidates, key=lambda c: abs(c.pa_deg - 123)), sampler="emcee", seed=1
    )
    print(fit)
    assert fit.pa_deg == pytest.approx(123.4, abs=3 * fit.pa_deg_err)
    assert fit.separation_px == pytest.approx(25.3, abs=3 * fit.separation_px_err)
    assert fit.contrast == pytest.approx(400, abs=3 * fit.contrast_err)
