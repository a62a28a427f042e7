"""Run sections, keep their records beside the docs, and rewrite the docs' blocks from them."""

import argparse
import json
import os
import platform
import sys
import time
import traceback
from collections.abc import Iterable, Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from .isolation import use_one_thread
from .markdown import fill, mark_unmeasured, number, table
from .section import Records, Run, Target, Unavailable

ROOT = Path(__file__).parents[1]
_LIBRARIES = ("numpy", "adios2", "pysz", "zfpy", "hdf5plugin", "pyttb")


def make_parser(program: str, description: str, sections: Iterable[str]) -> argparse.ArgumentParser:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tuckerstream-bench")
    parser = argparse.ArgumentParser(f"python -m {program}", description=description)
    add = parser.add_argument
    add(
        "--data", type=_folder, metavar="FOLDER", help="more fields: .npy, .npz and .nc, time first"
    )
    add(
        "--only",
        nargs="*",
        choices=list(sections),
        metavar="SECTION",
        help="measure only these: %(choices)s. With none, just rewrite the docs from the records",
    )
    add("--docs", type=_folder, default=ROOT / "docs", metavar="FOLDER", help="pages to rewrite")
    add("--cache", type=Path, default=cache, metavar="FOLDER", help="for knobs, and scratch files")
    return parser


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text).resolve()


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    flags = next((line.split() for line in lines if line.startswith("flags")), [])
    traits = [f"{os.cpu_count()} {'virtual ' * ('hypervisor' in flags)}cores"]
    traits += [name for flag, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in flags][
        :1
    ]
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
        self._path = docs / "results" / f"{name}.json"
        self._stored: dict[str, Any] = {"machine": "", "software": "", "sections": {}}
        if self._path.exists():
            self._stored = json.loads(self._path.read_text(encoding="utf-8"))

    def measure(self, names: Iterable[str], cache: Path, *, merge: bool, **choices: Any) -> bool:
        """Measure these sections anew, or `merge` into their records. False if any failed."""
        use_one_thread()
        cache.mkdir(parents=True, exist_ok=True)
        self._path.parent.mkdir(exist_ok=True)
        sound = True
        with TemporaryDirectory(prefix="scratch-", dir=cache) as scratch:
            run = Run(Path(scratch), cache, self._path.parent, **choices)
            for name in names:
                self._adopt_this_machine()
                earlier = self._stored["sections"].pop(name, {})
                try:
                    records = self._measure(name, run)
                except Unavailable as reason:
                    print(f"{name}: skipped, {reason}", file=sys.stderr)
                except Exception:  # the other sections are still worth having
                    print(f"{name}: failed\n{traceback.format_exc()}", file=sys.stderr)
                    sound = False
                else:
                    self._stored["sections"][name] = records
                if merge:
                    self._stored["sections"][name] = earlier | self._stored["sections"].get(
                        name, {}
                    )
                self._save()
        return sound

    def _adopt_this_machine(self) -> None:
        """Figures from two machines never share a page."""
        if (machine := describe_machine()) != self._stored["machine"]:
            self._stored = {"machine": machine, "sections": {}}
        self._stored["software"] = _describe_software()

    def _measure(self, name: str, run: Run) -> Records:
        began, records = time.perf_counter(), {}
        for key, record in self._sections[name].measure(run):
            records[key] = json.loads(json.dumps(record))  # as a later run will find it
            if sys.stderr.isatty():
                print(f"{name}: {key}\033[K", end="\r", file=sys.stderr)
        seconds = time.perf_counter() - began
        print(f"{name}: {len(records)} records in {seconds:.0f} s".ljust(79), file=sys.stderr)
        return records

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

    def publish(self) -> None:
        """Rewrite every block and plot, and print the targets."""
        blocks = {f"{self._name}-machine": "{machine}; {software}.".format(**self._stored)}
        targets: list[Target] = []
        for name, section in self._sections.items():
            if records := self._stored["sections"].get(name):
                blocks |= section.render(records)
                targets += section.targets(records)
                if hasattr(section, "draw"):
                    section.draw(records, self._path.parent)
        blocks[f"{self._name}-targets"] = _target_table(targets)
        mark_unmeasured(self._docs.glob(f"{self._name}.md"))
        fill(self._docs.glob("*.md"), blocks)
        print(blocks[f"{self._name}-targets"])


def _target_table(targets: list[Target]) -> str:
    rows = [
        [
            target.case,
            "yes" if target.met else "**no**",
            _shown(target) + target.unit,
            f"{'≥' if target.at_least else '≤'} {target.limit:,g}{target.unit}",
        ]
        for target in targets
    ]
    count = f"{sum(target.met for target in targets)} of these {len(targets)} targets are met."
    return f"{count}\n\n{table(['Case', 'Met', 'Measured', 'Target'], rows, 2)}"


def _shown(target: Target) -> str:
    """With enough digits to tell which side of the limit the figure is on."""
    texts = (number(target.value, digits) for digits in range(3, 10))
    apart = (text for text in texts if float(text.replace(",", "")) != target.limit)
    return next(apart, number(target.value))
