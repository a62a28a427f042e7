"""A tensor in Tucker form."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..errors import InputError
from . import interop
from .linalg import Array, expand


@dataclass(frozen=True, eq=False, repr=False)
class Tucker:
    """A core, and for each of its axes a factor matrix of shape (length, rank).

    >>> model = Tucker(np.ones((1, 1)), ([[1.0], [2.0]], [[1.0], [10.0], [100.0]]))
    >>> model.shape, model.ranks, model.size
    ((2, 3), (1, 1), 6)
    >>> model.reconstruct().tolist()
    [[1.0, 10.0, 100.0], [2.0, 20.0, 200.0]]
    """

    core: Array
    factors: tuple[Array, ...]

    def __post_init__(self) -> None:
        core = np.asarray(self.core, np.float64)
        factors = tuple(np.asarray(factor, np.float64) for factor in self.factors)
        shapes = [factor.shape for factor in factors]
        if [shape[1:] for shape in shapes] != [(rank,) for rank in core.shape]:
            raise InputError(
                f"factors of shapes {shapes} do not fit a core of shape {core.shape}; give one "
                "matrix for each axis, with as many columns as the core is long there."
            )
        object.__setattr__(self, "core", core)
        object.__setattr__(self, "factors", factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def size(self) -> int:
        """How many numbers the core and the factors hold."""
        return self.core.size + sum(factor.size for factor in self.factors)

    def reconstruct(self) -> Array:
        """The full tensor, in float64."""
        return expand(self.core, self.factors)

    def to_pyttb(self) -> Any:
        """A copy, as a `pyttb.ttensor` with the same axes."""
        return interop.to_pyttb(self.core, self.factors)

    @classmethod
    def from_pyttb(cls, tensor: Any) -> Self:
        """A copy of a `pyttb.ttensor`."""
        return cls(*interop.from_pyttb(tensor))

    def to_tensorly(self) -> Any:
        """A copy, as a TensorLy `TuckerTensor` in the active backend."""
        return interop.to_tensorly(self.core, self.factors)

    @classmethod
    def from_tensorly(cls, tensor: Any) -> Self:
        """A copy of a TensorLy `TuckerTensor`, or of a pair (core, factors)."""
        return cls(*interop.from_tensorly(tensor))

    def to_tuckermpi(
        self, directory: str | os.PathLike[str], prefix: str = "sthosvd", *, overwrite: bool = False
    ) -> None:
        """Write TuckerMPI's model files. Its axes are ours reversed, so time comes last."""
        interop.write_tuckermpi(self.core, self.factors, directory, prefix, overwrite)

    @classmethod
    def from_tuckermpi(
        cls,
        directory: str | os.PathLike[str],
        prefix: str = "sthosvd",
        shape: Sequence[int] | None = None,
    ) -> Self:
        """Read TuckerMPI's model files. Its axes are reversed, so that time comes first.

        Where its driver wrote no size file, give the model's `shape`: its "Global dims", reversed.
        """
        return cls(*interop.read_tuckermpi(directory, prefix, shape))

    def __repr__(self) -> str:
        return f"<Tucker of shape {self.shape}, ranks {self.ranks}>"
