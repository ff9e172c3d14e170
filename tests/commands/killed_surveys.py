"""Run `trapfit survey` again and again, with a SIGKILL at a random change to its folder, until it ends.

Usage: killed_surveys.py SEED OUT SNAPSHOTS WORDS... The folder is copied to SNAPSHOTS after each kill.
Counting changes, not seconds, makes the moments repeatable, and puts them where harm could be done.
"""

import itertools
import os
import random
import shutil
import signal
import sys

import trapfit
from trapfit._cli.main import main

CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir"}


def die_at_change(number, out):
    changes = itertools.count(1)

    def hook(event, arguments):
        writing = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        # shutil.rmtree removes by bare names.
        ours = (writing or event in CHANGES) and (out in str(arguments[0]) or os.sep not in str(arguments[0]))
        if ours and next(changes) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


if __name__ == "__main__":
    seed, out, snapshots, *words = sys.argv[1:]
    moments = random.Random(int(seed))
    # Load the libraries and the kernels once, for all the forks.
    warm = trapfit.simulate(n_frames=24, size=41, fwhm_px=3, planets=[(-7, 6, 2e-3)], seed=1).observation()
    trapfit.run(warm, sampler="emcee", threads=1, seed=1)
    for attempt in itertools.count():
        moment = moments.randint(5, 50 + 2 * attempt)
        if (child := os.fork()) == 0:
            die_at_change(moment, out)
            os._exit(main(["survey", *words, "--out", out, "--threads", "1", "--quiet"]))
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status != -signal.SIGKILL:
            sys.exit(status)
        shutil.copytree(out, os.path.join(snapshots, f"{attempt:03}"))
