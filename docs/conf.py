"""Build the manual with `python -m sphinx --fail-on-warning docs build/manual`.

The pages are plain Markdown that reads as well on a git host. What Sphinx needs otherwise is changed here.
"""

import inspect
import re
import typing
from pathlib import Path

from pygments.lexers.special import TextLexer

import trapfit

ROOT = Path(__file__).parents[1]

project = "trapfit"
release = trapfit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"trapfit {release}"
html_show_copyright = False
html_copy_source = False
myst_heading_anchors = 4
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True, "special-members": "__call__"}
autodoc_default_options["inherited-members"] = "BaseException"  # all but those of an exception
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # or several names on a line are garbled
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# Results hand these types out, and trapfit does not export them. Autodoc looks for them there.
OF_FITS = vars(inspect.getmodule(trapfit.Fit))
MAKERS = (trapfit.simulate, trapfit.survey, trapfit.measure_satellite_spots)
HANDED_OUT = [OF_FITS[name] for name in ("Chain", "Spectrum", "Settings")]
HANDED_OUT += [typing.get_type_hints(maker)["return"] for maker in MAKERS]
vars(trapfit).update({kind.__name__: kind for kind in HANDED_OUT})


def reference_entries():
    public = [getattr(trapfit, name) for name in dir(trapfit) if not name.startswith("_")]
    sections = {
        "Functions": ("autofunction", filter(inspect.isfunction, public)),
        "Classes": ("autoclass", filter(inspect.isclass, public)),
        "Types that results hand out": ("autoclass", HANDED_OUT),
    }
    for title, (directive, members) in sections.items():
        yield f"{title}\n{'-' * len(title)}"
        yield from (f".. {directive}:: {member.__name__}" for member in members)
    above = ", ".join(member.__name__ for member in filter(inspect.isclass, public))
    for package in filter(inspect.ismodule, public):
        yield f"{package.__name__}\n{'-' * len(package.__name__)}"
        yield f".. automodule:: {package.__name__}\n   :imported-members:\n   :exclude-members: {above}"


def example_entries():
    for script in sorted(ROOT.glob("examples/*.py")):
        yield f"{script.name}\n{'-' * len(script.name)}\n\n.. literalinclude:: ../examples/{script.name}"


def complete_page(app, page, source):
    text = source[0]
    if page == "index":
        app.env.note_dependency(ROOT / "README.md")
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        text = readme.replace("](docs/", "](").replace("](examples", "](../examples") + "\n" + text
    elif entries := {"reference": reference_entries, "examples": example_entries}.get(page):
        text = "\n\n".join([text, *entries()])
    # A git host shows a folder. The manual has a page in its place.
    source[0] = re.sub(r"\]\(\.\./examples/?\)", "](examples.rst)", text)


def hide_private_constructor(app, what, name, value, options, signature, returns):
    """A result is made by trapfit, so the parameters of its class are no part of the interface."""
    if what == "class" and (value in HANDED_OUT or re.search(r"[( ]_", signature or "")):
        return "", None
    return None


def keep_colons(app, what, name, value, options, lines):
    """Napoleon takes all before a property's first colon for its type, so give it an empty one."""
    if what == "property" and lines:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-signature", hide_private_constructor)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
