"""Run sections, keep their records beside the docs, and rewrite the docs' blocks from them."""

import argparse
import json
import os
import platform
import sys
import time
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from .isolation import ROOT, use_one_thread
from .markdown import fill, number
from .section import Records, Run, Unavailable

_LIBRARIES = ("numpy", "adios2", "pysz", "zfpy", "hdf5plugin")


def make_parser(program: str, description: str, sections: Iterable[str]) -> argparse.ArgumentParser:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tuckerstream-bench")
    parser = argparse.ArgumentParser(f"python -m {program}", description=description)
    add = parser.add_argument
    add("--data", type=existing_folder, metavar="FOLDER", help="of .npy, .npz and .nc, time first")
    add(
        "--only",
        nargs="*",
        choices=list(sections),
        metavar="SECTION",
        help="measure only these: %(choices)s. With none, just rewrite the docs from the records",
    )
    add("--docs", type=Path, default=ROOT / "docs", metavar="FOLDER", help="for pages and records")
    add("--cache", type=Path, default=cache, metavar="FOLDER", help="for knobs, fields and scratch")
    return parser


def existing_folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text).resolve()


def existing_program(text: str) -> Path:
    if not (Path(text).is_file() and os.access(text, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{text} is not a program")
    return Path(text).absolute()  # an environment's Python is a link, which must not be followed


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    flags = next((line.split() for line in lines if line.startswith("flags")), [])
    traits = [f"{os.cpu_count()} {'virtual cores' if 'hypervisor' in flags else 'cores'}"]
    if "avx2" in flags:
        traits.append("AVX-512" if "avx512f" in flags else "AVX2")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    processor = next(names, platform.machine())
    return (
        f"{processor} ({', '.join(traits)}), {memory / 1e9:.0f} GB of memory, {platform.system()}"
    )


def _describe_software() -> str:
    versions = [f"Python {platform.python_version()}"]
    for library in _LIBRARIES:
        try:
            versions.append(f"{library} {version(library)}")
        except PackageNotFoundError:
            sys.exit(f'{library} is missing. Install the peers with: pip install ".[bench]"')
    return ", ".join(versions)


class Report:
    """The records of one command, in `docs/results/<name>.json`, and the blocks made from them."""

    def __init__(self, name: str, sections: Mapping[str, ModuleType], docs: Path) -> None:
        self._name, self._sections, self._docs = name, sections, docs
        self._path = docs.absolute() / "results" / f"{name}.json"
        self._stored = self._load()

    def _load(self) -> dict[str, Any]:
        if not self._path.exists():
            return {"machine": "", "software": "", "sections": {}}
        return json.loads(self._path.read_text(encoding="utf-8"))

    @contextmanager
    def _run(self, cache: Path, **choices: Any) -> Iterator[Run]:
        use_one_thread()
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix="scratch-", dir=cache.absolute()) as scratch:
            yield Run(Path(scratch), cache.absolute(), self._path.parent, **choices)

    def prepare(self, names: Iterable[str], **choices: Any) -> None:
        """Fill the cache for these sections."""
        with self._run(**choices) as run:
            for name in names:
                if hasattr(self._sections[name], "prepare"):
                    self._sections[name].prepare(run)

    def measure(self, names: Iterable[str], **choices: Any) -> bool:
        """Measure these sections anew, or the chosen fields and methods. False if any failed."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        sound = True
        with self._run(**choices) as run:
            for name in names:
                self._reload()
                earlier = self._stored["sections"].get(name, {})
                records = earlier if run.fields or run.methods else {}
                try:
                    self._measure(name, run, records)
                except Unavailable as reason:
                    print(f"{name}: skipped, {reason}", file=sys.stderr)
                except Exception:  # the other sections are still worth having
                    print(f"{name}: failed\n{traceback.format_exc()}", file=sys.stderr)
                    sound = False
                self._reload()  # another run may have saved another section meanwhile
                self._stored["sections"][name] = records
                self._save()
        return sound

    def _reload(self) -> None:
        """Records from another machine are dropped, so that two never share a page."""
        self._stored = self._load()
        if (machine := describe_machine()) != self._stored["machine"]:
            self._stored = {"machine": machine, "software": "", "sections": {}}
        self._stored["software"] = _describe_software()

    def _measure(self, name: str, run: Run, records: Records) -> None:
        began = time.perf_counter()
        for key, record in self._sections[name].measure(run):
            records[key] = json.loads(json.dumps(record), parse_float=_rounded)
            print(f"{name}: {key}: {json.dumps(records[key])}", file=sys.stderr, flush=True)
        print(f"{name}: took {time.perf_counter() - began:.0f} s", file=sys.stderr)

    def _save(self) -> None:
        """One record to a line, so that a new run makes a readable diff."""

        def lines(items: Mapping[str, Any], indent: str, encode: Any = json.dumps) -> str:
            rows = (f"\n{indent} {json.dumps(k)}: {encode(v)}" for k, v in items.items())
            return "{" + ",".join(rows) + f"\n{indent}}}"

        def encode(value: Any) -> str:
            if isinstance(value, str):
                return json.dumps(value)
            return lines(value, " ", lambda records: lines(records, "  "))

        self._path.write_text(lines(self._stored, "", encode) + "\n", encoding="utf-8")

    def publish(self, *pages: str) -> list[str]:
        """Rewrite every plot, and every block of these pages. Returns the blocks that none has."""
        blocks = {}
        if self._stored["machine"]:
            blocks[f"{self._name}-machine"] = "{machine}; {software}.".format(**self._stored)
        for name, section in self._sections.items():
            if records := self._stored["sections"].get(name):
                blocks |= section.render(records)
                if hasattr(section, "draw"):
                    section.draw(records, self._path.parent)
        placed = set()
        for page in (self._docs / name for name in pages):
            if page.exists():
                placed |= fill(page, blocks)
        return [block for name, block in blocks.items() if name not in placed]

    def print_targets(self, names: Iterable[str]) -> None:
        """The project's own aims, which are for its developers and go on no page."""
        for name in names:
            section, records = self._sections[name], self._stored["sections"].get(name)
            for target in (
                section.targets(records) if records and hasattr(section, "targets") else ()
            ):
                limit = f"{'≥' if target.at_least else '≤'} {target.limit:g}"
                figure = number(target.value) + target.unit
                print(f"{'met' if target.met else 'MISSED':7}{figure:>10} {limit:7} {target.case}")


def _rounded(text: str) -> float:
    return float(f"{float(text):.5g}")
