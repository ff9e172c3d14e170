"""Importing or running trapfit leaves the process as it was."""

import os
import subprocess
import sys
import threading
import warnings

import pytest
import scipy.linalg  # noqa: F401  (it loads SciPy's own BLAS)
import threadpoolctl

from trapfit._base import silenced, single_threaded_blas

# The libraries come first, since what they do as they load is not trapfit's to undo.
WHOLE_RUN = """
import gc, logging, os, random, signal, sys, threading, warnings
import astropy.io.fits, astropy.table, corner, dynesty, emcee, matplotlib, numba, scipy.stats, threadpoolctl
import numpy as np
from numba.core import event

numba.njit(lambda x: np.dot(x, x))(np.ones(2))

def state():
    return {
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "random": (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]),
        "NumPy": (np.geterr(), np.get_printoptions()),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "BLAS": threadpoolctl.threadpool_info(),
        "numba": {kind: list(found) for kind, found in event._registered.items() if found},
        "threads": [thread.name for thread in threading.enumerate() if not thread.daemon],
    }

before = state()
import trapfit
sizes = {"n_frames": 24, "size": 41, "rotation_deg": 80.0, "fwhm_px": 3.0}
data = trapfit.simulate(**sizes, planets=[(-7, 6, 1.5e-3)], seed=1).save("data")
obs = trapfit.Observation.from_files(data / "cube.fits", angles=data / "angles.fits", psf=data / "psf.fits")
trapfit.run(obs, out="out", seed=1, threads=2)
changed = {name: value for name, value in state().items() if value != before[name]}
print(len(trapfit.load("out").fits), changed)
"""


def test_a_whole_run_changes_no_setting_of_the_process(tmp_path):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", WHOLE_RUN], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == "1 {}", done.stderr


def blas_threads():
    found = [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    return set(found)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the libraries in use from /proc")
def test_every_blas_that_is_loaded_is_limited_and_released():
    """threadpoolctl before 3.5 overlooks NumPy 2's OpenBLAS."""
    with open("/proc/self/maps") as maps:
        loaded = {line.split()[-1] for line in maps if "openblas" in line.rsplit("/")[-1]}
    assert loaded <= {pool["filepath"] for pool in threadpoolctl.threadpool_info()}
    with threadpoolctl.threadpool_limits(2, "blas"):
        with single_threaded_blas():
            with single_threaded_blas():
                pass
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_the_command_holds_each_kind_of_blas_to_one_thread():
    """threadpoolctl cannot reach Accelerate on macOS, which only its variable limits."""
    names = ["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
    script = f"import os, trapfit._cli.main as cli; cli.main(); print(*map(os.environ.get, {names}))"
    environment = {name: value for name, value in os.environ.items() if name not in names} | {names[1]: "3"}
    done = subprocess.run([sys.executable, "-c", script, "--version"], env=environment, capture_output=True)
    assert done.stdout.split()[-3:] == [b"1", b"3", b"1"]


def test_silence_in_one_thread_hides_nothing_in_another():
    entered, may_leave = threading.Event(), threading.Event()

    def read():
        with silenced():
            warnings.warn("the reader's", stacklevel=1)
            entered.set()
            may_leave.wait(60)

    with warnings.catch_warnings(record=True, action="always") as caught:
        before, reader = list(warnings.filters), threading.Thread(target=read)
        reader.start()
        entered.wait(60)
        warnings.warn("during", stacklevel=1)
        with silenced("a blemish"):  # it starts later and ends later, which nested contexts never do
            may_leave.set()
            reader.join()
            warnings.warn("a blemish of the file", stacklevel=1)
            warnings.warn("another", stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["during", "another"]


KILLED = """
import os, signal
from trapfit._base.threads import processes
with processes(2) as run:
    print(run(os.getppid) == os.getpid(), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_no_worker_outlives_a_killed_run():
    # The output ends only when the last process that shares it has gone.
    done = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "True"
