"""The fields of an archive: what each is defined to be, and whether an array fits that."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bound import Bound
from ..errors import InputError, InputTypeError, OptionError
from ..options import TIGHTEST_TOLERANCE, FieldOptions, Options
from ..store.records import FieldRecord, Mesh
from .arrays import holds
from .refusal import Refusal
from .wording import Wording


class Definitions:
    def __init__(
        self,
        options: Options,
        stored: Iterable[FieldRecord],
        wording: Wording,
        warn: Callable[[str], None],
    ) -> None:
        self._warn = warn
        self._options = options
        self._wording = wording
        self._stored = {record.name: record for record in stored}
        self._amended: dict[str, FieldOptions] = {}
        self._dims: dict[str, tuple[str, ...]] = {}

    def options(self, name: str) -> FieldOptions:
        return self._amended.get(name) or self._options.of(name)

    def make_exact(self, name: str) -> None:
        self._amended[name] = dataclasses.replace(self.options(name), exact=True)

    def declare_missing(self, name: str, marker: float | None) -> None:
        """Take the fill value that the field's attributes declare, unless an option gives one."""
        if self._options.of(name).missing is None:
            self._amended[name] = dataclasses.replace(self.options(name), missing=marker)

    def name_axes(self, name: str, dims: tuple[str, ...], shape: tuple[int, ...] | None) -> None:
        """Note a field's dimensions. `shape` is that of its latest array, if it has had one."""
        if shape is None and name in self._stored:
            shape = self._stored[name].shape
        if shape is not None and len(dims) != len(shape):
            raise InputError(
                f'field "{name}" has {len(shape)} axes, but dims names {len(dims)}: {dims}. '
                "Name the axes of one step, without time."
            )
        self._dims[name] = dims

    def unused(self, used: Iterable[str]) -> list[str]:
        """Names that have options or dimensions, but are not fields."""
        return sorted({*self._options.fields, *self._dims} - {*used, *self._stored})

    def stored_mesh(self) -> Mesh | None:
        """The mesh of the patches that earlier sessions have stored, if any."""
        return next((field.mesh for field in self._stored.values() if field.mesh), None)

    def define(
        self, name: str, values: NDArray[Any], shape: tuple[int, ...], mesh: Mesh | None = None
    ) -> FieldRecord:
        """Define a field by its first array in this session, or by its first patch on a `mesh`."""
        dims = self._dims.get(name)
        if dims is not None and len(dims) != len(shape):
            raise Refusal(
                f"it has {len(shape)} axes, but was described with the dims {dims}",
                "Describe the axes of one step, without time.",
            )
        options = self.options(name)
        dtype = values.dtype.newbyteorder("=")
        missing = options.missing
        if missing is not None and not holds(dtype, missing):
            missing = None
        stored = self._stored.get(name)
        if stored is not None:
            check_form(stored, as_patches=mesh is not None)
            self.check(stored, values, shape)
        if options.exact or not shape or not self._is_compressed(name, dtype, options):
            record = FieldRecord(name, dtype, None, Bound(), None, missing)
            if mesh:
                axis = _axis(options, "variable_axis", len(shape))
                record = dataclasses.replace(
                    record, shape=shape, variable_axis=axis, mesh=mesh, exact_patches=True
                )
        else:
            _check_lossy(options, dtype, shape)
            axis, layers = (
                _axis(options, key, len(shape)) for key in ("variable_axis", "layer_axis")
            )
            if layers is not None and layers == axis:
                raise Refusal(
                    "layer_axis and variable_axis are the same axis",
                    "Set layer_axis to the axis across the layers, or to off for this field.",
                    OptionError,
                )
            bound = self._bound(name, dtype)
            record = FieldRecord(name, dtype, shape, bound, axis, missing, layers, mesh)
        if stored is not None:
            _check_unchanged(stored, record)
        return record

    def _is_compressed(self, name: str, dtype: np.dtype[Any], options: FieldOptions) -> bool:
        if dtype.kind != "c":
            return dtype.name in TIGHTEST_TOLERANCE
        if np.finfo(dtype).dtype.name not in TIGHTEST_TOLERANCE:
            return False
        if options.complete and not options.compress_complex:
            self._warn(
                f'field "{name}" is complex, and is stored exactly although it was given a bound. '
                "Set compress_complex to apply the bound to the modulus of its error, or set exact."
            )
        return options.compress_complex

    def _bound(self, name: str, dtype: np.dtype[Any]) -> Bound:
        bound = self.options(name).bound
        if bound.keep_range and dtype.kind == "c":
            self._warn(f'field "{name}" is complex and has no order, so keep_range is left off.')
            return dataclasses.replace(bound, keep_range=False)
        return bound

    def check(self, field: FieldRecord, values: NDArray[Any], shape: tuple[int, ...]) -> None:
        """Refuse an array that is not of the field's type and global shape."""
        if values.dtype != field.dtype and values.dtype.newbyteorder("=") != field.dtype:
            raise Refusal(
                f"the type changed from {field.dtype.name} to {values.dtype.name}",
                "A field keeps its type: convert the array, or use another name.",
                InputTypeError,
            )
        if field.shape is not None and shape != field.shape:
            before, after = self._wording.shape(field.shape), self._wording.shape(shape)
            raise Refusal(
                f"the shape changed from {before} to {after}",
                "Give every patch the same variables."
                if field.mesh
                else "Only an exact field may change shape: set exact, or use another name.",
            )


def check_form(field: FieldRecord, as_patches: bool) -> None:
    """A field is put as patches always, or never."""
    if (field.mesh is not None) != as_patches:
        used, call = ("patches", "put_patch") if field.mesh else ("an array", "put")
        raise Refusal(f"it has been put as {used}", f"Go on with {call}, or use another name.")


def _check_lossy(options: FieldOptions, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
    if not options.complete:
        raise Refusal("it has no tolerance", "Set tolerance, another bound, or exact.", OptionError)
    limit = TIGHTEST_TOLERANCE[np.finfo(dtype).dtype.name]
    if 0 < options.tolerance < limit * (1 - 1e-6):  # the limit itself may arrive as a float32
        raise Refusal(
            f"tolerance={options.tolerance:g} is tighter than the limit for {dtype}, {limit:g}",
            "Loosen it, or set exact to lose nothing.",
            OptionError,
        )
    if 0 in shape:
        raise Refusal("it has no cells", "If its size varies, set exact for this field.")


def _axis(options: FieldOptions, key: str, ndim: int) -> int | None:
    axis: int | None = getattr(options, key)
    if axis is None:
        return None
    if not -ndim <= axis < ndim:
        raise Refusal(
            f"{key} is not among its {ndim} axes",
            "Count the axes of one step, or use slowest or fastest.",
            OptionError,
        )
    return axis % ndim


def _check_unchanged(stored: FieldRecord, record: FieldRecord) -> None:
    """Appending may change a field's tolerances, but not what its cells and axes mean."""
    for key in ("exact", "variable_axis", "layer_axis", "missing"):
        before, after = getattr(stored, key), getattr(record, key)
        if before != after and not all(x is not None and math.isnan(x) for x in (before, after)):
            raise Refusal(
                f"it is stored with {key}={before}, but now has {key}={after}",
                "Append with the same option, or use another name.",
                OptionError,
            )
