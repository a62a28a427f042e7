"""Patches on their way into a step. Each rank takes its own, and all check them at `end_step`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..patches.coder import PatchStep
from ..patches.layout import Ints
from ..store.records import FieldRecord
from ..track import Measure
from . import mesh_checks
from .arrays import as_array
from .communicator import Communicator
from .fields import Definitions
from .patched_field import PatchedField
from .refusal import Refusal, not_finite
from .wording import Wording

Faults = dict[str, Refusal]
"""Why fields are left out of a step, by their names."""


class PatchIntake:
    def __init__(
        self, communicator: Communicator, definitions: Definitions, threads: int, wording: Wording
    ) -> None:
        self._communicator, self._definitions = communicator, definitions
        self._threads, self._wording = threads, wording
        self._mesh = definitions.stored_mesh()
        self.fields: dict[str, PatchedField] = {}
        self._agreed: list[str] = []  # the fields that all ranks know, in the same order

    def set_mesh(self, shape: Any, lower: Any, upper: Any, ratio: Any) -> None:
        mesh = mesh_checks.as_mesh(shape, lower, upper, ratio, self._wording)
        if self._mesh and mesh != self._mesh and (self.fields or self._definitions.stored_mesh()):
            before, after = (
                mesh_checks.describe_mesh(m, self._wording) for m in (self._mesh, mesh)
            )
            raise InputError(
                f"the archive's patches lie on a mesh of {before}, which cannot become one of "
                f"{after}. Give the same mesh, or open another archive."
            )
        self._mesh = mesh

    def put(self, name: str, array: Any, start: Any, level: Any) -> None:
        """Take a field's first patch, or one that its buffer has declined, or else say why not."""
        if self._mesh is None:
            raise Refusal("there is no mesh", "Call set_mesh first.")
        local, options = self.fields.get(name), self._definitions.options(name)
        values = as_array(array, local.field.missing if local else options.missing)
        if not values.size:
            return
        shape = mesh_checks.step_shape(
            self._mesh, values.shape, options.variable_axis, self._wording
        )
        if local is None:
            local = self._new_field(self._definitions.define(name, values, shape, self._mesh))
        field = local.field
        self._definitions.check(field, values, shape)
        start, level = mesh_checks.place_patch(field, values.shape, start, level, self._wording)
        if not field.exact and (bad := mesh_checks.first_bad_cell(values, field.missing)):
            where = f"{self._wording.index(bad)} of it"
            raise not_finite(complex(values[bad]), where, field.missing)
        if not local.buffer.add(np.asarray(values, field.dtype), start, level):
            raise Refusal("a missing cell has a part that is infinite", "Make both parts NaN.")
        self.fields[name] = local

    def _new_field(self, field: FieldRecord) -> PatchedField:
        options = self._definitions.options(field.name)
        return PatchedField(field, options, self._threads, self._communicator)

    def waiting(self) -> tuple[bool, bool]:
        """Whether the open step has patches, and whether any are of a field that is new."""
        has_patches = any(len(local.buffer) for local in self.fields.values())
        return has_patches, len(self.fields) > len(self._agreed)

    def stage(self, has_new: bool) -> tuple[list[tuple[PatchedField, list[Measure]]], Faults]:
        """The fields that are ready to be committed, and those that are refused. Collective."""
        known, ready = len(self._agreed), []
        try:
            faults = self._agree_on_fields() if has_new else {}
            ready = self._stage(faults)
            return ready, faults
        finally:
            # A new field that is refused is forgotten, so that it may come again in another form.
            stay = {*self._agreed[:known], *(local.field.name for local, _ in ready)}
            self._agreed = [name for name in self._agreed if name in stay]
            for name in self.fields.keys() - stay:
                self.fields.pop(name).buffer.close()

    def _agree_on_fields(self) -> Faults:
        """Tell every rank of the new fields, even one that has no patch of them."""
        own = [local.field for name, local in self.fields.items() if name not in self._agreed]
        fields, faults = self._communicator.decide(own, self._common_fields)
        for field in fields:
            self._mesh = field.mesh
            if field.name in self.fields:
                self.fields[field.name].define(field)
            else:
                self.fields[field.name] = self._new_field(field)
            self._agreed.append(field.name)
        return faults

    def _common_fields(
        self, given: Sequence[Sequence[FieldRecord]]
    ) -> tuple[list[FieldRecord], Faults]:
        """Merge the ranks' new fields. It is enough that one rank has declared `missing`."""
        mesh = self.fields[self._agreed[0]].field.mesh if self._agreed else None
        found: dict[str, tuple[int, FieldRecord]] = {}
        faults: Faults = {}
        for rank, field in ((rank, field) for rank, own in enumerate(given) for field in own):
            assert field.mesh and field.shape
            first, other = found.setdefault(field.name, (rank, field))
            assert other.shape
            mesh = mesh or field.mesh
            if field.mesh != mesh:
                own, usual = (
                    mesh_checks.describe_mesh(m, self._wording) for m in (field.mesh, mesh)
                )
                cause = f"rank {rank} has a mesh of {own}, and another rank one of {usual}"
                faults.setdefault(field.name, Refusal(cause, "Give all ranks the same mesh."))
            elif (field.dtype, field.shape) != (other.dtype, other.shape):
                cause = (
                    f"it is {other.dtype} {self._wording.shape(other.shape)} on rank {first}, but "
                    f"{field.dtype} {self._wording.shape(field.shape)} on rank {rank}"
                )
                remedy = "Give all its patches the same type and variables."
                faults.setdefault(field.name, Refusal(cause, remedy))
            if other.missing is None:
                found[field.name] = first, replace(other, missing=field.missing)
        return [field for _, field in found.values() if field.name not in faults], faults

    def _stage(self, faults: Faults) -> list[tuple[PatchedField, list[Measure]]]:
        """Stage the fields that pass the checks, and add the others to `faults`."""
        taken: dict[str, PatchStep] = {}
        with self._communicator.together("end_step"):
            table = None  # of the field before, which mostly has the same patches
            for name in self._agreed:
                taken[name] = self.fields[name].take([table, self.fields[name].table])
                table = taken[name].table
            measures = {name: self.fields[name].measure(step) for name, step in taken.items()}
        news = [self.fields[name].news(step, measures[name]) for name, step in taken.items()]
        counts = self._communicator.sum(np.array(news, float))
        changed = {}  # the tables of the fields that any rank has regridded
        for name, (has_patches, is_regridded, is_bad) in zip(self._agreed, counts, strict=True):
            if not has_patches:
                del taken[name]
            elif is_bad:  # which `put` has let through if this rank declared another marker
                cause = f"a cell is neither finite nor missing={self.fields[name].field.missing}"
                faults[name] = Refusal(cause, "Mark all missing cells with one value.")
            elif is_regridded:
                changed[name] = taken[name].table
        if changed:
            faults |= self._communicator.decide(changed, self._check_layouts)
        ready = [name for name in taken if name not in faults]
        for name in ready:
            self.fields[name].stage(taken[name], measures[name], regridded=name in changed)
        return [(self.fields[name], measures[name]) for name in ready]

    def _check_layouts(self, given: Sequence[Mapping[str, Ints]]) -> Faults:
        """Find overlaps and holes. Fields that share their tables are checked only once."""
        verdicts: dict[Any, Refusal | None] = {}
        faults = {}
        for name in given[0]:
            field, tables = self.fields[name].field, [own[name] for own in given]
            if (key := (field.missing is None, *map(id, tables))) not in verdicts:
                verdicts[key] = mesh_checks.layout_fault(field, tables, self._wording)
            if fault := verdicts[key]:
                faults[name] = fault
        return faults

    def seconds(self) -> float:
        return sum(local.buffer.seconds() for local in self.fields.values())

    def release(self) -> None:
        for local in self.fields.values():
            local.buffer.close()
