"""The times of the ended steps, and which fields each one has."""

from collections.abc import Iterable

import numpy as np

from ..store.records import StepsRecord

# A record ends after so many steps and never at a flush, which must not change the final bytes.
_STEPS_PER_RECORD = 4096


class Timeline:
    def __init__(self, first: int) -> None:
        self.steps = first
        self._times: list[float] = []
        self._present: dict[str, list[int]] = {}

    def add(self, time: float, names: Iterable[str]) -> list[StepsRecord]:
        """End a step. Returns the record that it completes, if any."""
        for name in names:
            self._present.setdefault(name, []).append(len(self._times))
        self._times.append(time)
        self.steps += 1
        return self.finish() if len(self._times) == _STEPS_PER_RECORD else []

    def snapshot(self) -> list[StepsRecord]:
        """The record of the steps that are in no finished one, if there are any."""
        count = len(self._times)
        if not count:
            return []
        present = {name: np.zeros(count, bool) for name in self._present}
        for name, rows in self._present.items():
            present[name][rows] = True
        return [StepsRecord(self.steps - count, np.array(self._times), present)]

    def finish(self) -> list[StepsRecord]:
        last = self.snapshot()
        self._times, self._present = [], {}
        return last
