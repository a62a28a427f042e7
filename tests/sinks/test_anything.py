"""Whatever a writer takes comes out again, in each format, and in xarray."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import adios2
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import tuckerstream as ts
from support.commands import command
from tuckerstream import adios
from tuckerstream.sinks import destination
from tuckerstream.sinks.paraview.scene import Scene

AWKWARD = ["u", "u/x", "/u", "u/", "u//x", "x", "time", "u_time", "dim_0", "/", ".", "..", "a/../b"]
AWKWARD += [" T ", "-dp/dx", "a\tb", "é", "e\u0301", "ω" * 200, "u/units", "CLASS", "(1)", "0"]
TYPES = ["?", "i1", "u1", "i4", "u8", "f2", "f4", "f8", "g", "c8", "c16", "G"]
VALUES = ["", "K", "a\0b", "é" * 40_000, ["a", "é"], [], True, 1j, np.float16(2), np.longdouble(3)]
VALUES += [np.nan, 1e300, -1, np.eye(2), np.arange(9000.0), np.uint64(2**63)]
KEYS = ["_FillValue", "missing_value", "valid_range", "valid_min", "DIMENSION_LIST", "NAME"]
KEYS += ["_NCProperties", "_dimensions", "units", "coordinates", "bounds"]

# Hypothesis warns of how long some of these values are to print.
pytestmark = pytest.mark.filterwarnings("ignore:Generating overly large repr")

names = st.sampled_from(AWKWARD)
attributes = st.dictionaries(st.sampled_from(AWKWARD + KEYS), st.sampled_from(VALUES), max_size=3)
axes = st.lists(st.tuples(names, st.sampled_from([0, 1, 3, 4])), max_size=3)
fields = st.tuples(st.sampled_from(TYPES), axes, attributes, st.booleans())
statics = st.tuples(st.sampled_from([*TYPES, "U3", "S3", "S1"]), axes, attributes)


def write(path, time, fields, statics, attrs):
    """Every cell of the field number `n` is `n + 1`."""
    with warnings.catch_warnings(action="ignore"), ts.Writer(path, exact=True) as writer:
        writer.describe(attrs=attrs)
        writer.describe_time(time)
        for name, (dtype, axes, own) in statics.items():
            values = np.zeros([size for _, size in axes], "i1").astype(dtype)
            writer.set_coordinate(name, values, dims=[dim for dim, _ in axes], attrs=own)
        for name, (_, axes, own, _) in fields.items():
            writer.describe(name, dims=[dim for dim, _ in axes], attrs=own)
        for step in range(3):
            for number, (name, (dtype, axes, _, skips)) in enumerate(fields.items()):
                if not (skips and step == 1):
                    writer.put(name, np.full([size for _, size in axes], number + 1).astype(dtype))
            writer.end_step(step / 2 + 0.25)


def arrays_in(path):
    if path.suffix == ".bp":
        found = {}
        with adios2.Stream(str(path), "r") as stream:
            for _ in stream.steps():
                for name, about in stream.available_variables().items():
                    variable = stream.inquire_variable(name)
                    if about["Type"] != "string" and 0 not in variable.shape():
                        # Stream.read does not know ADIOS2's name for complex64.
                        values = np.zeros(variable.shape(), adios.TYPES[about["Type"]])
                        stream.engine.get(variable, values)
                        found.setdefault(name, []).append(values)
        return [np.array(steps) for steps in found.values()]
    if path.suffix == ".nc":
        netCDF4.Dataset(path).close()
    found = []
    with h5py.File(path) as file:
        file.visititems(lambda _, node: found.extend([node[...]] if hasattr(node, "shape") else []))
    return [a["r"] if a.dtype.names else a for a in map(np.asarray, found)]


@settings(phases=[Phase.explicit, Phase.generate])  # each try starts a writer: too slow to shrink
@given(
    time=names,
    fields=st.dictionaries(names, fields, min_size=1, max_size=6),
    statics=st.dictionaries(names, statics, max_size=3),
    attrs=attributes,
)
@example("time", {name: ("f8", [("x", 3)], {}, False) for name in AWKWARD}, {}, {})
def test_every_field_is_in_every_format(time, fields, statics, attrs):
    with tempfile.TemporaryDirectory() as directory:
        archive = Path(directory, "a.bp")
        write(archive, time, fields, statics, attrs)
        stored = [field[:] for field in ts.open(archive).values() if 0 not in field.shape]
        for ending in ("nc", "h5", "bp"):
            path = Path(directory, f"o.{ending}")
            command("decompress", archive, path)
            found = [a for a in arrays_in(path) if a.dtype.kind in "biufc"]
            for values in stored:
                alike = [a for a in found if a.size == values.size]
                assert any((a == values.flat[0]).all() for a in alike), (ending, values)
        with warnings.catch_warnings(action="ignore"):
            flat = xr.open_dataset(archive, decode_cf=False)
            tree = xr.open_datatree(archive, decode_cf=False)
        assert sum(len(n.to_dataset(inherit=False).variables) for n in tree.subtree) == len(
            flat.variables
        )
        for grid, arrays in Scene(ts.open(archive)).grids:
            whole = [slice(None)] * 3
            points = np.broadcast_shapes(*(c.shape for c in grid.coordinates(1, whole)))
            assert np.broadcast_shapes(points, grid.sizes[::-1]) == grid.sizes[::-1]
            assert {a.read(1, whole).shape for a in arrays.values()} == {grid.sizes[::-1]}


def test_netcdf_keeps_complex_fields_of_both_precisions_apart(tmp_path):
    types = {"a": "c16", "complex64": "c8", "g/c": "c8", "d": "c16"}
    arrays = {name: np.array([1 + 2j, 3 - 4j], dtype) for name, dtype in types.items()}
    with ts.Writer(tmp_path / "a.bp", exact=True) as writer:
        writer.push(arrays)
    command("decompress", tmp_path / "a.bp", tmp_path / "o.nc")
    with netCDF4.Dataset(tmp_path / "o.nc", auto_complex=True) as file:
        for name, values in arrays.items():
            np.testing.assert_array_equal(file[name][0], values, strict=True)


def test_a_name_that_a_format_cannot_hold_is_changed_with_a_warning(tmp_path):
    fields = {name: ("f8", [("x", 3)], {}, False) for name in ("u", "u/x", "-dp ")}
    write(tmp_path / "a.bp", "time", fields, {}, {})
    told = command("decompress", tmp_path / "a.bp", tmp_path / "o.nc").err
    assert '"u" is written as "u_"' in told and '"-dp " is written as "_-dp_"' in told
    with netCDF4.Dataset(tmp_path / "o.nc") as file:
        assert [file[name][0, 0] for name in ("u_", "u/x", "_-dp_")] == [1, 2, 3]


@pytest.mark.parametrize(
    ("owner", "call"), [(Path, "mkdir"), (Path, "rename"), (Path, "replace"), (shutil, "rmtree")]
)
@pytest.mark.parametrize("after", [False, True])
def test_an_interrupt_at_any_point_leaves_one_whole_output(
    tmp_path, monkeypatch, owner, call, after
):
    target, real = tmp_path / "o.bp", getattr(owner, call)
    target.mkdir()
    (target / "data.0").write_text("old")

    def interrupted(*arguments, **keywords):
        monkeypatch.undo()
        if after:
            real(*arguments, **keywords)
        raise KeyboardInterrupt

    monkeypatch.setattr(owner, call, interrupted)
    with pytest.raises(KeyboardInterrupt), destination.creating(target, overwrite=True) as draft:
        os.mkdir(draft)
        (draft / "data.0").write_text("new")
    assert os.listdir(tmp_path) == ["o.bp"]
    is_done = call == "rmtree" or (call == "replace" and after)
    assert (target / "data.0").read_text() == ("new" if is_done else "old")
