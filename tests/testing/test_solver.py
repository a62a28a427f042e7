import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckerstream as ts
from support.bound import assert_within
from tuckerstream.testing import MockSolver, sine_waves


def test_sine_waves_go_through_the_c_calls(tmp_path):
    steps = np.stack(list(sine_waves(30, (20, 25))))
    with MockSolver(tmp_path / "a.bp", "tolerance=1e-2") as solver:
        for time, step in enumerate(steps):
            solver.put("sea ice/θ", step)
            solver.end_step(time)
        solver.flush()
        stats = solver.stats()
    assert (stats["steps"], stats["raw_bytes"]) == (30, steps.nbytes)
    assert 0 < stats["stored_bytes"] < steps.nbytes and stats["seconds"] > 0
    assert_within(steps, ts.open(tmp_path / "a.bp")["sea ice/θ"][:], 1e-2)


@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([1, -1, 2, -3])] * 3),
    st.sampled_from(["f4", "f8", "i4", "i8"]),
    st.integers(0, 3),
)
def test_any_strides_and_alignment_come_back(tmp_path_factory, order, strides, dtype, offset):
    path = tmp_path_factory.mktemp("strides") / "a.bp"
    cells = np.frombuffer(bytearray(8 * 720 + 3), dtype, 720, offset).reshape(8, 9, 10)
    cells.flat = 1000 * np.sin(np.arange(720) / 50)
    view = cells[tuple(slice(None, None, stride) for stride in strides)].transpose(order)
    with MockSolver(path, "tolerance=1e-3") as solver:
        solver.put("a", view)
        solver.end_step(0)
    stored = ts.open(path)["a"][:]
    assert stored.dtype == view.dtype
    assert_within([view], stored, 1e-3 if view.dtype.kind == "f" else 0)


def test_failures_are_raised_with_the_librarys_message(tmp_path):
    with pytest.raises(ts.StorageError, match="exists"):
        MockSolver(tmp_path, "tolerance=1e-2")
    with MockSolver(tmp_path / "a.bp", "tolerance=1e-2") as solver:
        with pytest.raises(ts.InputError, match="NaN at index"):
            solver.put("T", np.full((3, 3), np.nan))
        with pytest.raises(ts.InputTypeError, match=">f8"):
            solver.put("T", np.ones(3, ">f8"))
    with pytest.raises(ts.InputError, match="closed"):
        solver.flush()
