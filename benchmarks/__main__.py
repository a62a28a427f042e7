"""Measure tuckerstream beside its peers, and rewrite the tables and plots in the docs."""

import importlib
import sys

from .report import Report, existing_folder, existing_program, make_parser

_USUAL = ("flows", "crowds", "spacing", "cliffs", "volumes", "patches", "solver", "transit", "mpi")
_IF_NAMED = (
    *("compare", "pointwise", "tolerances", "errors", "limits", "reading", "segments"),
    *("lowrank", "large", "cluster"),
)
SECTIONS = (*_USUAL, *_IF_NAMED)


def main(argv: list[str] | None = None) -> int:
    parser = make_parser("benchmarks", __doc__, SECTIONS)
    add = parser.add_argument
    add(
        "--turbulence",
        type=existing_folder,
        metavar="FOLDER",
        help="holds dense.npy, sparse.npy and enstrophy.npy; by default they are generated",
    )
    add("--points", type=int, default=128, help="along each axis of generated turbulence")
    add("--tthresh", type=existing_program, metavar="PROGRAM", help="also measure TTHRESH")
    add(
        "--release",
        type=existing_program,
        metavar="PYTHON",
        help="of an environment with another version of tuckerstream, to compare with",
    )
    add("--fields", nargs="+", default=(), metavar="NAME", help="such as dense, '*/block' or data")
    add("--methods", nargs="+", default=(), metavar="NAME", help="such as tuckerstream, high, sz3")
    add("--prepare", action="store_true", help="only fill the cache, which needs no quiet machine")
    choices = vars(parser.parse_args(argv))

    only, docs, prepare = (choices.pop(name) for name in ("only", "docs", "prepare"))
    sections = {name: importlib.import_module(f"benchmarks.{name}") for name in SECTIONS}
    report, names = Report("benchmarks", sections, docs), _USUAL if only is None else only
    if prepare:
        report.prepare(names, **choices)
        return 0
    sound = report.measure(names, **choices)
    for block in report.publish("benchmarks.md", "mpi.md", "in-transit.md"):
        print(block, end="\n\n")
    report.print_targets(names or SECTIONS)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
