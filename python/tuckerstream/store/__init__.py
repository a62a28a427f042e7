"""Records to and from an ADIOS2 BP5 directory: the only layer that knows the container.

Writing: `session` grants the right to, and `part` sends records through `frames` to the `worker`,
or provisional ones to the `journal`. Reading: `finding` turns a path into a `folder` of files;
`table` lists a file's frames, from the `index` or by a `scan`; `history` puts parts and sessions in
order; `catalog` gives each field its segments.
docs/format.md describes the bytes.
"""

import importlib
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from .catalog import Catalog, StoredField, read_catalog
else:

    def __getattr__(name: str) -> object:
        """The reading side loads on first use, since every rank of a solver would open it."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(".catalog", __name__), name)
