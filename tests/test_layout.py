import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported_packages(package):
    found = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found.add(node.module.split(".")[0])
    return found & {"inference", "ppl_abm", "experiments", "tests"}


@pytest.mark.parametrize(
    "allowed", [["inference"], ["ppl_abm", "inference"], ["experiments", "ppl_abm", "inference"]]
)
def test_imports_point_one_way(allowed):
    assert imported_packages(allowed[0]) == set(allowed)


def test_every_kernel_has_a_twin_that_a_test_uses():
    sources = [path for name in ("inference", "ppl_abm") for path in (ROOT / name).rglob("*.py")]
    kernels = re.findall(r"@\w*kernel\ndef _(\w+)", "".join(path.read_text() for path in sources))
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert kernels
    assert [name for name in kernels if f"{name}_twin(" not in tests] == []
