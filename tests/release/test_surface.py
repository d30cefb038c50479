"""Programs written for a release keep working: its names, import paths, flags and manual."""

import pkgutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.release import surface
from tests.release.releases import RELEASES, document
from tests.support.manual import blocks, run_blocks

DOCS = Path(__file__).parents[2] / "docs"


def broken_calls(then, now):
    """The ways in which a call that suited the arguments `then` could fail or change `now`."""
    by_name = {name: (kind, default) for name, kind, default in now}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR"):
            continue
        if name not in by_name:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[place : place + 1] != [[name, kind, by_name[name][1]]]:
            yield f"{name} has moved"
        elif default not in ("required", by_name[name][1]):
            yield f"{name} has another default"
    for name, kind, default in now:
        if (
            default == "required"
            and not kind.startswith("VAR")
            and name not in [n[0] for n in then]
        ):
            yield f"{name} is new, and required"


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_takes_the_arguments_that_it_took(release):
    now, released = surface.names(), document(release, "surface")["names"]
    assert sorted(released.keys() - now.keys()) == []
    faults = {name: list(broken_calls(then, now[name])) for name, then in released.items()}
    assert {name: found for name, found in faults.items() if found} == {}


def test_that_check_sees_each_kind_of_break():
    one, two = (["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "POSITIONAL_OR_KEYWORD", "2"])
    for now in ([two], [two, one], [[*one[:2], "3"]], [one, [*two[:2], "required"]]):
        assert list(broken_calls([one], now))
    assert not list(broken_calls([one], [one, two]))


def test_every_released_name_can_be_imported_from_the_module_that_defined_it():
    public = {home.partition(":")[2]: [] for home in surface.homes()}
    for home in surface.homes():
        public[home.partition(":")[2]].append(pkgutil.resolve_name(home))
    for home in document("deb7188", "surface")["homes"]:
        assert pkgutil.resolve_name(home) in public[home.partition(":")[2]]


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_command_has_its_flags(release):
    now = surface.commands()
    for command, flags in document(release, "surface")["commands"].items():
        assert set(flags) <= set(now[command])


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
def test_the_released_manual_runs_unchanged(code, files, hurried, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in files.items():
        Path(name).write_text(text)
    run_blocks(code)
    plt.close("all")
