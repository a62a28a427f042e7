"""Tell a file's format from its contents, and read from it with errors that name the file."""

import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import adios, installation
from ..errors import Error, InputError
from ..store.layout import marks_an_archive
from . import cf
from .binary import NpyReader, NpzReader
from .bp import is_bp
from .bp_process import IsolatedBpReader
from .hdf5 import Hdf5Reader
from .model import Array, InputFile, Piece, Report, Request, Variable, text
from .netcdf import NetcdfReader
from .raw import RawReader
from .zarr import ZarrReader, is_zarr

_HEAD = 1 << 16  # bytes at the start of a file, by which it is recognised
_HDF5 = b"\x89HDF\r\n\x1a\n"
_CODED_CHUNKS = "_tuckerstream/"  # the group behind the arrays of an export that stays compressed
_FOREIGN = {
    b"\x1f\x8b\x08": "compressed with gzip; unpack it first",
    b"BZh91AY": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"GRIB": "GRIB; convert it to NetCDF first",
    b"\x0e\x03\x13\x01": "HDF4; convert it to HDF5 first",
    b"MATLAB 5.0": "in MATLAB's older format; save it with -v7.3, which is HDF5",
    b"# vtk DataFile": "VTK; convert it to HDF5 or .npy first",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
}
_TEXT = re.compile(rb"(\xef\xbb\xbf)?[\t\r -~]*\n[\t\r\n -~]*")
_READERS: dict[str, Callable[[Path], InputFile]] = {
    "BP": IsolatedBpReader,
    "HDF5": Hdf5Reader,
    "NetCDF": NetcdfReader,
    "Zarr": ZarrReader,
    ".npy": NpyReader,
    ".npz": NpzReader,
}
RAW = "raw binary"


def detect(path: Path, request: Request) -> str:
    """The name of the file's format. Extensions are often wrong, so they only break ties."""
    found = _by_contents(path)
    if found in _READERS:
        if request.shape is not None:
            raise InputError(f"{path} is {found}, which records its own shape; leave out --shape")
        return found
    if request.shape is not None or (not found and request.only_field):
        return RAW
    if found:
        raise InputError(f"{path} is {found}")
    raise InputError(
        f"{path} is not BP, NetCDF, HDF5, Zarr, .npy or .npz. If it is raw binary, describe one "
        "step of it, as in --shape 128,256 --dtype float64."
    )


def _by_contents(path: Path) -> str | None:
    if path.is_dir() and any(marks_an_archive(entry.name) for entry in path.iterdir()):
        raise InputError(
            f"{path} is an archive already. To cut or shrink it, use copy. To convert it, "
            "use decompress. Where a command takes an archive as input, give it alone."
        )
    if is_bp(path):
        return "BP"
    if path.is_dir() and is_zarr(path):
        return "Zarr"
    if path.is_dir():
        raise InputError(f"{path} is a directory, and not BP or Zarr; name its files: {path}/*")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device; the input is read twice, so save it first")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if not head:
        raise InputError(f"{path} is empty")
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "NetCDF"
    if any(head.startswith(_HDF5, offset) for offset in (0, *(512 << k for k in range(7)))):
        marked = b"_NCProperties" in head or b"_Netcdf4" in head or b"a netCDF dimension" in head
        named = path.suffix.lower() in (".nc", ".nc4", ".cdf") and b"DIMENSION_" in head
        return "NetCDF" if marked or named else "HDF5"
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "Zarr" if is_zarr(path) else ".npz"
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            return what
    if b"<VTKFile" in head[:256]:
        return _FOREIGN[b"# vtk DataFile"]
    if _TEXT.fullmatch(head):
        return "text; save its numbers as .npy first, as with numpy.loadtxt and numpy.save"
    return None


class OpenFiles:
    """Reads from any of the files, keeping only the latest few open."""

    def __init__(self, formats: dict[Path, str], request: Request) -> None:
        self.capacity = 1  # each open file has its library's caches
        self._formats = formats
        self._request = request
        self._open: dict[Path, InputFile] = {}  # the least recently used comes first

    def pieces(self, path: Path, report: Report) -> list[Piece]:
        """Their variables are decoded, so that nothing beyond this class sees packed numbers."""
        with self._reader(path) as reader:
            pieces = reader.pieces(report)
        return [
            replace(
                piece,
                variables={
                    n: cf.decoded(v)
                    for n, v in piece.variables.items()
                    if not n.startswith(_CODED_CHUNKS)
                },
            )
            for piece in pieces
        ]

    def read(self, variable: Variable, index: tuple[slice, ...] = ()) -> Array:
        """The physical values of the variable, or of a box of it, in native byte order."""
        if isinstance(variable.key, np.ndarray):
            return np.asarray(variable.key[index])
        with self._reader(variable.path) as reader:
            values = np.asarray(reader.read(variable.key, index))
        if variable.member is not None:
            values = values[variable.member]
        if values.dtype.kind in "OT":
            return np.array([text(item) for item in values.flat], str).reshape(values.shape)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        return variable.unpack(values) if variable.unpack else values

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    @contextmanager
    def _reader(self, path: Path) -> Iterator[InputFile]:
        kind = self._formats[path]
        try:
            reader = self._open.pop(path, None)
            if reader is None:
                if len(self._open) >= self.capacity:
                    self._open.pop(next(iter(self._open))).close()
                reader = RawReader(path, self._request) if kind == RAW else _READERS[kind](path)
            self._open[path] = reader
            yield reader
        except (Error, PermissionError):
            raise
        except (
            OSError,
            EOFError,
            KeyError,
            RuntimeError,
            ValueError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            cause = getattr(error, "strerror", None) or adios.plain_message(error)
            advice = _with_advice(cause, path)
            raise InputError(f"{path} cannot be read as {kind}: {advice}") from error


def _needs_our_filter(path: Path) -> bool:
    """Whether it is an export that stays compressed, and HDF5 has not been shown the plugin."""
    if str(installation.hdf5_plugin_dir()) in os.environ.get("HDF5_PLUGIN_PATH", ""):
        return False
    with suppress(OSError), path.open("rb") as file:
        head = file.read(_HEAD)
        return head.startswith(_HDF5) and _CODED_CHUNKS.rstrip("/").encode() in head
    return False


def _with_advice(cause: str, path: Path) -> str:
    if _needs_our_filter(path):
        return (
            f"{cause}. It was written with --keep-compressed, and needs our plugin: set "
            f"HDF5_PLUGIN_PATH={installation.hdf5_plugin_dir()}"
        )
    if "tuckerstream_operator:" in cause:  # it has given the remedy
        return cause
    if "looking for plugin" in cause:
        return (
            "its blocks need an ADIOS2 plugin. Set ADIOS2_PLUGIN_PATH to the plugin's directory; "
            "for tuckerstream's own, `tuckerstream config --build-plugin` prints it."
        )
    if re.search("(?i)codec not available|unknown codec", cause):
        return f"{cause}. Install the package that provides this codec."
    return f"{cause}. It may be cut short, damaged, or still being written."
