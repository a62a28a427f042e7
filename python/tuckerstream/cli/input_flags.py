"""The flags that say how to read original files, for compress, verify and plot."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..conventions import units_of
from ..errors import OptionError

if TYPE_CHECKING:
    from ..archive import Archive
    from ..sources import Request

_TYPE_NAMES = {
    "float": "f4",
    "real": "f4",
    "real*4": "f4",
    "real32": "f4",
    "real*8": "f8",
    "real64": "f8",
    "int": "i4",
}


def add_input_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    group.add_argument(
        "--time-axis",
        action="append",
        default=[],
        metavar="[VAR=]AXIS",
        help="a dimension's name; an axis number, from 0, or -1 for the last; `none` if each file "
        "is one step; `names` if groups or arrays are numbered by step (default: detected)",
    )
    group.add_argument(
        "--shape",
        type=_shape,
        metavar="N,N,...",
        help="raw binary: the shape of one step; a file may hold any number of them",
    )
    group.add_argument(
        "--dtype",
        type=_dtype,
        metavar="TYPE",
        help="raw binary: a type such as float32, or '>f8' for big-endian (default: float64)",
    )
    group.add_argument(
        "--order",
        type=str.upper,
        choices=("C", "F"),
        help="raw binary: F if --shape lists the fastest axis first, as Fortran and TuckerMPI do; "
        "the axes are then stored reversed (default: C)",
    )


def add_against_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--against",
        nargs="+",
        metavar="INPUT",
        help="the original: its files, or one archive that was written with exact",
    )


def add_var_flag(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--var",
        action="append",
        default=[],
        metavar="NAME",
        help=f"{purpose}: a name, a group or a pattern such as 'u*'; may be repeated",
    )


def request_from(args: argparse.Namespace, archive: Archive | None = None) -> Request:
    """With an archive, the input is read so as to fit the fields that it has."""
    from ..sources import Request, Stored

    if args.shape is None and args.order:
        raise OptionError("--order describes raw binary, and needs --shape")
    if args.shape is None and args.dtype is not None and archive is None:
        raise OptionError("--dtype describes raw binary, and needs --shape")
    axes: dict[str, int | str | None] = {}
    for text in args.time_axis:
        name, _, axis = text.rpartition("=")
        if re.fullmatch(r"[-+]?[0-9]+", axis):
            axes[name] = -1 - int(axis) if args.order == "F" else int(axis)
        else:
            axes[name] = None if axis.lower() == "none" else axis
    request = Request(time_axis=axes, shape=args.shape, dtype=args.dtype, order=args.order or "C")
    if archive is None:
        return request
    time_units = units_of(archive.time_attrs)
    bounds = archive.time_attrs.get("bounds")
    stored = {}
    for name, field in archive.items():
        attrs = (time_units if name == bounds and not units_of(field.attrs) else {}) | field.attrs
        stored[name] = Stored(field.shape[1:], field.dtype, field.exact, field.missing, attrs)
    return replace(
        request,
        stored=stored,
        mesh=archive.mesh,
        stored_time_name=archive.time_name,
        stored_time_attrs=time_units,
    )


def _shape(text: str) -> tuple[int, ...]:
    words = re.split(r"[\s,x×]+", text.strip("()[], ").lower())
    shape = tuple(int(word) if re.fullmatch(r"-1|[0-9]+", word) else 0 for word in words)
    if 0 in shape or shape.count(-1) > 1:
        raise argparse.ArgumentTypeError(
            f"expected lengths such as 128,256, with at most one -1 for time, not {text!r}"
        )
    return shape


def _dtype(text: str) -> Any:
    import numpy as np

    order, name = (text[0], text[1:]) if text.startswith(("<", ">")) else ("=", text)
    try:
        dtype = np.dtype(_TYPE_NAMES.get(name.lower(), name))
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biufc":
        raise argparse.ArgumentTypeError(
            f"expected a type of number, such as float32, float64 or '>f8', not {text!r}"
        )
    return dtype.newbyteorder("<" if order == "<" else ">" if order == ">" else "=")
