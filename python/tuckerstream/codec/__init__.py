"""Windows of steps ⇄ bytes: transforms, quantisation, entropy coding and masks.

docs/codecs.md has the formats, `table` lists the decoders, and `encoders` the encoders.
"""

from .decoded import Decoded
from .table import codec_name, decode, decoded_bytes, trimmed

__all__ = ["Decoded", "codec_name", "decode", "decoded_bytes", "trimmed"]
