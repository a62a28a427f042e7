"""Following one block of one field from step to step, and cutting it into windows to be encoded."""

from .fields import encode_alone, lossy_stream
from .history import SharedChoice
from .lossy import LossyStream
from .measure import Measure
from .memory import Memory, MemoryPlan
from .stream import BlockStream, ExactStream, StreamSpec
from .windows import EncodedWindow, Window

__all__ = [
    "BlockStream",
    "EncodedWindow",
    "ExactStream",
    "LossyStream",
    "Measure",
    "Memory",
    "MemoryPlan",
    "SharedChoice",
    "StreamSpec",
    "Window",
    "encode_alone",
    "lossy_stream",
]
