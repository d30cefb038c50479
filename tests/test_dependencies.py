import ast
import re
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("inference", "ppl_abm")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = [
    each
    for name, all_ in PROJECT["optional-dependencies"].items()
    if name not in ("dev", "docs")
    for each in all_
]


distributions = cache(packages_distributions)


def provided(requirements):
    """The modules of these distributions, and of any that their brackets name."""

    def plain(name):
        return re.sub(r"[-_.]+", "-", name).lower()

    names = {
        plain(name) for each in requirements for name in re.findall(r"(?:^|\[)([\w.-]+)", each)
    }
    owners = distributions().items()
    return {module for module, homes in owners if names & set(map(plain, homes))}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")[0]


@cache
def imports():
    """The modules that the packages import at the top of a file, and anywhere at all."""
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    at_the_top, anywhere = set(), set()
    for tree in (ast.parse(path.read_text()) for path in paths):
        at_the_top.update(imported(tree.body))
        anywhere.update(imported(ast.walk(tree)))
    return at_the_top, anywhere


def undeclared(requirements):
    """An extra may be imported only where it is used, never at the top of a file."""
    always = {*sys.stdlib_module_names, *PACKAGES, *provided(requirements)}
    at_the_top, anywhere = imports()
    return (at_the_top | (anywhere - provided(EXTRAS))) - always


def test_every_import_is_a_declared_dependency():
    assert undeclared(PROJECT["dependencies"]) == set()


def test_a_dependency_left_out_would_be_noticed():
    fewer = [each for each in PROJECT["dependencies"] if not each.startswith(("jinja2", "arviz"))]
    assert undeclared(fewer) == {"jinja2", "arviz"}
