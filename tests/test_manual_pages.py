"""Each page's commands and code run in order, in a folder of their own: today's and released."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.release.releases import RELEASES, document
from tests.support.manual import blocks, run_blocks

pytestmark = pytest.mark.usefixtures("audited")
DOCS = Path(__file__).parents[1] / "docs"
# `make tutorials` runs the tutorials, as notebooks.
RUN_HERE = [page for page in sorted(DOCS.rglob("*.md")) if page.parent.name != "tutorials"]


@pytest.mark.parametrize("page", [p for p in RUN_HERE if blocks(p)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DOCS / "examples", tmp_path / "page"))
    monkeypatch.syspath_prepend(Path.cwd())
    run_blocks(blocks(page))
    plt.close("all")


def has_only_grown(then, now):
    """Whether the blocks `now` are those of `then`, in order, with at most some Python added."""
    return [block for block in now if block in then or block[0] != "python"] == then


def test_a_page_has_only_grown_if_it_runs_all_that_it_ran_and_no_other_command():
    one, two, three = ["sh", "1"], ["python", "2"], ["python", "3"]
    assert has_only_grown([one, two], [one, three, two])
    for now in ([one], [one, three], [two, one], [one, ["sh", "3"], two]):
        assert not has_only_grown([one, two], now)


def pages_that_have_changed():
    """A page whose code today's manual runs, or a later release's, is run only once."""
    files = {path.name: path.read_text() for path in DOCS.glob("examples/*.py")}
    covered = [([*map(list, blocks(page))], files) for page in DOCS.rglob("*.md")]
    for release in reversed(RELEASES):
        manual = document(release, "manual")
        for page, code in manual["pages"].items():
            text = "".join(text for _, text in code)
            used = {n: t for n, t in manual["files"].items() if n.removesuffix(".py") in text}
            alike = (other for other, theirs in covered if used.items() <= theirs.items())
            if page != "README.md" and not any(has_only_grown(code, other) for other in alike):
                covered.append((code, manual["files"]))
                yield pytest.param(code, manual["files"], id=f"{release}-{page}")


@pytest.mark.parametrize(("code", "files"), list(pages_that_have_changed()))
def test_the_released_manual_runs_unchanged(code, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in files.items():
        Path(name).write_text(text)
    run_blocks(code)
    plt.close("all")
