"""Runs of steps ⇄ bytes: quantisation, entropy coding and masks. docs/codecs.md has the formats."""

from .decoding import Decoded, codec_name, decode
from .sealing import Sealed

__all__ = ["Decoded", "Sealed", "codec_name", "decode"]
