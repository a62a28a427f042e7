"""Libraries that only some commands need."""

import importlib
from typing import Any

from ..errors import MissingDependencyError


def require(module: str, purpose: str, extra: str | None = None) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        bundle = f"; it is part of the extra tuckerstream[{extra}]" if extra else ""
        raise MissingDependencyError(
            f"{purpose} needs {library} ({error}). Install it with `pip install {library}`{bundle}."
        ) from error
    except Exception as error:  # it is there, but does not fit this Python or NumPy
        library = module.partition(".")[0]
        raise MissingDependencyError(
            f"{purpose} needs {library}, which fails to import ({type(error).__name__}: {error}). "
            f"Repair it with `pip install --upgrade --force-reinstall {library}`."
        ) from error
