"""Stand-ins for a simulation, for trying tuckerstream and for testing code built on it."""

from .fields import sine_waves
from .solver import MockSolver

__all__ = ["MockSolver", "sine_waves"]
