"""Opening an archive of a million segments, and reading one box from it."""

import itertools
import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tuckerstream import store
from tuckerstream.bound import Bound

from .fields import low_rank
from .isolation import Meter, isolated
from .markdown import number
from .section import TOLERANCE, Measurements, Records, Run, Target
from .trials import DEFAULT, load_package, write_steps

_WINDOWS, _FIELDS, _GRID, _WRITERS = 100, 10, (10, 10, 10), 4
_STEPS, _BLOCK = 16, (8, 8, 8)


def measure(run: Run) -> Measurements:
    path = run.scratch / "segments.bp"
    written = isolated(write, path, _WINDOWS)
    yield "million", written | isolated(read, path)
    shutil.rmtree(path)


def _window() -> np.ndarray:
    return np.array([step.copy() for step in low_rank(_STEPS, _BLOCK, (2,) * 4)])


def write(path: Path, windows: int) -> dict:
    """What a job of a thousand ranks would leave, if every block held the same window of steps.

    No job of that size can run here, so this alone goes beneath the public interface.
    """
    x = _window()
    sample = write_steps(path.with_name("sample.bp"), x, tolerance=TOLERANCE)
    (segment,) = store.read_catalog(sample).fields["u"].segments
    (model,) = load_package().open(sample)["u"].segments
    content = {"ranks": model.ranks, "spent": 1.0, "payload": segment.payload.read(), "mask": None}

    names, shape = [f"u{i}" for i in range(_FIELDS)], tuple(np.multiply(_GRID, _BLOCK).tolist())
    starts = list(itertools.product(*(range(0, n, m) for n, m in zip(shape, _BLOCK, strict=True))))
    session = store.begin(path, "create", None, _WRITERS)
    for index in range(_WRITERS):
        part = store.PartWriter(session.plan, index)
        part.write(
            store.FieldRecord(n, x.dtype, shape, Bound(TOLERANCE), None, None) for n in names
        )
        for first in range(0, windows * _STEPS, _STEPS):
            steps = tuple(range(first, first + _STEPS))
            blocks = itertools.product(names, starts[index::_WRITERS])
            part.write(
                store.SegmentRecord(n, steps, shape, s, _BLOCK, **content) for n, s in blocks
            )
            if index == 0:
                present = dict.fromkeys(names, np.ones(_STEPS, bool))
                part.write([store.StepsRecord(first, np.array(steps, float), present)])
        part.close(windows * _STEPS)
    session.release()
    return {"segments": windows * _FIELDS * math.prod(_GRID)}


def read(path: Path) -> dict:
    """The box is 2×2×2 blocks, of the last step but one."""
    ts, meter = load_package(), Meter()
    with ts.open(path) as archive:
        box = archive["u3"][-2, *(slice(4 * n, 6 * n) for n in _BLOCK)]
    record = meter.read()
    DEFAULT.check([np.tile(_window()[-2], (2, 2, 2))], [box])
    return record


def render(records: Records) -> dict[str, str]:
    r = records["million"]
    return {
        "segments": f"Opening an archive of {number(r['segments'])} segments and reading one box"
        f" takes {number(r['cpu'], 2)} CPU seconds and {r['memory'] / 1e6:.0f} MB."
    }


def targets(records: Records) -> Iterator[Target]:
    r = records["million"]
    yield Target("A box from a million segments: CPU time", r["cpu"], 1, " s")
    yield Target("A box from a million segments: memory", r["memory"] / 1e6, 100, " MB")
