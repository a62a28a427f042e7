"""The `tuckerstream` command.

Each command is a module with `add_parser(subparsers)`, which sets the default `run`: a function
from the parsed arguments to an exit code. Only the module of the command in use is imported,
and heavy imports wait until `run`, since build scripts call `tuckerstream config` many times.
"""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from . import signals
from .common import Exit, tell
from .switches import spare_paths

# In the order of the help.
_COMMANDS = (
    "demo",
    "advise",
    "compress",
    "decompress",
    "copy",
    "info",
    "verify",
    "plot",
    "stage",
    "config",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. Only a fault of ours shows a traceback."""
    try:
        with signals.raising(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            code = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()  # so that a closed pipe is met here, and not at interpreter exit
        return int(code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except signals.Signalled as stop:
        tell("error", stop)
        return signals.exit_code(stop.number)
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return Exit.INTERRUPTED
    except Exception as error:
        failure = _exit_code(error)
        if failure is None or os.environ.get("TUCKERSTREAM_DEBUG", "0") not in ("", "0"):
            raise
        tell("error", _explain(error))
        return failure


def _run(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="tuckerstream",
        description="Compress simulation output, with an error bound on every step.",
        epilog="`tuckerstream COMMAND --help` gives a command's options, with examples.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = argv[0] if argv and argv[0] in _COMMANDS else None
    for name in [chosen] if chosen else _COMMANDS:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    try:
        if chosen:  # lets flags stand between the paths, and shows this command's usage on a slip
            own = subparsers.choices[chosen]
            args = own.parse_intermixed_args(spare_paths(own, _attach_negatives(argv[1:])))
        elif argv:
            args = parser.parse_args(argv)
        else:
            parser.print_help(sys.stderr)
            return Exit.MISTAKE
    except SystemExit as stop:  # argparse has printed the help, or the mistake
        return int(stop.code or 0)
    return args.run(args)


def _attach_negatives(argv: list[str]) -> list[str]:
    """argparse would take the values in `--missing -1e20` and `--steps -10:` for flags."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-(\.?\d|inf$)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"tuckerstream {version('tuckerstream')}")
        parser.exit()


def _exit_code(error: Exception) -> Exit | None:
    """The exit code for an error that the user can act on, or None for a fault of ours."""
    from .. import errors

    if isinstance(error, errors.MissingDependencyError):
        return Exit.MISSING_LIBRARY
    if isinstance(error, errors.DamagedError):
        return Exit.FAILED
    if isinstance(
        error, FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError
    ):
        return Exit.MISTAKE
    if isinstance(error, OSError | MemoryError):
        return Exit.SYSTEM
    return Exit.MISTAKE if isinstance(error, errors.Error) else None


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    return str(error)
