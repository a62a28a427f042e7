"""Measure tuckerstream beside its peers, and rewrite the tables and plots in the docs."""

import importlib
import sys

from .report import Report, make_parser

SECTIONS = ("size", "speed", "solver", "scale", "large", "analysis", "mpi", "transit")
_OPT_IN = "large"


def main(argv: list[str] | None = None) -> int:
    parser = make_parser("benchmarks", __doc__, SECTIONS)
    add = parser.add_argument
    add("--large", action="store_true", help="also run the 32 GB case")
    add("--fields", nargs="+", metavar="NAME", help="only these, such as vortices or 'ignition/*'")
    add("--methods", nargs="+", metavar="NAME", help="only these, such as tuckerstream or 'sz3*'")
    add("--tolerances", nargs="+", type=float, metavar="T", help="for the section size")
    arguments = parser.parse_args(argv)

    names = [s for s in SECTIONS if s != _OPT_IN] if arguments.only is None else arguments.only
    names += [_OPT_IN] * (arguments.large and _OPT_IN not in names)
    filters = {k: v for k in ("fields", "methods", "tolerances") if (v := getattr(arguments, k))}
    sections = {name: importlib.import_module(f"benchmarks.{name}") for name in SECTIONS}
    report = Report("benchmarks", sections, arguments.docs)
    sound = report.measure(
        names, arguments.cache, merge=bool(filters), folder=arguments.data, **filters
    )
    report.publish()
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
