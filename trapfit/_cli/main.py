"""The `trapfit` command. Nothing heavy is imported until a command needs it."""

import gc
import io
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout

from .._base import InputError
from .._base.errors import reason_for
from .commands import COMMANDS
from .console import log, plain_notices
from .parser import parse

DONE = 0
FAILED = 1
BAD_INPUT = 2
_RESUMABLE = ("run", "detect", "fit", "survey")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, the process is taken to be trapfit's own."""
    if argv is not None:
        return _guarded(list(argv))
    # The core has its own threads. BLAS would start a pool as it loads, only to have it stand idle.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # corner would import ArviZ if it is installed, which takes seconds. No command needs it.
    sys.modules.setdefault("arviz", None)  # type: ignore[arg-type]
    # Imports make many objects and no garbage, so collecting at the usual rate is wasted time.
    gc.set_threshold(1_000_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal may not be able to spell a name.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    status = _guarded(sys.argv[1:])
    gc.freeze()  # Otherwise the interpreter searches all of numba and astropy for cycles as it exits.
    return status


@plain_notices()
def _guarded(argv: list[str]) -> int:
    try:
        name, options = parse(argv)
        quiet = options.get("quiet", False)
        options |= {"command": name, "progress": sys.stderr.isatty() and not quiet}
        with redirect_stdout(io.StringIO() if quiet else sys.stdout):
            return COMMANDS[name](options) or DONE
    except SystemExit as stop:  # --help and --version
        return int(stop.code or DONE)
    except InputError as error:
        log.error(str(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        log.error(
            "Interrupted. The same command resumes the work." if argv[0] in _RESUMABLE else "Interrupted."
        )
    except BrokenPipeError:
        # The reader of a pipe has left. Python would complain of that as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, MemoryError) as error:
        log.error(reason_for(error))
    except Exception:
        traceback.print_exc()
        log.error("This is a fault in trapfit, not in your input. Please report the lines above.")
    return FAILED
