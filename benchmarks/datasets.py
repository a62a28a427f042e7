"""The fields of a run. Each is a box of a .npy file, so that a new process can load it at once."""

import hashlib
import math
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

FLOWS = ("dense", "sparse", "enstrophy")
_CUTS = ("", "/block", "/cut")
CUBE_NAMES = [flow + cut + kind for kind in ("", "/f64") for cut in _CUTS for flow in FLOWS]
GHOSTS = 2  # layers around a float64 field


@dataclass(frozen=True)
class Dataset:
    """The corner of `file` that has this shape, time first. NaN marks missing cells."""

    name: str
    file: Path
    shape: tuple[int, ...]
    masked: bool = False
    ghosted: bool = False  # held as a compiled solver would: in float64, inside ghost cells

    @classmethod
    def of(cls, name: str, file: Path, masked: bool = False) -> "Dataset":
        return cls(name, file, np.load(file, mmap_mode="r").shape, masked)

    @property
    def key(self) -> str:
        """Names the values in the cache. A float64 copy has those of its original."""
        return f"{self.file.stem}-{fingerprint(self.file, self.shape)}"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * (8 if self.ghosted else self.load().itemsize)

    def load(self) -> np.ndarray:
        return np.asarray(np.load(self.file, mmap_mode="r"))[tuple(map(slice, self.shape))]

    def for_us(self) -> np.ndarray:
        """A copy in memory, laid out as the solver has it."""
        if not self.ghosted:
            return np.array(self.load())
        steps, *space = self.shape
        padded = np.full((steps, *(n + 2 * GHOSTS for n in space)), np.nan)
        inner = padded[:, *[slice(GHOSTS, -GHOSTS)] * len(space)]
        inner[...] = self.load()
        return inner

    def for_peers(self) -> np.ndarray:
        """A contiguous copy, in which missing cells hold the nearest valid value of their step."""
        x = np.array(self.load(), np.float64 if self.ghosted else None, order="C")
        if self.masked:
            from scipy.ndimage import distance_transform_edt

            last = None
            for step in x:
                if not np.array_equal(missing := np.isnan(step), last):
                    _, nearest = distance_transform_edt(last := missing, return_indices=True)
                step[...] = np.nan_to_num(step[tuple(nearest)])
        return x


def fingerprint(file: Path, *more: object) -> str:
    """Changes whenever the file does."""
    status = file.stat()
    return hashlib.sha256(repr((status.st_size, status.st_mtime_ns, more)).encode()).hexdigest()[
        :12
    ]


def cached(path: Path, make: Callable[[Path], object]) -> Path:
    """`path`, a file or a folder, which `make` writes under another name if it is not there yet."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"partial-{os.getpid()}-{path.name}")
        make(partial)
        if path.is_dir():  # another run was quicker
            shutil.rmtree(partial)
        else:
            partial.replace(path)
    return path


def cubes(cache: Path, folder: Path | None, points: int) -> dict[str, Dataset]:
    """Each flow whole, as one rank's block, and cut to awkward extents; then all in float64."""
    if folder is None:
        from .turbulence import generate

        folder = cached(cache / f"turbulence-{points}", lambda path: generate(path, points))
    found = {}
    for flow in FLOWS:
        whole = Dataset.of(flow, folder / f"{flow}.npy")
        steps, n = whole.shape[:2]
        extents = (whole.shape[1:], (n // 2,) * 3, (n // 2 + 1, 3 * n // 4 + 1, 83 * n // 128))
        for cut, space in zip(_CUTS, extents, strict=True):
            data = found[flow + cut] = replace(whole, name=flow + cut, shape=(steps, *space))
            found[f"{data.name}/f64"] = replace(data, name=f"{data.name}/f64", ghosted=True)
    return {name: found[name] for name in CUBE_NAMES}


def from_folder(cache: Path, folder: Path) -> dict[str, Dataset]:
    """Each float array of three or more axes, named "file", or "file/array" if it has company."""
    found = {}
    for path in sorted(p for p in folder.iterdir() if p.suffix in (".npy", ".npz", ".nc")):
        home = cache / "fields" / f"{path.stem}-{fingerprint(path)}"
        files = sorted(cached(home, lambda out, source=path: _unpack(source, out)).iterdir())
        for file in files:
            name = path.stem if len(files) == 1 else f"{path.stem}/{file.stem}"
            found[name] = Dataset.of(name, file, bool(np.isnan(np.load(file, "r")).any()))
    return found


def _unpack(source: Path, folder: Path) -> None:
    folder.mkdir()
    for name, x in _read(source).items():
        if x.ndim >= 3 and x.dtype.kind == "f":
            dtype = np.float32 if x.dtype.itemsize <= 4 else np.float64
            np.save(folder / f"{name}.npy", np.ascontiguousarray(np.ma.filled(x, np.nan), dtype))


def _read(path: Path) -> dict[str, np.ndarray]:
    if path.suffix == ".npy":
        return {"array": np.load(path)}
    if path.suffix == ".npz":
        with np.load(path) as file:
            return dict(file)
    import netCDF4

    with netCDF4.Dataset(path) as file:
        return {name: variable[...] for name, variable in file.variables.items() if variable.ndim}
