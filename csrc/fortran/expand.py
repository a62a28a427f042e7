"""Writes the Fortran module from its template: `python expand.py TEMPLATE OUTPUT WITHOUT_QUAD`.

Several compilers lack assumed-rank arguments, so each type and rank has procedures of its own. The
lines from `!each NAME` to `!end` are repeated for each array in the set NAME, with the `$words` of
`Array.words` filled in. The second output is for compilers that lack 128-bit reals.
"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import NamedTuple

STRIDED_RANK = 7  # a section with more axes is copied by the compiler, which keeps the module small
GRID_RANK = 3  # of a coordinate
PATCH_RANK = 4  # with the axis of its variables
MAX_RANK = 15


class Kind(NamedTuple):
    name: str
    declared: str
    code: str  # its tks_type
    max_rank: int

    @property
    def is_quad(self) -> bool:
        return "quad" in self.declared


KINDS = (
    Kind("f32", "real(c_float)", "TKS_FLOAT32", MAX_RANK),
    Kind("f64", "real(c_double)", "TKS_FLOAT64", MAX_RANK),
    Kind("i32", "integer(i32)", "TKS_INT32", MAX_RANK),
    Kind("i64", "integer(i64)", "TKS_INT64", MAX_RANK),
    Kind("f128", "real(quad)", "REAL_QUAD", STRIDED_RANK),
    Kind("c64", "complex(c_float)", "TKS_COMPLEX64", STRIDED_RANK),
    Kind("c128", "complex(c_double)", "TKS_COMPLEX128", STRIDED_RANK),
    Kind("c256", "complex(quad)", "COMPLEX_QUAD", STRIDED_RANK),
)


class Array(NamedTuple):
    kind: Kind
    rank: int

    @property
    def strided(self) -> bool:
        return 0 < self.rank <= STRIDED_RANK

    def words(self) -> dict[str, str]:
        name, code, axes = f"{self.kind.name}_{self.rank}", self.kind.code, range(1, self.rank + 1)
        neighbours = ([f"next(v, {axis})" if axis == i else "1" for i in axes] for axis in axes)
        cells = enumerate([["1"] * self.rank, *neighbours])
        packed = f"packed({code}, shape(array, i64), c_loc(array))"
        return {
            "id": name,
            "type": self.kind.declared,
            "code": code,
            "rank": str(self.rank),
            "axes": _subscripts([":"] * self.rank),
            "target": "target, contiguous" if self.rank > STRIDED_RANK else "target",
            "view": f"view_{name}(array)" if self.strided else packed,
            "addresses": "\n    ".join(f"at({i}) = c_loc(a{_subscripts(at)})" for i, at in cells),
        }


def _subscripts(entries: list[str]) -> str:
    return f"({','.join(entries)})" if entries else ""


def sets_of(kinds: Sequence[Kind]) -> dict[str, list[Array]]:
    arrays = [Array(kind, rank) for kind in kinds for rank in range(kind.max_rank + 1)]
    not_complex = [array for array in arrays if not array.kind.declared.startswith("complex")]
    return {
        "array": arrays,
        "strided": [array for array in arrays if array.strided],
        "coordinate": [array for array in not_complex if array.rank <= GRID_RANK],
        "patch": [array for array in arrays if 0 < array.rank <= PATCH_RANK],
        "attribute": [array for array in not_complex if array.rank <= 1],
        "quad": [array for array in not_complex if array.kind.is_quad and not array.rank],
    }


def expand(template: str, kinds: Sequence[Kind]) -> str:
    sets = sets_of(kinds)

    def repeat(block: re.Match[str]) -> str:
        return "".join(Template(block[2]).substitute(array.words()) for array in sets[block[1]])

    return re.sub(r"^!each (\w+)\n(.*?)^!end\n", repeat, template, flags=re.M | re.S)


if __name__ == "__main__":
    source, output, output_without_quad = map(Path, sys.argv[1:])
    output.write_text(expand(source.read_text(), KINDS))
    output_without_quad.write_text(expand(source.read_text(), [k for k in KINDS if not k.is_quad]))
