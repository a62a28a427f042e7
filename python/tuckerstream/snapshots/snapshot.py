"""One AMReX plotfile or Athena++ file. yt parses it, and its arrays are taken as yt reads them.

yt's fields are passed over, since they widen the type, convert the units and take a millisecond
for each patch. Axes are listed here as in the file, with x last.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..errors import Error, InputError
from ..sources.model import Array, Attrs, Shape
from ..tucker.optional import require

AMREX, ATHENA = "an AMReX plotfile", "an Athena++ file"
_FIELD_TYPES = {AMREX: "boxlib", ATHENA: "athena_pp"}
_ATHENA_MARKS = (b"\x89HDF", b"NumMeshBlocks", b"RootGridX1")
_ATHENA_GRID = ("RootGridX1", "RootGridX2", "RootGridX3")  # first face, last face, cell ratio

# How many times finer than the root grid a patch is, its start in its own cells, and its values.
RefinedPatch = tuple[int, Shape, Array]


def kind_of(path: Path) -> str | None:
    if path.is_dir():
        return AMREX if (path / "Header").is_file() and (path / "Level_0").is_dir() else None
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(1 << 16)
    is_marked = all(mark in head for mark in _ATHENA_MARKS)
    return ATHENA if is_marked or path.suffix == ".athdf" else None


@dataclass(frozen=True)
class Snapshot:
    """What the headers say. It holds no open file, so that any number can be listed."""

    path: Path
    kind: str
    time: float
    names: tuple[str, ...]
    dtype: np.dtype[Any]
    dims: tuple[str, ...]
    shape: Shape  # of the root grid
    corners: tuple[tuple[float, ...], ...] | None  # lower and upper; None if the grid is stretched
    refinements: frozenset[int]
    attrs: Attrs
    left_out: tuple[str, ...]  # particles, and arrays that lie on faces

    @classmethod
    def at(cls, path: Path, kind: str) -> "Snapshot":
        with _opened(path, kind) as (dataset, index):
            axes = slice(dataset.dimensionality - 1, None, -1)
            edges = (dataset.domain_left_edge, dataset.domain_right_edge)
            corners = tuple(tuple(edge.d[axes].tolist()) for edge in edges)
            refinements = _places(dataset, index, kind)[0]
            attrs: Attrs = {"geometry": str(dataset.geometry)}
            is_stretched, others = False, []
            if kind == ATHENA:
                file = dataset._handle
                dtype = file[file.attrs["DatasetNames"][0].decode()].dtype
                attrs |= {key: file.attrs[key] for key in _ATHENA_GRID}
                is_stretched = any(attrs[key][2] != 1 for key in _ATHENA_GRID)
                _check_athena(dataset, refinements, path)
            else:
                dtype = index._dtype
                others = [entry.name for entry in path.iterdir() if entry.is_dir()]
            return cls(
                path,
                kind,
                float(dataset.current_time),
                tuple(name for own, name in index.field_list if own == _FIELD_TYPES[kind]),
                dtype.newbyteorder("="),
                tuple(dataset.coordinates.axis_order[axes]),
                tuple(dataset.domain_dimensions[axes].tolist()),
                None if is_stretched else corners,
                frozenset(refinements.tolist()),
                attrs,
                tuple(sorted(name for name in others if not name.startswith("Level_"))),
            )

    def units(self) -> dict[str, str]:
        """Those that yt knows for the file's own numbers. This takes it up to a second."""
        with _opened(self.path, self.kind) as (dataset, _):
            kinds = {name: dataset.field_info[_FIELD_TYPES[self.kind], name] for name in self.names}
            return {name: str(kind.units) for name, kind in kinds.items() if kind.units}

    def read(self, names: Sequence[str]) -> Iterator[tuple[str, list[RefinedPatch]]]:
        """One field after another."""
        with _opened(self.path, self.kind) as (dataset, index):
            refinements, starts = _places(dataset, index, self.kind)
            chunk, axes = SimpleNamespace(objs=list(index.grids)), len(self.shape)
        for name in names:
            key = _FIELD_TYPES[self.kind], name
            with _failures_named(self.path, self.kind):
                data = index.io._read_chunk_data(chunk, [key])
            arrays = (data.pop(grid.id)[key].T[(0,) * (3 - axes)] for grid in chunk.objs)
            places = zip(refinements.tolist(), starts[:, axes - 1 :: -1].tolist(), strict=True)
            yield (
                name,
                [
                    (refinement, tuple(start), values.astype(self.dtype, copy=False))
                    for (refinement, start), values in zip(places, arrays, strict=True)
                ],
            )


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[tuple[Any, Any]]:
    """The dataset, and its index without yt's derived fields, which take most of the time."""
    with warnings.catch_warnings(action="ignore"):
        require("yt", f"reading {path}, {kind},", "amr").set_log_level("critical")
    with _failures_named(path, kind):
        if kind == ATHENA:
            require("h5py", f"reading {path}", "amr")
            dataset = require("yt.frontends.athena_pp.api", "").AthenaPPDataset(str(path))
        else:
            dataset = require("yt", "").load(str(path.absolute()))
        yield dataset, dataset._index_class(dataset, dataset_type=dataset.dataset_type)


@contextmanager
def _failures_named(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (Error, PermissionError, MemoryError):
        raise
    except Exception as error:  # a parser that meets damage can raise anything
        raise InputError(
            f"yt cannot read {path} as {kind}: {str(error) or type(error).__name__}. It may be cut "
            "short, damaged, or still being written."
        ) from error


def _places(dataset: Any, index: Any, kind: str) -> tuple[Array, Array]:
    """Each patch's refinement and start, x first. They are integers in the file, and so exact."""
    levels = np.array([grid.Level for grid in index.grids], np.int64)
    if kind == ATHENA:
        return 2**levels, dataset._handle["LogicalLocations"][:] * index.grid_dimensions
    ratios = np.rint(index.level_dds[0] / index.level_dds).astype(np.int64)
    ratios = ratios[:, : dataset.dimensionality]
    if (ratios != ratios[:, :1]).any():
        raise InputError(
            f"{dataset.output_dir} refines its axes by different ratios, and a mesh has one for all"
        )
    refinements = ratios[levels, :1]
    return refinements[:, 0], index.grid_start_index - refinements * dataset.domain_offset


def _check_athena(dataset: Any, refinements: Array, path: Path) -> None:
    attrs = dataset._handle.attrs
    finest, axes = int(refinements.max()), dataset.dimensionality
    blocks = sum((finest // refinement) ** axes for refinement in refinements.tolist())
    cells = blocks * math.prod(attrs["MeshBlockSize"].tolist())
    if cells != finest**axes * math.prod(attrs["RootGridSize"].tolist()):
        raise InputError(
            f"the blocks of {path} do not tile its mesh: it is a slice or a sum, or has ghost zones"
        )
    if any(attrs[key][2] < 0 for key in _ATHENA_GRID):
        raise InputError(f"{path} has a grid spacing of its own making, which a mesh cannot hold")
