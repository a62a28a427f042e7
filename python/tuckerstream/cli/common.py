"""What the commands share: exit codes, the layout of help, and messages."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import textwrap
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import TypeAlias

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


class Exit(IntEnum):
    """The exit codes, which scripts may rely on."""

    OK = 0
    FAILED = 1  # the data is not as it should be: a violated bound, damage, a lost stream
    MISTAKE = 2  # in the command line or the input; argparse uses the same code
    SYSTEM = 3  # a full disk, a refused permission, no memory
    MISSING_LIBRARY = 4
    INTERRUPTED = 130  # 128 + the signal's number, as a shell reports it; so for every signal
    BROKEN_PIPE = 141


def add_command(
    subparsers: Subparsers, name: str, summary: str, *, details: str = "", examples: str
) -> argparse.ArgumentParser:
    """Add a command whose `--help` ends with `examples`, one command line to a line."""
    sentence = f"{summary[0].upper()}{summary[1:]}. {details}"
    return subparsers.add_parser(
        name,
        help=summary,
        description=textwrap.fill(" ".join(sentence.split()), 78),
        epilog="examples:\n" + textwrap.indent(textwrap.dedent(examples).strip("\n"), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or every new flag could break somebody's script
    )


def tell(kind: str, message: object) -> None:
    """Print an "error", a "warning" or a "note" to stderr, which keeps stdout for results."""
    with contextlib.suppress(OSError):  # the terminal has hung up, and there may be steps to save
        print(f"tuckerstream: {kind}: {message}", file=sys.stderr)


def reporter(quiet: bool = False) -> Callable[[str, str], None]:
    """Like `tell`, but each message comes once, and notes not at all if `quiet`."""
    told: set[str] = set()

    def report(kind: str, message: str) -> None:
        if message not in told and not (quiet and kind == "note"):
            told.add(message)
            tell(kind, message)

    return report


def cores() -> int:
    """How many this process may use, which under a batch system is not all of the node's."""
    return len(os.sched_getaffinity(0))


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text as an aligned table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def format_bytes(count: float) -> str:
    """A size to three figures, in decimal units: `1.82 MB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
