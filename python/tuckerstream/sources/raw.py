"""Raw binary: headerless numbers, or the records of a Fortran unformatted sequential file.

Column-major data is read with its axes reversed, as a Fortran solver's arrays are stored.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from . import fortran
from .binary import UNNAMED, ByteLayout
from .fortran import Cycle, Extent, RecordChain
from .model import Array, Piece, Report, Request, Shape, Variable, shape_text

TIME = "time"  # the other arrays are named by what they add to the first one's name
_BYTE = np.dtype(np.uint8)
_MOST_FIELDS = 32  # in one step; more arrays than that are steps
_MOST_IN_A_RECORD = 8


class RawReader:
    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._request = path, request
        if request.shape is not None:
            self._shape = request.shape[::-1] if request.order == "F" else request.shape
            assumed = np.dtype(np.float64)
        else:
            stored = request.stored[str(request.only_field)]
            self._shape, assumed = tuple(size or 1 for size in stored.shape), stored.dtype
        self._dtype: np.dtype[Any] = assumed if request.dtype is None else request.dtype
        self._file = path.open("rb")
        self._joints: tuple[int, ...] = ()

    @property
    def _unit(self) -> int:
        """The bytes of one step of one field."""
        return abs(math.prod(self._shape)) * self._dtype.itemsize

    def pieces(self, report: Report) -> list[Piece]:
        size = self._path.stat().st_size
        chain = fortran.find_records(self._file, size)
        if chain and not chain.is_whole:
            if chain.joints or any(record.length >= self._unit for record in chain.records):
                raise EOFError(f"its Fortran record {len(chain.records) + 1} is incomplete")
            chain = None  # numbers that look like a record by chance
        if chain:
            self._joints = chain.joints
            variables = self._from_records(chain, report)
        elif size % self._unit:
            raise InputError(
                f"{self._path} has {size} bytes, which is not a whole number of {self._arrays()}; "
                "check --shape and --dtype"
            )
        else:
            variables = {UNNAMED: self._contiguous(0, size // self._unit)}
        if self._request.dtype is None:
            taken = self._dtype.name
            report("note", f"the raw input is taken as {taken}. If it is not, give --dtype.")
        self._check_byte_order(variables[UNNAMED].key.offset, report)
        return [Piece(self._path, variables, is_headerless=chain is None)]

    def read(self, key: ByteLayout, index: tuple[slice, ...]) -> Array:
        return key.read(self._file, index)

    def close(self) -> None:
        self._file.close()

    def _arrays(self) -> str:
        shape = shape_text(n for n in self._shape if n > 0)
        return f"{shape} arrays of {self._dtype.name} ({self._unit} bytes each)"

    def _variable(self, layout: ByteLayout, time_axis: int | None) -> Variable:
        layout = replace(layout, joints=self._joints)
        return replace(layout.variable(self._path, UNNAMED), key=layout, time_axis=time_axis)

    def _contiguous(self, offset: int, count: int) -> Variable:
        shape, time_axis = self._shape, None
        if -1 in shape:
            shape, time_axis = tuple(count if n < 0 else n for n in shape), shape.index(-1)
        elif count > 1:
            shape, time_axis = (count, *shape), 0
        return self._variable(ByteLayout(offset, shape, self._dtype), time_axis)

    def _from_records(self, chain: RecordChain, report: Report) -> dict[str, Variable]:
        records = chain.records
        self._settle_type(chain)
        is_field = [self._arrays_in(record) > 0 for record in records]
        if not any(is_field):
            raise InputError(
                f"{self._path} has Fortran records of {fortran.describe(records)}, and none holds "
                f"{self._arrays()}; check --shape and --dtype"
            )
        report("note", "the raw input has Fortran's record markers, which are skipped")
        cycle = None
        if self._request.time_axis.get("", "") is not None:
            cycle = fortran.find_cycle(
                [record.length for record in records],
                is_field,
                lambda k: bool(fortran.counters(self._rows(records[k], 1, 0), chain.order).all()),
            )
        if cycle is None:
            variables, used = self._without_cycle(chain, is_field)
        else:
            used = range(cycle.first, cycle.first + cycle.length * cycle.count)
            variables = self._steps(chain, cycle)
        for number, record in enumerate(records):
            if number not in used and record.length:
                layout = ByteLayout(record.offset, (record.length,), _BYTE)
                variables[_record_name(number)] = replace(self._variable(layout, None), exact=True)
        self._explain(variables, cycle, report)
        return variables

    def _settle_type(self, chain: RecordChain) -> None:
        """The markers give the byte order, and a record's size may show single precision."""
        if chain.order == ">":
            self._dtype = self._dtype.newbyteorder(">")
        if self._request.dtype is None and not any(map(self._arrays_in, chain.records)):
            double = self._dtype
            self._dtype = np.dtype(f"{chain.order}f4")
            if not any(map(self._arrays_in, chain.records)):
                self._dtype = double

    def _arrays_in(self, record: Extent) -> int:
        """A few bytes beside them may be the time."""
        count, extra = divmod(record.length, self._unit)
        return count if extra <= min(fortran.LONGEST_TIME_RECORD, self._unit // 8) else 0

    def _without_cycle(
        self, chain: RecordChain, is_field: list[bool]
    ) -> tuple[dict[str, Variable], range]:
        """One step, or one record with all the steps. Returns the records that it uses too."""
        first = is_field.index(True)
        last = max(number for number, holds in enumerate(is_field) if holds)
        record = chain.records[first]
        has_time = first > 0 and self._time_in(chain, chain.records[first - 1], 1, 0) is not None
        count = self._arrays_in(record)
        holds_steps = -1 in self._shape or not has_time or count > _MOST_IN_A_RECORD
        if first == last and record.length % self._unit == 0 and holds_steps:
            return {UNNAMED: self._contiguous(record.offset, count)}, range(first, first + 1)
        if sum(map(self._arrays_in, chain.records)) > _MOST_FIELDS:
            raise InputError(
                f"the Fortran records of {self._path} do not repeat from step to step: they have "
                f"{fortran.describe(chain.records)}. Save its fields as .npy or HDF5 first."
            )
        used = range(first - has_time, last + 1)
        return self._steps(chain, Cycle(used.start, len(used), 1)), used

    def _steps(self, chain: RecordChain, cycle: Cycle) -> dict[str, Variable]:
        if -1 in self._shape[1:]:
            raise InputError(f"{self._path} has a record for each step; leave -1 out of --shape")
        records, count = chain.records, cycle.count
        stride = 0
        if count > 1:
            stride = records[cycle.first + cycle.length].offset - records[cycle.first].offset

        def each_step(offset: int, shape: Shape, dtype: np.dtype[Any]) -> Variable:
            if count == 1:
                return self._variable(ByteLayout(offset, shape, dtype), None)
            gap = stride - math.prod(shape) * dtype.itemsize
            return self._variable(ByteLayout(offset, (count, *shape), dtype, gap=gap), 0)

        fields: list[Variable] = []
        others: dict[str, Variable] = {}
        counts: list[Variable] = []  # they stand in for a time
        for number in range(cycle.first, cycle.first + cycle.length):
            start, rest = self._split(chain, number, count, stride)
            for k in range(self._arrays_in(records[number])):
                shape = tuple(n for n in self._shape if n > 0)
                fields.append(each_step(start + k * self._unit, shape, self._dtype))
            time = None if TIME in others else self._time_in(chain, rest, count, stride)
            if time is not None:
                others[TIME] = each_step(rest.offset + time[0], (), time[1])
            if rest.length > (time[1].itemsize if time else 0):
                kept = each_step(rest.offset, (rest.length,), _BYTE)
                others[_record_name(number)] = replace(kept, exact=True)
            if 0 < rest.length <= fortran.LONGEST_TIME_RECORD and (
                integer := fortran.find_count(self._rows(rest, count, stride), chain.order)
            ):
                counts.append(each_step(rest.offset, (), integer))
        if counts:
            others.setdefault(TIME, counts[0])
        return {f"_{k}" if k > 1 else UNNAMED: field for k, field in enumerate(fields, 1)} | others

    def _split(
        self, chain: RecordChain, number: int, count: int, stride: int
    ) -> tuple[int, Extent]:
        """Where a record's arrays start, and its other bytes: those at the end with a time."""
        record = chain.records[number]
        arrays = self._arrays_in(record) * self._unit
        extra = record.length - arrays
        before, after = Extent(record.offset, extra), Extent(record.offset + arrays, extra)
        if not (arrays and extra):
            return record.offset, before
        timed = {}
        for end in (before, after):
            if count > 2 and (time := self._time_in(chain, end, count, stride)):
                timed[end] = np.diff(fortran.floats_at(self._rows(end, count, stride), *time))
        if len(timed) > 1:  # a cell may rise too, but hardly at a constant rate
            timed = {end: dt for end, dt in timed.items() if np.allclose(dt, dt[0], 1e-4, 0)}
        if len(timed) != 1:
            raise InputError(
                f"record {number + 1} of {self._path} has {extra} bytes beside its "
                f"{self._arrays()}, and nothing shows at which end. Check --shape, or save the "
                "field as .npy first."
            )
        return (record.offset + extra, before) if before in timed else (record.offset, after)

    def _time_in(
        self, chain: RecordChain, extent: Extent, count: int, stride: int
    ) -> tuple[int, np.dtype[Any]] | None:
        if not 0 < extent.length <= fortran.LONGEST_TIME_RECORD:
            return None
        return fortran.find_time(self._rows(extent, count, stride), chain.order)

    def _rows(self, extent: Extent, count: int, stride: int) -> Array:
        gap = stride - extent.length if count > 1 else 0
        layout = ByteLayout(extent.offset, (count, extent.length), _BYTE, False, gap, self._joints)
        return self.read(layout, ())

    def _explain(self, variables: dict[str, Variable], cycle: Cycle | None, report: Report) -> None:
        if TIME in variables:
            time = variables[TIME]
            report("note", f"the {time.dtype.name} at byte {time.key.offset} is taken as the time")
        elif cycle and cycle.first and cycle.length == 1:
            report(
                "note",
                "each record after the header is taken as a step. If they are different variables "
                "of one step, give --time-axis none.",
            )

    def _check_byte_order(self, offset: int, report: Report) -> None:
        """In the wrong order, the exponents of real data scatter over their whole range."""
        cells = min(self._unit, 1 << 16) // self._dtype.itemsize
        sample = self.read(ByteLayout(offset, (cells,), self._dtype, joints=self._joints), ())
        if sample.dtype.kind == "f" and _scatter(sample) > 20 + 3 * _scatter(sample.byteswap()):
            report(
                "warning",
                "the raw input looks as if it had the other byte order. If so, give "
                f"--dtype '{self._dtype.newbyteorder().str}'.",
            )


def _record_name(number: int) -> str:
    return f"_record_{number + 1}"


def _scatter(values: Array) -> float:
    with np.errstate(invalid="ignore"):
        exponents = np.frexp(values[np.isfinite(values) & (values != 0)])[1]
    return float(exponents.std()) if exponents.size else 0.0
