"""Records to and from an ADIOS2 BP5 directory: the only layer that knows the container.

docs/format.md describes what these modules write.
"""

from .catalog import Catalog, StoredField, read_catalog
from .part import PartWriter
from .records import FieldRecord, NoteRecord, Record, SegmentRecord, StepsRecord
from .session import Plan, Session, begin

__all__ = [
    "Catalog",
    "FieldRecord",
    "NoteRecord",
    "PartWriter",
    "Plan",
    "Record",
    "SegmentRecord",
    "Session",
    "StepsRecord",
    "StoredField",
    "begin",
    "read_catalog",
]
