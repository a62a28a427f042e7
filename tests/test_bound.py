"""Every attribute of `Bound` has reached the places that docs/architecture.md lists for it."""

import numpy as np
import pytest

from support.awkward import smooth
from support.stored import checked
from tuckerstream.archive.composition import compose
from tuckerstream.bound import LIMITS, RULES, Bound
from tuckerstream.cli.deviation import measure


@pytest.mark.parametrize("key", LIMITS + RULES)
def test_it_is_stored_kept_composed_stated_and_verified(tmp_path, key):
    # Beside a rule stands a limit so loose that only the rule can be broken.
    settings = {key: 0.01} if key in LIMITS else {key: True, "abs_tolerance": 100.0}
    bound, steps = Bound(**settings), smooth(2, (12, 10)).clip(0)
    field = checked(tmp_path / "run.bp", steps, **settings)
    assert getattr(field, key) == settings[key]
    survives_two_codings = getattr(compose(bound, bound), key) >= settings[key]
    assert survives_two_codings == (key != "keep_sum")  # whose two roundings add up
    assert bound.promises() != Bound(**settings | {key: 0}).promises()
    assert not any(step.fault for step in measure(steps, field[:], field, bound))
    assert all(step.fault for step in measure(steps, steps + np.ptp(steps), field, bound))
