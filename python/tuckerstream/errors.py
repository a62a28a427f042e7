"""Every error derives from `Error`, and from the built-in that a Python user would catch."""


class Error(Exception):
    """Base of every error that tuckerstream raises."""


class InputError(Error, ValueError):
    """An argument or array was refused. Nothing changed, and the object stays usable."""


class InputTypeError(Error, TypeError):
    """An argument or array of the wrong type was refused. Nothing changed."""


class SelectionError(Error, IndexError):
    """An index does not fit the array that it selects from."""


class MissingDependencyError(Error, ImportError):
    """An optional library is needed; the message gives its install command."""


class StorageError(Error, OSError):
    """The archive could not be written or read."""


class PathExistsError(StorageError, FileExistsError):
    """The path is taken, and would have been overwritten."""


class PathNotFoundError(StorageError, FileNotFoundError):
    """There is nothing at the path."""


class OptionError(InputError):
    """An option is unknown, malformed or out of range."""


class UnknownFieldError(Error, KeyError):
    """The archive has no field of that name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class DamagedError(StorageError, ValueError):
    """Stored bytes are missing, fail their checksum or make no sense."""
