"""Check that mypy gives a user's script the real type of each public name, and refuses a misspelt one."""

import re
import sys
import tempfile
from pathlib import Path

from mypy import api

import trapfit

names = [name for name in trapfit.__all__ if name != "__version__"]
quoted = {"x": "float", "contrast_err": "float", "separation_mas": "float | None"}
script = ["import trapfit", *(f"reveal_type(trapfit.{name})" for name in names), "trapfit.detcet"]
script += ["fit: trapfit.Fit", *(f"reveal_type(fit.{name})" for name in quoted)]
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "user.py"
    path.write_text("\n".join(script))
    report, failure, _ = api.run([str(path)])
said = {script[int(line) - 1]: words for line, words in re.findall(r"user\.py:(\d+): (.*)", report)}

# To mypy, a function and a class are both a `def`.
known = r'note: Revealed type is "(def |Overload|types.ModuleType)'
faults = [
    f"mypy does not know the type of trapfit.{name}."
    for name in names
    if not re.match(known, said.get(f"reveal_type(trapfit.{name})", ""))
]
faults += [
    f"mypy does not take fit.{name} for a {kind}."
    for name, kind in quoted.items()
    if f'"{kind}"' not in said.get(f"reveal_type(fit.{name})", "").replace("builtins.", "")
]
if "[attr-defined]" not in said.get("trapfit.detcet", ""):
    faults.append("mypy accepts trapfit.detcet.")
if faults:
    sys.exit("\n".join([report, failure, *faults]))
print(f"mypy knows the types of {len(names)} public names, and refuses a misspelt one.")
