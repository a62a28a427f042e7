"""The writing face: arrays are staged, encoded in the background, and sent to the store."""

from .engine import Stats
from .gate import close_all
from .writer import Writer

__all__ = ["Stats", "Writer", "close_all"]
