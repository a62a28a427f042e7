"""What the calls of tuckerstream.h do. Handles are serial numbers, which are never reused."""

import itertools
import os
import traceback
from dataclasses import dataclass, field
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import NDArray

from .. import _bridge, errors
from ..options import ENVIRONMENT
from ..writer import Stats, Writer, close_all
from ..writer.communicator import is_echo
from . import bundle, lists

if TYPE_CHECKING:
    from .reader import HostReader

__all__ = ["close_all"]

T = TypeVar("T")
_Shape = tuple[int, ...]

# The first that matches decides.
_STATUSES: tuple[tuple[type[BaseException], int], ...] = (
    (errors.DamagedError, _bridge.ERR_DAMAGED),
    (ImportError, _bridge.ERR_ENVIRONMENT),
    (MemoryError, _bridge.ERR_MEMORY),
    (OSError, _bridge.ERR_STORAGE),
    (errors.Error, _bridge.ERR_REFUSED),
)


class _Handles(dict[int, T]):
    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __missing__(self, handle: int) -> T:
        raise errors.InputError(f"the handle is not an open {self._kind}; it may have been closed.")

    def add(self, value: T) -> int:
        self[handle := next(_serial_numbers)] = value
        return handle

    def remove(self, handle: int) -> T:
        return self.pop(handle, None) or self[handle]


@dataclass(frozen=True)
class _Output:
    writer: Writer
    fortran: bool
    first_rank: bool
    blocks: dict[str, dict[str, Any]] = field(default_factory=dict)  # as arguments of `put`

    def dims(self, text: str) -> list[str]:
        """The names of axes, slowest first."""
        names = lists.split(text)
        return names[::-1] if self.fortran else names

    def save_bundle(self) -> None:
        if self.first_rank:
            bundle.save()


embedded = False  # the bridge sets it if the interpreter is ours, and not the host's
_serial_numbers = itertools.count(1)
_outputs: _Handles[_Output] = _Handles("writer")
_readers: "_Handles[HostReader]" = _Handles("reader")


def explain(error: BaseException, trace: TracebackType | None) -> tuple[int, bytes, bool]:
    """The status and the message for an exception, and whether another rank prints that."""
    status = next((code for kind, code in _STATUSES if isinstance(error, kind)), None)
    message = str(error)
    if status is None:
        status = _bridge.ERR_INTERNAL
        frames = "".join(traceback.format_tb(trace, limit=-4))
        message = f"internal error: {error!r}, at\n{frames}".rstrip()
    elif status == _bridge.ERR_MEMORY:
        message = f"out of memory; a lower memory_limit may help. {message}".rstrip()
    return status, message.encode(errors="backslashreplace"), is_echo(error)


def open_writer(
    path: str, options: str, overrides: str | None, comm: int | None, fortran: bool
) -> int:
    # `os.environ` is a copy from when Python started, and the host may have called setenv since.
    if overrides is None:
        os.environ.pop(ENVIRONMENT, None)
    elif overrides != os.environ.get(ENVIRONMENT):
        os.environ[ENVIRONMENT] = overrides
    communicator = None
    if comm is not None:
        from ..writer.mpi import comm_from_handle

        communicator = comm_from_handle(comm)
    writer = Writer._from_string(
        path, options, fortran=fortran, comm=communicator, embedded=embedded
    )
    output = _Output(writer, fortran, communicator is None or communicator.rank == 0)
    output.save_bundle()
    return _outputs.add(output)


def put(handle: int, name: str, array: NDArray[Any]) -> None:
    output = _outputs[handle]
    if block := output.blocks.get(name):
        output.writer.put(name, array, **block)
    else:
        output.writer.put(name, array)


def refuse(handle: int, message: str) -> None:
    _outputs[handle].writer._refuse(errors.InputError(message))


def end_step(handle: int, time: float) -> None:
    _outputs[handle].writer.end_step(time)


def flush(handle: int) -> None:
    _outputs[handle].writer.flush()


def close_writer(handle: int) -> None:
    output = _outputs.remove(handle)
    output.writer.close()
    output.save_bundle()  # with what the codecs have imported since


def set_attribute(handle: int, name: str | None, key: str, value: str | NDArray[Any]) -> None:
    if isinstance(value, str):
        _check_text(value, f'the value of attribute "{key}"')
    _outputs[handle].writer.describe(name or None, attrs={key: value})


def describe(handle: int, name: str, dims: str) -> None:
    output = _outputs[handle]
    output.writer.describe(name, dims=output.dims(dims))


def describe_time(handle: int, name: str | None, units: str | None) -> None:
    _check_text(units or "", "the time's unit")
    _outputs[handle].writer.describe_time(name or "time", attrs={"units": units} if units else None)


def set_coordinate(handle: int, name: str, values: NDArray[Any], dims: str | None) -> None:
    output = _outputs[handle]
    names = output.dims(dims or "") or None
    output.writer.set_coordinate(name, values, dims=names, **output.blocks.get(name, {}))


def set_names(handle: int, dim: str, names: str) -> None:
    _check_text(names, f'a name along "{dim}"')
    entries = lists.split(names)
    if not entries:
        raise errors.InputError(f'the names along "{dim}" are empty. Give them as in "H2,O2,OH".')
    _outputs[handle].writer.set_coordinate(dim, entries)


def _check_text(text: str, what: str) -> None:
    if text.encode(errors="replace").decode() != text:
        raise errors.InputError(f"{what} is not UTF-8: {text!r}.")


def set_block(handle: int, name: str, shape: _Shape, start: _Shape) -> None:
    """The block is checked only by `put`, which can tell the other ranks of a fault."""
    _outputs[handle].blocks[name] = {"shape": shape, "start": start}


def set_mesh(handle: int, shape: _Shape, lower: Any, upper: Any, ratio: int) -> None:
    _outputs[handle].writer.set_mesh(shape, lower, upper, ratio)


def put_patch(handle: int, name: str, array: NDArray[Any], start: _Shape, level: int) -> object:
    """Returns the field's buffer in a capsule, to which the bridge adds further patches itself."""
    writer = _outputs[handle].writer
    writer.put_patch(name, array, start, level)
    buffer = writer._engine.patch_buffer(name)
    return None if buffer is None else buffer.capsule()


def stats(handle: int) -> Stats:
    return _outputs[handle].writer.stats()


def ranks(handle: int, name: str) -> _Shape:
    return stats(handle).ranks.get(name, ())


def open_reader(path: str, fortran: bool) -> int:
    from .reader import HostReader

    return _readers.add(HostReader(path, fortran))


def reader(handle: int) -> "HostReader":
    return _readers[handle]


def close_reader(handle: int) -> None:
    _readers.remove(handle).close()


def encode_block(options: str, values: NDArray[Any], limit: int) -> bytes:
    from ..transit.block import encode

    return encode(options, values, limit)
