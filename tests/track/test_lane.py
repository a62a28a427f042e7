"""How a lane holds its steps, and where it ends its runs."""

import tracemalloc

import numpy as np
import pytest
from tuckerstream.track.runs import CellRun, TrackedRun, ZeroRun

from support.awkward import front, noise, smooth
from tuckerstream.track import Lane, Memory


def new_lane(values, memory=200_000_000):
    return Lane(values.shape[1:], values.dtype, None, Memory(memory), threads=1)


def stage(lane, step, tolerance=1e-3):
    measure = lane.measure(step)
    lane.stage(measure, tolerance * measure.rms)


def runs(values, tolerance=1e-3, **options):
    lane = new_lane(values, **options)
    for index, step in enumerate(values):
        stage(lane, step, tolerance)
        yield from lane.commit(index)
    if last := lane.finish():
        yield last


def kinds(values, **options):
    return [(type(run), len(run.steps)) for run in runs(values, **options)]


def test_a_field_of_low_rank_is_held_as_coefficients_in_runs_of_bounded_length():
    assert kinds(smooth(2100)) == [(TrackedRun, 2048), (TrackedRun, 52)]


def test_noise_is_held_as_cells():
    assert kinds(noise()) == [(CellRun, 12)]


def test_a_change_of_regime_ends_the_run():
    values = np.concatenate([smooth(30), 0 * smooth(3), noise(4)])
    assert kinds(values) == [(TrackedRun, 30), (ZeroRun, 3), (CellRun, 4)]


def test_a_run_too_short_to_stand_alone_is_taken_over():
    assert kinds(np.concatenate([smooth(3), noise(4)])) == [(CellRun, 7)]


def test_tracking_is_tried_again_after_it_has_failed():
    found = kinds(np.concatenate([noise(2), smooth(400)]), memory=8_000_000)
    assert (found[0][0], found[-1][0]) == (CellRun, TrackedRun)


def test_a_discarded_step_leaves_no_trace():
    values, lane = smooth(), new_lane(smooth())
    for index, step in enumerate(values):
        stage(lane, 1e9 * noise(1)[0])
        lane.discard()
        stage(lane, step)
        assert lane.commit(index) == []
    assert [lane.finish().seal()] == [run.seal() for run in runs(values)]


def test_a_snapshot_does_not_change_what_is_sealed_at_the_end():
    values, lane = front(20), new_lane(front(20))
    for index, step in enumerate(values):
        stage(lane, step)
        lane.commit(index)
        if index % 6 == 0:
            lane.snapshot().seal(quick=True)
    assert [lane.finish().seal()] == [run.seal() for run in runs(values)]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("field", [noise, front])
@pytest.mark.parametrize("size", [(60, (128, 128)), (6, (500, 500))])
def test_holding_and_sealing_fit_the_memory(field, dtype, size):
    values, memory = field(*size).astype(dtype), 24_000_000
    tracemalloc.start()
    try:
        for run in runs(values, 1e-6, memory=memory):
            run.seal_tiles(Memory(memory), quick=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < memory
