"""The times of the ended steps, and which fields each one has."""

from collections.abc import Callable, Iterable

import numpy as np

from ..store import Plan
from ..store.records import StepsRecord

# A record ends after so many steps and never at a flush, which must not change the final bytes.
_STEPS_PER_RECORD = 4096


class Timeline:
    def __init__(self, plan: Plan, warn: Callable[[str], None]) -> None:
        self.steps = plan.first_step
        self._kept_time = plan.last_time  # of the step that this session's first one follows
        self._warn = warn
        self._times: list[float] = []
        self._present: dict[str, list[int]] = {}

    def add(self, time: float, names: Iterable[str]) -> list[StepsRecord]:
        """End a step. Returns the record that it completes, if any."""
        if self._kept_time is not None and time <= self._kept_time:
            self._warn(
                f"the times go back: the appended steps start at {time:.12g}, but the kept ones "
                f"end at {self._kept_time:.12g}. Both are stored. To replace the steps after a "
                "checkpoint, open with resume_time set to its time."
            )
        self._kept_time = None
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
