"""`tuckerstream copy`: cuts, joins and shrinks archives, without losing anything twice."""

import argparse
import fcntl
import os
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from ..bound import LIMITS, RULES
from ..errors import InputError, PathExistsError, PathNotFoundError
from . import ranges
from .common import Exit, Subparsers, add_command, cores, format_bytes, reporter
from .input_flags import add_var_flag
from .writer_flags import add_writer_flags, writer_options


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "copy",
        "cut, join or shrink archives, into a new one",
        details="""The values are bit for bit those of the sources, unless a looser bound is given.
            That bound is on the solver's original values. Several sources are joined in time.
            They are never changed, and the output appears only once it is complete.""",
        examples="""
            tuckerstream copy run.bp tidy.bp
            tuckerstream copy run.bp wake.bp --var u --steps 100:132 --box 0:64,32:96
            tuckerstream copy monday.bp tuesday.bp run.bp
            tuckerstream copy run.bp small.bp --tolerance 1e-2
        """,
    )
    parser.add_argument("sources", metavar="SOURCE", nargs="+")
    parser.add_argument("output", metavar="OUT", type=Path)
    add_var_flag(parser, "copy only this field, with its coordinates")
    ranges.add_range_flags(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_writer_flags(parser, [*LIMITS, *RULES, "effort"])
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> Exit:
    from ..sharing.copying import RunCopy
    from ..sharing.joining import JoinedRun
    from ..sinks import destination
    from .opening import open_archive
    from .progress import Progress

    report, check = reporter(args.quiet), partial(_check_output, args.sources)
    check(args.output, args.overwrite)
    with ExitStack() as stack:
        sources = [(path, stack.enter_context(open_archive(path))) for path in args.sources]
        joined = JoinedRun(sources, args.var, args.steps, args.box, report)
        copy = RunCopy(joined, writer_options(args), report)
        with (
            destination.creating(args.output, args.overwrite, check=check) as draft,
            Progress(copy.nbytes, quiet=args.quiet, in_bytes=True) as progress,
        ):
            copy.write(draft, cores(), progress.advance)
    if not args.quiet:
        size = format_bytes(sum(file.stat().st_size for file in args.output.iterdir()))
        before = format_bytes(sum(archive.nbytes for _, archive in sources))
        print(f"{args.output}: {len(joined.times)} of {joined.total} steps, {size} of {before}")
    return Exit.FAILED if any(archive.damage for _, archive in sources) else Exit.OK


def _check_output(sources: list[str], path: Path, overwrite: bool) -> None:
    """Only an archive may be replaced: one with no other files in it, and no running writer."""
    from ..store import layout

    if not path.absolute().parent.is_dir():
        raise PathNotFoundError(f"there is no directory {path.parent}; create it first")
    target = path.resolve()
    for source in sources:
        if target.is_relative_to(Path(source).resolve()):
            raise InputError(
                f"writing {path} would change the source {source}; choose another name"
            )
    if not path.exists():
        return
    if not overwrite:
        raise PathExistsError(f"{path} exists; choose another name, or give --overwrite")
    names = (
        [name for name in os.listdir(path) if layout.CLAIM not in name] if path.is_dir() else [""]
    )
    if not all(map(layout.belongs_to_an_archive, names)) or (
        names and not any(map(layout.marks_an_archive, names))
    ):
        raise PathExistsError(f"{path} is not an archive, or has other files; choose another name")
    with suppress(FileNotFoundError), open(path / layout.LOCK, "rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PathExistsError(f"{path} is being written; choose another name") from None
        except OSError:
            pass  # a file system without locks
