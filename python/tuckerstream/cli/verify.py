"""`tuckerstream verify`: is the archive intact, and is it within its bound of the original?"""

from __future__ import annotations

import argparse
import math
from collections import defaultdict
from contextlib import closing
from typing import TYPE_CHECKING

from ..errors import InputError
from .common import Exit, Subparsers, add_command, columns, reporter, tell
from .input_flags import add_against_flag, add_input_flags, add_var_flag

if TYPE_CHECKING:
    from ..archive import Archive
    from .comparison import Comparison
    from .deviation import Deviation

_FAULTS_SHOWN = 20
# A layer is pointed out if its error is above this share, and so many times the whole step's.
_SPOILT_LAYER, _UNEVEN_LAYER = 0.01, 10


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "verify",
        "check that an archive is intact, and measure its true error",
        details="""Every checksum is tested and every segment decoded. With --against, each step is
            compared with the original, under every bound that it was given, and a second table
            gives what the loss has done to layers, sums, gradients and spectra. The exit code is 1
            for damage, or a step out of bound.""",
        examples="""
            tuckerstream verify run.bp
            tuckerstream verify run.bp --against out_*.nc
            tuckerstream verify run.bp --against sample.bp
        """,
    )
    parser.add_argument("archive", metavar="ARCHIVE")
    add_against_flag(parser)
    add_var_flag(parser, "compare only this field")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .opening import open_archive

    if not args.against and (args.var or args.time_axis or args.shape):
        raise InputError("--var, --time-axis and --shape concern the original; give --against too")
    with open_archive(args.archive, warn=False) as archive:
        faults = list(archive.check())
        if not faults and not args.quiet:
            segments = sum(len(field.segments) for field in archive.values())
            counts = {"step": len(archive.times), "segment": segments}
            held = ", ".join(f"{n} {what}{'s' * (n != 1)}" for what, n in counts.items())
            print(f"{args.archive} is intact: {held}")
        if args.against and not faults:
            faults = _compare(archive, args)
    for fault in faults[:_FAULTS_SHOWN]:
        tell("error", fault)
    if len(faults) > _FAULTS_SHOWN:
        tell("error", f"and {len(faults) - _FAULTS_SHOWN} more")
    return Exit.FAILED if faults else Exit.OK


def _compare(archive: Archive, args: argparse.Namespace) -> list[str]:
    from ..sources.model import listing
    from ..sources.selection import match
    from .comparison import ABSENT, Comparison
    from .progress import Progress

    names = match(args.var, list(archive), args.archive) or list(archive)
    comparison = Comparison(archive, names, args, reporter(quiet=True))
    faults: list[str] = []
    measured: dict[str, list[tuple[int, Deviation]]] = defaultdict(list)
    with closing(comparison.source), Progress(len(comparison.steps), quiet=args.quiet) as progress:
        for step, name, deviation in comparison.deviations(progress.advance):
            measured[name].append((step, deviation))
            if deviation.fault:
                faults.append(f'field "{name}", step {step}: {deviation.fault}')
        faults += _static_faults(archive, comparison)
    if not measured:
        raise InputError("the input and the archive have no field in common at any step")
    if lacking := int((comparison.steps == ABSENT).sum()):
        faults.append(f"the archive lacks {lacking} of the input's {len(comparison.steps)} steps")
    if unseen := [name for name in names if name not in measured]:
        tell("warning", f"not compared, as the input lacks them: {listing(unseen)}")
    for name, (step, where) in comparison.losses.items():
        tell(
            "warning",
            f'field "{name}", step {step}: {where} has lost everything, although the step is in '
            "bound: its error is about as large as its values, or larger. If it matters, compress "
            "with --variable-axis for stacked variables, --layer-axis for walls, --missing for a "
            "fill value, or --max-error-of-value.",
        )
    if comparison.unbounded:
        unbounded = listing(sorted(comparison.unbounded))
        tell("warning", f"measured, but with no bound on the error to check: {unbounded}")
    if not args.quiet:
        print("", _table(archive, measured, comparison.unbounded), "", sep="\n")
        _print_measures(comparison, measured)
        if faults:
            print("the bound does NOT hold")
        elif comparison.unbounded != measured.keys():
            print("every step compared is within its bound")
    return faults


def _static_faults(archive: Archive, comparison: Comparison) -> list[str]:
    source = comparison.source
    return [
        f'"{name}" is not exactly equal to that in the input'
        for name, coordinate in archive.coords.items()
        if name in source.statics
        and not source.has_static(name, coordinate.values, coordinate.attrs)
    ]


def _print_measures(
    comparison: Comparison, deviations: dict[str, list[tuple[int, Deviation]]]
) -> None:
    from .measures import HEADS, percent

    rows, notes = [], []
    for name, grid in comparison.grids.items():
        if measured := comparison.measures(name):
            measures = measured[1]
            rows.append((name, *measures.texts(), measures.worst_layer_text(grid)))
            harms = ["a layer of zeros is no longer zero"] * bool(measures.zeros_lost.any())
            layer, overall = (
                measures.worst()["worst_layer"],
                max(d.relative for _, d in deviations[name]),
            )
            if layer > max(_SPOILT_LAYER, _UNEVEN_LAYER * overall):
                harms.append(f"{measures.worst_layer_text(grid)} is off by {percent(layer)}")
            if harms and grid.layer_axis is None:
                notes.append(
                    f'"{name}": {", and ".join(harms)}. If that matters, give --layer-axis.'
                )
    if rows:
        print(columns([("field", *HEADS, "worst layer at"), *rows]), *notes, "", sep="\n")


def _table(
    archive: Archive, measured: dict[str, list[tuple[int, Deviation]]], unbounded: set[str]
) -> str:
    from .deviation import largest

    rows: list[tuple[str, ...]] = [
        ("field", "steps", "relative error", "rms error", "pointwise error", "of bound", "at step")
    ]
    for name, steps in measured.items():
        count, deviation = len(steps), largest([deviation for _, deviation in steps])
        step, _ = max(steps, key=lambda pair: (bool(pair[1].fault), pair[1].worst_share))
        field = archive[name]
        figures = (deviation.relative, deviation.rms, deviation.pointwise)
        is_equal = field.exact and not deviation.fault
        worst = deviation.worst_share
        is_beyond_shares = not math.isfinite(worst) or (deviation.fault and worst <= 1)
        share = "failed" if is_beyond_shares else f"{worst:.2%}"
        if name in unbounded and not (worst or deviation.fault):
            share = "no bound"
        rows.append(
            (
                name,
                str(count) if count == len(field) else f"{count} of {len(field)}",
                *(f"{figure:.4g}" for figure in figures),
                "exact" if is_equal else share,
                "-" if is_equal or share == "no bound" else str(step),
            )
        )
    return columns(rows)
