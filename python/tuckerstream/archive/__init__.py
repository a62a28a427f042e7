"""The lazy reader, and analysis on the stored factors."""

from .archive import Archive, Coordinate, open
from .field import Field
from .pod import Pod
from .segment import Segment

__all__ = ["Archive", "Coordinate", "Field", "Pod", "Segment", "open"]
