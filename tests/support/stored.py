"""One field through a real archive, and held to its options."""

import warnings

import numpy as np

import tuckerstream as ts

from .bound import assert_within

_OF_THE_WRITER = {"mode", "resume_step", "flush_every", "memory_limit", "threads"}
_NO_BOUNDS = {"compress_complex", "effort", "codec"} | _OF_THE_WRITER


def write(path, steps, **options):
    """Stores the steps as the field "x", and returns that."""
    if np.iscomplexobj(steps[0]):
        options = {"compress_complex": True} | options
    with warnings.catch_warnings(), ts.Writer(path, **options) as writer:
        warnings.filterwarnings("ignore", ".*so far beyond all others")  # as a test's spikes are
        for step in steps:
            writer.push({"x": step})
    return ts.open(path)["x"]


def assert_kept(values, read, **options):
    assert read.dtype == values.dtype.newbyteorder("=")
    promise = {key: value for key, value in options.items() if key not in _NO_BOUNDS}
    return assert_within(values, read, **promise)


def assert_holds_steps(archive, steps, fields):
    """Each step maps names to arrays, and `fields` maps those names to their options."""
    for name, options in fields.items():
        given = np.stack([step[name] for step in steps if name in step])
        if options.get("exact"):
            assert np.array_equal(archive[name][:], given)
        else:
            assert_kept(given, archive[name][:], **options)


def checked(path, values, **options):
    """The stored field, once all that is read from it has been found within its bounds."""
    field = write(path, values, **options)
    used = assert_kept(values, field[:], **options)
    assert used <= max(segment.error_bound for segment in field.segments) * (1 + 1e-12) <= 1 + 1e-12
    return field


def payload_bytes(field):
    return sum(segment.nbytes for segment in field.segments)
