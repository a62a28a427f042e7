"""A bound holds both in a running archive and in a closed one."""

import warnings

import tuckerstream as ts

from .hostile import LAYOUTS
from .stored import assert_kept


def hold_steps(factory, values, options, layout):
    """Checks the archive as a flush leaves it, and once it is closed."""
    path = factory.mktemp("case") / "run.bp"
    with warnings.catch_warnings(), ts.Writer(path, compress_complex=True, **options) as writer:
        warnings.filterwarnings("ignore", ".*so far beyond all others")
        for step in values:
            writer.push({"x": LAYOUTS[layout](step)})
        if "flush_every" in options:
            writer.flush()
            assert_kept(values, ts.open(path)["x"][:], **options)
    field = ts.open(path)["x"]
    assert_kept(values, field[:], **options)
    return field
