"""Condense the published tracks and star counts into the tables that the package carries.

    TRAPFIT_DATA=FOLDER python docs/condense_tables.py

FOLDER holds evolution/ and star_counts/, with the files that are named below. masses.md gives their sources.
"""

import os
import re
from pathlib import Path

import numpy as np

from trapfit._physics.bands import BANDS
from trapfit._physics.track_tables import TABLES, read_tracks

DATA = Path(os.environ["TRAPFIT_DATA"])
TRACKS = {
    "atmo": ("ATMO_NEQ_strong.txt", "ATMO 2020, out of equilibrium with strong mixing: Phillips et al. 2020"),
    "bex_petit": ("BEX_evol_mags_-2_MH_0.00.dat", "BEX with petitCODE atmospheres: Linder et al. 2019"),
    "bex_helios": ("BEX_evol_mags_-3_MH_0.00.dat", "BEX with HELIOS atmospheres: Linder et al. 2019"),
    "cond": ("COND03.txt", "COND: Baraffe et al. 2003"),
    "cond_sphere": ("BHAC15_COND03_iso_t10_10.SPHERE", "COND in SPHERE's filters: Baraffe et al. 2003, 2015"),
}


def write(name, credit, columns, formats):
    header = f"# {credit}\n{','.join(columns)}"
    np.savetxt(
        TABLES / f"{name}.csv", np.column_stack([*columns.values()]), formats, ",", header=header, comments=""
    )


wanted = {"age", "mass", *(column for band in BANDS for column, _ in band.columns)}
for name, (file, credit) in TRACKS.items():
    nodes = {key: values for key, values in read_tracks(DATA / "evolution" / file).items() if key in wanted}
    known = np.isfinite([*nodes.values()][-1])
    columns = {key: values[known] for key, values in nodes.items()}
    units = "Myr, Jupiter masses, absolute Vega magnitudes"
    write(name, f"{credit}. {units}.", columns, ["%.5g", "%.5g", *["%.2f"] * (len(nodes) - 2)])

# Every count ends with a point, which parts those that run together.
lines = (
    (DATA / "star_counts" / "Besancon_model_K_band_cumulative_star_counts.csv").read_text().splitlines()[1:]
)
rows = np.array([line.split()[:2] + re.findall(r"\d+\.", line.split(None, 3)[3]) for line in lines], float)
rows = rows[rows[:, 1] < 90]
rows = rows[np.lexsort(rows[:, :2].T)]
# Counts under ten are noisy or zero, so they follow the next one with a slope of 0.4.
counts = np.log10(np.maximum(rows[:, 2:], 1e-3))
for k in range(counts.shape[1] - 2, -1, -1):
    counts[:, k] = np.where(counts[:, k] < 1, counts[:, k + 1] - 0.4, counts[:, k])
columns = {"l": rows[:, 0], "b": rows[:, 1]} | {f"k{k + 4}": column for k, column in enumerate(counts.T)}
credit = "The Besancon model: Robin et al. 2003. Galactic degrees, and log10 of stars a square degree."
write("star_counts", credit, columns, ["%g", "%g", *["%.2f"] * counts.shape[1]])
