import os
import subprocess
import sys

# Numba raises this from a decorator with cache=True when it finds nowhere to write.
SCRIPT = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
import trapfit
sim = trapfit.simulate(n_frames=8, size=31, fwhm_px=3.0, seed=7)
print(trapfit.detect(sim.observation(), threshold=50).snr.ndim)
"""


def test_kernels_run_and_say_that_they_compile_where_no_cache_can_be_written():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "2"
    assert done.stderr.count("compiling") == 1


USERS_OWN = """
import numba
from numba.core import event
listeners = lambda: {kind: list(found) for kind, found in event._registered.items() if found}
before = listeners()
import trapfit
trapfit.detect, trapfit.characterize
assert listeners() == before
scope = {}
exec("def double(x): return 2 * x", scope)  # a function with no module
print(numba.njit(scope["double"])(21))
"""


def test_the_users_own_numba_code_is_left_alone():
    done = subprocess.run([sys.executable, "-c", USERS_OWN], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("42", "")


FIT = """
import hashlib, trapfit
sim = trapfit.simulate(n_frames=24, size=41, rotation_deg=80.0, fwhm_px=3.0, planets=[(9, 4, 5e-4)], seed=7)
run = trapfit.run(sim.observation(), seed=1, sampler="emcee")
(fit,) = run.fits
print(hashlib.sha256(run.search.snr.tobytes()).hexdigest())
print(fit.x, fit.ln_bayes_factor, fit.ln_bayes_factor_err)
"""


def test_the_run_that_compiles_equals_later_ones_to_the_last_bit(tmp_path):
    manner = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    first, later = (subprocess.run([sys.executable, "-c", FIT], check=True, **manner) for _ in range(2))
    assert ("compiling" in first.stderr, "compiling" in later.stderr) == (True, False)
    assert first.stdout == later.stdout
