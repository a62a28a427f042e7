"""An opened archive: a mapping of names to lazy fields."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

from numpy.typing import NDArray

from ..errors import DamagedError, InputError, InputTypeError, UnknownFieldError
from ..store.catalog import Catalog, read_catalog
from ..store.records import NoteRecord
from ..store.scan import SUPERSEDED
from ..store.worker import check_container
from .cache import Cache, decode
from .field import Field
from .patches import StoredWindows
from .segment import naming_damage


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A static array, such as a grid's positions, stored exactly."""

    values: NDArray[Any]
    dims: tuple[str, ...]
    attrs: dict[str, Any]


class Archive(Mapping[str, Field]):
    """The steps that were durable when `open` was called. Threads may share it, and it pickles.

    Attributes:
        times: of every step.
        attrs, coords, time_name, time_attrs: as the writer described them.
        mesh: the one that its patches lie on, or None if it has none.
        damage: one message for each fault that was found while opening.
    """

    def __init__(self, catalog: Catalog, cache_bytes: int | None, threads: int = 1) -> None:
        self._catalog = catalog
        self._cache = Cache(catalog.path, cache_bytes, threads)
        self._fields: dict[str, Field] = {}  # those that have been asked for
        own = catalog.notes.get(("archive", ""))
        time = catalog.notes.get(("time", ""), NoteRecord("time", "time", None, {}))
        self.times = catalog.times
        self.times.flags.writeable = False
        self.attrs: dict[str, Any] = dict(own.attrs) if own else {}
        self.time_name = time.name
        self.time_attrs: dict[str, Any] = dict(time.attrs)
        self.coords = {
            name: Coordinate(
                note.values, (name,) if note.dims is None else note.dims, dict(note.attrs)
            )
            for (subject, name), note in catalog.notes.items()
            if subject == "coordinate" and note.values is not None
        }
        self.mesh = next(
            (f.definition.mesh for f in catalog.fields.values() if f.definition.mesh), None
        )
        self.damage = catalog.damage

    @property
    def nbytes(self) -> int:
        """The size of all its files."""
        return self._catalog.folder.nbytes

    def __getitem__(self, name: str) -> Field:
        if name in self.coords and name not in self._catalog.fields:
            raise UnknownFieldError(
                f'"{name}" does not change with time, so it is no field. '
                f'Read it as archive.coords["{name}"].values.'
            )
        if name not in self._catalog.fields:
            names = ", ".join(f'"{known}"' for known in self) or "none"
            raise UnknownFieldError(f'{self._catalog.path} has no field "{name}". It has {names}.')
        if name not in self._fields:
            self._fields.setdefault(name, Field(self._catalog, name, self._cache))
        return self._fields[name]

    def __contains__(self, name: object) -> bool:
        return name in self._catalog.fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._catalog.fields)

    def __len__(self) -> int:
        return len(self._catalog.fields)

    def to_yt(self, step: int) -> Any:
        """A step of the fields that were put as patches, as a yt dataset that reads on demand."""
        from .to_yt import load_step

        coordinates = {name: each.values for name, each in self.coords.items()}
        return load_step(self._catalog.path, self.values(), self.times, coordinates, step)

    def check(self) -> tuple[str, ...]:
        """Decodes every segment, and has stock ADIOS2 read every part. Returns the faults found."""
        self._cache.check_open()
        faults = list(self.damage)
        for field in self._catalog.fields.values():
            for number in range(field.segment_count):
                try:
                    # Not from what earlier reads have kept: the file may have changed since.
                    segments = [field.segment(number)]
                    if field.definition.mesh:
                        segments = [part for _, part in StoredWindows().parts(segments[0])]
                    # A copy of a box may have left out a stack's first bricks.
                    cells = slice(0, 0 if field.definition.mesh else 1)
                    for segment in segments:
                        with naming_damage(segment):
                            decode(segment).read((cells,) * (1 + len(segment.label.count)))
                except DamagedError as error:
                    # A running writer may have replaced a provisional segment, which is no fault.
                    if not (field.is_superseded() and SUPERSEDED in str(error)):
                        faults.append(str(error))
        faults += filter(
            None, (check_container(*part) for part in self._catalog.containers.items())
        )
        return tuple(faults)

    def close(self) -> None:
        """Frees the decoded segments. No file stays open between reads."""
        self._cache.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Archive {self._catalog.path!r}: {len(self.times)} steps of {list(self)}>"


def open(
    path: str | os.PathLike[str], *, cache_bytes: int | None = None, threads: int = 1
) -> Archive:
    """Opens an archive for reading, even while it is being written.

    `path` names its directory, a zip or an uncompressed tar of that, or the URL of any of these.

    Up to `cache_bytes` of decoded segments are kept for the next read. By default that is 256 MB,
    or what one step needs, up to a quarter of the machine's memory. If part of the archive is
    damaged this warns, lists it in `archive.damage`, and leaves the other steps readable.

    A read decodes on up to `threads` threads, and gives the same bits with any number.
    """
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputTypeError(f"the path must be a string or a Path, not {type(path).__name__}")
    if cache_bytes is not None and not (isinstance(cache_bytes, Real) and cache_bytes >= 0):
        raise InputError(f"cache_bytes={cache_bytes!r}: give a number of bytes, 0 or more")
    if not (isinstance(threads, Integral) and threads >= 1):
        raise InputError(f"threads={threads!r}: give the number of threads for decoding, 1 or more")
    catalog = read_catalog(os.fsdecode(path))
    if catalog.damage:
        message = f"{catalog.path} is damaged: " + "; ".join(catalog.damage[:8])
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Archive(catalog, cache_bytes, threads)
