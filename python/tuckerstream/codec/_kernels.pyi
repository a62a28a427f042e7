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

class Survey:
    """A model of the errors, from one pass of the quantiser. It only steers the search."""

    def bits(self) -> float: ...
    def errors(self) -> list[float]: ...
    def errors_at(self, rungs: list[int], /) -> list[float]: ...
    def rungs_for(self, errors: list[float], /) -> list[int]: ...

class Packets:
    """A window's wavelet coefficients. csrc/kernels/wavelet/encoder.hpp describes each method."""

    def survey(self, rungs: list[int], /) -> Survey: ...
    def encode(self, exponent: int, rungs: list[int], adaptive: bool, /) -> tuple[bytes, int]: ...
    def check(
        self,
        payload: bytes,
        steps: list[_Cells],
        scales: list[float],
        valid: NDArray[np.bool_] | None,
        budgets: list[float],
        most: int,
        /,
    ) -> tuple[bytes, list[float], list[float]]: ...

def analyse_wavelet(
    values: _Cells,
    scratch: _Cells,
    shape: Sequence[int],
    lane_axis: int,
    delta: float,
    time_halvings: int,
    threads: int,
    /,
) -> Packets:
    """Takes over both arrays, which have that axis of a step of `shape` last."""

class ValueTable:
    """The occupied bins of a quantiser, and a value for each."""

def round_to_table(values: _Cells, delta: int, numbers: _Cells, /) -> ValueTable | None:
    """Also writes the number of each value's entry. None if there would be too many bins."""

def look_up(table: ValueTable, numbers: _Cells, values: _Cells, /) -> None: ...
def encode_rounded(
    exponent: int, table: ValueTable, numbers: _Cells, scratch: _Cells, threads: int, /
) -> tuple[bytes, int]:
    """The payload, and the bytes of its header."""

def stack_steps(steps: list[_Cells], scales: list[float], out: _Cells, threads: int, /) -> None: ...
def fill_smoothly(steps: _Cells, valid: NDArray[np.bool_], /) -> None:
    """In each step, continue the valid cells into the missing ones, which costs few bits."""

def step_errors(
    steps: list[_Cells],
    scales: list[float],
    decoded: _Cells | None,
    valid: NDArray[np.bool_] | None,
    /,
) -> list[float]:
    """The norm of steps[t] · scales[t] − decoded[t], over the valid cells. None is all zeros."""

LANES: int
MAX_TILED_STEPS: int
DEAD_ZONE: float

def vector_forms() -> list[str]:
    """The forms of the kernels that this processor can run, widest last."""

def use_vector_form(name: str, /) -> None: ...
def restore_square(factor: _Factor | None, length: int, /) -> _Array:
    """The orthonormal columns that a decoder will get, as rows. None stands for the DCT."""

class PackedStep:
    """A step's coefficients, rounded to whole units."""

    squares: float  # of those roundings, in units
    nbytes: int

class Projector:
    """A block's tiles, with a factor for each extent along each axis."""

    slack: float  # a bound on the rounding of a round trip, relative to the norm
    shape: list[int]
    tiles: list[int]
    rows: int
    lanes: int  # in the longest tile
    streamwise: bool
    def __init__(
        self,
        shape: Sequence[int],
        tiles: Sequence[int],
        lane_axis: int,
        streamwise: bool,
        doubles: bool,
        factors: Sequence[_Factor | None],
        /,
    ) -> None: ...
    def project(
        self, step: NDArray[Any], exponent: int, offset: int, threads: int, /
    ) -> PackedStep:
        """In units of 2^exponent. The step's own numbers are in units of 2^offset."""

class WindowEncoder:
    """Codes packed steps. csrc/kernels/tiled/encoder.hpp describes each method."""

    def __init__(
        self, projector: Projector, steps: Sequence[PackedStep], exponent: int, columns: int, /
    ) -> None: ...
    def gram(self) -> _Array: ...
    def sample(self) -> _Array: ...
    def merge(self, even: _Factor, odd: _Factor, /) -> None: ...
    def trial(self, columns: _Array, scales: list[int], delta: int, /) -> tuple[_Array, float]: ...
    def begin(self, time: _Factor | None, scales: list[int], tiles_in_group: int, /) -> int: ...
    def encode(self, groups: list[int], delta: int, counted: int, threads: int, /) -> _Array: ...
    def finish(self) -> tuple[bytes, int]: ...

def compand(cells: _Cells, knee: int, float32: bool, /) -> NDArray[Any]:
    """cells / 2^knee up to a magnitude of 1, and beyond that about 1 + its logarithm."""

def correct(
    base: bytes,
    steps: Sequence[_Cells],
    bounds: Sequence[tuple[float, float, bool, bool, float, bool]],
    knee: int | None,
    marker: float,
    unit: float,
    /,
) -> tuple[bytes, _Array]:
    """What goes before `base` in a corrected payload, and the norm of each step's error in units.

    A bound is: absolute, relative, keep_range, keep_zeros, the root-mean-square error, keep_sum.
    The norms are measured only where that error is finite.
    """

def base_of(payload: bytes | memoryview, steps: int, float32: bool, /) -> tuple[int, bool]:
    """Where a corrected payload's base starts, and whether that is companded."""

def total(cells: _Cells, /) -> tuple[float, float, float]:
    """The sum of contiguous cells, as two parts that together round nothing, and of their sizes."""

def layer_sizes(layers: _Cells, marker: float, /) -> _Array:
    """For each row: its valid cells, their rms (NaN if one is not finite), lowest and highest."""

def swap_axes(cells: _Cells, shape: Sequence[int], /) -> NDArray[Any]:
    """A flat copy of contiguous cells with this shape of four axes, the middle two swapped."""

def shift_steps(
    base: bytes, shape: Sequence[int], float32: bool, shifts: Sequence[tuple[int, int]], /
) -> bytes:
    """What goes before `base` to add multiple · 2^exponent to every cell of each step."""

def correct_layers(
    base: bytes,
    steps: Sequence[_Cells],
    axes: tuple[int, int],
    limits: _Array,
    rules: tuple[float, bool, bool, bool],
    marker: float,
    /,
) -> tuple[bytes, float]:
    """What goes before `base` in a layered payload, and the largest share of its norm's bound."""

def layers_of(payload: bytes, shape: Sequence[int], float32: bool, /) -> tuple[int, int, _Array]:
    """How many axes index the layers, the place of the last, and each step's scale for each."""

class Reader:
    """Decodes any payload but a lossless or a complex one. Positions ascend, and time is first."""

    nbytes: int
    reads_floats: bool  # as it does for float64 too, where that loses nothing
    def __init__(
        self, payload: bytes | memoryview, shape: Sequence[int], float32: bool, /
    ) -> None: ...
    def read(
        self, positions: Sequence[NDArray[np.int64]], out: _Cells, threads: int, /
    ) -> None: ...
    def trimmed(self, sides: Sequence[tuple[int, int]], /) -> bytes:
        """The payload without the groups that this box does not need; empty if it has no groups."""

    def tucker_model(self) -> tuple[int, _Array, list[_Array]]:
        """The exponent, the core, and each factor's columns as rows."""

    def tiled_factors(self) -> tuple[int, list[int], _Array, list[_Array]]:
        """The exponent, the tiles along each axis, the time factor, and the others as rows."""

    def tile_core(self, tile: Sequence[int], /) -> _Array: ...
