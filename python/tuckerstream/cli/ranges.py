"""The values of --steps and --box, which are written like Python's slices."""

import argparse


def span(text: str) -> slice:
    """`5`, `10:20`, `::2` or `-3:`. A single index keeps its axis."""
    try:
        numbers = [int(word) if word.strip() else None for word in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) == 1 and numbers[0] is not None:
        return slice(numbers[0], numbers[0] + 1 or None)
    if len(numbers) == 2 or (len(numbers) == 3 and (numbers[2] is None or numbers[2] > 0)):
        return slice(*numbers)
    raise argparse.ArgumentTypeError(
        f"expected an index, or START:STOP or START:STOP:STRIDE with a stride above 0, not {text!r}"
    )


def box(text: str) -> list[slice] | dict[str, slice]:
    """`0:64,:,5`, or `lat=0:64,level=5`."""
    entries = [entry.rpartition("=") for entry in text.strip("[]").split(",")]
    if not any(name for name, _, _ in entries):
        return [span(value) for _, _, value in entries]
    if not all(name for name, _, _ in entries):
        raise argparse.ArgumentTypeError(f"name the dimension of every range or of none: {text!r}")
    return {name.strip(): span(value) for name, _, value in entries}


def add_range_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--steps", type=span, default=slice(None), metavar="RANGE", help="such as 10:20 or -1"
    )
    parser.add_argument(
        "--box",
        type=box,
        default=(),
        metavar="RANGES",
        help="one for each axis of a step, as in 0:64,::2, or by name, as in lat=0:64,level=3",
    )
