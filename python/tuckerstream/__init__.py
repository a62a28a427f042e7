"""In-situ compression of simulation output, with an error bound on every step.

`Writer` streams steps into an archive, and `open` reads them back. `sthosvd` and
`StreamingTucker` are the mathematics alone, in memory. Every error derives from `Error`.
"""

import importlib
from typing import TYPE_CHECKING

from .errors import (
    DamagedError,
    Error,
    InputError,
    InputTypeError,
    MissingDependencyError,
    OptionError,
    PathExistsError,
    PathNotFoundError,
    SelectionError,
    StorageError,
    UnknownFieldError,
)

__all__ = [
    "DamagedError",
    "Error",
    "InputError",
    "InputTypeError",
    "MissingDependencyError",
    "OptionError",
    "PathExistsError",
    "PathNotFoundError",
    "SelectionError",
    "Stats",
    "StorageError",
    "StreamingTucker",
    "Tucker",
    "UnknownFieldError",
    "Writer",
    "open",
    "sthosvd",
]

__version__: str

# These load on first use, so that `tuckerstream config` and the storage worker start quickly.
_HOMES = {
    "Stats": ".writer",
    "StreamingTucker": ".tucker",
    "Tucker": ".tucker",
    "Writer": ".writer",
    "open": ".archive",
    "sthosvd": ".tucker",
}

if TYPE_CHECKING:
    from .archive import open
    from .tucker import StreamingTucker, Tucker, sthosvd
    from .writer import Stats, Writer
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            value = getattr(importlib.import_module(_HOMES[name], __name__), name)
        elif name == "testing":
            value = importlib.import_module(".testing", __name__)
        elif name == "__version__":
            value = importlib.import_module("importlib.metadata").version(__name__)
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
