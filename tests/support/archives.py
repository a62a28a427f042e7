"""Small archives whose every step can be told from every other, and from another run's."""

import contextlib

import numpy as np

import tuckerstream as ts
from support.bound import assert_within
from tuckerstream import store
from tuckerstream.bound import Bound
from tuckerstream.track import Memory, StreamSpec, lossy_stream

TOLERANCE = 1e-3


def time(index, run=0):
    return 0.25 * index + 1000 * run


def step(index, run=0):
    """A compressed field, and an exact one that skips steps and ends a segment every third step."""
    y, x = np.ogrid[0:1:10j, 0:1:12j]
    arrays = {"T": np.sin(3 * x + 0.4 * index) * np.cos(2 * y - run) + 0.1 * index * x * y}
    if index % 4 != 1:
        arrays["n"] = np.arange(1 + index // 3 % 4) + 100 * index + 10_000 * run
    return arrays


def push(writer, steps, run=0):
    for index in range(writer.stats().steps, steps):
        writer.push(step(index, run), time(index, run))


def write(path, steps, run=0, **options):
    """Writes until the archive has `steps` steps."""
    with ts.Writer(path, tolerance=TOLERANCE, **options) as writer:
        push(writer, steps, run)
    return path


def expected(runs):
    """Each field's (step number, array) pairs, where step i comes from the run `runs[i]`."""
    fields = {}
    for index, run in enumerate(runs):
        for name, array in step(index, run).items():
            fields.setdefault(name, []).append((index, array))
    return fields


def assert_step(name, given, read):
    assert read.dtype == given.dtype
    assert_within([given], [read], TOLERANCE if name == "T" else 0)


def assert_holds(archive, runs):
    assert archive.damage == ()
    assert archive.times.tolist() == [time(index, run) for index, run in enumerate(runs)]
    fields = expected(runs)
    assert set(archive) == set(fields)
    for name, pairs in fields.items():
        assert archive[name].steps.tolist() == [index for index, _ in pairs]
        for (_, given), read in zip(pairs, archive[name], strict=True):
            assert_step(name, given, read)


@contextlib.contextmanager
def parts(path, count=1, mode="create", resume_step=None):
    """A session's part writers. Those that are not closed end as if killed."""
    session = store.begin(path, mode, resume_step, count)
    with contextlib.ExitStack() as stack:
        stack.callback(session.release)
        writers = []
        for index in range(count):
            writers.append(store.PartWriter(session.plan, index))
            stack.callback(writers[-1].abandon)
        yield writers


def definition(name, data, tolerance=TOLERANCE, variable_axis=None, missing=None):
    return store.FieldRecord(
        name, data.dtype, data.shape[1:], Bound(tolerance), variable_axis, missing
    )


def listing(name, steps):
    times = np.array(steps, np.float64)
    return store.StepsRecord(steps[0], times, {name: np.ones(len(steps), bool)})


def segments(field, data, steps, block):
    """Encodes `data[steps, *block]`, as the MPI rank that owns the block would."""
    start = tuple(axis.start for axis in block)
    count = tuple(axis.stop - axis.start for axis in block)
    stream = lossy_stream(StreamSpec(count, field.dtype, field.bound, field.missing))
    stream.memory = Memory(1 << 26)
    windows = []
    for index in steps:
        measure = stream.measure(data[index, *block])
        stream.stage(measure, field.bound.allowance(measure.rms, measure.lowest, measure.highest))
        windows += stream.commit(index)
    records = []
    for window in (*windows, *stream.finish()):
        [part], spent = stream.encoder(window)()
        place = field.name, tuple(window.steps), field.shape, start, count
        records.append(store.SegmentRecord(*place, part.ranks, spent, part.payload, part.mask))
    return records


def write_tiled(path, data, tilings, **options):
    """Stores `data` as the field "u". `tilings` maps each range of steps to its blocks."""
    field = definition("u", data, **options)
    with parts(path) as [part]:
        part.write([field, listing("u", range(len(data)))])
        for steps, blocks in tilings.items():
            for block in blocks:
                part.write(segments(field, data, steps, block))
        part.close(len(data))
    return path
