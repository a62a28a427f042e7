"""A segment of long doubles that another kind of machine has written."""

from .. import codec
from ..codec import Decoded
from ..codec.lossless import encode_lossless
from ..store import long_double
from ..store.records import FieldRecord


def for_this_machine(decoded: Decoded, field: FieldRecord, shape: tuple[int, ...]) -> Decoded:
    """As if this machine had written it."""
    if field.foreign_layout is None:
        return decoded
    stored = decoded.read((slice(None),) * len(shape))
    payload = encode_lossless(long_double.to_native(stored, field.foreign_layout))
    return codec.decode(payload, None, shape=shape, dtype=field.dtype, missing=field.missing)
