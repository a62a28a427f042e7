"""CPU time without the fixed cost of opening and closing, which a long run does not notice."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .bounds import Limit
from .section import TOLERANCE
from .trials import directory_bytes, load_package, write_steps

_EMPTY_RUNS = 7
BOUNDS = ("tolerance", "max_error")


def usual_limit(option: str, x: np.ndarray, share: float = TOLERANCE) -> Limit:
    """A tolerance of `share`, or a `max_error` of that share of the run's range."""
    span = float(np.nanmax(x)) - float(np.nanmin(x)) if option == "max_error" else 1
    return Limit(option, share * span)


def least(records: list[dict]) -> dict:
    """Other work on the machine can only add to a time."""
    return records[0] | {what: min(r[what] for r in records) for what in ("write", "read")}


class NetTimer:
    """Writes and reads in this process, after a warm-up."""

    def __init__(self, scratch: Path, clock: Callable[[], float]) -> None:
        self._path, self._clock = scratch / "timed.bp", clock
        self.fixed = {"write": 0.0, "read": 0.0}
        nothing, limit = np.zeros((1, 8, 8), np.float32), Limit("tolerance", TOLERANCE)
        self(np.random.default_rng(0).random((4, 16, 16), np.float32), limit)
        empty = least([self(nothing, limit) for _ in range(_EMPTY_RUNS)])
        self.fixed = {what: empty[what] for what in self.fixed}

    def __call__(self, x: np.ndarray, limit: Limit, **options: Any) -> dict:
        """The bytes, the codecs and the seconds of one round trip that has kept its bound."""
        if not options.get("exact"):
            options[limit.option] = limit.value
        if np.isnan(x).any():
            options["missing"] = math.nan
        copy = np.full_like(x, np.nan)
        began = self._clock()
        write_steps(self._path, x, **options)
        written = self._clock()
        with load_package().open(self._path) as archive:
            field = archive["u"]
            for t in range(len(x)):
                copy[t] = field[t]
            ended = self._clock()
            codecs = sorted({segment.codec for segment in field.segments})
        limit.check(x, copy)
        nbytes = directory_bytes(self._path)
        shutil.rmtree(self._path)
        return {
            "bytes": nbytes,
            "codecs": codecs,
            "write": written - began - self.fixed["write"],
            "read": ended - written - self.fixed["read"],
        }
