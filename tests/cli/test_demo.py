import pytest

import tuckerstream as ts
from tuckerstream.cli import demo, main


@pytest.fixture(autouse=True)
def _compiled_only(monkeypatch):
    """The solver in Python takes most of the time, and has its own test."""
    monkeypatch.setattr(demo, "_SOLVERS", [solver for solver in demo._SOLVERS if solver.compiler])
    monkeypatch.setenv("FC", "no-such-fortran")


def test_the_demo_reports_what_it_stored_and_what_it_skipped(capsys, tmp_path):
    assert main(["demo", "--keep", str(tmp_path / "kept")]) == 0
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    archive = ts.open(tmp_path / "kept/c.bp")
    _, steps, *_, ratio, error, tolerance, _, _, _, _ = rows["C"].split()
    assert (steps, ratio) == ("200", f"{200 * 128 * 192 * 8 / archive.nbytes:.0f}x")
    assert 0 < float(error) <= float(tolerance) == 1e-3
    blast = ts.open(tmp_path / "kept/adaptive.bp")
    raw = sum(5 * 8**3 * 8 * len(blast["rho"].layout(step)) for step in range(16))
    _, steps, *_, ratio, error, tolerance, _, _, _, _ = rows["Adaptive"].split()
    assert (steps, ratio) == ("16", f"{raw / blast.nbytes:.0f}x")
    assert 0 < float(error) <= float(tolerance) == 1e-3
    assert "skipped" in rows["Fortran"] and "apt-get install gfortran" in rows["Fortran"]


def test_a_solver_that_does_not_build_fails_the_demo(capsys, monkeypatch):
    monkeypatch.setenv("CC", "cc --no-such-flag")
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert main(["demo"]) == 1
    assert "the C solver does not build: cc --no-such-flag" in capsys.readouterr().err


def test_an_existing_directory_is_not_overwritten(tmp_path):
    assert main(["demo", "--keep", str(tmp_path)]) == 2
