"""`tuckerstream stage`: compress a running solver's ADIOS2 stream."""

from __future__ import annotations

import argparse
import contextlib
import functools
import math
import os
import shutil
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ..errors import Error, InputError
from ..options import ENVIRONMENT, from_keywords, resolve
from . import signals
from .common import Exit, Subparsers, add_command, format_bytes, reporter, tell
from .writer_flags import add_writer_flags, writer_options

if TYPE_CHECKING:
    from ..transit.ranks import Ranks

_GAPS_SHOWN = 10


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "stage",
        "compress the steps that a running solver sends through ADIOS2",
        details="""It may start before or after the solver, and under mpiexec its ranks share the
            work. Floating-point arrays are compressed, and all else is stored exactly. The exit
            code is 1 if the solver ends without closing its stream. SST has no authentication.""",
        examples="""
            tuckerstream stage output run.bp --tolerance 1e-3
            tuckerstream stage output run.bp --var T --var p --tolerance 1e-3 --tolerance p=1e-5
            tuckerstream stage --engine BP5 output.bp run.bp --tolerance 1e-3
            mpiexec -n 4 tuckerstream stage output run.bp --tolerance 1e-3
        """,
    )
    parser.add_argument("stream", metavar="STREAM", help="the name that the solver gives to Open")
    parser.add_argument("archive", metavar="OUT.bp", help="the archive to write")
    parser.add_argument(
        "--engine",
        type=str.upper,
        choices=("SST", "BP5"),
        default="SST",
        help="the solver's engine; BP5 follows a file while it is written (default: SST)",
    )
    parser.add_argument(
        "--var",
        action="append",
        default=[],
        metavar="NAME",
        help="take this floating-point array; may be repeated (default: all)",
    )
    parser.add_argument(
        "--time-var",
        metavar="NAME",
        help="the scalar that holds each step's time (default: time or t, or the step's number)",
    )
    parser.add_argument(
        "--timeout",
        type=_seconds,
        metavar="SECONDS",
        help="give up when no step has come for so long (default: never)",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_writer_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..transit.ranks import Ranks

    with signals.noting() as caught:
        ranks = Ranks()
        try:
            code = _stage(args, ranks, caught)
        except Error:
            if ranks.share.rank == 0:
                raise
        except Exception:
            if ranks.comm is not None:  # the others know nothing of it, and would wait for ever
                traceback.print_exc()
                ranks.comm.Abort(Exit.SYSTEM)
            raise
    # Rank 0 speaks for all: mpiexec would end it as soon as another rank had failed.
    return code if ranks.share.rank == 0 else Exit.OK


def _stage(args: argparse.Namespace, ranks: Ranks, caught: Callable[[], int]) -> int:
    from ..transit.feed import Feed
    from ..transit.lookahead import settle_shapes
    from ..transit.messages import StreamSource
    from ..transit.recorder import Recorder
    from ..writer import Writer, blas
    from .progress import Progress

    keywords = writer_options(args)
    fields = keywords.pop("fields")
    options = resolve(from_keywords(keywords, fields), os.environ.get(ENVIRONMENT, ""))
    source = StreamSource(
        _stream_name(args), args.engine, frozenset(args.var), options, args.timeout
    )
    blas.set_threads(options.threads)
    speaks = ranks.share.rank == 0
    report = reporter(args.quiet) if speaks else lambda kind, message: None
    warn = functools.partial(report, "warning")
    feed = Feed(source, ranks, caught, functools.partial(report, "note"))

    with Writer(args.archive, comm=ranks.comm, fields=fields, **keywords) as writer:
        recorder = Recorder(writer, args.time_var, warn)
        with Progress(None, quiet=args.quiet or not speaks) as progress:
            for step in settle_shapes(feed, options.flush_every):
                recorder.record(step)
                progress.advance(step.nbytes)
    raw = sum(ranks.allgather(writer.stats().raw_bytes))
    stored = sum(ranks.allgather(writer.stats().stored_bytes))
    if not speaks:
        return Exit.OK

    nothing_came = not recorder.steps and (feed.fault is not None or not feed.opened)
    if nothing_came and options.mode == "create":
        shutil.rmtree(args.archive)  # it is empty, and would be in the way of the next attempt
    elif not args.quiet:
        ratio = f", {raw / stored:.1f} times smaller" if raw > stored > 0 else ""
        print(
            f"{args.archive}: {recorder.steps} steps, "
            f"{format_bytes(raw)} received, {format_bytes(stored)} stored{ratio}"
        )
    for name in sorted(source.variables - recorder.names) if recorder.steps else ():
        warn(f"--var {name}: the stream had no such variable")
    if recorder.gaps:
        warn(_list_gaps(recorder.gaps))
    kept = (
        "nothing is stored" if nothing_came else f"the {recorder.steps} steps received are stored"
    )
    if feed.fault:
        tell("error", f"stream {source.name}: {feed.fault}; {kept}")
        return Exit.FAILED
    if feed.signal:
        tell("error", f"stopped by {signals.name(feed.signal)}; {kept}")
        return signals.exit_code(feed.signal)
    return Exit.OK


def _stream_name(args: argparse.Namespace) -> str:
    name = args.stream.rstrip("/") or args.stream
    if args.engine == "BP5":
        if os.path.realpath(name) == os.path.realpath(args.archive):
            raise InputError(
                f"{name} is both the solver's file and the archive; rename the archive"
            )
        if os.path.isfile(name):
            raise InputError(f"{name} is not a BP5 directory; for an SST stream, drop --engine")
    elif name.endswith(".sst") and os.path.isfile(
        name
    ):  # the contact file, as a shell completes it
        return name.removesuffix(".sst")
    return name


def _list_gaps(gaps: Sequence[range]) -> str:
    spans = [f"{gap[0]}" if len(gap) == 1 else f"{gap[0]}-{gap[-1]}" for gap in gaps[:_GAPS_SHOWN]]
    more = ", ..." if len(gaps) > _GAPS_SHOWN else ""
    count = sum(map(len, gaps))
    return f"{count} of the solver's steps were discarded upstream: {', '.join(spans)}{more}"


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number of seconds above 0, not {text!r}")
