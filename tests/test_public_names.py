"""The package's names at run time. `.ci/public_types.py` checks what a type checker sees of them."""

import inspect
import subprocess
import sys

import pytest

import trapfit


def test_every_listed_name_loads():
    everything = {}
    exec("from trapfit import *", everything)
    assert {"__version__", "detect", "Observation"} <= everything.keys()
    assert dir(trapfit) == sorted(everything.keys() - {"__builtins__"})
    for name in set(dir(trapfit)) - {"__version__"}:
        assert everything[name].__name__ in (name, f"trapfit.{name}")


def test_no_public_function_has_a_private_parameter():
    functions = [getattr(trapfit, name) for name in dir(trapfit)]
    parameters = [
        name for each in filter(inspect.isfunction, functions) for name in inspect.signature(each).parameters
    ]
    assert "threads" in parameters and not [name for name in parameters if name.startswith("_")]


def test_a_misspelt_name_is_refused():
    with pytest.raises(AttributeError, match="attribute detcet"):
        trapfit.detcet  # noqa: B018


def test_importing_and_listing_the_names_load_none_of_them():
    script = "import sys, trapfit; dir(trapfit); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [name for name in loaded if name.startswith(("trapfit.", "numpy"))] == []
