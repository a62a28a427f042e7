"""Solvers and readers whose ADIOS2 is not ours: each is served, or told why not."""

import shutil
import signal
import subprocess

import numpy as np
import pytest

import tuckerstream as ts
from support import compilers
from support.bound import assert_within
from support.commands import command
from support.plugin import WHEEL, older_wheel
from support.streams import PROGRAMS, waves

T = waves(3, (48, 64))
STEPS = [{"T": step} for step in T]
OPERATORS = {"T": {"tolerance": "1e-3"}}
OLDER = ["2.10.1", "2.11"]  # the wheel that is numbered 2.10.2 is nearer to 2.11


def series(steps):
    return np.array([step["T"] for step in steps])


@pytest.mark.parametrize("version", OLDER)
def test_one_directory_serves_an_older_adios2_and_ours(plugged, build_plugin, monkeypatch, version):
    wheel = older_wheel(version)
    monkeypatch.setenv("ADIOS2_PLUGIN_PATH", str(build_plugin(wheel)))
    with plugged.using(wheel):
        assert plugged.play(STEPS, "BP5", OPERATORS).finish() == ""
        theirs = series(plugged.read())
    assert assert_within(T, theirs, 1e-3) > 0
    assert np.array_equal(series(plugged.read()), theirs)

    # The pair is moved, although 2.10 does not tell an operator the name of its file.
    before, after = plugged.directory / "before", plugged.directory / "after"
    before.mkdir()
    with ts.Writer(before / "run.bp", exact=True) as writer:
        for step in STEPS:
            writer.push(step)
    command("decompress", before / "run.bp", before / "view.bp", "--virtual")
    before.rename(after)
    with plugged.using(wheel):
        assert np.array_equal(series(plugged.read("after/view.bp")), T)


@pytest.mark.parametrize("version", OLDER)
def test_without_its_adapter_an_older_adios2_is_told_the_remedy(site, plugin, version):
    shutil.copy(plugin / "libtuckerstream_operator.so", site.directory)
    site.environment["ADIOS2_PLUGIN_PATH"] = str(site.directory)
    site.play(STEPS, "BP5", OPERATORS).finish()
    with site.using(older_wheel(version)):
        solver, reader = site.play(STEPS, "BP5", OPERATORS, name="other"), site.reader()
    # ADIOS2's bindings let no exception out of AddOperation.
    for said in (solver.finish(-signal.SIGABRT), reader.finish(1)):
        assert f"this program uses ADIOS2 {version}" in said
        assert "tuckerstream config --build-plugin PREFIX" in said


def refusal_of(plugin, tmp_path, *flags):
    source = PROGRAMS / "unfit_host.cpp"
    host = compilers.build(source, tmp_path, flags=[*flags, "-rdynamic", "-ldl"], link=False)
    return subprocess.check_output([host, plugin / "libtuckerstream_operator.so"], text=True)


def test_a_host_that_no_adapter_can_serve_is_refused(plugin, tmp_path):
    assert "linked in statically" in refusal_of(plugin, tmp_path, "-DOLD_INTERFACE")
    assert "update it to 2.10" in refusal_of(plugin, tmp_path, "-DMINOR=9", '-DVERSION="2.9.2"')


def test_an_adapter_serves_no_other_build_of_its_series(build_plugin, tmp_path):
    plugin = build_plugin(older_wheel("2.10.1"))
    said = refusal_of(plugin, tmp_path, "-DMINOR=10", '-DVERSION="2.10.2.100774"')
    assert "libtuckerstream_operator-2.10.2.100774.so: cannot open" in said


def test_stage_names_an_sst_that_is_too_old_and_its_remedy_works(site):
    with site.using(older_wheel("2.10.1")):
        site.play(STEPS)
        site.play(STEPS, "BP5", name="file").finish()
    said = site.stage().finish(1)
    assert "as 2.10 and earlier do" in said
    assert "--engine BP5" in said
    site.stage("--engine", "BP5", stream="file").finish()
    with ts.open(site.archive) as archive:
        assert_within(T, archive["T"][:], 1e-3)


def test_stage_serves_a_solver_with_2_11_over_sst(site):
    with site.using(older_wheel("2.11")):
        site.play(STEPS, DataTransport="WAN")
    site.stage().finish()
    with ts.open(site.archive) as archive:
        assert_within(T, archive["T"][:], 1e-3)


def test_stage_names_a_transport_that_it_lacks(site):
    """No wheel has MPI, so the solver gets a library in which the one transport has that name."""
    library = next(WHEEL.glob("libadios2_core.so.*")).read_bytes()
    assert library.count(b"\0evpath\0") == 1
    renamed = site.directory / "renamed.so"
    renamed.write_bytes(library.replace(b"\0evpath\0", b"\0mpi\0\0\0\0"))
    with site.using(WHEEL, LD_PRELOAD=str(renamed)):
        site.play(STEPS)
    said = site.stage().finish(1)
    assert "the solver sends with DataTransport=MPI" in said
    assert "set DataTransport to WAN" in said
    assert not site.archive.exists()
