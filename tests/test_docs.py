"""The manual's Python runs as it is shown: each page's blocks in order, in an empty directory."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from support import compilers, loopback

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def program(page):
    """The page's Python, with every line at its own number so that tracebacks point to it."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n"))
        code += textwrap.dedent(block[1])
    return code


@pytest.mark.parametrize("page", [*filter(program, PAGES)], ids=lambda page: page.name)
def test_the_python_on_a_page_runs(page, tmp_path):
    script, directory = tmp_path / f"page_{page.stem}.py", tmp_path / "empty"
    script.write_text(program(page), encoding="utf-8")
    directory.mkdir()
    if "mpi4py" in program(page):
        command = [*compilers.mpiexec(2), sys.executable, "-m", "mpi4py", script]
        done = loopback.run(command, timeout=200, cwd=directory)
    else:
        command = [sys.executable, script]
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_repository_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
