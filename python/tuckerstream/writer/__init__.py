"""The writing face: arrays are staged, encoded in the background, and sent to the store."""

from .engine import Stats
from .writer import Writer, close_all

__all__ = ["Stats", "Writer", "close_all"]
