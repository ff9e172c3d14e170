"""Tables as ECSV 1.0. Importing astropy.table to write them would add a tenth to a whole search."""

import csv
import json
from collections.abc import Mapping
from pathlib import Path

from .._base.files import atomic_write
from .._base.types import Array
from .._results.tables import unit_of

_DATATYPES = {"i": "int64", "f": "float64", "U": "string"}


def write_ecsv(path: Path, columns: Mapping[str, Array]) -> None:
    with atomic_write(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        file.write("# %ECSV 1.0\n# ---\n# datatype:\n")
        file.writelines(f"# - {_declaration(name, values)}\n" for name, values in columns.items())
        rows = csv.writer(file, delimiter=" ", lineterminator="\n")
        rows.writerow(columns)
        rows.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))


def _declaration(name: str, values: Array) -> str:
    # JSON is YAML too, and its quotes keep a column named y from being read as a truth value.
    entries = {"name": name, "unit": unit_of(name), "datatype": _DATATYPES[values.dtype.kind]}
    return json.dumps({key: value for key, value in entries.items() if value})
