"""The mathematics: Tucker models, built from a whole tensor or from a stream."""

from .batch import sthosvd
from .model import Tucker
from .streaming import StreamingTucker

__all__ = ["StreamingTucker", "Tucker", "sthosvd"]
