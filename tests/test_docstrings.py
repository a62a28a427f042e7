"""The examples in the package's docstrings give what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

PYTHON = Path(__file__).parents[1] / "python"
MODULES = [
    ".".join(path.relative_to(PYTHON).with_suffix("").parts)
    for path in sorted(PYTHON.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed
