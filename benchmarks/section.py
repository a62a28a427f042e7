"""What a section of the benchmark is given, and what it hands back.

A section is a module with these functions, of which only the first two are required:

    measure(run)      yields (key, record) pairs, where a record is anything that JSON can hold
    render(records)   returns {name: Markdown}, to go between the markers `<!-- begin name -->` and
                      `<!-- end name -->` in the docs
    prepare(run)      fills the cache with all that depends neither on timing nor on our code
    targets(records)  yields the Targets that its records can decide, for the terminal
    draw(records, directory)  makes its plots

When only some fields or methods are measured, their records join those of the run before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

from . import datasets
from .datasets import Dataset

Records = dict[str, Any]
Measurements = Iterator[tuple[str, Any]]

TOLERANCE = 1e-3  # wherever no other bound is named
OURS, HIGH, RELEASE = "tuckerstream", "high", "release"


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
    data: Path | None = None
    turbulence: Path | None = None
    points: int = 128
    release: Path | None = None
    tthresh: Path | None = None
    fields: Sequence[str] = ()
    methods: Sequence[str] = ()

    @cached_property
    def cubes(self) -> dict[str, Dataset]:
        """The 3-D fields by name, such as "dense", "dense/block" and "dense/cut/f64"."""
        return datasets.cubes(self.cache, self.turbulence, self.points)

    @cached_property
    def others(self) -> dict[str, Dataset]:
        """The fields of the folder `data` by name, such as "thermal" and "ignition/OH"."""
        return datasets.from_folder(self.cache, self.data) if self.data else {}

    def datasets(self, *usual: str) -> list[Dataset]:
        """The fields that the user chose, or else those that match a section's `usual` patterns.

        The pattern "data" stands for all the fields of that folder.
        """
        patterns = self.fields or usual
        found = [
            x for x in self.others.values() if _matches(x.name, patterns) or "data" in patterns
        ]
        if any(_matches(name, patterns) for name in datasets.CUBE_NAMES):
            return [x for x in self.cubes.values() if _matches(x.name, patterns)] + found
        return found

    def chosen(self, *methods: str) -> list[str]:
        """Those of `methods` that the user wants, and has given the programs for."""
        programs = {RELEASE: self.release, "tthresh": self.tthresh}
        possible = [method for method in methods if programs.get(method, True)]
        return [method for method in possible if _matches(method, self.methods or ["*"])]

    def python(self, method: str) -> Path | None:
        """The interpreter that runs a method, unless it is this one."""
        return self.release if method == RELEASE else None


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def by_case(records: Records) -> dict[str, Records]:
    """Records with keys such as "thermal: sz3", grouped as {"thermal": {"sz3": record}}."""
    cases: dict[str, Records] = {}
    for key, record in records.items():
        case, _, method = key.rpartition(": ")
        cases.setdefault(case, {})[method] = record
    return cases
