"""Following one block of one field from step to step, and cutting it into runs to be sealed."""

from .lane import ExactLane, Lane
from .measure import Measure
from .memory import Memory
from .runs import Run

__all__ = ["ExactLane", "Lane", "Measure", "Memory", "Run"]
