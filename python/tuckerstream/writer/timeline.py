"""The times of the ended steps, and which fields each one has."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..store import Plan
from ..store.records import StepsRecord
from ..store.wire import MAX_STEPS
from .communicator import Communicator

# A record ends after so many steps and never at a flush, which must not change the final bytes.
_STEPS_PER_RECORD = 4096


class Timeline:
    def __init__(self, plan: Plan, communicator: Communicator) -> None:
        self.steps = plan.first_step
        self._plan = plan
        self._communicator = communicator
        self._times: list[float] = []
        self._present: dict[str, list[int]] = {}

    def next_step(self, time: float) -> int:
        """The number of the step that is about to end at this time. Collective."""
        if self.steps == self._plan.first_step:
            self._join(time)
        if self.steps >= MAX_STEPS:
            raise InputError(
                f"the archive has {MAX_STEPS:,} steps, which is the limit; the step has not ended. "
                "Close this writer, and go on in a new archive."
            )
        return self.steps

    def _join(self, time: float) -> None:
        """Puts the session's first step after the stored ones that stay."""
        plan, communicator = self._plan, self._communicator
        if plan.seam:  # rank 0 decides, since its times are the ones that are stored
            first = communicator.first_given("the first step", plan.seam.steps_before(time))
            if first != plan.first_step:
                self.steps, self._plan = first, plan.moved_to(first)
                if communicator.store_queue:
                    communicator.store_queue.move_start(self._plan)
        kept = self._plan.last_time
        if kept is not None and plan.direction * (time - kept) <= 0:
            communicator.warn(
                f"the times go back: the appended steps start at {time:.12g}, but the kept ones "
                f"end at {kept:.12g}. Both are stored. To replace the steps after a "
                "checkpoint, open with resume_time set to its time."
            )

    def add(self, time: float, names: Iterable[str]) -> list[StepsRecord]:
        """End a step. Returns the record that it completes, if any."""
        for name in names:
            self._present.setdefault(name, []).append(len(self._times))
        self._times.append(time)
        self.steps += 1
        seam, is_early = self._plan.seam, self.steps - self._plan.first_step <= 2
        if seam and is_early and (gap := seam.gap(self._times)):
            self._communicator.warn(gap)
        return self.finish() if len(self._times) == _STEPS_PER_RECORD else []

    def snapshot(self) -> list[StepsRecord]:
        """A record of the steps since the last full record, if there are any."""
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
