"""What the encoders are told."""

import math
from dataclasses import dataclass
from enum import IntEnum


class Effort(IntEnum):
    HURRIED = 0  # for provisional segments, and for crowds of small fields
    NORMAL = 1
    HIGH = 2


@dataclass(frozen=True)
class Policy:
    effort: Effort = Effort.NORMAL
    models_only: bool = False
    room: float = math.inf  # bytes for the work of encoding, beside the steps themselves
    threads: int = 1
    alone: bool = False  # one step must become one payload, as in the operator
    is_trial: bool = False  # only the bytes count, so the errors need only be near the budgets
    is_stack: bool = False  # the first axis of a step counts boxes that are not neighbours
    # The rest is for a bound on each cell, in budgets per cell: that bound, and the largest delta.
    # A coarser one would gather the error in the few busy places of a quiet field, which a norm
    # allows, but which corrections would have to undo.
    reach: float = math.inf
    coarsest: float = math.inf
    unproved: bool = False  # the budgets are only aims, since corrections will measure the errors
