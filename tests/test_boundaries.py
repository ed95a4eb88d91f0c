"""What the packages may use of one another, beyond the import layers in pyproject.toml."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

import ptasync

ROOT = Path(ptasync.__file__).parent
# Documented, in spite of the underscore.
STANDARD = {"_asdict", "_fields", "_replace", "_make", "_getframe", "_exit", "_current_frames"}


def sources():
    return {path.relative_to(ROOT): ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


@pytest.fixture(scope="module")
def trees():
    return sources()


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


@pytest.mark.xfail(reason="a few uses remain", strict=True)
def test_no_package_uses_a_private_name_of_another(trees):
    assert sorted(trespasses(trees)) == []


@pytest.mark.parametrize(
    "code",
    ["port._quick", "self._quick = self._slow", "getattr(port, '_quick')", "from a._b import c"],
)
def test_a_private_name_would_be_seen(code):
    assert len(list(trespasses({Path("io/x.py"): ast.parse(code)}))) == 1


if __name__ == "__main__":
    print("\n".join(sorted(trespasses(sources()))))
