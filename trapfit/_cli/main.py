"""The `trapfit` command. Nothing heavy is imported until a command needs it."""

import gc
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from .._base.errors import InputError
from .._pipeline.notices import reason_for
from . import console
from .parser import COMMANDS, parse

DONE, FAILED, BAD_INPUT = 0, 1, 2
_RESUMABLE = ("run", "detect", "fit", "survey")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, the process is taken to be trapfit's own."""
    if argv is not None:
        return _guarded(list(argv))
    _tune_process()
    try:
        return _guarded(sys.argv[1:])
    finally:
        gc.freeze()  # or the interpreter searches all of numba and astropy for cycles as it exits


def _tune_process() -> None:
    # The core has its own threads. BLAS would start a pool as it loads, only to have it stand idle.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports make many objects and no garbage, so collecting at the usual rate is wasted time.
    gc.set_threshold(1_000_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the terminal cannot spell


def _guarded(argv: list[str]) -> int:
    try:
        with console.plain_warnings():
            return _dispatch(argv)
    except SystemExit as stop:  # --help and --version
        return int(stop.code or DONE)
    except InputError as error:
        console.error(str(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        resumable = argv and argv[0] in _RESUMABLE
        console.error("Interrupted." + (" The same command resumes the work." if resumable else ""))
    except BrokenPipeError:
        console.discard_output()
    except (OSError, MemoryError) as error:
        console.error(reason_for(error))
    except Exception:
        traceback.print_exc()
        console.error("This is a fault in trapfit, not in your input. Please report the lines above.")
    return FAILED


def _dispatch(argv: list[str]) -> int:
    call = parse(argv)
    module = import_module(f"{__package__}.{COMMANDS[call.command].module}")
    status = getattr(module, call.command)(call)
    sys.stdout.flush()
    return status or DONE
