"""The rules of docs/architecture.md. Each check is also shown to notice a breach."""

import ast
import re
from collections import Counter
from pathlib import Path

import networkx as nx

import inference
from ppl_abm.models.loading import SHIPPED
from tests.support.paths import ROOT


def parsed(*packages):
    paths = (path for package in packages for path in (ROOT / package).rglob("*.py"))
    return {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text()) for path in paths}


PRODUCT = parsed("inference", "ppl_abm")
EVERYTHING = PRODUCT | parsed("experiments")


def made_up(files):
    return {path: ast.parse(text) for path, text in files.items()}


def test_the_product_has_few_entries():
    entries = {Path(path.split("/")[1]).stem for path in PRODUCT if path.startswith("ppl_abm/")}
    assert 10 <= len([entry for entry in entries if not entry.startswith("_")]) <= 14


def only_exports(tree):
    def exports(node):
        if isinstance(node, ast.Assign):
            is_list = isinstance(node.value, ast.List)
            lazily = ast.unparse(node.value).startswith("lazy_loader.attach_stub(")
            return "__all__" in ast.unparse(node.targets[0]) and (is_list or lazily)
        docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        return docstring or isinstance(node, ast.Import | ast.ImportFrom)

    return all(map(exports, tree.body))


def test_no_init_holds_logic():
    inits = {path: tree for path, tree in EVERYTHING.items() if path.endswith("__init__.py")}
    assert len(inits) > 20
    assert [path for path, tree in inits.items() if not only_exports(tree)] == []
    for logic in ("def fit(): ...", "class Fit: ...", "LIMIT = 3", "check()", "__all__ = names()"):
        assert not only_exports(ast.parse(logic))


def repeated_classes(trees):
    nodes = (node for tree in trees.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    return [name for name, count in names.items() if count > 1]


def test_no_class_name_is_used_twice():
    assert repeated_classes(EVERYTHING) == []
    assert repeated_classes(made_up({"a": "class A: ...", "b": "def f():\n class A: ..."})) == ["A"]


def module_of(path):
    return tuple(path.removesuffix(".py").removesuffix("/__init__").split("/"))


def imports(trees):
    """Pairs of modules, for every import: at the top, inside a function, or only for types."""
    modules = {module_of(path) for path in trees}
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                within = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    name = (*within, *alias.name.split("."))
                    if found := next((each for each in (name, name[:-1]) if each in modules), None):
                        yield module_of(path), found


def cycles(trees):
    """Among modules, and also among the entries of each folder."""
    modules, entries = nx.DiGraph(), nx.DiGraph()
    for pair in imports(trees):
        modules.add_edge(*map(".".join, pair))
        if parting := next(
            (n for n, (a, b) in enumerate(zip(*pair, strict=False), 1) if a != b), 0
        ):
            entries.add_edge(*(".".join(module[:parting]) for module in pair))
    groups = (nx.strongly_connected_components(graph) for graph in (modules, entries))
    return sorted({tuple(sorted(group)) for each in groups for group in each if len(group) > 1})


def test_no_imports_go_round():
    assert len(list(imports(EVERYTHING))) > 1000
    assert cycles(EVERYTHING) == []


def test_a_cycle_inside_a_function_or_between_folders_would_be_noticed():
    hidden = {"p/a.py": "from p import b", "p/b.py": "def f():\n from p.a import g"}
    assert cycles(made_up(hidden)) == [("p.a", "p.b")]
    folders = {"p/a/x.py": "import p.b.x", "p/b/x.py": "", "p/b/y.py": "from p.a.x import g"}
    assert cycles(made_up(folders)) == [("p.a", "p.b")]


def test_imports_point_from_the_experiments_to_the_product_to_inference():
    pairs = {(importer[0], imported[0]) for importer, imported in imports(EVERYTHING)}
    assert {pair for pair in pairs if pair[0] != pair[1]} == {
        ("experiments", "ppl_abm"),
        ("experiments", "inference"),
        ("ppl_abm", "inference"),
    }


def test_the_product_imports_only_the_public_names_of_inference():
    used = set()
    for node in (node for tree in parsed("ppl_abm").values() for node in ast.walk(tree)):
        if isinstance(node, ast.ImportFrom):
            used |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            used.add(f"{node.value.id}.{node.attr}")
    used = {name.removeprefix("inference.") for name in used if name.startswith("inference.")}
    assert "Tracker" in used
    assert used - {*inference.__all__, "__file__"} == set()


def test_every_kernel_has_a_twin_that_a_test_uses():
    source = "".join((ROOT / path).read_text() for path in PRODUCT)
    kernels = re.findall(r"@\w*kernel\ndef _(\w+)", source)
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert kernels
    assert [name for name in kernels if f"{name}_twin(" not in tests] == []


def callers(trees, names):
    """The files with a call to any of these functions or methods."""
    return {
        path
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in names
    }


def steps_in_a_loop(trees):
    """The files in which a loop gives a step's result to the next step."""

    def feeds_itself(node):
        if not (isinstance(node, ast.Assign) and callers({"": node}, {"run_step", "step"})):
            return False
        given = {ast.unparse(each) for each in ast.walk(node.value)}
        return any(
            ast.unparse(each) in given
            for t in node.targets
            for each in ast.walk(t)
            if isinstance(each, ast.expr)
        )

    return {
        path
        for path, tree in trees.items()
        for loop in ast.walk(tree)
        if isinstance(loop, ast.For | ast.While) and any(map(feeds_itself, ast.walk(loop)))
    }


def test_one_loop_steps_a_crowd_forward():
    # A filter's prediction is no such loop: it steers or corrects the steps by a reading.
    filters = ("inference/kalman/", "inference/particles/")
    loops = {path for path in steps_in_a_loop(PRODUCT) if not path.startswith(filters)}
    assert loops == {"inference/filtering/forecast.py"}
    assert callers(parsed("ppl_abm"), {"run_step"}) == set()
    assert steps_in_a_loop(made_up({"a": "while True:\n now = run_step(model, now, 1)"})) == {"a"}


def questions_of_identity(trees):
    """The files that test whether something is one of the shipped models, by class or by name."""
    words = {kind.__name__ for kind in SHIPPED.values()} | set(map(repr, SHIPPED))

    def asks(node):
        tests = isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "isinstance",
            "issubclass",
        )
        lists = isinstance(node, ast.Tuple | ast.List | ast.Set)
        parts = (
            [each for each in ast.walk(node) if isinstance(each, ast.Name | ast.Constant)]
            if tests or isinstance(node, ast.Compare | ast.MatchValue)
            else node.elts
            if lists
            else ()
        )
        return any(ast.unparse(part) in words for part in parts)

    return {path for path, tree in trees.items() if any(map(asks, ast.walk(tree)))}


def test_nothing_outside_a_models_package_asks_which_model_it_is():
    own = ("ppl_abm/models/concourse/", "ppl_abm/models/evacuation/")
    lists = {"ppl_abm/models/loading.py"}  # which finds a model by its name
    assert {path for path in questions_of_identity(PRODUCT) if not path.startswith(own)} == lists
    for question in ("isinstance(a, Concourse)", "a.model == 'station'", "A = ('evacuation',)"):
        assert questions_of_identity(made_up({"a": question})) == {"a"}
