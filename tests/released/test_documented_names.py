"""What a release's manual showed still works, or the changelog tells how to upgrade."""

import interface
import pinned
import pytest


def is_there(name, today):
    if name in today:
        return True
    # A function may pass a keyword on to whatever declares it.
    function, _, keyword = name.removesuffix("=)").partition("(")
    declared = (f"({keyword}=)", f"Settings.{keyword}")
    return f"{function}(**=)" in today and any(other.endswith(declared) for other in today)


@pytest.mark.parametrize("pin", sorted(pinned.HERE.glob("*/documented.txt")), ids=lambda pin: pin.parent.name)
def test_every_documented_name_is_there_or_in_the_changelog(pin, tmp_path):
    release = pin.parent
    today = {*interface.python_names(release), *interface.flags(), *interface.saved_names(release, tmp_path)}
    gone = [name for name in pin.read_text().splitlines() if not is_there(name, today)]
    assert [name for name in gone if not pinned.is_in_changelog(name)] == []


def test_the_changelog_excuses_only_what_it_names(tmp_path, monkeypatch):
    monkeypatch.setattr(pinned, "CHANGELOG", tmp_path / "changelog.md")
    pinned.CHANGELOG.write_text("Leave out `trapfit check --seed`, `fit.x`, `mask=` and --quiet.")
    for name in ("trapfit check --seed", "Fit.x", "detect(mask=)"):
        assert pinned.is_in_changelog(name)
    for name in ("trapfit run --seed", "Candidate.x", "trapfit run --quiet"):
        assert not pinned.is_in_changelog(name)
