"""The bundle of compiled modules saves opens, and never changes what is imported."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from support.hosts import assert_stored, run
from tuckerstream.abi import bundle

# Prints the module's value, and how many of the package's files and directories were opened.
PROGRAM = """
import sys
from tuckerstream.abi import bundle
bundle.places = lambda: sys.argv[1:]
bundle.install()
sys.dont_write_bytecode, opened = True, set()
sys.addaudithook(lambda event, args: event in ("open", "os.listdir") and opened.add(str(args[0])))
import pack.part
print(pack.part.VALUE, sum("/pack" in name for name in opened) > 0)
bundle.save()
"""


def imported(*places):
    value, opened = run(sys.executable, "-c", PROGRAM, *map(os.path.abspath, places)).stdout.split()
    return int(value), "from files" if opened == "True" else "bundled"


def package(value, part="part.py"):
    shutil.rmtree("pack", ignore_errors=True)
    Path("pack", part).parent.mkdir(parents=True)
    Path("pack/__init__.py").touch()
    Path("pack", part).write_text(f"VALUE = {value}")
    os.utime(Path("pack", part), (value, value))


def test_an_upgraded_package_is_never_taken_from_the_old_bundle():
    for value, part in enumerate(["part.py", "part.py", "part/__init__.py"]):
        package(value, part)
        assert [imported("b"), imported("b")] == [(value, "from files"), (value, "bundled")]


def test_a_place_that_cannot_be_written_is_passed_over():
    package(1)
    assert [imported("/dev/null/b") for _ in range(2)] == [(1, "from files")] * 2
    imported("/dev/null/b", "home/b")
    assert imported("/dev/null/b", "home/b") == (1, "bundled")
    assert os.listdir("home") == ["b"]


def test_nothing_is_written_under_a_limit_on_file_sizes():
    package(1)
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))"
    run(sys.executable, "-c", limited + PROGRAM, os.path.abspath("b"))
    assert os.listdir() == ["pack"]


@pytest.mark.parametrize("damage", ["empty", "cut", "code", "index"])
def test_a_damaged_bundle_is_replaced(damage):
    package(1)
    imported("b")
    data = Path("b").read_bytes()
    damaged = {
        "empty": b"",
        "cut": data[:-5],
        "code": data.replace(b"VALUE", b"OTHER"),
        "index": data[:-30] + b"\xff" * 6 + data[-24:],
    }
    Path("b").write_bytes(damaged[damage])
    assert [imported("b"), imported("b")] == [(1, "from files"), (1, "bundled")]


def test_the_users_cache_is_the_second_place_if_there_is_one(monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", "/home/user")
    assert bundle.places()[1].startswith("/home/user/.cache/tuckerstream/")
    monkeypatch.delenv("HOME")
    assert len(bundle.places()) == 1


def test_a_solver_opens_half_of_the_380_files_that_it_would_without(program):
    strace = shutil.which("strace") or pytest.skip("needs strace: apt-get install strace")
    run(program("lifecycle.c"), "plain")
    shutil.rmtree("a.bp")
    trace = [strace, "-f", "-b", "execve", "-e", "trace=open,openat", "-o", "trace"]
    run(*trace, program("lifecycle.c"), "plain")
    assert_stored("a.bp")
    assert 50 < len(re.findall(r"open(at)?\(", Path("trace").read_text())) <= 190
