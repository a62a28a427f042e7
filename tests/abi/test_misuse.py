"""Bad calls from C are refused with a message, and the writer goes on."""

import pytest

from support.hosts import assert_stored, run


@pytest.mark.parametrize("scenario", ["bad_opens", "bad_puts", "bad_pointers"])
def test_bad_calls_are_refused_and_the_good_steps_stored(program, scenario):
    assert run(program("misuse.c"), scenario).stderr.startswith("tuckerstream: tks_")
    assert_stored("a.bp")


def test_failures_reach_stderr_without_flooding_it(program):
    *refusals, storage, oversight = run(program("misuse.c"), "flood").stderr.splitlines()
    assert refusals[0] == 'tuckerstream: tks_put: field "T": the argument `data` is NULL.'
    assert len(refusals) < 20 and "Failure 4096" in refusals[-1]
    assert storage.startswith("tuckerstream: tks_open: ") and "/dev/null" in storage
    assert oversight.startswith("tuckerstream: warning: ") and '"Temp"' in oversight
    assert_stored("a.bp")
