from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Factor = tuple[int, Sequence[int], _Array]  # the transform; a rung and a row of levels per column

FACTOR_RUNG: int
WAVELET_RUNG: int
MAX_COSINE_LENGTH: int
MAX_LEVEL: float

class Corrupt(ValueError): ...

def quantise(values: _Array, step: float, /) -> _Array: ...
def round_values(values: _Array, exponent: int, float32: bool, /) -> NDArray[Any]:
    """values · 2^exponent, rounded to the type and kept finite."""

def dyadic_transform(rows: _Array) -> None: ...
def restore_factor(factor: _Factor, orthonormal: bool, /) -> _Array:
    """The columns that a decoder will get, as rows."""

def factor_size(factor: _Factor, /) -> int: ...
def encode_tucker(
    exponent: int, code: int, envelope: Sequence[int], factors: Sequence[_Factor], core: _Array, /
) -> bytes: ...
def decode_tucker(payload: bytes, shape: Sequence[int], /) -> tuple[int, _Array, list[_Array]]:
    """The exponent, the core, and each factor's columns as rows."""

def analyse_wavelet(values: _Array, step: float) -> list[int]:
    """Transform in place, in a tree that suits the quantiser step. Returns the tree."""

def quantise_wavelet(
    tree: Sequence[int], rungs: Sequence[int], coefficients: _Array, levels: _Array
) -> bool:
    """Fill `levels`. False if one is too large to code."""

def synthesise_wavelet(tree: Sequence[int], rungs: Sequence[int], levels: _Array) -> None:
    """Levels become values, in place."""

def encode_wavelet(
    exponent: int, tree: Sequence[int], rungs: Sequence[int], levels: _Array, /
) -> bytes: ...
def decode_wavelet(payload: bytes, zeros: _Array) -> int:
    """Fill `zeros` with the values, and return their exponent."""
