from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tuckerstream.store import FieldRecord
from tuckerstream.writer import budget

AMPLITUDES = st.just(0.0) | st.builds(pow, st.just(10.0), st.floats(-320, 305))
BLOCKS = st.tuples(AMPLITUDES, st.integers(0, 10**12), st.floats(1e-3, 1e9))


@settings(max_examples=200)
@given(st.lists(BLOCKS, min_size=1, max_size=6), st.floats(1e-12, 0.5), AMPLITUDES)
def test_the_blocks_share_out_the_global_budget_and_no_more(blocks, tolerance, abs_tolerance):
    field = FieldRecord("T", np.dtype(float), (1,), tolerance, abs_tolerance, None, None)
    sums = np.sum([budget.terms(*block) for block in blocks], 0).tolist()
    spent = sum(
        cells * Fraction(budget.share(field, cells, demand, sums)) ** 2
        for _, cells, demand in blocks
    )
    total = sum(cells for _, cells, _ in blocks)
    allowed = max(
        Fraction(tolerance) ** 2 * sum(cells * Fraction(rms) ** 2 for rms, cells, _ in blocks),
        Fraction(abs_tolerance) ** 2 * total,
    )
    assert spent <= allowed * Fraction(1 + 1e-12)  # well inside the margin that the lanes keep
    if Fraction(1e-280) ** 2 * total < allowed < Fraction(1e280) ** 2 * total:
        assert spent >= allowed * Fraction(1 - 1e-12)
