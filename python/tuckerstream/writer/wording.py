"""Shapes, indices and steps in messages, as the caller's language counts them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Wording:
    fortran: bool = False

    def shape(self, shape: Sequence[float]) -> str:
        return f"({', '.join(str(n) for n in (reversed(shape) if self.fortran else shape))})"

    def index(self, index: Sequence[int]) -> str:
        return self.shape([i + self.fortran for i in index])

    def patch(self, start: Any, level: Any) -> str:
        try:
            return f"the patch of level {level} at {self.index(list(map(operator.index, start)))}"
        except TypeError:
            return f"a patch of level {level}"

    def step(self, step: int) -> str:
        return f"step {step + self.fortran}"
