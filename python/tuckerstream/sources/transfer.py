"""Everything in a source, handed to a writer."""

from collections.abc import Callable

import numpy as np

from ..archive import Archive
from ..errors import InputError
from ..writer import Writer
from .model import Array, Report, same, shape_text
from .source import Source

_USUAL_FILLS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -32767.0, -32768.0)
_HUGE = 1e19


def check_continues(source: Source, earlier: Archive, keep: int | None, report: Report) -> None:
    """Refuse input that cannot follow the archive's first `keep` steps, before any is dropped."""
    kept = earlier.times[:keep]
    if source.times is not None and source.times[0] in kept:
        step = kept.tolist().index(source.times[0])
        raise InputError(
            f"the input starts at time {source.times[0]:g}, which the archive already has, as step "
            f"{step}. To replace the steps from there on, give --resume-step {step}."
        )
    if len(kept) and (len(kept) if source.times is None else source.times[0]) < kept[-1]:
        report("warning", f"the new steps' times start before the archive's last, {kept[-1]:g}")
    for name, field in source.fields.items():
        old = earlier.get(name)
        if old and (old.dtype != field.dtype or not (old.exact or old.shape[1:] == field.shape)):
            raise InputError(
                f'a step of "{name}" is {shape_text(field.shape)} of {field.dtype}, but in the '
                f"archive {shape_text(old.shape[1:])} of {old.dtype}. Write a new archive."
            )
    for name in source.statics.keys() & earlier.coords.keys():
        values = source.read_static(name)
        if not same(values, earlier.coords[name].values):
            problem = f'"{name}" differs from the one in the archive'
            if values.size > 1:
                raise InputError(f"{problem}, so the input cannot continue it. Write a new one.")
            report("warning", f"{problem}, which is kept")


def transfer(
    source: Source,
    writer: Writer,
    earlier: Archive | None,
    advance: Callable[[int], None],
    report: Report,
) -> None:
    """`earlier` is the archive as it was, if the writer appends to it."""
    texts: dict[str, dict[int, Array]] = {
        name: {} for name, field in source.fields.items() if field.dtype.kind in "SU"
    }
    first = writer.stats().steps
    _describe(source, writer, earlier)
    unchecked = {name for name, field in source.fields.items() if not field.exact}
    for step in range(len(source)):
        nbytes = 0
        for name, field in source.fields.items():
            values = source.read(name, step)
            if values is not None and name in texts:
                texts[name][first + step] = values.copy()
            elif values is not None:
                if name in unchecked:
                    unchecked.remove(name)
                    _warn_of_fill(name, values, field.missing, report)
                _put(writer, name, values, step, field.missing)
                nbytes += values.nbytes
        writer.end_step(None if source.times is None else float(source.times[step]))
        advance(nbytes)
    for name, steps in texts.items():  # a field holds only numbers
        if earlier is not None and name in earlier.coords:
            steps |= dict(enumerate(earlier.coords[name].values[:first]))
        field = source.fields[name]
        dims = field.dims or tuple(f"{name}_{axis}" for axis in range(len(field.shape)))
        values = _stacked(steps, first + len(source))
        writer.set_coordinate(name, values, dims=(source.time_name, *dims), attrs=field.attrs)


def _describe(source: Source, writer: Writer, earlier: Archive | None) -> None:
    """What the archive already says stays, as its stored steps depend on that."""
    if earlier is None or not len(earlier.times):
        if source.attrs:
            writer.describe(attrs=source.attrs)
        if source.time_attrs or source.time_name != "time":
            writer.describe_time(source.time_name, attrs=source.time_attrs)
    for name, field in source.fields.items():
        is_new = earlier is None or name not in earlier
        if is_new and field.dtype.kind not in "SU" and (field.dims or field.attrs):
            writer.describe(name, dims=field.dims, attrs=field.attrs)
    for name, static in source.statics.items():
        if earlier is None or name not in earlier.coords:
            values = source.read_static(name)
            writer.set_coordinate(name, values, dims=static.dims, attrs=static.variable.attrs)


def _put(writer: Writer, name: str, values: Array, step: int, missing: float | None) -> None:
    try:
        writer.put(name, values)
    except InputError:
        bad = ~np.isfinite(values) if missing is None else np.isinf(values) & (values != missing)
        if not bad.any():
            raise
        index = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise InputError(
            f'"{name}" is {values[index]} at step {step} of the input, index {index}. If that '
            f"marks missing cells, give --missing {name}={values[index]}. To keep the field as it "
            f"is, give --exact {name}."
        ) from None


def _warn_of_fill(name: str, values: Array, missing: float | None, report: Report) -> None:
    """A fill value that the file does not declare would swamp the norm, and so loosen the bound."""
    valid = values[np.isfinite(values) & (values != missing)]
    for extreme in (valid.min(), valid.max()) if valid.size else ():
        others = np.abs(valid[valid != extreme])
        suspect = abs(extreme) > _HUGE or extreme in np.array(_USUAL_FILLS, values.dtype)
        if suspect and others.size and abs(extreme) / 2 > others.max():
            report(
                "warning",
                f'"{name}" has {valid.size - others.size} cells of {extreme!s}, far from all its '
                f"other values. If that marks missing cells, give --missing {name}={extreme!s}; "
                "otherwise it counts in the norm, and loosens the bound on the rest.",
            )


def _stacked(steps: dict[int, Array], count: int) -> Array:
    """Text for each step, padded with empty strings."""
    shape = np.max([np.shape(values) for values in steps.values()], axis=0).astype(int)
    dtype = np.result_type(*{values.dtype for values in steps.values()})
    stacked = np.zeros((count, *shape), dtype)
    for step, values in steps.items():
        stacked[step, ...][tuple(slice(size) for size in np.shape(values))] = values
    return stacked
