"""Meshes of patches: each place has one cell, that of the finest level asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support.meshes import on_level, put_step, random_run
from support.paraview import mesh, write_patches
from tuckerstream.archive import Field
from tuckerstream.sinks.paraview.server import Server


def finest(patches, ratio=2, levels=range(9)):
    """By brute force: the value of each cell that no finer patch reaches, by level and index."""
    cells = {
        (level, *np.add(start, index).tolist()): value
        for (level, start), values in patches.items()
        for index, value in np.ndenumerate(values)
        if level in levels
    }
    hidden = {
        (coarser, *(at // ratio ** (level - coarser) for at in index))
        for level, *index in cells
        for coarser in range(level)
    }
    return {key: value for key, value in cells.items() if key not in hidden}


def shown(cells, directions, lower=0.0, spacing=1.0, ratio=2, name="rho"):
    """The same from ParaView's cells, whose sizes must be those of their levels."""
    corners, levels = np.array(cells["corners"])[..., directions], np.array(cells["amr_level"])
    widths = spacing / ratio ** levels[:, None]
    assert_allclose(np.ptp(corners, axis=1), np.broadcast_to(widths, corners[:, 0].shape))
    indices = (corners[:, 0] - lower) / widths
    assert_allclose(indices, np.rint(indices), atol=1e-9)
    keys = np.column_stack([levels, np.rint(indices).astype(int)]).tolist()
    found = dict(zip(map(tuple, keys), cells[name], strict=True))
    assert len(found) == len(keys)
    return found


@pytest.mark.parametrize("leaves", [True, False], ids=["leaves", "overlapping"])
@pytest.mark.parametrize(
    ("shape", "dims", "directions", "ratio"),
    [
        ((30,), None, [0], 3),
        ((9, 14), None, [1, 0], 2),
        ((7, 6), ["x", "z"], [0, 2], 4),
        ((5, 6, 7), None, [2, 1, 0], 2),
        ((5, 6, 7), ["y", "z", "x"], [1, 2, 0], 2),
    ],
)
def test_each_step_shows_its_finest_cells(paraview, leaves, shape, dims, directions, ratio):
    run = random_run(shape, 2, regrid=1, seed=1, ratio=ratio, leaves=leaves, most=4)
    assert run[0].keys() != run[1].keys()
    lower = -1.0 - np.arange(len(shape))
    write_patches(run, shape, dims, lower=lower, upper=-2 * lower, ratio=ratio)
    paraview.open()
    for step, patches in enumerate(run):
        found = shown(paraview("cells", step), directions, lower, -3 * lower / shape, ratio)
        assert found == finest(patches, ratio)
    paraview("apply", "IntegrateVariables", {})
    (size,) = paraview("cells", 1)[["Length", "Area", "Volume"][len(shape) - 1]]
    assert size == pytest.approx(np.prod(-3 * lower))


@pytest.mark.parametrize("leaves", [True, False], ids=["leaves", "overlapping"])
def test_only_the_levels_and_the_box_asked_for_are_read(paraview, monkeypatch, leaves):
    (patches,) = run = random_run((12, 16), 1, leaves=leaves, most=4)
    write_patches(run, (12, 16))
    paraview.open()
    for asked, levels in [([0, 1], [0, 1]), ([1, -1], [1, 2]), ([0, 0], [0])]:
        paraview("change", {"Levels": asked})
        assert shown(paraview("cells", 0), [1, 0]) == finest(patches, levels=levels)
    paraview("change", {"Levels": [0, 1], "Extent": [3, 9, 0, -1, 0, -1]})
    inside = {k: v for k, v in finest(patches, levels=[0, 1]).items() if 3 <= k[2] >> k[0] < 9}
    assert shown(paraview("cells", 0), [1, 0]) == inside

    read, original = [], Field.patches
    monkeypatch.setattr(Field, "patches", lambda *a, **k: read.extend(p := original(*a, **k)) or p)
    spans = [[3, 10, 1], [0, 13, 1], [0, 1, 1]]
    Server("a.bp").cells(0, 0, spans, spans, [0, 2], ["rho"])
    assert read
    assert all(finest({(p.level, p.start): p.values}).keys() & inside.keys() for p in read)


def test_levels_may_be_empty_and_a_cell_that_is_partly_hidden_stays(paraview):
    run = [{(1, (0,)): np.arange(8.0)}, {(0, (0,)): np.arange(4.0), (2, (3,)): -np.ones(6)}]
    write_patches(run, (4,))
    paraview.open()
    assert shown(paraview("cells", 0), [0]) == finest(run[0])
    assert shown(paraview("cells", 1), [0]) == finest(run[1]) | {(0, 0): 0, (0, 2): 2}
    paraview("change", {"Levels": [0, 0]})
    assert paraview("cells", 0) is None


def test_a_contour_is_closed_where_patches_meet(paraview):
    x = (np.arange(16) - 7.5) / 8
    radius = np.linalg.norm(mesh(x, x, x), axis=-1)
    corners = [tuple(8 * at for at in corner) for corner in np.ndindex(2, 2, 2)]
    patches = {(1, c): radius[tuple(slice(at, at + 8) for at in c)] for c in corners}
    write_patches([patches], (8, 8, 8))
    paraview.open()
    paraview("apply", "CellDatatoPointData", {})
    paraview("apply", "Contour", {"ContourBy": ["POINTS", "rho"], "Isosurfaces": [0.6]})
    assert paraview("count", 0) > 100
    paraview("apply", "FeatureEdges", {"FeatureEdges": 0, "BoundaryEdges": 1})
    assert paraview("count", 0) == 0


def test_fields_with_different_patches_are_shown_on_the_finest_of_them(paraview):
    layouts = {name: random_run((9, 12), 1, seed=k, most=4)[0] for k, name in enumerate("ab")}
    with ts.Writer("a.bp", exact=True) as writer:
        writer.set_mesh((9, 12))
        for step in range(2):
            for name in "ab"[step:]:
                put_step(writer, name, layouts[name])
            writer.end_step(step)
    paraview.open()
    cells = paraview("cells", 0)
    for name, patches in layouts.items():
        found, grids = (
            shown(cells, [1, 0], name=name),
            [on_level(patches, (9, 12), n) for n in range(3)],
        )
        assert sum(4.0**-level for level, *_ in found) == 9 * 12
        assert found == pytest.approx({key: grids[key[0]][key[1:]] for key in found})
        assert {key for key in finest(patches) if key[0] == 2} < found.keys()
    assert np.isnan(paraview("cells", 1)["a"]).all()


def test_vectors_missing_cells_and_arrays_join_the_mesh(paraview):
    (patches,) = random_run((9, 12), 1, most=4)
    with ts.Writer("a.bp", exact=True, missing=-9, fields={"q": {"variable_axis": 2}}) as writer:
        writer.set_mesh((9, 12))
        writer.describe(attrs={"vectors": "m: q_1, q_0"})
        put_step(writer, "q", {key: v[..., None] * [1, 2, 0] - 9 for key, v in patches.items()})
        put_step(writer, "rho", patches)
        writer.push({"profile": np.ones((3, 3))})
    paraview.open(Fields=["m", "q_2", "rho"])
    cells, expected = paraview("cells", 0), finest(patches)
    assert shown(cells, [1, 0], name="m") == {k: [2 * v - 9, v - 9, 0] for k, v in expected.items()}
    assert np.isnan(cells["q_2"]).all()
    paraview("change", {"Fields": ["m", "profile"]})
    assert [block["type"] for block in paraview("look", 0)] == [
        "vtkUnstructuredGrid",
        "vtkImageData",
    ]


def test_level_0_alone_is_an_image_with_cell_data(paraview):
    values = np.arange(24.0).reshape(4, 6)
    run = [{(0, (0, 0)): values[:, :2], (0, (0, 2)): values[:, 2:]}]
    write_patches(run, (4, 6), lower=(1, -3), upper=(2, 3))
    paraview.open()
    found, points, kind = paraview.look(0)["rho"]
    assert kind == "vtkImageData"
    assert_array_equal(found[0], values)
    assert_allclose(points, mesh(np.arange(-3, 4), np.linspace(1, 2, 5), [0]))
