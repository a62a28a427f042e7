"""Bytes against error: tuckerstream's archives, and what each peer needs for the same contract."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

from .datasets import Dataset
from .isolation import CONTEXT
from .markdown import ABSENT, extents, folded, number, power, table
from .methods import IN_SITU, LABELS, OFFLINE, OURS
from .section import Measurements, Records, Run, Target
from .trials import round_trip
from .tuning import tuned

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4)
PEERS = (*IN_SITU, *OFFLINE)
_HEADLINE_TOLERANCES = (1e-2, 1e-3)
_MOST_JOBS = 8  # each holds several copies of a field
_LIMITS = {
    ("thermal", 1e-2): 28_000,
    ("thermal", 1e-3): 62_000,
    ("ignition/OH", 1e-2): 39_000,
    ("ignition/OH", 1e-3): 120_000,
    ("shocks", 1e-2): 140_000,
    ("shocks", 1e-3): 570_000,
    ("sine_waves", 1e-2): 60_000,
}


def measure(run: Run) -> Measurements:
    """Nothing is timed here, so the cases share the cores."""
    cases = [
        (method, data, tolerance)
        for data in run.datasets.values()
        for tolerance in run.tolerances
        or ([data.tolerance] if data.only_one_tolerance else TOLERANCES)
        for method in run.chosen((OURS, *PEERS))
    ]
    with ProcessPoolExecutor(min(os.cpu_count() or 1, _MOST_JOBS), CONTEXT) as pool:
        jobs = [pool.submit(_size, run.scratch, run.cache, *case) for case in cases]
        try:
            for (method, data, tolerance), job in zip(cases, jobs, strict=True):
                case = {"field": data.name, "tolerance": tolerance, "method": method}
                yield data.name, _describe(data)
                yield f"{data.name} {power(tolerance)} {method}", case | job.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _size(scratch: Path, cache: Path, method: str, data: Dataset, tolerance: float) -> dict:
    if method == OURS:
        record = round_trip(scratch, method, data, tolerance, None)
        return {"bytes": record["bytes"], "error": record["error"]}
    knobs = tuned(cache, method, data, tolerance)
    return {"bytes": knobs and knobs.nbytes, "error": knobs and knobs.error}


def _describe(data: Dataset) -> dict:
    return {"summary": data.summary, "shape": data.shape, "dtype": data.dtype, "raw": data.nbytes}


class Case:
    """All methods on one field at one tolerance. A peer that cannot keep the bound is left out."""

    def __init__(self, records: Records, field: str, tolerance: float) -> None:
        self.field, self.tolerance, self.raw = field, tolerance, records[field]["raw"]
        found = (records.get(f"{field} {power(tolerance)} {m}") for m in (OURS, *PEERS))
        kept = [record for record in found if record and record["bytes"]]
        self.bytes = {record["method"]: record["bytes"] for record in kept}
        self.errors = {record["method"]: record["error"] for record in kept}
        self.title = [f"`{field}`", power(tolerance)]

    def best(self, methods: Sequence[str]) -> str | None:
        return min((m for m in methods if m in self.bytes), key=self.bytes.get, default=None)

    def gain(self, methods: Sequence[str]) -> float | None:
        """How many times larger than our archive the smallest output of these methods is."""
        best = self.best(methods)
        return best and self.bytes[best] / self.bytes[OURS]

    def versus(self, methods: Sequence[str]) -> list[str]:
        if not (best := self.best(methods)):
            return [ABSENT, ABSENT]
        gain = f"{self.gain(methods):.2f}×"
        name = LABELS[best].split(",")[0]
        return [f"{number(self.bytes[best])} ({name})", gain if self.wins(best) else f"**{gain}**"]

    def wins(self, method: str) -> bool:
        return self.bytes[OURS] <= self.bytes[method]


def _cases(records: Records) -> list[Case]:
    """Fields in the order of their first measurement, and for each the tolerances falling."""
    fields = [key for key, record in records.items() if "raw" in record]
    ours = [(r["field"], r["tolerance"]) for r in records.values() if r.get("method") == OURS]
    ours.sort(key=lambda pair: (fields.index(pair[0]), -pair[1]))
    return [Case(records, *pair) for pair in ours]


def render(records: Records) -> dict[str, str]:
    cases = _cases(records)
    fields = [
        [f"`{name}`", r["summary"], extents(r["shape"]), r["dtype"], number(r["raw"] / 1e6)]
        for name, r in records.items()
        if "raw" in r
    ]
    headline = [
        [
            *c.title,
            number(c.bytes[OURS]),
            number(c.raw / c.bytes[OURS]),
            *c.versus(IN_SITU),
            *c.versus(OFFLINE),
        ]
        for c in cases
        if c.tolerance in _HEADLINE_TOLERANCES
    ]
    header = ["Field", "Tolerance", "Our bytes", "Raw ÷ ours"]
    header += ["Best peer in situ", "÷ ours", "Best peer offline", "÷ ours"]
    every = [[*c.title, *(_cell(c, method) for method in (OURS, *PEERS))] for c in cases]
    every_header = ["Field", "Tolerance", *(LABELS[method] for method in (OURS, *PEERS))]
    caption = "Every method at every tolerance: bytes (worst step error ÷ tolerance)"
    return {
        "fields": table(["Field", "What it is", "Steps × shape", "Type", "MB"], fields, 4),
        "size-summary": _summary(cases),
        "size": table(header, headline, 2)
        + "\n\n"
        + folded(caption, table(every_header, every, 2)),
        "size-losses": _losses(cases),
    }


def _cell(case: Case, method: str) -> str:
    if method not in case.bytes:
        return ABSENT
    return f"{number(case.bytes[method])} ({case.errors[method] / case.tolerance:.2f})"


def _summary(cases: list[Case]) -> str:
    rows = []
    for tolerance in sorted({case.tolerance for case in cases}, reverse=True):
        row = [power(tolerance)]
        for methods in (IN_SITU, OFFLINE):
            gains = [g for c in cases if c.tolerance == tolerance and (g := c.gain(methods))]
            wins = f"{sum(gain >= 1 for gain in gains)} of {len(gains)}"
            row += [wins, f"{median(gains):.2f}×" if gains else ABSENT]
        rows.append(row)
    header = ["Tolerance", "Fields where we beat every peer in situ", "Median of best ÷ ours"]
    return table([*header, "Fields where we beat every peer offline", header[-1]], rows)


def _losses(cases: list[Case]) -> str:
    rows = []
    for case in cases:
        if (best := case.best(PEERS)) and not case.wins(best):
            ours, theirs = case.bytes[OURS], case.bytes[best]
            in_situ = case.best(IN_SITU)
            also = LABELS[in_situ] if in_situ and not case.wins(in_situ) else "none"
            excess = f"{number(100 * (ours / theirs - 1), 2)}%"
            rows.append([*case.title, LABELS[best], also, number(theirs), number(ours), excess])
    header = ["Field", "Tolerance", "Smallest peer", "Smaller peer in situ", "Smallest", "Ours"]
    return table([*header, "Ours larger by"], rows, 4) if rows else "No peer was smaller."


def targets(records: Records) -> Iterator[Target]:
    cases = _cases(records)
    for case in cases:
        if limit := _LIMITS.get((case.field, case.tolerance)):
            yield Target("Bytes of {} at {}".format(*case.title), case.bytes[OURS], limit, "")
    if cases:
        worst = max(case.errors[OURS] / case.tolerance for case in cases)
        yield Target(f"Worst step error ÷ tolerance, over {len(cases)} archives", worst, 1, "")


def draw(records: Records, directory: Path) -> None:
    from .plots import size_against_error

    curves: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for case in _cases(records):
        for method, nbytes in case.bytes.items():
            point = (case.tolerance, case.raw / nbytes)
            curves.setdefault(case.field, {}).setdefault(method, []).append(point)
    if curves:
        size_against_error(curves, directory / "size.png")
