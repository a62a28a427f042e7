"""Following one block of one field from step to step, and cutting it into windows to be encoded."""

from .measure import Measure
from .memory import Memory, MemoryPlan
from .stream import BlockStream, ExactStream, LossyStream, StreamSpec, encode_alone, lossy_stream
from .windows import EncodedWindow, Window

__all__ = [
    "BlockStream",
    "EncodedWindow",
    "ExactStream",
    "LossyStream",
    "Measure",
    "Memory",
    "MemoryPlan",
    "StreamSpec",
    "Window",
    "encode_alone",
    "lossy_stream",
]
