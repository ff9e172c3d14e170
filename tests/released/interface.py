"""Every name that a user can write, such as ``Fit.corner(truths=)``, ``run --seed`` or ``run.json: seed``."""

import inspect
import json
import re
import subprocess
import sys
import typing
from dataclasses import fields, is_dataclass

from astropy.io import fits
from astropy.table import Table
from pinned import results_of

import trapfit


def python_names(release):
    """Public names, their attributes and their keywords."""
    exported = {name: getattr(trapfit, name) for name in dir(trapfit) if not name.startswith("_")}
    fit = trapfit.load(release / "run").fits[0]
    simulation = trapfit.simulate(n_frames=8, size=33, seed=1)
    # Types that are only handed out are reached as a user reaches them, so that they are free to move.
    owners = {name: value for name, value in exported.items() if inspect.isclass(value)} | {
        "Observation": simulation.observation(),
        "Chain": fit.chains["emcee"],
        "Spectrum": fit.spectrum,
        "Settings": fit.settings,
        "Simulation": simulation,
        "Survey": typing.get_type_hints(trapfit.survey)["return"],
        "SatelliteSpots": typing.get_type_hints(trapfit.measure_satellite_spots)["return"],
    }
    members = dict(exported)
    for label, owner in owners.items():
        kind = owner if inspect.isclass(owner) else type(owner)
        if issubclass(kind, BaseException):
            del members[label]
            yield label
            continue
        attributes = dir(owner) + [field.name for field in (fields(kind) if is_dataclass(kind) else ())]
        members |= {f"{label}.{name}": getattr(kind, name, None) for name in attributes if name[0] != "_"}
    for name, member in members.items():
        yield name
        parameters = inspect.signature(member).parameters.values() if callable(member) else ()
        keywords = ["**" if each.kind == each.VAR_KEYWORD else each.name for each in parameters]
        # A class that needs private arguments is made by trapfit alone.
        if not any(keyword.startswith("_") for keyword in keywords):
            yield from (f"{name}({keyword}=)" for keyword in keywords if keyword != "self")


def flags():
    """Each command, and the flags in its help."""
    overview = _help()
    yield from re.findall(r"--[a-z]+", overview)
    for command in re.findall(r"^  ([a-z]+)  ", overview, re.MULTILINE):
        yield f"trapfit {command}"
        for flag in re.findall(r"^ +(?:-h, )?(--[a-z-]+)", _help(command), re.MULTILINE):
            yield f"trapfit {command} {flag}"


def _help(*command):
    return subprocess.check_output([sys.executable, "-m", "trapfit", *command, "--help"], text=True)


def saved_names(release, scratch):
    """The files, columns, HDUs, cards and keys that are written for the release's results and data."""
    for folder in results_of(release):
        result = trapfit.load(folder)
        options = {} if isinstance(result, trapfit.Validation) else {"figures": False}
        result.save(scratch / folder.name, **options)
    trapfit.simulate(n_frames=8, size=33, planets=[(8, 3, 1e-3)], seed=1).save(scratch / "simulation")
    manifest = scratch / "targets.csv"
    manifest.write_text("name,cube,angles,psf\nstar,simulation/cube.fits,simulation/angles.fits,airy\n")
    trapfit.survey(manifest, out=scratch / "survey", fwhm=4, outer=10, threshold=1000, figures=False)
    for path in sorted(scratch.glob("*/**/*.*")):
        name = path.relative_to(scratch).as_posix()
        if not name.startswith("survey/star/"):
            yield name
            yield from (f"{name}: {part}" for part in _parts_of(path))


def _parts_of(path):
    if path.suffix in (".ecsv", ".csv"):
        yield from Table.read(path).colnames
    elif path.suffix == ".json":
        yield from json.loads(path.read_text())
    elif path.suffix == ".fits":
        with fits.open(path) as hdus:
            for hdu in hdus:
                if not hdu.name.startswith("ARRAY"):
                    columns = hdu.columns.names if isinstance(hdu, fits.BinTableHDU) else []
                    yield hdu.name
                    yield from (f"{hdu.name} {part}" for part in [*hdu.header, *columns])
