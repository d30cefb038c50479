import ast
import re
import sys
import tomllib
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


def provided(requirements):
    """The modules of these distributions, and of any that their brackets name."""

    def plain(name):
        return re.sub(r"[-_.]+", "-", name).lower()

    names = {
        plain(name) for each in requirements for name in re.findall(r"(?:^|\[)([\w.-]+)", each)
    }
    owners = packages_distributions().items()
    return {module for module, homes in owners if names & set(map(plain, homes))}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")[0]


def undeclared(requirements):
    """An extra may be imported only where it is used, never at the top of a file."""
    always, extras = (
        {*sys.stdlib_module_names, *PACKAGES, *provided(requirements)},
        provided(EXTRAS),
    )
    found = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        tree = ast.parse(path.read_text())
        found |= {*imported(tree.body), *(set(imported(ast.walk(tree))) - extras)} - always
    return found


def test_every_import_is_a_declared_dependency():
    assert undeclared(PROJECT["dependencies"]) == set()


def test_a_dependency_left_out_would_be_noticed():
    fewer = [each for each in PROJECT["dependencies"] if not each.startswith(("jinja2", "arviz"))]
    assert undeclared(fewer) == {"jinja2", "arviz"}
