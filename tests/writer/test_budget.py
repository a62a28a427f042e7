from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tuckerstream.bound import Bound
from tuckerstream.writer import budget

AMPLITUDES = st.just(0.0) | st.builds(pow, st.just(10.0), st.floats(-320, 305))
BLOCKS = st.tuples(AMPLITUDES, st.integers(0, 10**12), AMPLITUDES)


def shares(bound, blocks):
    """The level, and each budget, for blocks given as (rms, cells, previous level)."""
    weighed = [(rms, cells, budget.weight(2 * rms, level)) for rms, cells, level in blocks]
    sums = np.sum([budget.terms(*block) for block in weighed], 0).tolist()
    level = budget.water_level(bound.allowance(budget.global_rms(sums), 0, 0).rms, sums)
    return level, [budget.share(level, weight) for _, _, weight in weighed]


@settings(max_examples=200)
@given(st.lists(BLOCKS, min_size=1, max_size=6), st.floats(1e-12, 0.5), AMPLITUDES)
def test_the_blocks_share_out_the_global_budget_and_no_more(blocks, tolerance, abs_tolerance):
    errors = shares(Bound(tolerance, abs_tolerance), blocks)[1]
    spent = sum(block[1] * Fraction(e) ** 2 for block, e in zip(blocks, errors, strict=True))
    total = sum(cells for _, cells, _ in blocks)
    allowed = max(
        Fraction(tolerance) ** 2 * sum(cells * Fraction(rms) ** 2 for rms, cells, _ in blocks),
        Fraction(abs_tolerance) ** 2 * total,
    )
    assert spent <= allowed * Fraction(1 + 1e-12)  # well inside the margin that the streams keep
    if Fraction(1e-280) ** 2 * total < allowed < Fraction(1e280) ** 2 * total:
        assert spent >= allowed * Fraction(1 - 1e-12)


def test_quiet_blocks_leave_their_part_to_the_busy_ones():
    sizes, level = [10.0, 1e-4] + [0.0] * 98, 0.0
    for _ in range(4):
        level, errors = shares(Bound(1e-3), [(rms, 1000, level) for rms in sizes])
    assert errors[0] > 9 * 1e-3  # an even split would give each block 1e-3
    assert errors[1] > sizes[1]
