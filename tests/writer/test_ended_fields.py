"""A field that is no longer put gives up its window and its memory."""

import numpy as np

import tuckerstream as ts
from support.bound import assert_within

NOISE = np.random.default_rng(0).random((120, 40, 40))


def lengths(field):
    return [len(segment.steps) for segment in field.segments]


def test_the_others_get_its_memory_and_it_may_come_back(tmp_path):
    early = {f"early {n}": NOISE[n] for n in range(7)}
    for name, extra in (("alone", {}), ("crowded", early)):
        with ts.Writer(tmp_path / name, exact=True, memory_limit="2MB") as writer:
            for step, values in enumerate(NOISE):
                writer.push({"T": values} | (extra if step in (0, 1, 119) else {}))
                if step == 30:
                    assert list(writer._engine.streams.current) == ["T"]
            assert set(writer.stats().ranks) == {"T", *extra}
    alone, crowded = (ts.open(tmp_path / name) for name in ("alone", "crowded"))
    assert lengths(crowded["T"])[0] < max(lengths(crowded["T"])) == max(lengths(alone["T"]))
    assert lengths(crowded["early 3"]) == [2, 1]
    assert np.array_equal(crowded["early 3"][:], NOISE[[3, 3, 3]])


def test_a_rare_field_loses_only_its_first_window(tmp_path):
    with ts.Writer(tmp_path / "run.bp", tolerance=1e-2) as writer:
        for step, values in enumerate(NOISE):
            writer.push({"step": step} | ({"T": values} if step % 20 == 0 else {}))
    field = ts.open(tmp_path / "run.bp")["T"]
    assert lengths(field) == [1, 5]
    assert_within(NOISE[::20], field[:], 1e-2)
