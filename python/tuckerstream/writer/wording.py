"""Shapes, indices and steps in messages, as the caller's language counts them."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Wording:
    fortran: bool = False

    def shape(self, shape: Sequence[int]) -> str:
        return f"({', '.join(str(n) for n in (reversed(shape) if self.fortran else shape))})"

    def index(self, index: Sequence[int]) -> str:
        return self.shape([i + self.fortran for i in index])

    def step(self, step: int) -> str:
        return f"step {step + self.fortran}"
