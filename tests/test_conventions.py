"""The rules for cell edges and vectors, which every reader shares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tuckerstream.conventions import are_edges, centres, edge_indices, vectors_of


@pytest.mark.parametrize(
    ("dim", "size", "cell_dim", "expected"),
    [
        ("x", 9, "x", True),
        ("x_9", 9, "x", True),
        ("x", 9, "x_8", True),
        ("west_east_stag", 9, "west_east", True),
        ("x", 8, "x", False),
        ("x_face", 10, "x", False),
        ("y", 9, "x", False),
        ("xi", 9, "x", False),
        ("dim_1", 9, "dim_0", False),
    ],
)
def test_edges_have_one_more_entry_and_the_name_of_their_cells(dim, size, cell_dim, expected):
    assert are_edges(dim, size, cell_dim, 8) is expected


@given(st.slices(9).filter(lambda cut: (cut.step or 1) > 0 and range(9)[cut]))
def test_cut_edges_enclose_the_cells_that_are_picked(cut):
    cells, edges = np.arange(9)[cut], edge_indices(cut, 9)
    assert np.array_equal(edges[:-1], cells)
    assert cells[-1] < edges[-1] <= min(cells[-1] + (cut.step or 1), 9)


def test_centres_lie_between_the_edges_of_any_type():
    assert centres(np.array([100, 120, 127], "i1")).tolist() == [110, 123.5]
    assert centres(np.array([[0, 2, 6], [4, 6, 10]]), (0, 1)).tolist() == [[3, 6]]


def test_vectors_are_listed_by_name():
    text = " U: u, v,w ; heat flux:q;"
    assert vectors_of({"vectors": text}) == {"U": ["u", "v", "w"], "heat flux": ["q"]}
    assert vectors_of({"vectors": "u, v"}) == {"u, v": []}
    assert vectors_of({"vectors": 3}) == vectors_of({}) == {}
