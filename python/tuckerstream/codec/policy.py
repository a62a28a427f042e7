"""What the encoders are told, and what each of them offers."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from .basics import Encoded
from .cells import CellSteps


class Effort(IntEnum):
    HURRIED = 0  # for provisional segments, and for crowds of small fields
    NORMAL = 1
    HIGH = 2


@dataclass(frozen=True)
class Policy:
    effort: Effort = Effort.NORMAL
    models_only: bool = False
    room: float = math.inf  # bytes for the work of encoding, beside the steps themselves
    # One step must become one payload, as in the operator, so choosing is paid for by that step.
    alone: bool = False
    # Corrections will follow, and their pass measures the errors. The budgets are then only aims.
    corrected: bool = False


class Encoder(Protocol):
    """A lossy codec's plan for some steps, which costs a fraction of carrying it out."""

    def __init__(self, cells: CellSteps, policy: Policy, rival: float) -> None:
        """Planning may stop, with an infinite estimate, once `rival` bytes are out of reach."""

    @property
    def estimate(self) -> float:
        """Of the payload's bytes."""

    def encode(self) -> Encoded | None:
        """A payload that keeps every step within its budget, or None if none was found."""
