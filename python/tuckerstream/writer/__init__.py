"""The writing face: arrays go through lanes, are sealed in the background, and reach the store."""

from .engine import Stats
from .writer import Writer, close_all

__all__ = ["Stats", "Writer", "close_all"]
