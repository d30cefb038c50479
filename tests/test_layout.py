import ast
import re
from pathlib import Path

import networkx as nx
import pytest

import inference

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


def imports_within_the_product(root):
    """A graph of which top-level module or subpackage imports which, as it loads."""
    graph = nx.DiGraph()
    for path in (root / "ppl_abm").rglob("*.py"):
        importer = Path(path.relative_to(root).parts[1]).stem
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                within = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (within + alias.name for alias in node.names):
                    if (found := re.match(r"ppl_abm\.(\w+)", name)) and found[1] != importer:
                        graph.add_edge(importer, found[1])
    return graph


def test_no_parts_of_the_product_import_each_other():
    graph = imports_within_the_product(ROOT)
    assert graph.has_edge("files", "scene")
    assert list(nx.simple_cycles(graph)) == []


def test_a_cycle_of_imports_would_be_noticed(tmp_path):
    (tmp_path / "ppl_abm" / "files").mkdir(parents=True)
    (tmp_path / "ppl_abm" / "scene.py").write_text("from ppl_abm.files.cells import label")
    (tmp_path / "ppl_abm" / "files" / "scenes.py").write_text("from ppl_abm import scene")
    (cycle,) = nx.simple_cycles(imports_within_the_product(tmp_path))
    assert set(cycle) == {"files", "scene"}


def test_the_product_imports_only_the_public_names_of_inference():
    used = set()
    for path in (ROOT / "ppl_abm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                used.add(f"{node.value.id}.{node.attr}")
    used = {name.removeprefix("inference.") for name in used if name.startswith("inference.")}
    assert "Tracker" in used
    assert used - {*inference.__all__, "__file__"} == set()


def test_only_the_tracker_drives_a_method_through_time():
    sources = [path for name in ("inference", "ppl_abm") for path in (ROOT / name).rglob("*.py")]
    loops = [path.name for path in sources if "times must increase" in path.read_text()]
    heirs = [path.name for path in sources if re.search(r"class \w+\(Tracker\)", path.read_text())]
    assert (loops, heirs) == (["tracker.py"], [])
