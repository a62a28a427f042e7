"""Plain BP5, with one ADIOS2 step for each of ours."""

import atexit
import ctypes
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .. import adios
from ..archive import Field
from ..conventions import BP_DIMENSIONS
from ..errors import StorageError
from ..tucker.optional import require
from .limits import Limits
from .view import Array, Item, Output, View, texts

# What stands in for each type that BP lacks.
NEAREST = {
    "bool": np.uint8,
    "float16": np.float32,
    "float128": np.float64,
    "complex256": np.complex128,
}


class BpFile:
    # Or every write is padded to 4096 bytes.
    PARAMETERS: ClassVar[dict[str, str]] = {"StripeSize": "1"}

    def __init__(self, path: Path, output: Output) -> None:
        self._bindings = require("adios2.bindings", "writing BP")
        self._output = output
        self._library = self._bindings.ADIOS()
        self._io = self._library.DeclareIO("output")
        self._io.SetEngine("BP5")
        self._io.SetParameters(self.PARAMETERS)
        self._described: set[str] = set()
        self.limits: dict[str, Limits] = {}  # of the fields whose values have been seen
        self.engine = self._io.Open(str(path), self._bindings.Mode.Write)

    def put(
        self, name: str, values: Array, shape: tuple[int, ...] | None = None, at: int = 0
    ) -> None:
        """Write an array, or its entries from `at` on along the first axis of `shape`."""
        self._output.advance(values.nbytes)
        if values.dtype.name in ("float128", "complex256"):
            self._output.warn(f'"{name}" is rounded to float64: BP from Python has no long double')
        # The bindings ignore strides, which would store the wrong cells, and want to write.
        values = np.require(values, NEAREST.get(values.dtype.name), ["C", "W"])
        shape = values.shape if shape is None else shape
        start = (at, *[0] * (values.ndim - 1)) if shape else ()
        variable = self._io.InquireVariable(name)
        if not variable:
            variable = self._io.DefineVariable(name, values, shape, start, values.shape)
        elif len(variable.Shape()) != len(shape):
            self._output.warn(f'"{name}" is left out of the steps where its number of axes differs')
            return
        elif shape:
            variable.SetShape(shape)
            variable.SetSelection((start, values.shape))
        self.engine.Put(variable, values, self._bindings.Mode.Sync)

    def put_step(self, item: Item, row: int) -> None:
        """Write one of a field's indices into the open step."""
        values = item.step(row)
        self.put(item.name, values)
        self.limits[item.name].see([row], values[np.newaxis])

    def put_text(self, name: str, text: str) -> None:
        variable = self._io.InquireVariable(name) or self._io.DefineVariable(name)
        self.engine.Put(variable, text)

    def describe(self, owner: str, attrs: Mapping[str, Any]) -> None:
        for key, value in attrs.items():
            name = f"{owner}/{key}" if owner else key
            if name in self._described:
                self._output.warn(f'two attributes are both "{name}" in BP; one is left out')
                continue
            self._described.add(name)
            if not isinstance(value, str | list):
                value = np.ravel(value)
                value = value.astype(NEAREST.get(value.dtype.name, value.dtype))
            if len(value) or isinstance(value, str):
                self._io.DefineAttribute(name, value)

    def put_static(self, item: Item) -> None:
        """BP has no arrays of text, so those become attributes."""
        ((_, values),) = item.batches()
        if values.dtype.kind in "SU":
            self.describe("", {item.name: texts(values).ravel().tolist()})
        else:
            self.put(item.name, values)
            self.describe(item.name, item.attrs | {BP_DIMENSIONS: list(item.dims)})


@contextmanager
def opened(path: Path, output: Output, kind: type[BpFile] = BpFile) -> Iterator[BpFile]:
    file = None
    try:
        file = kind(path, output)
        try:
            yield file
        finally:
            file.engine.Close()
    except (RuntimeError, ValueError) as error:
        cause = adios.plain_message(error)
        if cause == str(error):
            raise
        _never_free(file)
        raise StorageError(f"{path.name} cannot be written: {cause}") from None


def _never_free(file: BpFile | None) -> None:
    """After a failed write, ADIOS2's destructor would abort the process."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
    # The bindings would list the leak as the very last thing, and bury our message.
    atexit.register(lambda: os.dup2(os.open(os.devnull, os.O_WRONLY), 2))


def write(view: View, path: Path, output: Output, kind: type[BpFile] = BpFile) -> None:
    timed = {n: item for n, item in view.items.items() if item.dims[:1] == (view.time_dim,)}
    listed = {n: next(item.batches())[1] for n, item in timed.items() if item.rows is None}
    fields = {n: item for n, item in view.items.items() if item.rows is not None}
    own_clocks = {item.dims[0] for item in fields.values()}  # BP's steps say as much
    with opened(path, output, kind) as file:
        file.limits = {name: Limits(item) for name, item in fields.items()}
        for number, step in enumerate(view.steps):
            file.engine.BeginStep()
            if number == 0:
                for name, item in view.items.items():
                    if name in fields or name in listed:
                        # An attribute cannot change, so valid limits wait for the last step.
                        later = file.limits[name].keys if name in fields else ()
                        attrs = {k: v for k, v in item.attrs.items() if k not in later}
                        file.describe(name, attrs | {BP_DIMENSIONS: list(item.dims[1:])})
                    elif name not in own_clocks:
                        file.put_static(item)
                file.describe("", view.attrs)
            for name, values in listed.items():
                if values.dtype.kind in "SU":
                    file.put_text(name, "\n".join(texts(values[number, ...]).flat))
                else:
                    file.put(name, values[number, ...])
            for name, item in fields.items():
                assert isinstance(item.data, Field)
                row = int(np.searchsorted(item.data.steps, step))
                if row < len(item.data) and item.data.steps[row] == step:
                    file.put_step(item, row)
                if step == view.steps[-1]:
                    file.describe(name, file.limits[name].final(output.warn))
            file.engine.EndStep()
