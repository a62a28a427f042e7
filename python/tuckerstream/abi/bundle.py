"""One file of compiled modules, from which an embedded interpreter imports.

Each rank would otherwise open some 250 small files and directories, and on a shared file system
each open is a request to the metadata server. The bundle is a cache, like `__pycache__`: a run that
had to import other modules writes it anew, and a module is taken from it only while its source has
the same path, size and time. Without a bundle, or with a damaged one, imports work as usual.

This module is imported before the bundle is in use, so it imports next to nothing.
"""

import marshal
import os
import sys
import zlib
from importlib import machinery, util
from types import CodeType

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

_Stamp = tuple[int, int]  # a file's size, and the time of its last change
_Part = tuple[int, int, int]  # the offset, size and checksum of some bytes in the bundle
_Index = dict[str, tuple[_Stamp, _Part]]  # by the module's path

# The file holds the modules' code, then the index, then the index's `_Part` in fixed-width words.
_WORD = 8
_AMPLE_BYTES = 2**28  # a writer's bundle takes about 5 MB
_SUFFIXES = ("/__init__.py", *machinery.EXTENSION_SUFFIXES, ".py")  # in Python's own order


class _BundledLoader(machinery.SourceFileLoader):
    def __init__(self, name: str, path: str, code: bytes) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType | None:
        code, self._code = self._code, b""
        return marshal.loads(code) if code else super().get_code(fullname)


class Bundle:
    """A finder for `sys.meta_path`. `places` are the files to try, for reading and for writing."""

    def __init__(self, places: "Sequence[str]") -> None:
        self._places = places
        self._file = -1  # stays open, since imports may come at any time
        self._index: _Index = {}
        self._missed: list[str] = []
        # The newest, since the user's own bundle stands in for an outdated read-only one.
        stamps = {place: stamp for place in places if (stamp := _stamp(place))}
        if stamps:
            self._open(max(stamps, key=lambda place: stamps[place][1]))

    def _open(self, place: str) -> None:
        try:
            self._file = os.open(place, os.O_RDONLY)
            end = os.fstat(self._file).st_size - 3 * _WORD
            tail = os.pread(self._file, 3 * _WORD, end)
        except OSError:
            return
        offset, size, checksum = (int.from_bytes(tail[i * _WORD :][:_WORD]) for i in range(3))
        if offset + size == end:
            index = self._read((offset, size, checksum))
            self._index = marshal.loads(index) if index else {}

    def _read(self, part: _Part) -> bytes | None:
        offset, size, checksum = part
        try:
            data = os.pread(self._file, size, offset)
        except OSError:
            return None
        return data if _checksum(data) == checksum else None

    def _current(self, path: str) -> bytes | None:
        """A module's code, if the bundle has it and it is up to date. Extensions have none."""
        stamp, part = self._index.get(path, (None, None))
        return self._read(part) if part and stamp == _stamp(path) else None

    def find_spec(
        self, name: str, path: "Sequence[str] | None", target: object = None
    ) -> machinery.ModuleSpec | None:
        if path is None:  # a top-level module: Python knows which one comes first on sys.path
            usual = machinery.PathFinder.find_spec(name)
            origins = [usual.origin] if usual and usual.origin else []
        else:
            stem = os.path.join(next(iter(path), ""), name.rpartition(".")[2])
            origins = [stem + suffix for suffix in _SUFFIXES]
        for origin in origins:
            if (code := self._current(origin)) is not None:
                loader = _BundledLoader(name, origin, code) if code else None
                return util.spec_from_file_location(name, origin, loader=loader)
        self._missed.append(name)
        return None

    def save(self) -> None:
        """Write the bundle anew if it lacks modules, and if there is a place for it."""
        missed, self._missed = self._missed, []
        specs = (getattr(sys.modules.get(name), "__spec__", None) for name in missed)
        loaders = [spec.loader for spec in specs if spec]
        usual = (machinery.SourceFileLoader, machinery.ExtensionFileLoader)
        new = [loader for loader in loaders if type(loader) in usual]
        if not new or _file_size_is_limited():
            return
        for place in self._places:
            draft = f"{place}.{os.urandom(8).hex()}"
            try:
                os.makedirs(os.path.dirname(place), exist_ok=True)
                self._write(draft, new)
                os.replace(draft, place)
            except (OSError, ImportError, SyntaxError):
                _remove(draft)
            else:
                self._open(place)  # the old file stays open too: another thread may be importing
                return

    def _write(self, draft: str, loaders: "Sequence[machinery.SourceFileLoader]") -> None:
        with open(draft, "xb") as file:

            def append(data: bytes) -> _Part:
                return file.tell(), file.write(data), _checksum(data)

            index = {}
            for path, (stamp, _) in self._index.items():
                if (code := self._current(path)) is not None:
                    index[path] = stamp, append(code)
            for loader in loaders:
                if now := _stamp(path := os.fspath(loader.path)):  # before it is read
                    compiled = loader.get_code(loader.name)
                    index[path] = now, append(marshal.dumps(compiled) if compiled else b"")
            file.write(b"".join(word.to_bytes(_WORD) for word in append(marshal.dumps(index))))


def _file_size_is_limited() -> bool:
    """Writing past the limit would end the solver, with SIGXFSZ."""
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    return limit != resource.RLIM_INFINITY and limit < _AMPLE_BYTES


def _remove(path: str) -> None:
    import contextlib

    with contextlib.suppress(OSError):
        os.unlink(path)


def _checksum(data: bytes) -> int:
    """It fails for the bundle of a Python with other bytecode."""
    return zlib.crc32(data, zlib.crc32(util.MAGIC_NUMBER))


def _stamp(path: str) -> _Stamp | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def places() -> list[str]:
    """Beside the package, or where that is read-only in the user's cache."""
    site = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    name = f"tuckerstream-{zlib.crc32(os.fsencode(site)):08x}.{sys.implementation.cache_tag}.bundle"
    home = os.environ.get("HOME", "")
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.join(home, ".cache")
    own = [os.path.join(cache, "tuckerstream", name)] if os.path.isabs(cache) else []
    return [os.path.join(site, "__pycache__", name), *own]


def install() -> None:
    sys.meta_path.insert(sys.meta_path.index(machinery.PathFinder), Bundle(places()))


def save() -> None:
    """Does nothing in an interpreter that is the host's own."""
    for finder in sys.meta_path:
        if isinstance(finder, Bundle):
            finder.save()
