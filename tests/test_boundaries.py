"""What the packages may use of one another, beyond the import layers in pyproject.toml."""

import ast
import importlib
from collections import defaultdict
from pathlib import Path

import pytest

import ptasync
from ptasync.kernel import graph

ROOT = Path(ptasync.__file__).parent
# Documented, in spite of the underscore.
STANDARD = {"_asdict", "_fields", "_replace", "_make", "_getframe", "_exit", "_current_frames"}
# Ray has no public way to start a cluster on loopback alone, and with its workers' logs kept quiet.
EXEMPT = Path("cluster/local_ray.py"), ("ray._private", "_worker_logs_enabled")


@pytest.fixture(scope="module")
def trees():
    return {path.relative_to(ROOT): ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in STANDARD


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def definitions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif isinstance(node, ast.Attribute) and is_self(node.value):
                yield node.attr


def uses(tree):
    """Each attribute that is named, whether after a dot or in a call such as `getattr`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.lineno, node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            yield from ((a.lineno, a.value) for a in node.args[1:2] if isinstance(a, ast.Constant))


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            yield from ((node.lineno, f"{node.module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)


def trespasses(trees):
    own = defaultdict(set)
    for path, tree in trees.items():
        own[path.parts[0]].update(definitions(tree))
    for path, tree in trees.items():
        package = path.parts[0]
        for line, name in uses(tree):
            if is_private(name) and name not in own[package]:
                yield f"{path}:{line}: {name}"
        for line, name in imports(tree):
            parts = name.split(".")
            if parts[:2] != ["ptasync", package] and any(map(is_private, parts)):
                yield f"{path}:{line}: {name}"


def is_exempt(place, name):
    return place.startswith(str(EXEMPT[0])) and name.startswith(EXEMPT[1])


def test_no_package_uses_a_private_name_of_another(trees):
    found = [each for each in trespasses(trees) if not is_exempt(*each.split(": "))]
    assert sorted(found) == []


@pytest.mark.parametrize(
    "code",
    ["port._quick", "self._quick = self._slow", "getattr(port, '_quick')", "from a._b import c"],
)
def test_a_private_name_would_be_seen(code):
    assert len(list(trespasses({Path("io/x.py"): ast.parse(code)}))) == 1


def test_what_lowlevel_offers_is_taken_from_there(trees):
    found = [
        f"{path}:{line}"
        for path, tree in trees.items()
        for line, name in imports(tree)
        if path.parts[0] not in ("kernel", "lowlevel.py") and name.startswith("ptasync.kernel.")
        if name.rpartition(".")[2] in ptasync.lowlevel.__all__
    ]
    assert found == []


def module_name(path):
    return ".".join(("ptasync", *path.with_suffix("").parts)).removesuffix(".__init__")


def run_time_imports(node):
    """Those inside functions count too. Those for the type checker alone do not."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield from (name for _, name in imports(node))
    checking = isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"
    for child in node.orelse if checking else ast.iter_child_nodes(node):
        yield from run_time_imports(child)


def circles(trees):
    modules = {module_name(path): tree for path, tree in trees.items()}

    def imported(module):
        names = run_time_imports(modules[module])
        homes = (name if name in modules else name.rpartition(".")[0] for name in names)
        return [home for home in homes if home in modules]

    return [sorted(group) for group in graph.components(modules, imported) if len(group) > 1]


def test_no_modules_import_each_other_in_a_circle(trees):
    assert circles(trees) == []


def test_a_circle_would_be_seen():
    code = {"a.py": "from ptasync import b", "b.py": "def f(): from ptasync.a import g"}
    trees = {Path(name): ast.parse(text) for name, text in code.items()}
    assert circles(trees) == [["ptasync.a", "ptasync.b"]]


def test_no_class_or_code_is_swapped(trees):
    swapped = {"__class__", "__code__", "__bases__"}
    found = [
        f"{path}:{node.lineno}"
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in swapped and type(node.ctx) is ast.Store
    ]
    assert found == []


def test_only_hints_and_the_fingerprint_look_at_bytecode(trees):
    def looks(tree):
        names = {name for _, name in (*uses(tree), *imports(tree))}
        return names & {"dis", "co_names", "co_code", "co_consts"}

    assert {path.as_posix() for path, tree in trees.items() if looks(tree)} == {
        "cluster/sweeps/fingerprint.py",
        "kernel/mistakes.py",
        "runtime/blocking.py",
    }


def descendants(kind):
    return {each for child in kind.__subclasses__() for each in (child, *descendants(child))}


def test_only_the_directors_define_schedulers(trees):
    for path in trees:
        if path.parts[0] in ("moml", "fusion", "runtime"):
            importlib.import_module(module_name(path))
    homes = {kind.__module__ for kind in descendants(ptasync.lowlevel.Scheduler)}
    packages = {home.split(".")[1] for home in homes if home.startswith("ptasync.")}
    assert packages == {"directors"}
