"""Everything in a source, handed to a writer."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..archive import Archive, Field
from ..conventions import VALID_LIMITS
from ..errors import InputError
from ..writer import Writer
from . import changes
from .gaps import agree
from .model import Array, Attrs, Report, Shape, shape_text
from .source import Source
from .swamping import SwampWatch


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
        if not source.has_static(name, earlier.coords[name].values, earlier.coords[name].attrs):
            problem = f'"{name}" differs from the one in the archive'
            if source.statics[name].variable.size > 1:
                raise InputError(f"{problem}, so the input cannot continue it. Write a new one.")
            report("warning", f"{problem}, which is kept")
    differing = changes.changed(earlier.attrs, source.attrs)
    for name in source.fields.keys() & earlier.keys():
        keys = changes.changed(earlier[name].attrs, source.fields[name].attrs)
        differing += [f"{name}/{key}" for key in keys if key not in changes.APPLIED]
        _check_limits(earlier[name], source.fields[name].attrs)
    changes.note(differing, report)


def _wider_limits(old: Field, attrs: Attrs) -> Attrs:
    return {key: attrs[key] for key in changes.changed(old.attrs, attrs) if key in VALID_LIMITS}


def _check_limits(old: Field, attrs: Attrs) -> None:
    """An exact field keeps its invalid cells, which wider limits must not turn into data."""
    wider = old.exact and _wider_limits(old, attrs)
    if wider and not all(agree(step, old.attrs, step, old.attrs | wider) for step in old):
        raise InputError(
            f'the valid range of "{old.name}" is wider than in the archive, which has cells '
            "outside its own. Compress all the files together, into a new archive."
        )


def transfer(
    source: Source,
    writer: Writer,
    earlier: Archive | None,
    watches: Mapping[str, SwampWatch],
    advance: Callable[[int], None],
    report: Report,
) -> None:
    """`earlier` is the archive as it was, if the writer appends to it."""
    texts: dict[str, dict[int, Array]] = {
        name: {} for name, field in source.fields.items() if field.dtype.kind in "SU"
    }
    first = writer.stats().steps
    describe(source, writer, earlier)
    streams = {name: _each_step(source, name, watches.get(name), report) for name in source.fields}
    try:
        for step in range(len(source)):
            arrays = {name: a for name, own in streams.items() if (a := next(own)) is not None}
            for name in texts.keys() & arrays.keys():
                texts[name][first + step] = arrays.pop(name).copy()
            _push(writer, source, arrays, step)
            advance(sum(values.nbytes for values in arrays.values()))
    except (KeyboardInterrupt, InputError):  # the steps so far are kept, and so is their text
        _store_texts(source, writer, earlier, first, texts)
        raise
    finally:
        for watch in watches.values():
            watch.catch_up()
    _store_texts(source, writer, earlier, first, texts)


def _each_step(
    source: Source, name: str, watch: SwampWatch | None, report: Report
) -> Iterator[Array | None]:
    """A field's values at every step, or None where the step lacks it."""
    done, is_told = 0, False
    for batch in source.batches([name]):
        if watch is not None:
            watch.see(batch)
        if batch.invalid and not is_told:
            is_told = True
            report(
                "warning" if 2 * batch.invalid > batch.values.size else "note",
                f'"{name}" has cells outside its valid range, which are stored as missing.'
                + f" To keep their values, give --exact {name}." * (not source.fields[name].exact),
            )
        for row, step in enumerate(batch.steps.tolist()):
            yield from [None] * (step - done)
            yield batch.values[row, ...]
            done = step + 1
    yield from [None] * (len(source) - done)


def _store_texts(
    source: Source,
    writer: Writer,
    earlier: Archive | None,
    first: int,
    texts: Mapping[str, dict[int, Array]],
) -> None:
    """As coordinates along time, since a field holds only numbers."""
    count = writer.stats().steps
    for name, own in texts.items():
        steps = {step: values for step, values in own.items() if step < count}
        if earlier is not None and name in earlier.coords:
            steps |= dict(enumerate(earlier.coords[name].values[:first]))
        if steps:
            field = source.fields[name]
            dims = field.dims or tuple(f"{name}_{axis}" for axis in range(len(field.shape)))
            values = _stacked(steps, count)
            writer.set_coordinate(name, values, dims=(source.time_name, *dims), attrs=field.attrs)


def describe(source: Source, writer: Writer, earlier: Archive | None) -> None:
    """What the archive already says stays, as its stored steps depend on that."""
    if earlier is None or not len(earlier.times):
        if source.attrs:
            writer.describe(attrs=source.attrs)
        if source.time_attrs or source.time_name != "time":
            writer.describe_time(source.time_name, attrs=source.time_attrs)
    for name, field in source.fields.items():
        if earlier is not None and name in earlier:
            if wider := _wider_limits(earlier[name], field.attrs):
                writer.describe(name, attrs=wider)
        elif field.dtype.kind not in "SU" and (field.dims or field.attrs):
            writer.describe(name, dims=field.dims, attrs=field.attrs)
    for name, static in source.statics.items():
        if earlier is None or name not in earlier.coords:
            values = source.read_static(name)
            writer.set_coordinate(name, values, dims=static.dims, attrs=static.variable.attrs)


def _push(writer: Writer, source: Source, arrays: Mapping[str, Array], step: int) -> None:
    try:
        writer.push(arrays, None if source.times is None else float(source.times[step]))
    except InputError:
        for name, values in arrays.items():
            if not source.fields[name].exact:
                refuse_if_not_finite(
                    name, values, f"step {step} of the input", source.fields[name].missing
                )
        raise


def refuse_if_not_finite(
    name: str, values: Array, where: str, missing: float | None, start: Shape | int = 0
) -> None:
    """In terms of flags, and of the input's own steps."""
    bad = ~np.isfinite(values) if missing is None else np.isinf(values) & (values != missing)
    if bad.any():
        index = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        place = tuple(np.add(index, start).tolist())
        raise InputError(
            f'"{name}" is {values[index]} at {where}, index {place}. If that '
            f"marks missing cells, give --missing {name}={values[index].real}. To keep the field "
            f"as it is, give --exact {name}."
        ) from None


def _stacked(steps: dict[int, Array], count: int) -> Array:
    """Text for each step, padded with empty strings."""
    shape = np.max([np.shape(values) for values in steps.values()], axis=0).astype(int)
    dtype = np.result_type(*{values.dtype for values in steps.values()})
    stacked = np.zeros((count, *shape), dtype)
    for step, values in steps.items():
        stacked[step, ...][tuple(slice(size) for size in np.shape(values))] = values
    return stacked
