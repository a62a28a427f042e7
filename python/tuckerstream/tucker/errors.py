"""The root of the error hierarchy, and the errors that the mathematics raises."""


class Error(Exception):
    """Base of every error that tuckerstream raises."""


class InputError(Error, ValueError):
    """An argument or array was refused. Nothing changed, and the object stays usable."""


class InputTypeError(Error, TypeError):
    """An argument or array of the wrong type was refused. Nothing changed."""


class SelectionError(Error, IndexError):
    """An index does not fit the array that it selects from."""
