"""The solver that knows only ADIOS2, unchanged through both routes."""

import numpy as np
import pytest

import tuckerstream as ts
from support.bound import assert_within
from support.streams import EXAMPLE

SIZE = (30, 96)  # steps, and cells along a side


def nbytes(path):
    return sum(file.stat().st_size for file in path.rglob("*"))


def series(steps, name):
    return np.array([step[name] for step in steps])


@pytest.fixture
def plain(site, solver):
    site.start(solver, EXAMPLE / "plain.xml", "plain.bp", *SIZE).finish()
    return site.read("plain.bp")


def test_the_example_names_nothing_of_ours():
    lines = (EXAMPLE / "solver.cpp").read_text().splitlines()
    assert not any("tuckerstream" in line for line in lines if not line.startswith("//"))


def test_through_stage(site, solver, plain):
    stage = site.stage()
    site.start(solver, EXAMPLE / "stage.xml", "output", *SIZE).finish()
    assert "warning" not in stage.finish()
    with ts.open(site.archive) as archive:
        for name in "UV":
            assert_within(series(plain, name), archive[name][:], 1e-3)
            assert archive[name].attrs == {"units": "mol/L"}
        assert archive.times.tolist() == series(plain, "time").tolist()
        assert archive["updates"][:].tolist() == series(plain, "updates").tolist()
        assert archive.attrs == {"model": "Gray-Scott", "feed": 0.03}
    assert nbytes(site.archive) < nbytes(site.directory / "plain.bp") / 50


def test_through_the_operator(plugged, solver, plain):
    assert plugged.start(solver, EXAMPLE / "operator.xml", "output", *SIZE).finish() == ""
    decoded = plugged.read()
    for name in "UV":
        assert_within(series(plain, name), series(decoded, name), 1e-3)
    assert nbytes(plugged.directory / "output") < nbytes(plugged.directory / "plain.bp") / 20


def test_the_operator_is_switched_on_by_yaml_too(plugged, solver, plain):
    (plugged.directory / "operator.yaml").write_text("""
- IO: output
  Variables:
    - Variable: V
      Operations:
        - Type: plugin
          PluginName: tuckerstream
          PluginLibrary: tuckerstream_operator
          tolerance: 1e-2
""")
    assert plugged.start(solver, "operator.yaml", "output", *SIZE).finish() == ""
    assert assert_within(series(plain, "V"), series(plugged.read(), "V"), 1e-2) > 0.5


def test_the_operator_needs_no_environment_and_loads_no_second_adios2(site, plugin, solver):
    variables = (f"HOME={site.directory}", f"ADIOS2_PLUGIN_PATH={plugin}", "LD_DEBUG=files")
    trace = site.start("env", "-i", *variables, solver, EXAMPLE / "operator.xml", "out", 2, 32)
    loaded = trace.finish()
    assert "_multiarray_umath" in loaded
    assert "adios2_bindings" not in loaded
    assert "uncompressed" not in loaded


@pytest.fixture
def operator_over_sst(site):
    config = site.directory / "both.xml"
    config.write_text((EXAMPLE / "operator.xml").read_text().replace('"BP5"', '"SST"'))
    return config


def test_through_the_operator_over_sst(plugged, solver, plain, operator_over_sst):
    running = plugged.start(solver, operator_over_sst, "output", 5, SIZE[1])
    decoded = plugged.read(engine="SST")
    running.finish()
    assert assert_within(series(plain[:5], "V"), series(decoded, "V"), 1e-3) > 0.5


def test_a_memory_selection_over_sst_is_an_error_with_a_remedy(plugged, exotic, operator_over_sst):
    plugged.stage()
    plugged.start(exotic, operator_over_sst, "output", "ghosts").expect(
        "write it with the BP5 engine"
    )
