"""Cell edges, descending coordinates and vectors, as ParaView's filters find them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckerstream as ts
from support import compilers, loopback
from support.commands import command
from support.paraview import CUBE, X, Y, Z, mesh, write
from tuckerstream.conventions import centres

EDGES = {"x": np.linspace(0, 3, 7), "y": np.geomspace(1, 32, 6), "z": np.arange(5.0) ** 2}
CENTRES = {name: centres(edges) for name, edges in EDGES.items()}


def linear(x, y, z, slope=1):
    """Three steps of a field that every interpolation gets right."""
    return np.stack([mesh(x, y, z) @ [slope, 2, -3] + step for step in range(3)])


@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("exported", [False, True])
def test_coordinates_with_one_more_entry_give_cell_data(paraview, even, exported):
    edges = EDGES | ({"y": np.arange(6.0), "z": np.arange(5.0)} if even else {})
    nodes = linear(*edges.values())
    dims = dict.fromkeys(["p", "phi"], "z y x")
    archive = write({"p": CUBE, "phi": nodes}, dims, edges, exact=True)
    if exported:
        command("decompress", "a.bp", "a.nc")
        command("compress", "a.nc", "b.bp", "--tolerance", "1e-12")
    paraview.open("b.bp" if exported else "a.bp")
    (block,) = paraview("look", 1.0)
    assert block["in_cells"] == ["p"]
    assert block["type"] == ("vtkImageData" if even else "vtkRectilinearGrid")
    found = paraview.look(1.0)
    assert_allclose(found["p"][0], archive["p"][1], atol=1e-9)
    assert_allclose(found["phi"][0], nodes[1], atol=1e-9)
    assert_allclose(found["p"][1], mesh(*edges.values()))


def test_a_field_on_the_nodes_may_come_first_and_the_names_need_not_be_x_and_y(paraview):
    fields = {"phi": np.zeros((3, 6, 7)), "p": CUBE[:, 0]}
    write(fields, dict.fromkeys(fields, "r s"), {"s": EDGES["x"], "r": EDGES["y"]})
    paraview.open()
    (block,) = paraview("look", 1.0)
    assert block["in_cells"] == ["p"]
    assert_allclose(paraview.look(1.0)["p"][1], mesh(EDGES["x"], EDGES["y"], [0]))


def test_the_corners_of_a_curvilinear_grid_give_cell_data(paraview):
    radius, angle = EDGES["y"][:, None], EDGES["x"]
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    archive = write({"p": CUBE}, {"p": "z j i"}, {"x": (x, "j i"), "y": (y.T, "i j")})
    paraview.open()
    values, points, kind = paraview.look(1.0)["p"]
    assert kind == "vtkStructuredGrid"
    assert_array_equal(values, archive["p"][1])
    assert_array_equal(points[4], np.stack([x, y, 4 + 0 * x], -1))


def test_with_edges_along_only_some_axes_the_values_lie_on_the_centres(paraview):
    write({"p": CUBE}, {"p": "z y x"}, {"x": X, "y": EDGES["y"], "z": Z})
    paraview.open()
    assert_allclose(paraview.look(1.0)["p"][1], mesh(X, CENTRES["y"], Z))


def test_a_box_of_a_copy_keeps_its_cells_between_their_edges(paraview):
    write({"p": CUBE}, {"p": "z y x"}, EDGES, exact=True)
    command("copy", "a.bp", "b.bp", "--box", "1:3,:,2:5")
    paraview.open("b.bp")
    values, points, _ = paraview.look(1.0)["p"]
    assert_array_equal(values, CUBE[1, 1:3, :, 2:5])
    assert_allclose(points, mesh(EDGES["x"][2:6], EDGES["y"], EDGES["z"][1:4]))


def test_an_extent_and_a_stride_count_the_edges(paraview):
    archive = write({"p": CUBE}, {"p": "z y x"}, EDGES, exact=True)
    paraview.open(Extent=[1, -1, 0, 4, -1, -1], Stride=2)
    values, points, _ = paraview.look(1.0)["p"]
    assert_array_equal(values, archive["p"][1, 3:, 0:4:2, 1:5:2])
    assert_allclose(points, mesh(EDGES["x"][1::2], EDGES["y"][0:5:2], [16]))


@pytest.mark.parametrize("y", [Y, np.arange(5.0)], ids=["rectilinear", "even"])
def test_descending_coordinates_can_be_probed(paraview, y):
    y, z = y[::-1], Z[::-1]
    write({"T": linear(X, y, z)}, {"T": "z y x"}, {"x": X, "y": y, "z": z}, exact=True)
    paraview.open()
    assert paraview("probe", 1.0, [0.3, 2.7, 11.2])["T"] == pytest.approx(0.3 + 5.4 - 33.6 + 1)
    paraview("change", {"Extent": [0, -1, 0, 3, 1, -1], "Stride": 2})
    values, points, _ = paraview.look(0.5)["T"]
    assert_allclose(points, mesh(X[::2], y[[2, 0]], z[[3, 1]]))
    assert_allclose(values, points @ [1, 2, -3])


def test_a_descending_coordinate_may_move_or_belong_to_a_curvilinear_grid(paraview):
    fields = {"T": linear(X, Y, Z[::-1]), "z": [None, Z[::-1], Z[::-1] + 1]}
    for x in (X, (X + 0 * Y[:, None], "y x")):
        write(fields, {"T": "z y x", "z": "z"}, {"x": x, "y": Y}, exact=True, mode="overwrite")
        paraview.open()
        assert paraview("probe", 2.5, [0.3, 2.7, 12.2])["T"] == pytest.approx(0.3 + 5.4 - 33.6 + 2)
        paraview("close_all")


def test_descending_edges_keep_each_cell_between_its_own(paraview):
    edges = EDGES | {"y": EDGES["y"][::-1]}
    write({"p": CUBE}, {"p": "z y x"}, edges, exact=True)
    paraview.open()
    assert paraview("probe", 1.0, [1.2, 20, 5])["p"] == CUBE[1, 2, 0, 2]
    paraview("change", {"Stride": 2})
    assert paraview("probe", 1.0, [1.2, 5, 5])["p"] == CUBE[1, 2, 2, 2]


def test_fields_and_entries_form_vectors(paraview):
    stack = np.stack([CUBE, 2 * CUBE, 3 * CUBE], 1).astype("f4")
    fields = {"u": CUBE, "v": -CUBE, "w": CUBE**2, "q": stack, "B": stack, "s": stack}
    dims = dict.fromkeys("uvw", "z y x") | {"q": "var z y x", "B": "i z y x", "s": "j z y x"}
    archive = write(
        fields,
        dims,
        {"var": ["rho", "mx", "my"]},
        vectors="U: u, v, w; momentum: mx, my; B: B; T: s_2, s_1, s_0",
        fields={name: {"variable_axis": 0} for name in "qBs"},
    )
    paraview.open()
    found = {name: values for name, (values, *_) in paraview.look(1.0).items()}
    assert found.keys() == {"U", "momentum", "B", "T", "rho"}
    assert_array_equal(found["U"], np.stack([archive[name][1] for name in "uvw"], -1))
    assert_array_equal(found["B"], np.moveaxis(archive["B"][1], 0, -1))
    assert_array_equal(found["T"], np.moveaxis(archive["s"][1], 0, -1)[..., ::-1])
    assert_array_equal(found["momentum"], np.stack([*archive["q"][1, 1:], 0 * CUBE[0]], -1))
    paraview("change", {"Fields": ["u", "U"]})
    assert paraview.look(1.0).keys() == {"u", "U"}


def test_two_components_lie_in_the_plane_of_their_grid(paraview):
    plane = CUBE[:, 0]
    write({"u": plane, "w": -plane}, dict.fromkeys("uw", "z x"), vectors="U: u, w", exact=True)
    paraview.open()
    assert_array_equal(paraview.look(1.0)["U"][0][:, 0], plane[1, ..., None] * [1, 0, -1])


# For each way to store faces: which of them, and the dims of u, v and w.
_OWN_NAMES = ["z y x_face", "z y_face x", "z_face y x"]
_STAGGERINGS = {
    "all faces": (slice(None), _OWN_NAMES),
    "upper faces": (slice(1, None), _OWN_NAMES),
    "lower faces": (slice(-1), _OWN_NAMES),
    "inner faces": (slice(1, -1), _OWN_NAMES),
    "edges alone": (slice(None), ["z y x"] * 3),
    "no labels": (slice(None), []),
}


@pytest.mark.parametrize("pressure", [False, True])
@pytest.mark.parametrize("staggering", _STAGGERINGS)
def test_staggered_components_meet_at_the_centres(paraview, staggering, pressure):
    kept, dims = _STAGGERINGS[staggering]
    faces = {name: edges[kept] for name, edges in EDGES.items()}
    fields = {
        name: linear(*(CENTRES | {along: faces[along]}).values(), slope)
        for name, along, slope in zip("uvw", "xyz", (1, 2, 3), strict=True)
    } | ({"p": CUBE} if pressure else {})
    coordinates = CENTRES | {f"{name}_face": values for name, values in faces.items()}
    if dims != _OWN_NAMES:
        coordinates = EDGES if dims else {}
    labels = zip(fields, [*dims, "z y x"] if dims else [], strict=False)
    write(fields, labels, coordinates, vectors="U: u, v, w", exact=True)
    paraview.open()
    (block,) = paraview("look", 1.0)
    assert block["arrays"].keys() == ({"U", "p"} if pressure else {"U"})
    assert ("U" in block["in_cells"]) == (staggering == "edges alone")
    expected = np.stack([linear(*CENTRES.values(), slope)[1] for slope in (1, 2, 3)], -1)
    assert_allclose(paraview.look(1.0)["U"][0], expected, atol=1e-12)
    paraview("change", {"Extent": [1, 5, 0, 4, 1, 3], "Stride": 2})
    part = paraview.look(1.0)["U"][0]
    assert_allclose(part, expected[1::2, ::2, 1::2][tuple(map(slice, part.shape))], atol=1e-12)


def test_a_vector_can_be_declared_afterwards_and_a_wrong_one_is_explained(paraview):
    write({"u": CUBE, "v": CUBE, "wall": CUBE[:, 0], "half": CUBE[..., ::2]})
    vectors = "U: u, v; typo: u, V; flat: u, wall; coarse: half, u; u v"
    with ts.Writer("a.bp", tolerance=1e-3, mode="append") as writer:
        writer.describe(attrs={"vectors": vectors})
    paraview.open()
    assert paraview("fields") == ["u", "v", "U", "half", "wall"]
    messages = paraview("messages")
    for words in ('no array "V"', "the same directions", "not staggered", "in the form"):
        assert messages.count(words) == 1


@pytest.mark.mpi
@pytest.mark.fortran
def test_a_fortran_solver_gives_its_edges_in_blocks_and_names_its_velocity(paraview, tmp_path):
    solver = compilers.build(Path(__file__).with_name("staggered.f90"), tmp_path, mpi=True)
    done = loopback.run([*compilers.mpiexec(2), solver], check=True)
    assert "tuckerstream" not in done.stderr
    paraview.open()
    x, y = np.arange(1.0, 10) ** 2, np.arange(4) / 2
    values, points, _ = paraview.look(0)["velocity"]
    assert_array_equal(points, mesh(x, y, [0]))
    assert_array_equal(values, mesh(centres(x), -centres(y), [0]))
