import base64
import dataclasses
import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from handmade import MARKUP, make_fit, make_run, make_search

from trapfit import Flag, InputError, Run

FOREIGN_TAGS = {"script", "link", "iframe", "a", "object"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append((self.elements[-1][0] if self.elements else None, data))

    def values(self, tag, attribute):
        return [attributes.get(attribute) for name, attributes in self.elements if name == tag]

    @property
    def tags(self):
        return {tag for tag, _ in self.elements}


@pytest.fixture(scope="module")
def run():
    """Markup in every text that can come from a user."""
    run = make_run(name=MARKUP, channels=True, verdict="ambiguous")
    fit = dataclasses.replace(run.fits[0], prior=MARKUP, reason=MARKUP)
    return Run(search=run.search, fits=[fit], provenance={"options": {MARKUP: MARKUP}})


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    run.save(folder)
    return folder


def test_the_report_has_verdicts_first_and_holds_every_figure(folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert page.values("section", "id") == ["verdicts", "search", "candidate-1", "settings"]
    embedded = {
        base64.b64decode(src.removeprefix("data:image/png;base64,")) for src in page.values("img", "src")
    }
    assert len(embedded) == 5 and embedded == {path.read_bytes() for path in folder.rglob("*.png")}
    assert not page.tags & FOREIGN_TAGS
    assert {("td", "few_nulls"), ("td", "NOTE"), ("td", "spatiotemporal")} <= set(page.texts)


def test_chromium_shows_markup_as_text(folder, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    alone = tmp_path / "report.html"
    shutil.copy(folder / "report.html", alone)
    command = [
        browser,
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    command += [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    shown = subprocess.run(
        [*command, "--dump-dom", alone.as_uri()], capture_output=True, timeout=120, check=True
    )
    page = Page(shown.stdout.decode())
    assert {("h1", MARKUP), ("td", MARKUP), ("th", f"options: {MARKUP}")} <= set(page.texts)
    assert ("title", f"{MARKUP}: trapfit report") in page.texts
    assert not page.tags & FOREIGN_TAGS
    assert [source[:22] for source in page.values("img", "src")] == ["data:image/png;base64,"] * 5


def test_notebooks_show_markup_as_text(run):
    for result in (run, run.search, run.fits[0]):
        page = Page(result._repr_html_())
        assert ("h4", MARKUP) in page.texts and "table" in page.tags
        assert not page.tags & {"img", *FOREIGN_TAGS}


def test_a_report_alone_replaces_nothing_unasked(tmp_path):
    run, path = Run(search=make_search(positions=())), tmp_path / "page.html"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        run.report(path)
    assert path.read_text() == "mine"
    run.report(path, overwrite=True)
    assert "No candidates above S/N 4" in path.read_text(encoding="utf-8")
    assert list(tmp_path.iterdir()) == [path]


def cells_of(fit, tmp_path):
    Run(fits=[fit]).report(tmp_path / "page.html")
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    return [words for tag, words in page.texts if tag in ("td", "th") and words.strip()]


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (
            (-1012.0, 99.0, 0.0),
            ["clearly on the sky", "no such source nearby", "no equal twin of so bright a source"],
        ),
        ((-3.25, 2.75, float("nan")), ["-3.25", "2.75", "could not be measured"]),
    ],
)
def test_only_measurements_are_shown_as_numbers(values, shown, tmp_path):
    names = ("detector_fixed", "blended", "mirrored")
    flags = [Flag(name=n, value=v, limit=1.0, raised=False) for n, v in zip(names, values, strict=True)]
    cells = cells_of(dataclasses.replace(make_fit(), flags=flags), tmp_path)
    assert [cells[cells.index(name) - 3].split(",")[0] for name in names] == shown
    assert ("skipped" in cells) == (values[2] == 0)


def test_no_key_is_shown_but_the_names_of_flags(tmp_path):
    fit = dataclasses.replace(make_fit(), calibration={"ln_bayes_factor_quadrature": 50.1})
    cells = cells_of(fit, tmp_path)
    assert {cell for cell in cells if "_" in cell} == {flag.name for flag in fit.flags}
    assert {"noise model", "automatic", "(1, 2)"} <= set(cells) and not {"True", "False", "None"} & set(cells)


def test_hundreds_of_candidates_get_a_sortable_table_and_few_sentences(run, tmp_path):
    fits = [
        dataclasses.replace(run.fits[0], id=n, snr=float(7 * n % 201), reason="Its own.")
        for n in range(1, 201)
    ]
    crowd = Run(search=None, fits=fits, provenance={})
    crowd.report(path := tmp_path / "report.html")
    page = Page(path.read_text(encoding="utf-8"))
    assert path.stat().st_size < 20e6
    assert not page.tags & FOREIGN_TAGS
    assert len([name for name in page.values("section", "id") if name.startswith("candidate")]) == 8
    ranks = [
        dict(part.split(":") for part in style.rstrip(";").split(";"))
        for style in page.values("tr", "style")
        if style
    ]
    assert [int(rank["--c0"]) for rank in ranks] == list(range(200))
    assert [int(rank["--c5"]) + 1 for rank in ranks] == [fit.snr for fit in fits]
    assert "Its own." not in crowd.summary()
