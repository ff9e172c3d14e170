"""What a survey costs beside running its targets one by one, and whether its memory stays flat.

    python examples/benchmarks/survey.py [--targets 50] [--threads N]

Each way runs in a fresh process, after one target has filled the compile cache. "One by one" is a plain
Python loop over `trapfit.run`, which pays for imports once, as the survey does. Needs psutil.
"""

import argparse
import csv
import json
import os
import platform
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import trapfit

FILES = ("cube", "angles", "psf")


def simulate_targets(root, count):
    """Default sequences, of which every second one has a planet."""
    rng = np.random.default_rng(0)
    with open(root / "targets.csv", "w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["name", *FILES, "seed"])
        for number in range(count):
            name, separation, azimuth = f"star{number:03}", rng.uniform(12, 35), rng.uniform(0, 2 * np.pi)
            planet = (separation * np.cos(azimuth), separation * np.sin(azimuth), 1e-4)
            trapfit.simulate(planets=[] if number % 2 else [planet], seed=number).save(root / "data" / name)
            rows.writerow([name, *(f"data/{name}/{stem}.fits" for stem in FILES), number])


def one_by_one(root, out, threads, limit=None):
    with open(root / "targets.csv", newline="") as file:
        for row in list(csv.DictReader(file))[:limit]:
            obs = trapfit.Observation.from_files(**{key: root / row[key] for key in FILES}, name=row["name"])
            trapfit.run(obs, out=out / row["name"], seed=int(row["seed"]), threads=threads)


def as_survey(root, out, threads):
    if failed := trapfit.survey(root / "targets.csv", out=out, threads=threads).failed:
        raise SystemExit(f"Targets failed: {failed}")


WAYS = {
    "warm-up": lambda root, threads: one_by_one(root, root / "warm-up", threads, limit=1),
    "one by one": lambda root, threads: one_by_one(root, root / "single", threads),
    "survey": lambda root, threads: as_survey(root, root / "survey", threads),
}


def measure(way, root, threads):
    """Wall and CPU seconds, and the highest resident memory in MB seen during each target of a survey."""
    command = [sys.executable, __file__, "--child", json.dumps([way, str(root), threads])]
    before, start, peaks = os.times(), time.perf_counter(), {}
    child = psutil.Popen(command)
    while child.poll() is None:
        if begun := len(list(root.glob("survey/star*"))):
            peaks[begun] = max(peaks.get(begun, 0), child.memory_info().rss / 1e6)
        time.sleep(0.05)
    if child.returncode:
        raise SystemExit(f"The run {way!r} failed.")
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return time.perf_counter() - start, cpu, list(peaks.values())


def require_equal_results(root):
    for single in sorted((root / "single").glob("*/companions.ecsv")):
        if single.read_bytes() != (root / "survey" / single.parent.name / single.name).read_bytes():
            raise SystemExit(f"The survey's result for {single.parent.name} differs from the single run's.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--targets", type=int, default=50)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        way, root, threads = json.loads(arguments.child)
        return WAYS[way](Path(root), threads)
    count = arguments.targets
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        simulate_targets(root, count)
        _, single, survey, rerun = (measure(way, root, arguments.threads) for way in (*WAYS, "survey"))
        require_equal_results(root)
        disk_mb = sum(path.stat().st_size for path in (root / "survey").rglob("*")) / 1e6
    print(f"{count} targets of 64 x 101 x 101, threads: {arguments.threads or 'all'}")
    print(f"{platform.platform()}, {os.cpu_count()} cores")
    for label, (wall, cpu, _) in (("one by one", single), ("survey", survey), ("rerun, all done", rerun)):
        print(f"{label:<16}{wall:8.1f} s {cpu:8.1f} s of CPU {wall / count:7.2f} s a target")
    print(
        f"overhead        {survey[0] / single[0] - 1:+8.1%} in time, {survey[1] / single[1] - 1:+.1%} in CPU"
    )
    fifths = np.array_split(survey[2], min(5, len(survey[2])))
    print("peak memory through the survey:", ", ".join(f"{part.max():.0f}" for part in fifths), "MB")
    print(f"results on disk: {disk_mb / count:.1f} MB a target")
    hours = 1000 * survey[1] / count / 3600
    print(f"estimate for 1,000 such targets: {hours:.1f} core-hours, or {0.6 * hours:.1f} min on 100 cores")


if __name__ == "__main__":
    main()
