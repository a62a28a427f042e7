"""Archives and their NetCDF exports in a real ParaView, whose Python is not ours."""

import os
import select
import signal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.bound import assert_within
from support.commands import command
from support.paraview import CUBE, TIMES, ParaView, X, Y, Z, mesh, write
from support.samples import waves
from tuckerstream.archive import Field
from tuckerstream.sinks import directions
from tuckerstream.sinks.paraview import PLUGIN
from tuckerstream.sinks.paraview.server import Server


@pytest.mark.parametrize("steps", [CUBE, CUBE[:, 0].astype("f4")], ids=["3-D", "2-D"])
def test_an_unlabelled_archive_is_a_time_series(paraview, steps):
    archive = write({"T": steps, "count": [7, 8, 9]})
    assert paraview("open_any", Path("a.bp").absolute()) == "TuckerstreamReader"
    assert paraview("times") == TIMES
    for row, time in [(2, 2.5), (0, 0.0), (1, 2.4), (1, 1 - 1e-9)]:
        values, points, kind = paraview.look(time)["T"]
        assert_array_equal(values.squeeze(), archive["T"][row])
    assert kind == "vtkImageData"
    assert_array_equal(points, mesh(*map(np.arange, values.shape[::-1])))
    assert paraview("look", 1.0)[0]["numbers"] == {"count": [8]}


def test_each_staggered_field_lies_on_its_own_points(paraview):
    faces, even = np.linspace(-1.2, 1.2, 7), np.arange(5.0, dtype="f4") / 10
    fields = {"p": CUBE, "u": waves(3, (4, 5, 7)), "wall": CUBE[:, :, 0], "ij": CUBE.swapaxes(1, 3)}
    dims = {"p": "z y x", "u": "z yu xu", "wall": "z x", "ij": "x y z"}
    archive = write(fields, dims, {"x": X, "y": Y, "z": Z, "xu": faces, "yu": even})
    paraview.open()
    found = paraview.look(1.0)
    for name, values, points, kind in [
        ("p", archive["p"][1], mesh(X, Y, Z), "vtkRectilinearGrid"),
        ("ij", archive["ij"][1].T, mesh(X, Y, Z), "vtkRectilinearGrid"),
        ("u", archive["u"][1], mesh(faces, even, Z), "vtkImageData"),
        ("wall", archive["wall"][1][:, None], mesh(X, [0], Z), "vtkImageData"),
    ]:
        assert_array_equal(found[name][0], values)
        assert_allclose(found[name][1], points, atol=1e-7)
        assert found[name][2] == kind
    assert len(paraview("look", 1.0)) == 3
    paraview("change", {"Fields": ["u"]})
    assert list(paraview.look(1.0)) == ["u"]
    paraview("change", {"Fields": ["wall", "p"]})
    assert paraview.look(1.0).keys() == {"wall", "p"}


def test_a_curvilinear_grid_has_its_points_and_its_static_arrays(paraview):
    radius, angle = Y[:, None], X
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    statics = {"y": (y.T, "i j"), "x": (x, "j i"), "k": Z, "depth": (x + y, "j i")}
    archive = write({"T": CUBE, "top": CUBE[:, 0]}, {"T": "k j i", "top": "j i"}, statics)
    paraview.open()
    assert paraview("fields") == ["T", "top", "depth"]
    found = paraview.look(2.5)
    assert_array_equal(found["T"][0], archive["T"][2])
    assert_array_equal(found["T"][1], np.stack(np.broadcast_arrays(x, y, Z[:, None, None]), -1))
    assert_array_equal(found["top"][1][0], np.stack([x, y, 0 * x], -1))
    assert_array_equal(found["depth"][0][0], x + y)
    assert found["T"][2] == "vtkStructuredGrid"


def test_variables_are_separate_arrays_on_the_grid_of_the_other_fields(paraview):
    stack = np.stack([CUBE, 2 * CUBE], -1)
    fields = {"Y": stack, "rate": -stack, "q": np.moveaxis(stack, -1, 1), "T": CUBE, "s": stack}
    dims = {"Y": "z y x species", "rate": "z y x reacting", "s": "z y x part"}
    names = {"species": ["OH", "H₂"], "reacting": ["OH ", "T"]}
    options = {"Y": {"variable_axis": 3}, "rate": {"variable_axis": 3}, "q": {"variable_axis": 0}}
    archive = write(fields, dims, names, fields=options)
    paraview.open()
    found = paraview.look(0.5)
    assert found.keys() == {"Y_OH", "H₂", "rate_OH", "rate_T", "q_0", "q_1", "T", "s_0", "s_1"}
    assert len(paraview("look", 0.5)) == 1
    assert_array_equal(found["H₂"][0], archive["Y"][0, ..., 1])
    assert_array_equal(found["q_1"][0], archive["q"][0, 1])


def test_missing_cells_and_skipped_steps_are_nan_and_any_type_is_shown(paraview):
    plane = CUBE[:, 0].astype("f4")
    plane[:, 1, 2] = 1e20
    fields = {"T": plane, "rare": [None, plane[1], None], "hot": plane > 10, "z": CUBE[:, 0] * 1j}
    archive = write(fields, missing=1e20, compress_complex=True)
    paraview.open()
    found = paraview.look(1.0)
    assert_array_equal(np.isnan(found["T"][0][0]), plane[1] > 1e19)
    assert_array_equal(found["rare"][0] > 0, found["T"][0] > 0)
    assert_array_equal(found["hot"][0][0], plane[1] > 10)
    assert_array_equal(found["z"][0][0, ..., 1], archive["z"][1].imag)
    assert np.isnan(paraview.look(2.5)["rare"][0]).all()


def test_packed_values_are_shown_as_netcdf4_reads_them(paraview):
    netcdf = pytest.importorskip("netCDF4")
    counts = np.arange(-90, 90, 2, dtype="i1").reshape(3, 5, 6)
    scale = {"scale_factor": 0.25, "add_offset": 280.0}
    variables = {
        "x": (("x",), counts[2, 0], scale),
        "T": (("t", "y", "x"), counts, scale | {"valid_max": np.int8(80)}),
        "depth": (("y", "x"), counts[0], scale | {"missing_value": np.int8(-88)}),
        "kind": (("t", "y", "x"), counts, {"_Unsigned": "true"}),
    }
    with netcdf.Dataset("a.nc", "w") as file, ts.Writer("a.bp", exact=True) as writer:
        for dim, size in zip("tyx", counts.shape, strict=True):
            file.createDimension(dim, size)
        for name, (dims, values, attrs) in variables.items():
            file.createVariable(name, "i1", dims)[:] = values
            file[name].setncatts(attrs)
            if "t" in dims:
                writer.describe(name, dims=dims[1:], attrs=attrs)
            else:
                writer.set_coordinate(name, values, dims=dims, attrs=attrs)
        for step in counts:
            writer.push({"T": step, "kind": step})
    paraview.open()
    found = paraview.look(2)
    with netcdf.Dataset("a.nc") as file:
        for name, expected in {n: file[n][-1] for n in ("T", "kind")}.items():
            assert_array_equal(found[name][0][0], expected.astype(float).filled(np.nan))
        assert_array_equal(found["depth"][0][0], file["depth"][:].filled(np.nan))
        assert_array_equal(found["T"][1][0, 0, :, 0], file["x"][:])
    assert paraview.look(0)["kind"][0].min() == 166


@pytest.mark.parametrize("y", [Y, np.arange(5.0)], ids=["rectilinear", "even"])
def test_a_part_is_read_where_a_property_or_a_filter_asks_for_it(paraview, y):
    archive = write({"T": CUBE}, {"T": "z y x"}, {"x": X, "y": y, "z": Z})
    paraview.open(Extent=[1, -1, 0, 3, 2, 2], Stride=2)
    values, points, _ = paraview.look(1.0)["T"]
    assert_allclose(values, archive["T"][1, 2:3, 0:4:2, 1::2], rtol=1e-14)
    assert_allclose(points, mesh(X[1::2], y[0:4:2], Z[2:3]))
    paraview("close_all")
    paraview.open()
    paraview("subset", [1, 3, 2, 4, 0, 1])
    values, points, _ = paraview.look(2.5)["T"]
    assert_allclose(values, archive["T"][2, :2, 2:, 1:4], rtol=1e-14)
    assert_allclose(points, mesh(X[1:4], y[2:], Z[:2]))
    assert paraview("extent_read") == [1, 3, 2, 4, 0, 1]


def test_the_server_reads_only_what_is_asked_for(monkeypatch):
    write({"T": CUBE, "p": CUBE})
    reads, read = [], Field.__getitem__
    monkeypatch.setattr(Field, "__getitem__", lambda f, k: reads.append((f.name, k)) or read(f, k))
    server = Server("a.bp")
    server.describe()
    server.points(step=1, grid=0, spans=[[0, 2, 1], [1, 5, 2], [3, 4, 1]], names=["p"])
    assert reads == [("p", (1, slice(3, 4, 1), slice(1, 5, 2), slice(0, 2, 1)))]


def test_reloading_shows_the_steps_that_a_running_solver_has_flushed(paraview):
    with ts.Writer("a.bp", exact=True) as writer:
        writer.flush()
        paraview.open()
        assert paraview("times") == []
        for count in (2, 3):
            for step in range(writer.stats().steps, count):
                writer.push({"T": CUBE[step]}, TIMES[step])
            writer.flush()
            paraview("reload")
            assert paraview("times") == TIMES[:count]
            assert_array_equal(paraview.look(2.5)["T"][0], CUBE[count - 1])
    assert len(paraview("children")) == 1


def test_flushed_steps_can_still_be_read_after_the_solver_has_stored_them_for_good(paraview):
    with ts.Writer("a.bp", tolerance=1e-3) as writer:
        for step, time in zip(CUBE, TIMES, strict=True):
            writer.push({"T": step, "p": 2 * step}, time)
            writer.flush()
        paraview.open()
        assert paraview("times") == TIMES
        writer.push({"new": np.ones((9, 9, 9)), "T": CUBE[0], "p": CUBE[0]}, 3.0)
    assert_within(CUBE[1:2], paraview.look(1.0)["T"][0][None], 1e-3)


@pytest.mark.filterwarnings("ignore:.*time")
def test_times_that_go_back_hide_no_step(paraview):
    archive = write({"T": CUBE}, times=[1.0, 2.0, 1.0])
    paraview.open()
    assert paraview("times") == [0, 1, 2]
    assert_array_equal(paraview.look(2)["T"][0], archive["T"][2])
    assert "times do not always rise" in paraview("messages")


def test_a_path_that_is_no_archive_is_explained(paraview):
    paraview.open("none.bp")
    assert paraview("times") == []
    assert "there is no archive" in paraview("messages")


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("steps", [CUBE, CUBE[:, 0]], ids=["3-D", "2-D"])
def test_a_netcdf_export_is_a_time_series(paraview, steps, labelled):
    dims = {"T": "z y x"[-2 * steps.ndim + 3 :]} if labelled else {}
    statics = {"x": X, "y": Y, "z": Z} if labelled else {}
    archive = write({"T": steps}, dims, statics, time_units="s" if labelled else None)
    command("decompress", "a.bp", "o.nc")
    paraview("open_netcdf", Path("o.nc").absolute())
    assert paraview("times") == TIMES
    values, points, _ = paraview.look(1.0)["T"]
    assert_allclose(values.squeeze(), archive["T"][1], rtol=1e-14)
    assert_allclose(points[0, :, 0, 1], Y if labelled else range(5))


def ends(pid, action):
    """Whether the process ends after the action."""
    handle = os.pidfd_open(pid)
    try:
        action()
        return bool(select.select([handle], [], [], 60)[0])
    finally:
        os.close(handle)


def test_the_child_is_replaced_if_it_dies_and_ends_with_its_reader(paraview):
    archive = write({"T": CUBE})
    paraview.open()
    (child,) = paraview("children")
    assert ends(child, lambda: os.kill(child, signal.SIGKILL))
    assert_array_equal(paraview.look(1.0)["T"][0], archive["T"][1])
    paraview("close_all")
    assert paraview("children") == []


def test_the_python_plugin_is_the_same_reader_and_its_child_ends_with_paraview(paraview):
    archive = write({"T": CUBE})
    paraview.open()
    other = ParaView()
    try:
        other("mend_loader")
        other("load", PLUGIN)
        other.open(Stride=2)
        assert other("properties") == paraview("properties")
        assert other("times") == TIMES
        assert_allclose(other.look(1.0)["T"][0], archive["T"][1, ::2, ::2, ::2], rtol=1e-14)
        (child,) = other("children")
        assert ends(child, other.kill)
    finally:
        other.kill()


def test_a_saved_state_opens_in_a_new_paraview(paraview):
    archive = write({"T": CUBE, "p": CUBE})
    paraview.open(Fields=["p"])
    paraview("save_state", Path("a.pvsm").absolute())
    other = ParaView()
    try:
        other("load", command("config", "--paraview-plugin").out.strip())
        other("load_state", Path("a.pvsm").absolute())
        ((name, (values, *_)),) = other.look(2.5).items()
    finally:
        other.kill()
    assert name == "p"
    assert_array_equal(values, archive["p"][2])


@pytest.mark.parametrize(
    ("direction", "names"),
    [
        (
            directions.X,
            "x X xc x_face grid/x CoordinateX grid_x lon XLONG_U nav_lon lon_rho longitude",
        ),
        (directions.Y, "y yv XLAT XLAT_M latitude lat_u"),
        (directions.Z, "z zf"),
        (None, "flux mask depth latent_heat long_wave velocity_x zeta dim_0"),
    ],
)
def test_a_name_tells_a_direction(direction, names):
    assert [name for name in names.split() if directions.direction_of(name, {}) != direction] == []
