"""Telling `--keep-zeros FIELD` from `--keep-zeros in.nc`, where the flag is for every field."""

import argparse
import glob
import os
from collections.abc import Sequence

_TRUTH_WORDS = ("true", "false", "on", "off", "yes", "no")  # not "t" or "f", which name fields


def read_switch(text: str) -> tuple[str, str]:
    """The field and the value in what follows a switch. No field means all of them."""
    field, equals, value = text.rpartition("=")
    if value.lower() in _TRUTH_WORDS or (equals and value in ("0", "1")):
        return field, value
    return text, "true"


def spare_paths(parser: argparse.ArgumentParser, argv: Sequence[str]) -> list[str]:
    """The words, with "=" after each switch that is followed by one of the command's paths.

    The word after a switch is a path if the command would lack one without it, or, where any
    number of inputs may be given, if it looks like an input or like the archive at their end.
    """
    paths, doubtful = _sort_words(parser, argv)
    wanted = [action for action in parser._actions if not action.option_strings]
    lacking = len(wanted) - len(paths)
    last_path = max(paths, default=-1)
    likely = [
        at
        for at in doubtful
        if argv[at].rstrip("/").endswith(".bp")
        or (_exists(argv[at]) and (at < last_path or lacking > 0))
    ]
    unlikely = [at for at in reversed(doubtful) if at not in likely]
    if any(action.nargs == "+" for action in wanted):
        lacking = max(lacking, len(likely))
    spared = (likely + unlikely)[: max(lacking, 0)]
    return [f"{word}=" if at + 1 in spared else word for at, word in enumerate(argv)]


def _sort_words(
    parser: argparse.ArgumentParser, argv: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The places of the words that follow no flag, and of those that may be a switch's field."""
    flags = {flag: action for action in parser._actions for flag in action.option_strings}
    paths: list[int] = []
    doubtful: list[int] = []
    for at, word in enumerate(argv):
        if word == "--":
            paths += range(at + 1, len(argv))
            break
        if word.startswith("-"):
            continue
        action = flags.get(argv[at - 1]) if at else None
        if action is None or action.nargs == 0:
            paths.append(at)
        elif action.nargs == "?" and read_switch(word)[0] == word:
            doubtful.append(at)
    return paths, doubtful


def _exists(word: str) -> bool:
    """A directory with a plain name does not count: it may well be named after a field."""
    found = [word] if os.path.exists(word) else glob.glob(word)
    return any(os.path.isfile(path) or "." in path or "/" in path for path in found)
