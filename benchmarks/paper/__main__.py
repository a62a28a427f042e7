"""Repeat the paper's experiments, and rewrite the tables and plots in docs/paper.md."""

import sys

from ..report import Report, make_parser
from . import combustion, evolving, waves

SECTIONS = {"waves": waves, "combustion": combustion, "evolving": evolving}


def main(argv: list[str] | None = None) -> int:
    arguments = make_parser("benchmarks.paper", __doc__, SECTIONS).parse_args(argv)
    names = SECTIONS if arguments.only is None else arguments.only
    report = Report("paper", SECTIONS, arguments.docs)
    sound = report.measure(names, cache=arguments.cache, data=arguments.data)
    report.publish("paper.md")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
