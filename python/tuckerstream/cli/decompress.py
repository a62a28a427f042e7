"""`tuckerstream decompress`: an archive into plain BP, NetCDF, HDF5 or .npy."""

from __future__ import annotations

import argparse
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from . import ranges
from .common import Exit, Subparsers, add_command, format_bytes, reporter
from .input_flags import add_var_flag

if TYPE_CHECKING:
    from ..sinks import Output, View

_SUFFIXES = {
    "bp": (".bp", ".bp5"),
    "netcdf": (".nc", ".nc4", ".cdf"),
    "hdf5": (".h5", ".hdf5"),
    "npy": (".npy",),
}


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "decompress",
        "write an archive out as plain BP, NetCDF, HDF5 or .npy",
        details="""Ranges are written like Python's slices: they count from 0, and leave out their
            stop. The output appears only once it is complete.""",
        examples="""
            tuckerstream decompress run.bp run.nc
            tuckerstream decompress run.bp T.npy --var T --steps 100:200:10 --box 0:64,32:96
            tuckerstream decompress run.bp surface.h5 --box depth=0
            tuckerstream decompress amr.bp fine.nc --level 2 --steps -1
            tuckerstream decompress run.bp models.bp --factors
            tuckerstream decompress run.bp view.bp --virtual
            tuckerstream decompress run.bp run.h5 --keep-compressed
        """,
    )
    parser.add_argument("archive", metavar="ARCHIVE")
    parser.add_argument("output", metavar="OUT", type=Path, help="ends in .bp, .nc, .h5 or .npy")
    add_var_flag(parser, "write only this field, with its coordinates")
    ranges.add_range_flags(parser)
    parser.add_argument(
        "--level",
        type=int,
        default=0,
        metavar="N",
        help="write patches on this level's whole grid, whose cells --box counts (default: 0)",
    )
    parser.add_argument("--format", choices=list(_SUFFIXES), help="if OUT's ending does not say")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--factors", action="store_true", help="write each segment's core and factors, as BP"
    )
    instead.add_argument(
        "--virtual",
        action="store_true",
        help="write a small BP file, whose arrays ADIOS2 readers get from the archive",
    )
    instead.add_argument(
        "--keep-compressed",
        action="store_true",
        help="write HDF5 of the archive's size, which readers decode with our filter plugin",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..sinks import WRITERS, Output, View, destination, factors, npy
    from ..sources.selection import match
    from .opening import open_archive
    from .progress import Progress

    form = _format(args)
    with open_archive(args.archive) as archive:
        names = match(args.var, [*archive, *archive.coords], args.archive)
        view = View(archive, names, args.steps, args.box, args.level)
        if not len(view.steps):
            have = f"has steps 0 to {len(archive.times) - 1}" if len(archive.times) else "has none"
            raise InputError(f"no step is chosen: {args.archive} {have}")
        items = [npy.only_item(view)] if form == "npy" else view.items.values()
        warn = partial(reporter(), "warning")
        nbytes = factors.plain_bytes(view, warn) if args.factors else sum(i.nbytes for i in items)
        write = factors.write if args.factors else WRITERS[form]
        if args.virtual:
            write = partial(_write_virtual, args)
        if args.keep_compressed:
            write = partial(_write_compressed, args)
        with (
            destination.creating(
                args.output, args.overwrite, 0 if args.virtual or args.keep_compressed else nbytes
            ) as draft,
            Progress(None if args.factors else nbytes, quiet=args.quiet, in_bytes=True) as progress,
        ):
            write(view, draft, Output(progress.advance, warn))
    if not args.quiet:
        files = args.output.iterdir() if args.output.is_dir() else [args.output]
        size = format_bytes(sum(file.stat().st_size for file in files))
        print(f"{args.output}: {len(view.steps)} of {len(archive.times)} steps, {size}")
    return Exit.FAILED if archive.damage else Exit.OK


def _write_virtual(args: argparse.Namespace, view: View, draft: Path, output: Output) -> None:
    from ..sinks import virtual
    from ..transit import plugin

    say = partial(reporter(args.quiet), "note")
    with plugin.loadable(say) as directory:
        virtual.write(view, draft, output, archive=Path(args.archive), destination=args.output)
    say(f"readers of {args.output} need the archive, and ADIOS2_PLUGIN_PATH={directory}")


def _write_compressed(args: argparse.Namespace, view: View, draft: Path, output: Output) -> None:
    from ..installation import hdf5_plugin_dir
    from ..sharing import hdf5

    hdf5.write(view, draft, output)
    need = f"readers of {args.output} need HDF5_PLUGIN_PATH={hdf5_plugin_dir()}"
    reporter(args.quiet)("note", need)


def _format(args: argparse.Namespace) -> str:
    suffix = args.output.suffix.lower()
    form = args.format or next((name for name, ends in _SUFFIXES.items() if suffix in ends), None)
    if args.factors and form not in ("bp", None):
        raise InputError(f"--factors writes BP, not {form}; name the output as in models.bp")
    if args.virtual and form not in ("bp", None):
        raise InputError(f"--virtual writes BP, not {form}; name the output as in view.bp")
    if args.virtual and args.level:
        raise InputError("--virtual gives level 0 only; leave it out to write another level")
    if args.virtual and (os.path.isfile(args.archive) or "://" in args.archive):
        raise InputError(
            "--virtual needs the archive as a directory on this machine; unpack or download "
            f"{args.archive} first"
        )
    if args.keep_compressed and form != "hdf5":
        raise InputError("--keep-compressed writes HDF5; name the output as in run.h5")
    if form is None and not (args.factors or args.virtual):
        raise InputError(
            f"the name {args.output} does not tell its format. End it in .bp, .nc, .h5 or .npy, "
            "or give --format."
        )
    return form or "bp"
