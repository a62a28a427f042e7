"""The fields of a run, saved as .npy files so that fresh processes can load them at once."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from .fields import GENERATED


@dataclass(frozen=True)
class Dataset:
    """One field, time first. NaN marks missing cells; variables, if any, are a step's axis 0."""

    name: str
    summary: str
    shape: tuple[int, ...]
    dtype: str
    masked: bool
    variables: bool
    digest: str
    stem: Path

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def only_one_tolerance(self) -> bool:
        """The sine waves are the paper's case as it stands: their noise is 1e-3 of the signal."""
        return self.name == "sine_waves"

    @property
    def tolerance(self) -> float:
        """The one at which the field is timed."""
        return 1e-2 if self.only_one_tolerance else 1e-3

    @property
    def file(self) -> Path:
        return self.stem.with_suffix(".npy")

    def load(self) -> np.ndarray:
        return np.load(self.file, mmap_mode="r")

    def filled(self) -> np.ndarray:
        """What the peers are given: missing cells hold the nearest valid value of their step."""
        return np.load(f"{self.stem}.filled.npy", mmap_mode="r") if self.masked else self.load()

    def split(self, x: np.ndarray) -> np.ndarray:
        """A view of `x` with the axes (step, variable, space...), even without variables."""
        return np.asarray(x) if self.variables else np.asarray(x)[:, None]

    def worst_error(self, decoded: np.ndarray) -> float:
        """The largest relative error of any variable in any step."""
        pairs = zip(self.split(self.load()), self.split(decoded), strict=True)
        return max(worst_error(original, copy) for original, copy in pairs)


def worst_error(originals: Sequence[np.ndarray], copies: Sequence[np.ndarray]) -> float:
    """The largest ‖y − ŷ‖ / ‖y‖ over pairs of arrays, leaving out the cells where y is NaN."""
    worst = 0.0
    for original, copy in zip(originals, copies, strict=True):
        y = np.asarray(original, np.float64)
        difference, norm = y - copy, np.linalg.norm(y)
        if np.isnan(norm):
            valid = ~np.isnan(y)
            difference, norm = difference[valid], np.linalg.norm(y[valid])
        if error := np.linalg.norm(difference):
            worst = max(worst, float(error / norm) if norm and error < math.inf else math.inf)
    return worst


def prepare(scratch: Path, folder: Path | None, patterns: Sequence[str]) -> list[Dataset]:
    """Save the fields of `folder`, and the generated ones, whose names match any pattern."""

    def wanted(name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in patterns)

    found = [
        _save(scratch, name, f"From `{file}`", x, variables=False)
        for name, file, x in (_read_folder(folder) if folder else ())
        if wanted(name)
    ]
    return found + [
        _save(scratch, name, field.summary, field.array(), field.variable_axis is not None)
        for name, field in GENERATED.items()
        if wanted(name)
    ]


def _read_folder(folder: Path) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each float array of three or more axes, named "file", or "file/array" if it has company."""
    for path in sorted(folder.iterdir()):
        arrays = {k: x for k, x in _read(path).items() if x.ndim >= 3 and x.dtype.kind == "f"}
        for key, x in arrays.items():
            alone = len(arrays) == 1 and path.stem not in GENERATED
            yield path.stem if alone else f"{path.stem}/{key}", path.name, x


def _read(path: Path) -> dict[str, np.ndarray]:
    if path.suffix == ".npy":
        return {"array": np.load(path)}
    if path.suffix == ".npz":
        with np.load(path) as file:
            return dict(file)
    if path.suffix == ".nc":
        import netCDF4

        with netCDF4.Dataset(path) as file:
            return {
                name: variable[...] for name, variable in file.variables.items() if variable.ndim
            }
    return {}


def _save(scratch: Path, name: str, summary: str, x: np.ndarray, variables: bool) -> Dataset:
    dtype = np.float32 if x.dtype.itemsize <= 4 else np.float64
    x = np.ascontiguousarray(np.ma.filled(x, np.nan), dtype)
    digest = hashlib.sha256(x.data)
    digest.update(repr((x.shape, x.dtype.name, variables)).encode())
    stem = scratch / digest.hexdigest()[:20]
    np.save(f"{stem}.npy", x)
    if masked := bool(np.isnan(x).any()):
        np.save(f"{stem}.filled.npy", np.stack([_fill(step) for step in x]))
    return Dataset(name, summary, x.shape, x.dtype.name, masked, variables, stem.name, stem)


def _fill(step: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(np.isnan(step), return_distances=False, return_indices=True)
    return np.nan_to_num(step[tuple(nearest)])
