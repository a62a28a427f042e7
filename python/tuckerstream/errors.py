"""Every error derives from `Error`, and from the built-in that a Python user would catch."""

from .tucker.errors import (
    Error,
    InputError,
    InputTypeError,
    MissingDependencyError,
    PathExistsError,
    PathNotFoundError,
    SelectionError,
    StorageError,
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
    "StorageError",
    "UnknownFieldError",
]


class OptionError(InputError):
    """An option is unknown, malformed or out of range."""


class UnknownFieldError(Error, KeyError):
    """The archive has no field of that name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class DamagedError(StorageError, ValueError):
    """Stored bytes are missing, fail their checksum or make no sense."""
