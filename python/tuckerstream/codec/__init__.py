"""Windows of steps ⇄ bytes: transforms, quantisation, entropy coding and masks.

docs/codecs.md has the formats, and `table` lists the codecs.
"""

from .decoded import Decoded
from .table import codec_name, decode

__all__ = ["Decoded", "codec_name", "decode"]
