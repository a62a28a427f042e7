"""ParaView on two MPI ranks shows what it shows on one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.meshes import random_run
from support.paraview import write, write_patches
from support.samples import waves

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("kind", ["even", "descending", "cells", "curvilinear"])
def test_gradients_at_the_seam_are_those_of_one_rank(paraview, parallel, kind):
    line = np.arange(12.0 + (kind == "cells"))
    x = {"descending": -(line**2), "curvilinear": (line + np.arange(5)[:, None] / 3, "y x")}
    fields = {"T": waves(3, (4, 5, 12)), "wall": waves(3, (3, 7))}
    write(fields, {"T": "z y x"}, {"x": x.get(kind, line)})
    association = "CELLS" if kind == "cells" else "POINTS"
    for each in (paraview, parallel):
        each.open()
        each("apply", "ExtractBlock", {"Selectors": ["/Root/T"]})
        each("apply", "Gradient", {"ScalarArray": [association, "T"]})
    whole = paraview("look", 1.0)[0]
    expected = np.reshape(whole["arrays"]["Gradient"], (4, 5, 12, 3))
    places = np.reshape(whole["points"], (-1, 3))[: whole["shape"][2], 0].tolist()
    seen = np.zeros(12, bool)
    for rank in range(2):
        part = parallel("look_at_rank", 1.0, rank)[0]
        found = np.reshape(part["arrays"]["Gradient"], (4, 5, -1, 3))
        first = places.index(part["points"][0][0])
        own = np.arange(found.shape[2]) + first
        own = own[1:] if rank else own[:-1]  # without the ghost layer
        assert_allclose(found[:, :, own - first], expected[:, :, own], rtol=1e-5, atol=1e-6)
        seen[own] = True
    assert seen.all()
    for each in (paraview, parallel):
        each("apply", "IntegrateVariables", {})
    totals = [each("look", 1.0)[0]["arrays"] for each in (paraview, parallel)]
    for name in ("Volume", "Gradient"):
        assert_allclose(totals[1][name], totals[0][name], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("shape", "leaves"), [((6, 7, 9), True), ((9, 14), False), ((40,), False)])
def test_the_ranks_share_a_refined_mesh_and_agree_at_the_seam(paraview, parallel, shape, leaves):
    write_patches(random_run(shape, 1, leaves=leaves, most=4), shape)
    for each in (paraview, parallel):
        each.open()
        each("apply", "Gradient", {"ScalarArray": ["CELLS", "rho"]})

    def by_place(cells):
        ghosts = cells.get("vtkGhostType", np.zeros(len(cells["rho"])))
        found = zip(np.mean(cells["corners"], 1), cells["Gradient"], ghosts, strict=True)
        return [(*centre, *gradient) for centre, gradient, is_ghost in found if not is_ghost]

    first, second = (by_place(parallel("cells", 0, rank)) for rank in range(2))
    assert first and second
    assert_allclose(sorted(first + second), sorted(by_place(paraview("cells", 0))), atol=1e-12)
