from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
_Cells = NDArray[Any]  # C-ordered, of float32 or float64
_Factor = tuple[int, Sequence[int], _Array]  # the transform; a rung and a row of levels per column

FACTOR_RUNG: int
WAVELET_RUNG: int
MAX_COSINE_LENGTH: int
MAX_LEVEL: float

class Corrupt(ValueError): ...

def quantise(values: _Array, step: float, /) -> _Array: ...
def round_values(values: _Cells, exponent: int, float32: bool, /) -> NDArray[Any]:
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

def analyse_wavelet(
    values: _Cells, scratch: _Cells, step: float, time_halvings: int, /
) -> list[int]:
    """Transform in place, in a tree that suits the quantiser step. Returns the tree."""

class Survey:
    """A model of the errors, from one pass of the quantiser. It only steers the search."""

    def bits(self) -> float: ...
    def errors(self) -> list[float]: ...
    def rungs_for(self, errors: list[float], /) -> list[int]: ...

def survey_wavelet(tree: list[int], rungs: list[int], coefficients: _Cells, /) -> Survey: ...
def preview_wavelet(
    tree: list[int], rungs: list[int], coefficients: _Cells, values: _Cells, scratch: _Cells, /
) -> Survey:
    """Also fill `values` with what a decoder would get."""

def encode_wavelet(
    exponent: int, tree: list[int], rungs: list[int], coefficients: _Cells, scratch: _Cells, /
) -> bytes:
    """Empty if a level is too large to code."""

def decode_wavelet(payload: bytes, zeros: _Cells, scratch: _Cells, /) -> int:
    """Fill `zeros` with the values, and return their exponent."""

def stack_steps(steps: list[_Cells], scales: list[float], out: _Cells, /) -> None: ...
def step_errors(
    steps: list[_Cells], scales: list[float], decoded: _Cells, valid: NDArray[np.bool_] | None, /
) -> list[float]:
    """The norm of steps[t] · scales[t] − decoded[t], over the valid cells."""
