"""Where the pins are: a folder for each release, written once by `pin_release.py`."""

import hashlib
import json
import re
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/checksums.json"))
CHANGELOG = HERE.parents[1] / "docs" / "changelog.md"


def read_pin(release, name):
    return json.loads((release / f"{name}.json").read_text())


def results_of(release):
    """The folders that the release saved."""
    return [
        release / path.name.removesuffix("_values.json") for path in sorted(release.glob("*_values.json"))
    ]


def checksums(release):
    files = [path for path in sorted(release.rglob("*")) if path.is_file() and path.name != "checksums.json"]
    return {
        path.relative_to(release).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in files
    }


def code_in(markdown):
    """The code blocks and the spans between backticks."""
    return re.findall(r"```.*?```|`[^`]+`", markdown, re.DOTALL)


def words_in(text):
    return re.findall(r"[\w-]+", text)


def is_in_changelog(name):
    """Whether the changelog shows a name as code: ``--seed`` or ``check --seed``, ``x`` or ``fit.x``."""
    changelog = CHANGELOG.read_text(encoding="utf-8") if CHANGELOG.exists() else ""
    *owners, last = words_in(name.lower().removeprefix("trapfit "))
    spans = [words_in(span.lower().replace("trapfit", "")) for span in code_in(changelog)]
    return any(last in span and (span[0] == last or set(owners) & set(span)) for span in spans)
