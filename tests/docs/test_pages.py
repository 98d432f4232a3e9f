"""The manual's links lead somewhere, and what is made from the code is current."""

import inspect
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import unquote

import pytest
import yaml
from markdown_it import MarkdownIt

import distheat

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted(
    page for folder in (".", "docs", "examples", "mlflow") for page in (ROOT / folder).glob("*.md")
)


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    found = tokens(page)
    titles = [found[place + 1].content for place, one in enumerate(found) if one.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    for token in (child for one in tokens(page) for child in one.children or ()):
        link = unquote(token.attrs.get("href") or token.attrs.get("src") or "")
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not link or ":" in path:
            continue
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            yield link


def test_every_relative_link_resolves():
    assert len(PAGES) > 20
    assert [f"{page.name}: {link}" for page in PAGES for link in broken_links(page)] == []


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "# A team's `ui`\n\n| x |\n|-|\n| [a](b.md) |\n\n[b](#a-teams-ui) [c](a.md#b) ![d](d.png)"
    )
    assert list(broken_links(page)) == ["b.md", "a.md#b", "d.png"]


def test_the_api_page_is_current_and_complete():
    maker = runpy.run_path(str(ROOT / "docs/make_api.py"))
    assert sorted(name for names in maker["GROUPS"].values() for name in names) == sorted(distheat.__all__)
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["page"](), "run `make docs`"


@pytest.mark.parametrize("name", distheat.__all__)
def test_each_public_name_is_described_and_typed(name):
    value = getattr(distheat, name)
    text = inspect.getdoc(value)
    assert "\nExample:\n    >>> " in text
    if inspect.isfunction(value):
        parameters = list(inspect.signature(value).parameters)
        described = text.partition("\nArgs:\n")[2].split("\nReturns:\n")[0]
        assert re.findall(r"^    (\w+): ", described, re.MULTILINE) == parameters and "\nReturns:\n" in text
        assert list(value.__annotations__) == [*parameters, "return"]
        assert "Any" not in map(str, value.__annotations__.values())


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == distheat.__version__


def test_the_wheel_declares_its_types(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "distheat/py.typed" in wheel.namelist()
