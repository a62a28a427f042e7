"""Every `Writer` option as a flag, for the commands that write an archive.

The values stay strings: the writer parses and checks them, as it does for C and Fortran.
"""

import argparse
from collections.abc import Collection
from typing import Any

from ..errors import OptionError
from ..options import KEYS, SWITCHES
from .switches import read_switch


def add_writer_flags(parser: argparse.ArgumentParser, names: Collection[str] | None = None) -> None:
    """Add `--tolerance`, `--mode` and the rest, or only the keys with these `names`."""
    group = parser.add_argument_group(
        "writer options",
        "A flag that takes a FIELD may be repeated; FIELD=VALUE is for that field alone. "
        "A switch, such as --keep-zeros, is for every field unless a FIELD follows it.",
    )
    for key in KEYS:
        if names is not None and key.name not in names:
            continue
        form: dict[str, Any] = {"metavar": "VALUE", "help": key.help}
        if key.name in SWITCHES:
            form |= {"metavar": "FIELD[=false]", "nargs": "?", "const": ""}
        elif key.per_field:
            form["metavar"] = "[FIELD=]VALUE"
        group.add_argument(flag(key.name), action="append" if key.per_field else "store", **form)
    if names is None or "mode" in names:
        group.add_argument(
            "--overwrite",
            dest="mode",
            action="store_const",
            const="overwrite",
            help="short for --mode overwrite",
        )


def writer_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `Writer`. The key "fields" is always there."""
    options: dict[str, Any] = {"fields": {}}
    for key in KEYS:
        given = getattr(args, key.name, None)
        if given is None:
            continue
        for text in given if key.per_field else ():
            if key.name in SWITCHES:
                field, value = read_switch(text)
            else:
                field, _, value = text.rpartition("=")  # a name may hold "="; a value never does
            target = options["fields"].setdefault(field, {}) if field else options
            if target.setdefault(key.name, value) != value:
                raise OptionError(
                    f"{flag(key.name)} is given as both {target[key.name]} and {value}; "
                    f"keep one, or name a field: {flag(key.name)} FIELD={value}"
                )
        if not key.per_field:
            options[key.name] = given
    return options


def flag(option: str) -> str:
    """The flag for an option: `--abs-tolerance` for `abs_tolerance`."""
    return "--" + option.replace("_", "-")
