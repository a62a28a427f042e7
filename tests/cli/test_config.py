import shlex
from pathlib import Path

import pytest

from tuckerstream import installation
from tuckerstream.cli import main


@pytest.mark.parametrize(
    ("flag", "inside"),
    [
        ("--fortran-source", ""),
        ("--paraview-plugin", ""),
        ("--cmake-dir", "tuckerstream-config.cmake"),
        ("--pkgconfig-dir", "tuckerstream.pc"),
    ],
)
def test_a_path_leads_to_the_installed_file(capsys, flag, inside):
    assert main(["config", flag]) == 0
    assert Path(capsys.readouterr().out.rstrip("\n"), inside).is_file()


def test_flags_are_escaped_and_a_single_path_is_not(capsys, monkeypatch):
    monkeypatch.setattr(installation, "prefix", lambda: Path("/my env (2)"))
    for flags in (["--libs", "--cflags"], ["--cflags"], ["--cmake-dir"]):
        assert main(["config", *flags]) == 0
    both, alone, path = capsys.readouterr().out.splitlines()
    include, lib = "-I/my env (2)/include", "/my env (2)/lib"
    assert shlex.split(both) == [include, f"-L{lib}", f"-Wl,-rpath,{lib}", "-ltuckerstream"]
    assert shlex.split(alone) == [include]
    assert path == f"{lib}/cmake/tuckerstream"


def test_asking_nothing_is_a_mistake(capsys):
    assert main(["config"]) == 2
    assert "--cflags" in capsys.readouterr().err
