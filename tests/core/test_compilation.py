import subprocess
import sys

# Numba raises this from a decorator with cache=True when it finds nowhere to write.
SCRIPT = """
import numpy as np
from numba.core import caching
caching.CacheImpl._locator_classes = []
from trapfit._model.pixels import Pixels
print(len(Pixels.of(np.eye(3, dtype=bool))))
"""


def test_kernels_run_and_say_that_they_compile_where_no_cache_can_be_written():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "3"
    assert done.stderr.count("compiling") == 1
