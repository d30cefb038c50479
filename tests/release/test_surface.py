"""Programs written for a release keep working: its names, import paths and flags."""

import pkgutil

import pytest

from tests.release import surface
from tests.release.releases import RELEASES, document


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
