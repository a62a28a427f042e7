"""`tuckerstream info`: what an archive holds."""

import argparse
import json
from collections.abc import Mapping
from typing import Any

from .common import Exit, Subparsers, add_command


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "info",
        "list an archive's fields, with their bounds, ranks and sizes",
        details="""The tolerance bounds each step's norm, and the guaranteed error is what was
            proved for the worst step. The bounds under "each cell" hold for every cell. The ranks
            are the largest of any segment that has a Tucker model, time first. For patches, a
            second table counts them on each level.""",
        examples="""
            tuckerstream info run.bp
            tuckerstream info run.bp --json | jq .fields.T.ratio
        """,
    )
    parser.add_argument("archive", metavar="ARCHIVE")
    parser.add_argument(
        "--json", action="store_true", help="print JSON, which also has attributes and each segment"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..sources.model import shape_text
    from .opening import open_archive
    from .summary import for_json, from_segments, headline, levels_table, summarise, table

    with open_archive(args.archive) as archive:
        about = summarise(archive)
        for name, field in archive.items():
            about["fields"][name] |= from_segments(field)
    if args.json:
        print(json.dumps(for_json(about), indent=2))
    else:
        print(headline(args.archive, about))
        if about["steps"]:
            print(_times(about["time"]))
        if about["coordinates"]:
            listed = (f"{n} ({shape_text(c['shape'])})" for n, c in about["coordinates"].items())
            print("static:", ", ".join(listed))
        if mesh := about["mesh"]:
            corners = " to ".join(
                f"({', '.join(f'{x:g}' for x in mesh[k])})" for k in ("lower", "upper")
            )
            print(f"mesh: {shape_text(mesh['shape'])} cells from {corners}, ratio {mesh['ratio']}")
        print("", table(about["fields"]), sep="\n")
        if any(field["levels"] for field in about["fields"].values()):
            print("", levels_table(about), sep="\n")
        for name, field in about["fields"].items():
            if held := field["attrs"].get("tuckerstream_source_bound"):  # of a box that was copied
                print(f"{name}: {held}")
    return Exit.FAILED if about["damage"] else Exit.OK


def _times(time: Mapping[str, Any]) -> str:
    attrs = time["attrs"]
    units = f" {attrs['units']}" if "units" in attrs else ""
    calendar = f" ({attrs['calendar']} calendar)" if "calendar" in attrs else ""
    return f"{time['name']}: {time['first']:.10g} to {time['last']:.10g}{units}{calendar}"
