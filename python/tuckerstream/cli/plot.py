"""`tuckerstream plot`: a step, and the ranks, errors and bytes over time."""

from __future__ import annotations

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from . import ranges
from .common import Exit, Subparsers, add_command, reporter
from .input_flags import add_against_flag, add_input_flags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..archive import Archive, Field

_FORMATS = (".png", ".pdf", ".svg", ".jpg")


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "plot",
        "draw a step, and the ranks, errors and bytes over time",
        details="""With --against, the step stands beside the original and the difference, and the
            true errors are drawn too: of the norm, the worst cell and layer, the gradient, the sum
            and the spectra. Of a step with more than two axes, a middle plane is shown. Of patches,
            the finest data is drawn, with their outlines; --box counts the cells of level 0.""",
        examples="""
            tuckerstream plot run.bp -o run.png
            tuckerstream plot run.bp -o T.png --var T --step 100 --box z=0 --against out_*.nc
        """,
    )
    parser.add_argument("archive", metavar="ARCHIVE")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="FILE.png", help="or .pdf, .svg, .jpg"
    )
    parser.add_argument("--var", metavar="NAME", help="the field (default: the largest)")
    parser.add_argument("--step", type=int, metavar="N", help="from 0 (default: the field's last)")
    parser.add_argument(
        "--box",
        type=ranges.box,
        default=(),
        metavar="RANGES",
        help="the part to draw, as in :,16,: or y=16; a single index picks a plane",
    )
    add_against_flag(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_input_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..sinks import View
    from ..sources.model import shape_text
    from .comparison import Comparison
    from .opening import open_archive
    from .progress import Progress

    check_picture(args.output, args.overwrite)
    from .figure import draw

    report = reporter(args.quiet)
    with open_archive(args.archive) as archive:
        field = _field(archive, args)
        if args.var is None and sum(not other.exact for other in archive.values()) > 1:
            report("note", f'"{field.name}" is drawn; choose another field with --var')
        row = _row(field, args.step, len(archive.times))
        if None in field.shape and not field[row].size:
            raise InputError(f'"{field.name}" has no cells at step {field.steps[row]}; try --step')
        view = View(archive, [field.name], box=args.box)
        original, errors, measured = None, {}, None
        if args.against:
            comparison = Comparison(archive, [field.name], args, reporter(quiet=True))
            with (
                closing(comparison.source),
                Progress(len(comparison.steps), quiet=args.quiet) as bar,
            ):
                original = comparison.original(field.name, int(field.steps[row]))
                shape = field[row].shape if None in field.shape else field.shape[1:]
                if original is None or getattr(original, "shape", shape) != shape:
                    raise InputError(
                        f'the input has no "{field.name}" of shape {shape_text(shape)} '
                        f"at step {field.steps[row]}; check the files and --step"
                    )
                errors = {step: d for step, _, d in comparison.deviations(bar.advance)}
            if found := comparison.measures(field.name):
                measured = *found, comparison.grids[field.name]
        figure = draw(view, archive.coords, field, row, original, errors, measured)
        save_picture(figure, args.output, args.overwrite)
    if not args.quiet:
        print(f'{args.output}: "{field.name}" at step {field.steps[row]}')
    return Exit.OK


def check_picture(path: Path, overwrite: bool) -> None:
    """Refuse what could not be drawn or saved, before any work is done."""
    from ..sinks import destination
    from ..tucker.optional import require

    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"the name {path} must end in one of {', '.join(_FORMATS)}")
    require("matplotlib", "plot", "plot")
    destination.check(path, overwrite)


def save_picture(figure: Figure, path: Path, overwrite: bool) -> None:
    from ..sinks import destination

    with destination.creating(path, overwrite) as draft:
        figure.savefig(draft, dpi=110)


def _field(archive: Archive, args: argparse.Namespace) -> Field:
    from ..sources.selection import match

    names = match([args.var], list(archive), args.archive) if args.var else list(archive)
    fields = [archive[name] for name in names if 0 not in archive[name].shape]
    if not fields:
        raise InputError(f"{args.archive} has no step to draw")
    if args.var and len(names) > 1:
        raise InputError(f"--var {args.var} matches {', '.join(names)}; choose one")
    return max(fields, key=lambda field: (not field.exact, field.ndim, field.nbytes))


def _row(field: Field, step: int | None, count: int) -> int:
    """The field's index for a step of the archive."""
    if step is None:
        return len(field) - 1
    if not -count <= step < count:
        raise InputError(f"--step {step}: the archive has steps 0 to {count - 1}")
    row = int(abs(field.steps - step % count).argmin())
    if field.steps[row] != step % count:
        raise InputError(f'--step {step} lacks "{field.name}"; the nearest is {field.steps[row]}')
    return row
