"""Pin what a release promises, in a new folder beside this script that is named after its version.

    python tests/released/pin_release.py

The release is the trapfit that Python imports, which must be in a checkout: set PYTHONPATH to pin another.
The tests find the folder by themselves. Commit it, and never change it.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import interface
from pinned import HERE, checksums, code_in, words_in
from saved_values import describe_values

import trapfit

CHECKOUT = Path(trapfit.__file__).parents[1]
DATA = (
    "data/cube.fits --angles data/angles.fits --psf data/psf.fits --wavelengths 1.5 1.6 "
    "--pixel-scale 12.25 --name pinned --inner 6 --outer 13 --seed 1"
)
COMMANDS = (
    "simulate --out data --frames 16 --size 41 --fwhm 3 --wavelengths 1.5 1.6 --planet 8 -6 1.5e-3 --seed 1",
    f"run {DATA} --template data/red.txt --center-err 0.05 --psf-flux-err 0.03 --epoch 60000 "
    "--no-figures --out run",
    f"validate {DATA} --step 2 --fits 3 --out validation",
)


def save_from_commands(folder):
    """A run of two channels with its data, and a validation."""
    (folder / "data").mkdir()
    (folder / "data" / "red.txt").write_text("wavelength contrast\n1.4 1\n1.7 2\n")
    for command in COMMANDS:
        subprocess.run([sys.executable, "-m", "trapfit", *command.split(), "--quiet"], cwd=folder, check=True)
    run = trapfit.load(folder / "run")
    run = replace(run, fits=[with_few_samples(fit) for fit in run.fits])
    run.save(folder / "run", overwrite=True, figures=False)
    run.to_orbitize(folder / "run" / "orbitize.csv", epoch_mjd=60000, overwrite=True)
    (folder / "validation" / "validation.png").unlink()  # large, and never read
    # A record's paths are absolute. Made relative to its folder, they hold in any checkout.
    record = folder / "run" / "run.json"
    record.write_text(record.read_text().replace(str(folder), ".."))
    for path in (folder / "data").iterdir():
        if f"../data/{path.name}" not in record.read_text():
            path.unlink()


def save_disk(folder):
    """A run of one band with reference stars, a ring and a galaxy."""
    ring = {"radius_px": 9, "width_px": 1, "inclination_deg": 70, "pa_deg": 120}
    ring |= {"forward_scattering": 0.3, "brightness": 0.03}
    galaxy = [(5 + x, 11 + y, 5e-4) for x, y in [(0, 0), (1.2, 0), (-1.2, 0), (0, 1), (0, -1)]]
    simulation = trapfit.simulate(
        n_frames=12,
        size=45,
        fwhm_px=2.6,
        rotation_deg=70,
        planets=galaxy,
        ring=ring,
        n_references=8,
        bad_pixel_share=0.002,
        seed=1,
    )
    run = trapfit.run(
        simulation.observation(name="pinned"), disk="ring", outer_px=16, sampler="emcee", seed=1
    )
    assert run.fits[0].extent and run.disk.verdict == "detected"
    run = replace(run, fits=[with_few_samples(fit) for fit in run.fits], disk=with_few_samples(run.disk))
    run.save(folder / "disk", figures=False)


def save_search(folder):
    """A search with a stand-in PSF, a negative source and no pixel scale."""
    options = {"n_frames": 16, "size": 41, "fwhm_px": 3, "bad_pixel_share": 0.002, "seed": 1}
    one = trapfit.simulate(planets=[(8, -6, 2e-3)], **options)
    two = trapfit.simulate(planets=[(8, -6, 2e-3), (-7, 7, 3e-3)], **options)
    observation = trapfit.Observation(2 * one.cube - two.cube, angles=one.angles_deg, psf="airy", fwhm_px=3)
    search = trapfit.detect(observation, outer_px=13)
    assert search.negative_sources
    search.save(folder / "search")


def save_epochs(folder):
    """Three nights, with a planet, a background star, and a planet that only the stack detects."""
    star = {"star_position": (86.82, -51.07), "parallax": 30.0, "proper_motion": (20, 40), "star_mass": 1.5}
    dates = [60000, 60300, 60700]
    nights = trapfit.simulate_epochs(
        dates,
        orbits=[(4.0, 0.2, 30, 40, 50, 58000, 1.5e-3), (5.5, 0.1, 30, 200, 50, 58000, 1e-4)],
        background_stars=[(-60, 150, 2, -3, 1.5e-3)],
        n_frames=16,
        size=45,
        fwhm_px=2.6,
        seed=1,
        **star,
    )
    observations = [night.observation(name="pinned") for night in nights]
    runs = [trapfit.run(observation, outer_px=16, sampler="emcee", seed=1) for observation in observations]
    result = trapfit.epochs(runs, dates=dates, stack=True, seed=1, **star)
    assert len(result.orbits)
    result.save(folder / "epochs", figures=False)


def with_few_samples(result):
    """All of a fit's samples take a megabyte."""
    chains = {}
    for sampler, chain in result.chains.items():
        kept = 500 // chain.walkers * chain.walkers
        statistical = {name: samples[:kept] for name, samples in chain.statistical.items()}
        total = {name: samples[:kept] for name, samples in chain.total.items()}
        chains[sampler] = replace(chain, statistical=statistical, total=total)
    return replace(result, chains=chains)


def documented_names(folder):
    """The part of the interface that the README, the manual or an example shows as code."""
    pages = [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]
    code = [part for page in pages if page.stem != "architecture" for part in code_in(page.read_text())]
    code += [script.read_text() for script in (CHECKOUT / "examples").glob("*.py")]
    text = "\n".join(code)
    words = set(words_in(text))
    # A flag's keyword is the flag with underscores, and each number's error is documented with it.
    words |= {word[2:].replace("-", "_") for word in words if word.startswith("--")}
    words |= {word + ending for word in words for ending in ("_err", "_stat_err", "_stat")}
    with tempfile.TemporaryDirectory() as scratch:
        names = [*interface.python_names(folder), *interface.flags()]
        names += interface.saved_names(folder, Path(scratch))
    names = [name for name in names if "**" not in name]
    return sorted({name for name in names if words_in(re.sub(r"_\d+$", "_", name))[-1] in words})


def write_pin(folder, name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def pin(folder):
    for save in (save_from_commands, save_disk, save_search, save_epochs):
        save(folder)
    for name in ("run", "disk", "search", "validation", "epochs"):
        write_pin(folder, f"{name}_values", describe_values(trapfit.load(folder / name)))
    (folder / "examples").mkdir()
    for script in (CHECKOUT / "examples").glob("*.py"):
        shutil.copyfile(script, folder / "examples" / script.name)
    (folder / "documented.txt").write_text("\n".join(documented_names(folder)) + "\n")
    write_pin(folder, "checksums", checksums(folder))


if __name__ == "__main__":
    release = HERE / trapfit.__version__
    if release.exists():
        sys.exit(f"{release} is pinned already. Raise the version in trapfit/_version.py first.")
    with tempfile.TemporaryDirectory() as scratch:
        pin(Path(scratch).resolve())
        shutil.copytree(scratch, release)
    print(f"Pinned {release}")
