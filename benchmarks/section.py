"""What a section of the benchmark is given, and what it hands back.

A section is a module with three functions:

    measure(run)      yields (key, record) pairs, where a record is anything that JSON can hold
    render(records)   returns {name: Markdown}, to go between the markers `<!-- begin name -->` and
                      `<!-- end name -->` in whichever page of the docs has them
    targets(records)  yields the Targets that its records can decide

It may also have `draw(records, directory)`, for plots. `records` maps keys to records. When only
some fields or methods are measured, their records join those of the run before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

from .datasets import Dataset, prepare

Records = dict[str, Any]
Measurements = Iterator[tuple[str, Any]]


class Unavailable(Exception):
    """A section cannot run on this machine. The message says what is missing."""


@dataclass(frozen=True)
class Target:
    """A figure that must be at most `limit`, or at least that if `at_least` is set."""

    case: str
    value: float
    limit: float
    unit: str = "×"  # follows the number, as in "%" or " MB"
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit


@dataclass(frozen=True)
class Run:
    """One invocation's choices. `scratch` is an empty directory on disk, removed at the end."""

    scratch: Path
    cache: Path
    pictures: Path
    folder: Path | None = None
    fields: Sequence[str] = ("*",)
    methods: Sequence[str] = ("*",)
    tolerances: Sequence[float] = ()

    @cached_property
    def datasets(self) -> dict[str, Dataset]:
        """The chosen fields by name, such as "thermal", "ignition/OH" and "vortices"."""
        return {data.name: data for data in prepare(self.scratch, self.folder, self.fields)}

    def chosen(self, methods: Sequence[str]) -> list[str]:
        return [m for m in methods if any(fnmatchcase(m, pattern) for pattern in self.methods)]
