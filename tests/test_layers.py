"""Imports point only backwards along the layers, and never in a circle.

Every import counts, also inside a function or for a type checker. Only within one package of results may an
import for a type checker point forward: a result calls its tables and figures, whose annotations name it.
"""

import ast
import graphlib
import shutil
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "trapfit"
# Names on one line are of one layer.
LAYERS = """
    _version
    _base
    _formats
    _instruments
    _observation
    _simulation
    templates
    noise
    calibration
    inference
    _physics
    _results
    _search
    _fitting
    _disks
    _validation _epochs
    _occurrence
    _pipeline
    _survey
    _cli
    __init__ __main__
"""
RANKS = {name: rank for rank, line in enumerate(LAYERS.splitlines()) for name in line.split()}


def names_a_result(module, node):
    """Whether it imports from the results beside it: any module of `_results`, or that of `Epochs`."""
    if not isinstance(node, ast.ImportFrom):
        return False
    target = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
    same_package = target.split(".")[:2] == module.split(".")[:2]
    return same_package and target.startswith(("trapfit._results.", "trapfit._epochs.epoch_result"))


def imports_of(module, source, modules):
    tree = ast.parse(source)
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = [line for line in node.body if not names_a_result(module, line)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            targets = [[alias.name] for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            targets = [[f"{base}.{alias.name}", base] for alias in node.names]
        else:
            continue
        for names in targets:
            yield from [m for name in names for m in (name, f"{name}.__init__") if m in modules][:1]


def faults(package):
    sources = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path.read_text(encoding="utf-8")
        for path in package.rglob("*.py")
    }
    graph = {module: set(imports_of(module, source, sources)) for module, source in sources.items()}
    rank = {module: RANKS.get(module.split(".")[1]) for module in graph}
    for module, targets in graph.items():
        if rank[module] is None:
            yield f"{module} is in no layer"
            continue
        yield from (
            f"{module} imports {t}, of a later layer" for t in targets if (rank[t] or 0) > rank[module]
        )
        if "import_module" in sources[module] or "__import__" in sources[module]:
            yield f"{module} imports by name"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"a circle: {' <- '.join(error.args[1])}"
    names = Counter(module.rpartition(".")[2] for module in graph if not module.endswith("__init__"))
    yield from (f"{count} modules are named {name}" for name, count in names.items() if count > 1)


def test_the_package_keeps_its_order():
    assert list(faults(PACKAGE)) == []


@pytest.mark.parametrize(
    ("file", "addition", "fault"),
    [
        ("_results/sky.py", "def f():\n    from .._search import detect", "of a later layer"),
        ("_results/sky.py", "def f():\n    from .run import Run", "a circle"),
        ("templates/forward.py", "if TYPE_CHECKING:\n    from .._results.run import Run", "of a later layer"),
        ("_formats/entries.py", "if TYPE_CHECKING:\n    from . import fits_files", "a circle"),
        (
            "_formats/__init__.py",
            "if TYPE_CHECKING:\n    import trapfit.templates.forward",
            "of a later layer",
        ),
        ("templates/forward.py", "from trapfit import detect", "of a later layer"),
        ("_formats/entries.py", "def f():\n    from . import fits_files", "a circle"),
        ("_results/sky.py", "importlib.import_module('trapfit._results.run')", "imports by name"),
        ("_unlisted.py", "", "in no layer"),
        ("_survey/sky.py", "", "2 modules are named sky"),
    ],
)
def test_a_breach_is_found(file, addition, fault, tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "trapfit", ignore=shutil.ignore_patterns("__pycache__"))
    with open(package / file, "a", encoding="utf-8") as source:
        source.write(f"\n{addition}\n")
    assert any(fault in found for found in faults(package))
