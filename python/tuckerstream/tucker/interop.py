"""A core and its factors, to and from pyttb, TensorLy and TuckerMPI's model files.

TuckerMPI is column-major with time last, and we are row-major with time first. So its mode K is
our axis -1-K, and the two cores are the same bytes.
"""

import codecs
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, InputTypeError, PathExistsError, PathNotFoundError
from .linalg import Array
from .optional import require

Parts = tuple[Array, tuple[Array, ...]]


def to_pyttb(core: Array, factors: Sequence[Array]) -> Any:
    pyttb = require("pyttb", "converting to pyttb")
    return pyttb.ttensor(pyttb.tensor(core), [np.array(factor, order="F") for factor in factors])


def from_pyttb(tensor: Any) -> Parts:
    if not (hasattr(tensor, "core") and hasattr(tensor, "factor_matrices")):
        raise InputTypeError(
            f"expected a pyttb.ttensor, not {type(tensor).__name__}. To decompose a full tensor, "
            "use sthosvd."
        )
    factors = (f.toarray() if hasattr(f, "toarray") else f for f in tensor.factor_matrices)
    return _copy(tensor.core.double()), tuple(map(_copy, factors))


def to_tensorly(core: Array, factors: Sequence[Array]) -> Any:
    tensorly = require("tensorly", "converting to TensorLy")
    if core.ndim < 2:
        raise InputError(f"TensorLy needs two axes or more, and this model has {core.ndim}.")
    parts = tensorly.tensor(core.copy()), [tensorly.tensor(factor.copy()) for factor in factors]
    return tensorly.tucker_tensor.TuckerTensor(parts)


def from_tensorly(tensor: Any) -> Parts:
    tensorly = require("tensorly", "converting from TensorLy")
    is_pair = isinstance(tensor, tuple | list) and len(tensor) == 2
    if not (is_pair or isinstance(tensor, tensorly.tucker_tensor.TuckerTensor)):
        raise InputTypeError(
            f"expected a TuckerTensor or a pair (core, factors), not {type(tensor).__name__}. "
            "To decompose a full tensor, use sthosvd."
        )
    core, factors = tensor
    return _copy(tensorly.to_numpy(core)), tuple(_copy(tensorly.to_numpy(f)) for f in factors)


def _copy(values: Any) -> Array:
    if np.iscomplexobj(values):
        raise InputTypeError("the model is complex, and a Tucker holds real numbers only.")
    return np.array(values, np.float64, order="C")


def write_tuckermpi(
    core: Array,
    factors: Sequence[Array],
    directory: str | os.PathLike[str],
    prefix: str,
    overwrite: bool,
) -> None:
    if not core.size:  # a model of zeros; TuckerMPI has no rank 0
        core = np.zeros((1,) * core.ndim)
        factors = [np.eye(len(factor), 1) for factor in factors]
    modes = factors[::-1]
    contents = {
        "size.txt": "".join(f"{factor.shape[0]}\n" for factor in modes).encode(),
        "ranks.txt": "".join(f"{factor.shape[1]}\n" for factor in modes).encode(),
        "core.mpi": core.tobytes(),
        **{f"mat_{mode}.mpi": factor.tobytes("F") for mode, factor in enumerate(modes)},
    }
    files = {Path(directory, f"{prefix}_{name}"): data for name, data in contents.items()}
    for path in files:
        if path.exists() and not overwrite:
            raise PathExistsError(f"{path} exists. Use another prefix, or pass overwrite=True.")
    Path(directory).mkdir(parents=True, exist_ok=True)
    for path, data in files.items():
        path.write_bytes(data)


def read_tuckermpi(
    directory: str | os.PathLike[str], prefix: str, shape: Sequence[int] | None
) -> Parts:
    def named(name: str) -> Path:
        return Path(directory, f"{prefix}_{name}")

    def existing(name: str) -> Path:
        if not named(name).is_file():
            remedy = "Give the directory of TuckerMPI's model, and the prefix of its files."
            if name == "size.txt" and named("core.mpi").is_file():
                remedy = 'Give shape, which is TuckerMPI\'s "Global dims" in reverse.'
            raise PathNotFoundError(f"there is no {named(name)}. {remedy}")
        return named(name)

    sizes = _integers(existing("size.txt")) if shape is None else _lengths(shape)[::-1]
    if shape is None or named("ranks.txt").is_file():
        ranks = _integers(existing("ranks.txt"))
    else:
        ranks = [existing(f"mat_{k}.mpi").stat().st_size // (8 * n) for k, n in enumerate(sizes)]
    origin = named("size.txt") if shape is None else f"shape={tuple(sizes[::-1])}"
    if len(sizes) != len(ranks):
        raise InputError(
            f"{origin} lists {len(sizes)} modes, but {named('ranks.txt')} lists "
            f"{len(ranks)}. Both must be from one model."
        )
    if shape is not None:
        held = [existing(f"mat_{k}.mpi").stat().st_size // 8 for k in range(len(sizes))]
        fits = held == [size * rank for size, rank in zip(sizes, ranks, strict=True)]
        if not fits or existing("core.mpi").stat().st_size != 8 * math.prod(ranks):
            raise InputError(
                f"{origin} does not fit the sizes of the files {named('*.mpi')}. Give TuckerMPI's "
                '"Global dims" in reverse, so that time comes first.'
            )
    factors = [
        _doubles(existing(f"mat_{mode}.mpi"), (rank, size)).T
        for mode, (size, rank) in enumerate(zip(sizes, ranks, strict=True))
    ]
    return _doubles(existing("core.mpi"), tuple(ranks[::-1])), tuple(map(_copy, factors[::-1]))


def _lengths(shape: Any) -> list[int]:
    lengths = np.asarray(shape)
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or (lengths < 1).any():
        raise InputError(f"shape={shape!r} must list each axis's length, as in (100, 64, 64).")
    return [int(length) for length in lengths]


def _integers(path: Path) -> list[int]:
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    words = data.decode("utf-16" if is_wide else "utf-8-sig", "replace").rstrip("\x1a").split()
    for word in words or [""]:
        if not word.isdecimal():
            raise InputError(f"{path} must list one whole number a line, but holds {word[:20]!r}.")
    return [int(word) for word in words]


def _doubles(path: Path, shape: tuple[int, ...]) -> Array:
    size, needed = path.stat().st_size, 8 * math.prod(shape)
    if size != needed:
        raise InputError(
            f"{path} has {size} bytes, but the listed sizes and ranks call for {needed}, in "
            "float64. It may be cut short, or from another model."
        )
    return np.fromfile(path, np.float64).reshape(shape)
