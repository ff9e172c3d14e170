"""OpenBLAS multiplies two transposed single-precision matrices unsafely, too seldom for results to show."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from trapfit._base.matrices import product

OPENBLAS = list((Path(np.__file__).parents[1] / "numpy.libs").glob("libscipy_openblas64_*"))

SPIED_ON = """
import ctypes, sys
import numpy as np
import trapfit

spy, blas, callers = *map(ctypes.CDLL, sys.argv[1:]), set()

@ctypes.CFUNCTYPE(None)
def report():
    caller = sys._getframe(1)
    callers.add(f"{caller.f_code.co_filename}:{caller.f_lineno}" if caller.f_back else "control")

for name, function in (("original", blas.scipy_cblas_sgemm64_), ("report", report)):
    ctypes.c_void_p.in_dll(spy, name).value = ctypes.cast(function, ctypes.c_void_p).value

np.ones((5, 6), np.float32).T @ np.ones((7, 5), np.float32).T
sizes = {"n_frames": 24, "size": 35, "rotation_deg": 80.0, "fwhm_px": 3.0, "planets": [(9, 4, 2e-3)]}
for options, model in (
    ({}, "spatiotemporal"),
    ({}, "temporal"),
    ({"wavelengths_um": [1.0, 1.1, 1.2]}, "spatiotemporal"),
    ({"n_frames": 2, "rolls_deg": [0, 10], "n_references": 8}, "spatiotemporal"),
):
    observation = trapfit.simulate(**sizes | options, seed=7).observation(variance=model == "temporal")
    trapfit.characterize(observation, (9, 4), model=model, sampler="emcee", seed=1)
print(*sorted(callers))
"""


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
@pytest.mark.parametrize("rows", [3, 30])
def test_a_product_equals_numpys(orders, rows):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(rows, 5)).copy(orders[0]), rng.normal(size=(5, 7)).copy(orders[1])
    np.testing.assert_allclose(product(left, right), left @ right)


@pytest.mark.skipif(
    sys.platform != "linux" or not OPENBLAS or not shutil.which("cc"),
    reason="needs NumPy's wheel for Linux, and a C compiler",
)
def test_no_search_or_fit_multiplies_two_transposed_matrices(tmp_path):
    spy = tmp_path / "spy.so"
    subprocess.run(["cc", "-shared", "-fPIC", Path(__file__).with_name("sgemm_spy.c"), "-o", spy], check=True)
    done = subprocess.run(
        [sys.executable, "-c", SPIED_ON, spy, OPENBLAS[0]],
        env=os.environ | {"LD_PRELOAD": str(spy)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "control", done.stderr
