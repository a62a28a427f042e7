"""The store's modules import one another in no circle, not even from within a function."""

import ast
import graphlib
from pathlib import Path

from tuckerstream import store


def siblings(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == 1:
            yield from [node.module] if node.module else [alias.name for alias in node.names]


def test_the_modules_can_be_put_in_order():
    graph = {path.stem: set(siblings(path)) for path in Path(store.__file__).parent.glob("*.py")}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("layout") < order.index("frames") < order.index("scan")
