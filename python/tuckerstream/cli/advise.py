"""`tuckerstream advise`: what each bound would cost and keep, from a sample of a run."""

from __future__ import annotations

import argparse
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import OptionError
from ..options import ENVIRONMENT, KEYS
from .common import Exit, Subparsers, add_command, reporter, tell
from .input_flags import add_input_flags, add_var_flag
from .plot import check_picture, save_picture
from .writer_flags import add_writer_flags


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "advise",
        "try a ladder of bounds on a sample of a run, and recommend options",
        details="""The input is anything that compress takes, or an archive written with exact. For
            each field, a table gives the size, the CPU time and what is left of cells, layers,
            sums, gradients and spectra. Without a goal, the advice holds gradients to 1%. Writer
            options are kept in every trial, and a bound among them sets the ladder's kind and its
            middle. The exit code is 1 if the goals cannot be met.""",
        examples="""
            tuckerstream advise sample.bp -o advice.png
            tuckerstream advise out_*.nc --var u,w --gradient-error 0.02
            tuckerstream advise out_*.nc --quota 500GB --total-steps 20000 --keep-sum
            tuckerstream advise out_*.nc --max-error-of-range 1e-3 --json
        """,
    )
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, patterns or an archive")
    add_var_flag(parser, "consider only this variable")
    parser.add_argument(
        "--gradient-error",
        type=_share,
        metavar="SHARE",
        help="find the loosest bound that holds each step's gradient to this, such as 0.01",
    )
    parser.add_argument(
        "--quota",
        type=_size,
        metavar="SIZE",
        help="find the tightest bound whose archive fits, such as 500GB; needs --total-steps",
    )
    parser.add_argument(
        "--total-steps", type=_count, metavar="N", help="the steps that the whole run will store"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.png", help="draw the spectra, and errors by size"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the picture if it exists")
    parser.add_argument("--json", action="store_true", help="print JSON; `options` is the advice")
    parser.add_argument("-q", "--quiet", action="store_true", help="no notes, and no progress bar")
    add_input_flags(parser)
    add_writer_flags(
        parser, [key.name for key in KEYS if key.per_field or key.name == "memory_limit"]
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .advice import report
    from .advice.inputs import open_run
    from .advice.search import Goals, advise
    from .summary import for_json

    if args.quota and not args.total_steps:
        raise OptionError("--quota needs --total-steps, the number of steps that must fit into it")
    if args.output:
        check_picture(args.output, args.overwrite)
    with _without_environment(), open_run(args, reporter(args.quiet)) as sampled:
        advice = advise(
            sampled, Goals(args.gradient_error, args.quota, args.total_steps), args.quiet
        )
    print(
        json.dumps(for_json(report.as_data(advice)), indent=2) if args.json else report.text(advice)
    )
    for warning in advice.warnings:
        tell("warning", warning)
    if args.output:
        from .advice.picture import draw_advice

        save_picture(draw_advice(advice), args.output, args.overwrite)
    if advice.conflict:
        tell("error", advice.conflict)
    return Exit.FAILED if advice.conflict else Exit.OK


@contextmanager
def _without_environment() -> Iterator[None]:
    """Its options would override those of every trial. It may well still say `exact`."""
    held = os.environ.pop(ENVIRONMENT, None)
    try:
        yield
    finally:
        if held is not None:
            os.environ[ENVIRONMENT] = held


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise argparse.ArgumentTypeError(
            f"expected a share below 1, such as 0.01 or 1%, not {text!r}"
        )
    return share


def _size(text: str) -> int:
    read = next(key.read for key in KEYS if key.name == "memory_limit")
    try:
        return int(read(text))
    except ValueError as expected:
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from None


def _count(text: str) -> int:
    try:
        count = float(text)
    except ValueError:
        count = math.nan
    if not (count >= 1 and count.is_integer()):
        raise argparse.ArgumentTypeError(f"expected a number of steps, 1 or more, not {text!r}")
    return int(count)
