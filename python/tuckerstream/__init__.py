"""In-situ compression of simulation output, with an error bound on every step.

`Writer` streams steps into an archive, and `open` reads them back. `sthosvd` and
`StreamingTucker` are the mathematics alone, in memory. Every error derives from `Error`.
"""

import importlib
from typing import TYPE_CHECKING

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

# Every name loads on first use: the C library sets NumPy up before it is imported, and
# `tuckerstream config` does without it. The names not listed here are the errors.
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
    from .tucker import StreamingTucker, Tucker, sthosvd
    from .writer import Stats, Writer
else:

    def __getattr__(name: str) -> object:
        if name in __all__:
            value = getattr(importlib.import_module(_HOMES.get(name, ".errors"), __name__), name)
        elif name == "testing":
            value = importlib.import_module(".testing", __name__)
        elif name == "__version__":
            value = importlib.import_module("importlib.metadata").version(__name__)
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "testing"]
