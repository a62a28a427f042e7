"""`tuckerstream compress`: existing files into an archive."""

from __future__ import annotations

import argparse
import os
import re
import shlex
import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..bound import LIMITS
from ..errors import InputError, OptionError, PathExistsError
from ..options import (
    AXES,
    ENVIRONMENT,
    TIGHTEST_TOLERANCE,
    FieldOptions,
    Options,
    from_keywords,
    resolve,
)
from .common import Exit, Subparsers, add_command, reporter, tell
from .input_flags import add_input_flags, add_var_flag, request_from
from .writer_flags import add_writer_flags, flag, writer_options

if TYPE_CHECKING:
    from ..archive import Archive
    from ..sources import Request, Source
    from ..sources.catalogue import InputField
    from ..sources.model import Report
    from ..sources.swamping import SwampWatch

_INPUT_SUFFIXES = (
    ".nc",
    ".nc4",
    ".cdf",
    ".h5",
    ".hdf5",
    ".npy",
    ".npz",
    ".zarr",
    ".raw",
    ".bin",
    ".dat",
)
NamedAxes = dict[tuple[str, str], str]  # a dimension, by field ("" for all) and option


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "compress",
        "compress BP, NetCDF, HDF5, Zarr, NumPy, raw, AMReX or Athena++ files into an archive",
        details="""A bound is required: --tolerance or --abs-tolerance on each step's norm, or
            --max-error, --max-error-of-range or --max-error-of-value on each cell. If one array
            stacks variables of different sizes, such as species, give --variable-axis: each then
            gets a bound of its own, and the large ones cannot swamp the small. Physical fields are
            compressed. Coordinates, masks, integers and attributes are kept exactly, unless a
            bound names them, as in --tolerance mask=1e-3.""",
        examples="""
            tuckerstream compress ocean.nc ocean.bp --tolerance 1e-3
            tuckerstream compress out_*.h5 run.bp --var T,p --tolerance 1e-3 --tolerance p=1e-5
            tuckerstream compress u.npy run.bp --time-axis -1 --max-error 0.01
            tuckerstream compress flame.h5 run.bp --tolerance 1e-3 --variable-axis Y=species
            tuckerstream compress plt0* run.bp --max-error-of-range 1e-3
            tuckerstream compress step*.raw run.bp --shape 256,128 --order F --tolerance 1e-3
        """,
    )
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, or quoted patterns")
    parser.add_argument("archive", metavar="OUT.bp", help="the archive to write")
    add_var_flag(parser, "take only this variable, with its coordinates")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_input_flags(parser)
    add_writer_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..snapshots import SnapshotSeries, open_source
    from ..sources.transfer import check_continues, transfer
    from ..writer import Writer
    from ..writer.fill_watch import FAR_BEYOND
    from .opening import open_archive
    from .progress import Progress
    from .recoding import with_earlier_losses

    keywords = writer_options(args)
    own = keywords.pop("fields")
    dimensions = take_named_axes(keywords, own)
    options = checked(keywords, own)
    path = Path(args.archive)
    existed = os.path.lexists(path)
    _check_target(path, options.mode)
    earlier = open_archive(path) if existed and options.mode == "append" else None

    request = with_options(request_from(args, earlier), options, keywords, own)
    request = replace(request, variables=tuple(args.var), stacked=bool(args.variable_axis))
    report = reporter(args.quiet)
    with open_source(args.inputs, request, report) as source:
        if earlier is not None:
            check_continues(source, earlier, _steps_kept(earlier, path, options, source), report)
        fields = field_options(source, own, dimensions, options)
        _explain_exact(source, request, options, report)
        settled = {name: _settled(options.of(name), given) for name, given in fields.items()}
        recorded = with_earlier_losses(source, settled, report)
        watches = _watches(source, settled, report)
        warnings.filterwarnings("ignore", f".*{FAR_BEYOND}")
        writer = Writer(path, fields=fields, **keywords)
        for name, bound in recorded.items():
            writer._record_bound(name, bound)
        first = writer.stats().steps
        try:
            with writer, Progress(len(source), quiet=args.quiet) as progress:
                if isinstance(source, SnapshotSeries):
                    source.transfer(writer, earlier, progress.advance)
                else:
                    transfer(source, writer, earlier, watches, progress.advance, report)
        except BaseException:
            if writer.stats().steps > first:
                tell("note", f"{path} is incomplete: it ends after {writer.stats().steps} steps")
            elif not existed:
                shutil.rmtree(path, ignore_errors=True)  # it would be in the way of the next try
            raise
    if not args.quiet:
        from .summary import headline, summarise, table

        with open_archive(path) as archive:
            about = summarise(archive)
        print(headline(path, about), table(about["fields"], brief=True), sep="\n")
    return Exit.OK


def checked(keywords: dict[str, Any], own: dict[str, Any]) -> Options:
    """The options, checked before any file is read, with mistakes put in terms of flags."""
    try:
        return resolve(from_keywords(keywords, own), os.environ.get(ENVIRONMENT, ""))
    except OptionError as error:
        if str(error).startswith("a tolerance is required"):
            raise OptionError(
                "a bound is required: give --tolerance, such as --tolerance 1e-3, or one of "
                "--abs-tolerance, --max-error, --max-error-of-range and --max-error-of-value, "
                "above 0"
            ) from None
        raise OptionError(
            re.sub(r"^option (\w+)=", lambda m: f"{flag(m[1])} ", str(error))
        ) from None


def with_options(
    request: Request, options: Options, keywords: dict[str, Any], own: dict[str, Any]
) -> Request:
    """What the writer's options mean for the reading of the input."""
    named = options.fields
    missing = {name: named[name].missing for name in own if "missing" in own[name]}
    if "missing" in keywords:
        missing[""] = options.defaults.missing
    has_own_bound = (
        name
        for name, given in named.items()
        if given.bound != options.defaults.bound or own.get(name, {}).keys() & LIMITS
    )
    takes_complex = {name: given.compress_complex for name, given in named.items()}
    return replace(
        request,
        missing=missing,
        exact=frozenset(name for name in named if named[name].exact),
        compressed=frozenset(has_own_bound),
        compress_complex=takes_complex | {"": options.defaults.compress_complex},
    )


def _steps_kept(earlier: Archive, path: Path, options: Options, source: Source) -> int | None:
    from ..store.resuming import find_seam

    if options.resume_time is None or not len(earlier.times):
        return options.resume_step
    seam = find_seam(str(path), earlier.times, options.resume_time)
    return seam.likely if source.times is None else seam.steps_before(source.times[0])


def _explain_exact(source: Source, request: Request, options: Options, report: Report) -> None:
    """Say what will not be compressed although a bound was given, and why."""
    from ..sources.model import listing
    from ..sources.roles import Role, is_tuple

    bounded = {name: f for name, f in source.fields.items() if not options.of(name).exact}
    by_role = {role: [name for name, f in bounded.items() if f.role is role] for role in Role}
    by_role[Role.COORDINATE] = [
        n for n in by_role[Role.COORDINATE] if not is_tuple(bounded[n].step)
    ]
    kept = "; ".join(f"{listing(names, 50)} ({r.value})" for r, names in by_role.items() if names)
    if kept:
        example = next(names[0] for names in by_role.values() if names)
        report(
            "note",
            f"kept exact: {kept}. To compress one, give it a bound of its own, as in "
            f"--tolerance {shlex.quote(f'{example}=1e-3')}.",
        )
    exact = {name: f for name, f in bounded.items() if f.exact and f.shape and not f.role}
    if names := [name for name in exact if name in request.stored and name in request.compressed]:
        report("warning", f"{listing(names)} stay exact, as they are in the archive")
    is_complex = (name for name, field in exact.items() if field.dtype.kind == "c")
    if names := [name for name in is_complex if not options.of(name).compress_complex]:
        report(
            "warning",
            f"complex fields are stored exactly, whatever their bound: {listing(names)}. To "
            "compress them, give --compress-complex.",
        )
    if len(bounded) < len(source.fields) or not all(field.exact for field in bounded.values()):
        return
    problem = "no floating-point field would be compressed"
    if source.guess:
        raise InputError(
            f"{problem} with {source.guess} as time, which is only a guess. Give --time-axis 0 if "
            "it is right, --time-axis none if the file is one step, or choose fields with --var."
        )
    report("note", f"{problem}: the input has no physical field of float32 or float64 to bound")


def _watches(
    source: Source, options: dict[str, FieldOptions], report: Report
) -> dict[str, SwampWatch]:
    from ..sources.swamping import SwampWatch

    watches = {}
    for name, own in options.items():
        if not own.exact:
            is_split = any(getattr(own, key) is not None for key in AXES)
            watches[name] = SwampWatch(name, source.fields[name], own.bound, is_split, report)
    return watches


def take_named_axes(keywords: dict[str, Any], own: dict[str, Any]) -> NamedAxes:
    """Remove each axis that is given by a dimension's name, which only the input can explain."""
    plain = re.compile(r"(?i)slowest|fastest|none|off|[-+]?[0-9.]+")
    return {
        (name, key): given.pop(key)
        for name, given in {"": keywords, **own}.items()
        for key in AXES
        if not plain.fullmatch(given.get(key, "none"))
    }


def _check_target(path: Path, mode: str) -> None:
    from ..store.layout import marks_an_archive

    is_archive = path.is_dir() and any(map(marks_an_archive, os.listdir(path)))
    is_taken = os.path.lexists(path) and not (path.is_dir() and not os.listdir(path))
    if not is_archive and (is_taken or path.suffix.lower() in _INPUT_SUFFIXES):
        raise PathExistsError(
            f"the last path is the archive to write, but {path} "
            f"{'exists, and is not an archive' if is_taken else 'is named like an input'}. "
            "End the command with a new name, such as run.bp."
        )
    if is_archive and mode == "create":
        raise PathExistsError(f"{path} exists. Give --overwrite, --mode append or another name.")


def field_options(
    source: Source, own: dict[str, Any], dimensions: NamedAxes, options: Options
) -> dict[str, dict[str, Any]]:
    numeric = {name: f for name, f in source.fields.items() if f.dtype.kind not in "SU"}
    for name in own.keys() - numeric.keys():
        if not (name in source.statics and options.of(name).exact):
            raise OptionError(f'a flag names "{name}", but the fields are: {", ".join(numeric)}')
    fields = {}
    for name, field in numeric.items():
        fields[name] = own.get(name, {}) | {"missing": field.missing}
        if field.exact:
            fields[name]["exact"] = True
        elif not options.of(name).exact:
            dims = field.dims or ()
            for key in AXES:
                if (dim := dimensions.get((name, key), dimensions.get(("", key)))) in dims:
                    fields[name].setdefault(key, dims.index(dim))
            _check_fit(name, field, _settled(options.of(name), fields[name]))
    for (name, key), dim in dimensions.items():
        named = [numeric[name]] if name else numeric.values()
        if not any(dim in (field.dims or ()) for field in named):
            raise OptionError(
                f'{flag(key)}: there is no dimension "{dim}". Give a dimension\'s name, '
                "slowest, fastest, or an axis of one step, from 0."
            )
    return fields


def _settled(options: FieldOptions, given: dict[str, Any]) -> FieldOptions:
    """With what the input has decided. The flags' own values are still text in `given`."""
    return replace(options, **{key: v for key, v in given.items() if not isinstance(v, str)})


def _check_fit(name: str, field: InputField, options: FieldOptions) -> None:
    """The writer would refuse these too, but only after --overwrite has done its work."""
    axes, limit = len(field.shape), TIGHTEST_TOLERANCE[field.dtype.type(0).real.dtype.name]
    if not options.complete:
        raise OptionError(
            f'"{name}" has no tolerance or other bound. Give one for all fields, such as '
            "--tolerance 1e-3, or choose with --var."
        )
    if 0 < options.tolerance < limit:
        raise OptionError(
            f'--tolerance {options.tolerance:g} is below the limit for "{name}", which is '
            f"{field.dtype}: {limit:g}. Loosen it, or give --exact {name}."
        )
    splits = {key: axis for key in AXES if (axis := getattr(options, key)) is not None}
    for key, axis in splits.items():
        if not -axes <= axis < axes:
            raise OptionError(
                f'{flag(key)} {axis}: a step of "{name}" has {axes} axes, which count from 0. To '
                f"set it for one field, give {flag(key)} FIELD=AXIS."
            )
    if len({axis % axes for axis in splits.values()}) < len(splits):
        raise OptionError(f'{" and ".join(map(flag, splits))} are one axis of "{name}"; give one')
