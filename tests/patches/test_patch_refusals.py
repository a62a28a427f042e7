"""Bad meshes and patches are refused by name, and the writer goes on."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tuckerstream as ts
from tuckerstream.patches.layout import first_hole, first_overlap, from_table
from tuckerstream.store.records import Mesh

HALF = np.arange(24.0).reshape(4, 6)


@pytest.fixture
def writer(tmp_path):
    with ts.Writer(tmp_path / "run.bp", max_error=1e-3) as writer:
        writer.set_mesh((8, 6))
        yield writer


def finish(writer):
    """Ends a step that has the upper half already. It must be the only one."""
    writer.put_patch("rho", HALF, (4, 0))
    writer.end_step()
    writer.close()
    archive = ts.open(writer._path)
    assert list(archive) == ["rho"] and len(archive.times) == 1
    np.testing.assert_allclose(archive["rho"][0], np.vstack([HALF, HALF]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("array", "start", "level", "words"),
    [
        (HALF, (5, 0), 0, r"outside the level's \(8, 6\) cells; the patch of level 0 at \(5, 0\)"),
        (HALF, (-1, 0), 2, r"level 2 at \(-1, 0\)"),
        (HALF, (2**70, 0), 1, "reaches outside"),
        (HALF, (0,), 1, "start has 1 entries"),
        (HALF, (0.0, 0), 1, "not a sequence of integers; a patch of level 1"),
        (HALF, None, 1, "not a sequence of integers"),
        (HALF, (0, 0), -1, "level=-1 is not a level"),
        (HALF, (0, 0), 1.0, "level=1.0 is not a level"),
        (HALF, (0, 0), 99, "from 0 to 57"),
        (HALF[None], (0, 0), 1, "one more if variable_axis"),
        (HALF.astype("f4"), (0, 0), 1, "type changed from float64 to float32"),
        (np.where(HALF == 8, np.nan, HALF), (2, 4), 1, r"NaN at index \(1, 2\) of it.* \(2, 4\)"),
        (np.ma.masked_equal(HALF, 8), (0, 0), 1, "masked cells"),
        ("text", (0, 0), 1, "not numeric"),
    ],
)
def test_a_bad_patch_leaves_the_others(writer, array, start, level, words):
    writer.put_patch("rho", HALF, np.zeros(2, np.int32))
    with pytest.raises(ts.Error, match=f'field "rho", step 0: .*{words}'):
        writer.put_patch("rho", array, start, level)
    writer.put_patch("rho", np.empty((0, 6)), (0, 0))
    finish(writer)


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ([], r"hole at index \(4, 0\) of level 0"),
        ([((8, 0), 1), ((8, 6), 1), ((12, 0), 1)], r"hole at index \(6, 3\) of level 0"),
        ([((3, 0), 0), ((4, 0), 0)], r"level 0 overlap, the one at \(0, 0\) .* at \(3, 0\)"),
        ([((4, 0), 0), ((1, 1), 3), ((1, 1), 3)], r"level 3 overlap, the one at \(1, 1\)"),
    ],
)
def test_a_field_with_a_hole_or_an_overlap_is_refused(writer, others, words):
    for start, level in [((0, 0), 0), *others]:
        writer.put_patch("rho", HALF.astype("f4"), start, level)
    with pytest.raises(ts.InputError, match=f'field "rho", step 0: .*{words}.*has not ended'):
        writer.end_step()
    writer.put_patch("rho", HALF, (0, 0))
    finish(writer)


def test_a_refused_field_does_not_cost_the_others_their_step(writer):
    for step in range(3):
        writer.put("iterations", step)
        for name in ("p", "rho", "T"):
            writer.put_patch(name, HALF, (0, 0))
            if step != 1 or name == "rho":
                writer.put_patch(name, HALF, (4, 0))
        refusal = pytest.raises(ts.InputError, match=r'"p".*"T".*ended with the other fields')
        with refusal if step == 1 else contextlib.nullcontext():
            writer.end_step()
    writer.close()
    steps = {name: field.steps.tolist() for name, field in ts.open(writer._path).items()}
    assert steps == {"iterations": [0, 1, 2], "p": [0, 2], "rho": [0, 1, 2], "T": [0, 2]}


def test_a_second_block_points_to_put_patch(writer):
    with pytest.raises(ts.InputError, match="use put_patch"):
        writer.put("T", HALF, start=(0, 0), shape=(8, 6))
    writer.put("T", HALF)
    with pytest.raises(ts.InputError, match="put_patch for each"):
        writer.put("T", HALF, start=(4, 0), shape=(8, 6))
    writer.end_step()


def test_a_field_keeps_its_form_and_an_archive_its_mesh(writer):
    def assert_refuses(writer):
        with pytest.raises(ts.InputError, match="Go on with put_patch"):
            writer.put("rho", np.ones((8, 6)))
        with pytest.raises(ts.InputError, match="Go on with put,"):
            writer.put_patch("T", HALF, (0, 0))
        with pytest.raises(ts.InputError, match=r"cannot become one of .* ratio 4"):
            writer.set_mesh((8, 6), ratio=4)
        writer.set_mesh((8, 6))

    writer.put("T", np.ones((8, 6)))
    writer.put_patch("rho", np.ones((8, 6)), (0, 0))
    assert_refuses(writer)
    writer.end_step()
    assert_refuses(writer)
    writer.close()
    with pytest.raises(ts.InputError, match="is closed"):
        writer.put_patch("rho", HALF, (0, 0))
    with ts.Writer(writer._path, max_error=1e-3, mode="append") as later:
        assert_refuses(later)


@pytest.mark.parametrize(
    "mesh",
    [(8,), ((),), ((2,) * 4,), ((0, 4),), ((4,), (0, 0)), ((4,), [1], [1]), ((4,), [np.nan])]
    + [((4,), None, None, ratio) for ratio in (1, 2.0, (2, 4))],
    ids=str,
)
def test_a_bad_mesh_is_refused(writer, mesh):
    with pytest.raises(ts.Error, match=r"mesh|corner|ratio"):
        writer.set_mesh(*mesh)
    writer.put_patch("rho", HALF, (0, 0))
    finish(writer)


def test_patches_whose_step_never_ends_get_a_warning(writer):
    writer.put_patch("rho", HALF, (0, 0))
    with pytest.warns(UserWarning, match="end_step was never called"):
        writer.close()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(0, 11)] * 5), min_size=1, max_size=9))
def test_the_checks_agree_with_painting_the_cells(rows):
    mesh, table = Mesh((2, 3), (0, 0), (1, 1), 2), []
    counts = np.zeros((3, 8, 12), int)  # of patches over each finest cell, by level
    for level, *numbers in rows:
        cells, width = np.array(mesh.shape_at(level % 3)), 4 >> level % 3
        start = numbers[:2] % cells
        shape = 1 + numbers[2:] % (cells - start)
        table.append([level % 3, *start, *shape])
        counts[level % 3, *map(slice, start * width, (start + shape) * width)] += 1
    layout = from_table(np.array(table))
    assert (first_overlap(layout, mesh) is not None) == (counts.max() > 1)
    hole = first_hole(layout, mesh)
    assert (hole is None) == counts.any(axis=0).all()
    if hole:
        width = 4 >> hole[0]
        assert not counts[:, *(slice(i * width, (i + 1) * width) for i in hole[1])].any()
