"""The README and the manual say what the code does: their examples run and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import kermack as km
from kermack.model.syntax import RESERVED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, cli):
    """Blocks run in order in one folder. One that is tagged with a file name, as ```epi flu.epi, is saved there."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, file, code in re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        if file:
            Path(file).write_text(code, "utf-8")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "epi":
            assert km.parse(code).compartments
        elif language == "console":
            for line in re.findall(r"^\$ kermack (.*)", code, re.M):
                assert cli(*shlex.split(line, comments=True)).status == 0, line


@pytest.mark.parametrize("page", [*PAGES, ROOT / "examples" / "README.md"], ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_every_page_and_public_name_can_be_found():
    readme, api = ((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/api.md"))
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    public = [*km.__all__, *km.exact.__all__, *km.households.__all__]
    assert [name for name in public if not re.search(rf"\b{name}\b", api)] == []


def test_the_reserved_words_are_listed():
    listed = re.search(r"The reserved words are `([^`]*)`", (ROOT / "docs/language.md").read_text("utf-8"))[1]
    assert set(listed.split()) == RESERVED
