"""Imports run one way, down the table of packages in docs/architecture.md."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "python/tuckerstream"


def layers():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = page.partition("## The Python package")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return [name for cell in cells for name in re.findall(r"`(\w+)`", cell)]


def imported(path):
    """The names directly under `tuckerstream` that a file imports."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.partition(".")[0] for name in names)


def test_each_package_imports_only_from_those_before_it():
    order, wrong = layers(), []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            later = order[order.index(own) + 1 :]
            wrong += [(path.name, name) for name in imported(path) if name in later]
    assert wrong == []
    assert "tucker" in imported(PACKAGE / "codec/cells.py")


def modules_imported(path):
    """The package's files that a file imports from, within functions and for annotations too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                homes = (source / alias.name, source)
                files = (file for h in homes for file in (h / "__init__.py", *stubs_too(h)))
                yield next(file for file in files if file.exists())


def stubs_too(module):
    return module.with_suffix(".py"), module.with_suffix(".pyi")


def test_no_modules_import_one_another_in_a_circle():
    graph = {path: set(modules_imported(path)) for path in PACKAGE.rglob("*.py")}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # or raises CycleError
    layout, frames, scan = (PACKAGE / f"store/{name}.py" for name in ("layout", "frames", "scan"))
    assert order.index(layout) < order.index(frames) < order.index(scan)


def test_no_class_name_is_used_twice():
    paths = [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi")]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in paths]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []
