"""The README's commands, and the manual's links and names. `manual/pages.py` runs its code."""

import re
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

from ppl_abm import simulate
from tests.support.manual import blocks, run_commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "docs/examples").glob("*.py"))


def test_the_readmes_commands_take_a_users_files_to_a_report(hurried, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["past.csv", "today.csv"]):
        simulate("concourse", agents=4, seed=seed).observations.to_csv(name, index=False)
    run_commands(re.findall(r"^ppl-abm .*", PAGES[0].read_text(), re.MULTILINE))
    assert Path("run/report.html").exists()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_the_manual_shows_each_example_file_as_it_is(example):
    assert ("python", example.read_text()) in [block for page in PAGES for block in blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    for file, anchor in targets:
        target = page.parent / (file or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_functions_that_the_mathematics_names_exist():
    text = "".join(page.read_text() for page in (ROOT / "docs/mathematics").glob("*.md"))
    named = re.findall(r"`((?:inference|ppl_abm)/[\w/]+)\.py:([\w.]+)`", text)
    assert len(named) > 40
    for file, name in named:
        attrgetter(name)(import_module(file.replace("/", ".")))
