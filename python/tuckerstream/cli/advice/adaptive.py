"""The sample of a field that consists of patches on several levels."""

import time
from dataclasses import dataclass

import numpy as np

from ...archive import Field
from ...archive.patches import Patch
from ...store.records import Mesh
from ...writer import Writer
from ..grid import StepGrid
from ..measures import Measures
from ..patch_comparison import stored_like
from ..patch_measures import patch_measures_of, side_by_side
from .inputs import Subject
from .sample import WINDOW, Cutout
from .survey import Glimpse, check_finite, glimpse_of

_REGION = 32  # cells of a level along each axis, whose patches are sampled or left out together
_SECONDS_A_CELL = 5e-7  # of the budget, that reading may take, since each step is read whole


@dataclass(frozen=True, eq=False)
class PatchCutout(Cutout):
    """Consecutive steps: all their patches, or those of regions scattered over the mesh."""

    mesh: Mesh

    @property
    def size(self) -> int:
        return sum(patch.values.size for patches in self.steps for patch in patches)

    @property
    def part(self) -> str:
        return f"{self.share:.0%} of the patches"

    def write(self, writer: Writer, name: str) -> None:
        writer.set_mesh(self.mesh.shape, self.mesh.lower, self.mesh.upper, self.mesh.ratio)
        for patches in self.steps:
            for patch in patches:
                writer.put_patch(name, patch.values, patch.start, patch.level)
            writer.end_step()

    def measures(self, field: Field, grid: StepGrid) -> Measures:
        found = []
        for row, given in enumerate(self.steps):
            read = stored_like(field, row, given)
            assert read is not None
            found.append(patch_measures_of(given, read, grid, self.mesh.ratio))
        return Measures.joined(found)


def sample_patches(
    subject: Subject, budget: int, most: int = 2 * WINDOW
) -> tuple[list[Glimpse], PatchCutout]:
    """Up to `most` steps around the run's middle, and a look at the first and the last of them."""
    assert subject.mesh and subject.patches
    length = min(max(budget // subject.cells, WINDOW), most, subject.steps)
    first, share = (subject.steps - length) // 2, budget / (length * subject.cells)
    deadline = time.monotonic() + max(budget * _SECONDS_A_CELL, 1)
    steps: list[list[Patch]] = []
    ends: dict[bool, tuple[int, list[Patch]]] = {}
    cells = 0
    while len(steps) < length and (len(steps) < 2 or time.monotonic() < deadline):
        patches = subject.patches(first + len(steps))
        ends[bool(steps)] = first + len(steps), patches
        cells += sum(patch.values.size for patch in patches)
        steps.append([patch for patch in patches if _lot(patch) < share] or patches[:1])
    glimpses = [_glimpse(subject, *end) for end in ends.values()]
    kept = sum(patch.values.size for patches in steps for patch in patches) / cells
    rows, whole = range(first, first + len(steps)), None if kept == 1 else glimpses[-1]
    steepness = np.ones(len(steps))  # scattered regions are as steep as the whole
    return glimpses, PatchCutout(rows, subject.whole, steps, kept, whole, steepness, subject.mesh)


def _lot(patch: Patch) -> float:
    """From 0 to 1, and the same at every step, so that a region's patches keep their history."""
    return hash((patch.level, *(at // _REGION for at in patch.start))) % 1009 / 1009


def _glimpse(subject: Subject, row: int, patches: list[Patch]) -> Glimpse:
    cells = side_by_side([patch.values for patch in patches], subject.grid.variable_axis)
    check_finite(subject, range(row, row + 1), cells[None])
    return glimpse_of(row, cells, subject.grid, (), ())
