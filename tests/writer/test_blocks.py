import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tuckerstream.writer.blocks import Block, check_tiling
from tuckerstream.writer.refusal import Refusal
from tuckerstream.writer.wording import Wording


@st.composite
def layouts(draw):
    """A tiling by repeated cuts, in which one block may then have slipped or changed its size."""
    shape = tuple(draw(st.lists(st.integers(1, 6), min_size=1, max_size=3)))
    boxes = [[(0, n) for n in shape]]
    axes = st.integers(0, len(shape) - 1)
    for _ in range(draw(st.integers(0, 6))):
        box, axis = draw(st.sampled_from(boxes)), draw(axes)
        low, high = box[axis]
        cut = draw(st.integers(low, high))
        box[axis] = low, cut
        boxes.append([*box[:axis], (cut, high), *box[axis + 1 :]])
    if draw(st.booleans()):
        box, axis = draw(st.sampled_from(boxes)), draw(axes)
        box[axis] = sorted(draw(st.integers(0, shape[axis])) for _ in range(2))
    return [Block(shape, tuple(a for a, _ in box), tuple(b - a for a, b in box)) for box in boxes]


@settings(max_examples=200)
@given(layouts())
def test_the_first_cell_that_is_not_covered_once_is_named(blocks):
    cover = np.zeros(blocks[0].shape, int)
    for _, start, count in blocks:
        cover[tuple(slice(a, a + n) for a, n in zip(start, count, strict=True))] += 1
    if (cover == 1).all():
        check_tiling(blocks, Wording())
        return
    cell = tuple(np.argwhere(cover != 1)[0].tolist())
    with pytest.raises(Refusal) as refusal:
        check_tiling(blocks, Wording())
    fault = "overlap" if cover[cell] else "hole"
    assert f"{fault} at index {Wording().index(cell)}" in refusal.value.cause


def test_an_overlap_cannot_hide_a_hole_of_its_size_among_many_large_blocks():
    n, shape = 2**20, (100 * 2**20,) * 2
    blocks = [Block(shape, (i * n, j * n), (n, n)) for i in range(100) for j in range(100)]
    check_tiling(blocks, Wording())
    blocks[5001] = Block(shape, (50 * n, n - 1), (n, n))
    with pytest.raises(Refusal, match="ranks 5000 and 5001 overlap"):
        check_tiling(blocks, Wording())
