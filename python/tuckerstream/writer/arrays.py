"""What callers hand over, checked and turned into names, times and arrays, without copying."""

import contextlib
import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputTypeError
from ..store.wire import MAX_AXES, MAX_BLOCK, MAX_NAME, cells
from .refusal import Refusal


def as_name(name: Any, what: str) -> str:
    if not isinstance(name, str):
        raise InputTypeError(f"{what} must be a string, not {name!r}.")
    if not name or "\0" in name or name.encode(errors="replace").decode() != name:
        raise InputError(f"{what} must be valid Unicode, not empty and without NUL: {name!r}.")
    if (size := len(name.encode())) > MAX_NAME:
        raise InputError(
            f"{what}, {name[:20]!r}..., has {size:,} bytes, and the limit is {MAX_NAME:,}. "
            "Put long text into an attribute's value."
        )
    return str(name)


def as_time(time: Any, step: int) -> float:
    """A step's time. By default that is its number."""
    if time is None:
        return float(step)
    if not isinstance(time, float):
        time = np.asarray(time)[()] if hasattr(time, "__array__") else time
        if not isinstance(time, numbers.Real) or isinstance(time, np.timedelta64):
            raise InputTypeError(
                f"the time {time!r} is not a number; the step has not ended. For dates, pass "
                "numbers, and give their units and calendar to describe_time."
            )
    with contextlib.suppress(OverflowError):
        if math.isfinite(time):
            return float(time)
    raise InputError(f"the time {time} is not finite as a float64; the step has not ended.")


def as_array(array: Any, missing: float | None) -> NDArray[Any]:
    """An array of numbers, in which masked cells hold the `missing` value."""
    try:
        values = np.asarray(array)
    except (TypeError, ValueError) as error:
        raise Refusal(f"not an array ({error})", "Pass a NumPy array.", InputTypeError) from None
    if values.dtype.kind not in "biufc":
        raise Refusal(
            f"the type {values.dtype} is not numeric",
            "Fields hold numbers; text can go into attributes or coordinates.",
            InputTypeError,
        )
    check_shape(values.shape)
    if type(array) is np.ndarray or not hasattr(array, "mask") or not np.ma.is_masked(array):
        return values
    if missing is None or not holds(values.dtype, missing):
        raise Refusal(
            "it has masked cells",
            f"Set missing to a value that marks them and that {values.dtype.name} can hold.",
        )
    return np.where(array.mask, values.dtype.type(missing), values)


def check_shape(shape: tuple[int, ...], most_cells: int = MAX_BLOCK) -> None:
    """Refuse now what the archive could not take when the step is stored."""
    if len(shape) > MAX_AXES:
        raise Refusal(f"it has more than {MAX_AXES} axes", "Drop some of length 1.")
    if cells(shape) > most_cells:
        raise Refusal(
            f"its axes span {cells(shape):,} cells, and the limit is {most_cells:,}",
            "Check its shape.",
        )


def holds(dtype: np.dtype[Any], value: float) -> bool:
    """Whether a cell of this type can be equal to `value`, once that is rounded to the type."""
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return not math.isfinite(value) or bool(np.isfinite(dtype.type(value)))
    if dtype.kind == "b":
        return False
    return value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
