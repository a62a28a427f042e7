"""`resume_time` finds its step, however the checkpoint has rounded the time."""

import numpy as np
import pytest

from support import archives
from tuckerstream import store


def archive_with(path, times):
    with archives.parts(path) as [part]:
        part.write([store.StepsRecord(0, np.array(times, np.float64), {})])
        part.close(len(times))
    return path


def plan(path, time):
    session = store.begin(path, "append", None, 1, resume_time=time)
    session.release()
    return session.plan


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(np.full(12, 0.1)),
        np.arange(1, 13) / 3,
        np.arange(1, 13) * 1.2345678e-9,
        1234.5678 + np.arange(12) * 0.0131,
        np.arange(-5, 7, dtype=np.float32) * np.float32(0.7),
        np.arange(12, 0, -1) / 7,
    ],
)
def test_a_rounded_time_keeps_its_own_step_and_never_the_next(tmp_path, times):
    times = times.tolist()
    path = archive_with(tmp_path / "run.bp", times)
    for step, time in enumerate(times):
        single = float(np.float32(time))
        for given in (time, single, f"{time:g}", f"{time:.7e}", f"{single:.9g}"):
            found = plan(path, float(given))
            assert (found.first_step, found.last_time) == (step + 1, time), given
        if step:
            assert plan(path, 0.02 * times[step - 1] + 0.98 * time).first_step == step


@pytest.mark.parametrize(
    ("times", "time", "kept"),
    [
        ([0.68, 1.02, 1.36], 1.0, 1),
        ([1 / 3, 2 / 3, 4 / 3, 5 / 3], 1.33, 3),
        ([1e9, 1e9 + 1, 1e9 + 2], 1e9, 1),
        ([1e9, 1e9 + 1, 1e9 + 2], 1e9 + 1.9, 2),
        ([0, 1e-30, 1], 0.0, 1),
        ([1, 2], 0.5, 0),
        ([0, 1 / 3, 1 / 3, 1], 0.333333, 3),
        ([0, 1, 2, 3, 2, 3, 4], 2.0, 5),
    ],
)
def test_the_steps_up_to_the_time_are_kept(tmp_path, times, time, kept):
    found = plan(archive_with(tmp_path / "run.bp", times), time)
    assert (found.first_step, found.last_time) == (kept, times[kept - 1] if kept else None)
