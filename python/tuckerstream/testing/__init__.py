"""Stand-ins for a simulation, for trying tuckerstream and for testing code built on it."""

from .fields import sine_waves

__all__ = ["sine_waves"]
