"""Bounds on each cell, beside the peers' own pointwise modes."""

import math
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from .bounds import Limit
from .compare import smallest
from .datasets import FLOWS, Dataset
from .isolation import isolated
from .markdown import ABSENT, number, power, table
from .peers import OFFLINE, STEPWISE
from .section import HIGH, OURS, Measurements, Records, Run, Target, by_case
from .trials import DEFAULT, bytes_only, directory_bytes, load_package, trial, write_steps

_USUAL = ("*/block", "data")
_SHARES = (1e-2, 1e-3, 1e-4)  # of the run's range
_POINTWISE_OFFLINE = OFFLINE[:-1]  # TTHRESH bounds no cell
_OF_VALUE = Limit("max_error_of_value", 1e-2)
_POSITIVE = ("enstrophy", "ignition/OH")
_PHYSICAL = "patches of zeros"


def _cases(run: Run) -> Iterator[tuple[str, Dataset, Limit, list[str], list[str]]]:
    """With the methods that are timed, and those for which bytes will do."""
    for data in run.datasets(*_USUAL):
        span = float(np.nanmax(data.load())) - float(np.nanmin(data.load()))
        timed, sized = (
            run.chosen(OURS, HIGH, "sz3"),
            run.chosen("zfp", "sperr", *_POINTWISE_OFFLINE),
        )
        for share in _SHARES:
            yield (
                f"{data.name} {power(share)}",
                data,
                Limit("max_error", share * span),
                timed,
                sized,
            )
        if data.name.startswith(_POSITIVE):
            yield f"{data.name} of value", data, _OF_VALUE, run.chosen(OURS), run.chosen("sz3-log")


def prepare(run: Run) -> None:
    for _, data, limit, timed, sized in _cases(run):
        for method in {*timed, *sized} - {OURS, HIGH}:
            bytes_only(run, method, data, limit)


def measure(run: Run) -> Measurements:
    for case, data, limit, timed, sized in _cases(run):
        for method in timed + sized:
            if record := (trial if method in timed else bytes_only)(run, method, data, limit):
                yield f"{case}: {method}", record
    for data in run.datasets("dense/block"):
        if data.name == "dense/block" and run.chosen(OURS):
            yield f"{_PHYSICAL}: {OURS}", isolated(_keep_physical, data, run.scratch / "zeros.bp")


def _keep_physical(data: Dataset, path: Path) -> dict:
    """Bytes without and with `keep_range` and `keep_zeros`, on a fraction that is half zeros."""
    x = data.for_us()
    x = np.clip((x - np.median(x)) / (2 * x.std()), 0, 1)
    record = {}
    for name, limit in (("tolerance", DEFAULT), ("max_error", Limit("max_error", 1e-3))):
        bound = {limit.option: limit.value}
        free = directory_bytes(write_steps(path, x, **bound))
        kept = directory_bytes(write_steps(path, x, **bound, keep_range=True, keep_zeros=True))
        with load_package().open(path) as archive:
            copy = archive["u"][...]
        limit.check(x, copy)
        outside = any(z.min() < y.min() or z.max() > y.max() for y, z in zip(x, copy, strict=True))
        if outside or copy[x == 0].any():
            raise AssertionError("keep_range or keep_zeros does not hold")
        record[name] = kept / free
    return record


def _lead(methods: Records, ours: str, peers: tuple[str, ...]) -> float:
    """The best peer's bytes over ours, or NaN."""
    if ours in methods and (peer := smallest(methods, peers)):
        return methods[peer]["bytes"] / methods[ours]["bytes"]
    return math.nan


def _slowness(methods: Records, what: str) -> float:
    both = OURS in methods and "sz3" in methods
    return methods[OURS][what] / methods["sz3"][what] if both else math.nan


def _joined(values: Iterator[float]) -> str:
    return " / ".join(ABSENT if math.isnan(value) else number(value, 2) for value in values)


def render(records: Records) -> dict[str, str]:
    cases, rows, notes = by_case(records), [], []
    for name in dict.fromkeys(c.rpartition(" ")[0] for c in cases if c.endswith(power(_SHARES[1]))):
        each = [cases.get(f"{name} {power(share)}", {}) for share in _SHARES]
        ratios = (m[OURS]["raw"] / m[OURS]["bytes"] if OURS in m else math.nan for m in each)
        rows.append(
            [
                f"`{name}`",
                _joined(ratios),
                _joined(_lead(methods, OURS, STEPWISE) for methods in each),
                _joined(_lead(methods, HIGH, _POINTWISE_OFFLINE) for methods in each),
                *(
                    _joined(_slowness(methods, what) for methods in each)
                    for what in ("cpu", "read")
                ),
            ]
        )
    for case, methods in cases.items():
        if not math.isnan(lead := _lead(methods, OURS, ("sz3-log",))):
            notes.append(f"{number(lead, 2)} times our bytes on `{case.split()[0]}`")
    header = ["Field", "Raw ÷ our bytes", "Best peer ÷ ours", "Best offline ÷ `effort=high`"]
    text = table([*header, "Writing: our CPU time ÷ SZ3's", "Reading"], rows) + "\n"
    if notes:
        text += f"\nAt `max_error_of_value=1e-2`, SZ3 on the logarithm takes {' and '.join(notes)}."
    if kept := cases.get(_PHYSICAL, {}).get(OURS):
        text += (
            "\nOn a fraction that is zero in half its cells, `keep_range` and `keep_zeros` multiply"
            f" the bytes by {kept['tolerance']:.2f} at `tolerance=1e-3`,"
            f" and by {kept['max_error']:.2f} at `max_error=1e-3`."
        )
    return {"pointwise": text.rstrip()}


def targets(records: Records) -> Iterator[Target]:
    found, leads = [], []
    for case, methods in by_case(records).items():
        leads.append(_lead(methods, OURS, STEPWISE))
        for what, lead in (
            ("best peer ÷ ours", leads[-1]),
            ("best offline ÷ high effort", _lead(methods, HIGH, _POINTWISE_OFFLINE)),
            ("SZ3 on the logarithm ÷ ours", _lead(methods, OURS, ("sz3-log",))),
        ):
            found.append(Target(f"{case}: bytes, {what}", lead, 1, at_least=True))
        if case.startswith(FLOWS):
            found.append(Target(f"{case}: write ÷ SZ3", _slowness(methods, "cpu"), 2))
            found.append(Target(f"{case}: read ÷ SZ3", _slowness(methods, "read"), 1.5))
        if case == _PHYSICAL:
            for bound in ("tolerance", "max_error"):
                found.append(
                    Target(f"{case}, {bound}: bytes ÷ without", methods[OURS][bound], 1.15)
                )
    yield from (target for target in found if not math.isnan(target.value))
    if leads := [lead for lead in leads if not math.isnan(lead)]:
        yield Target("Best peer ÷ ours, geometric mean", geometric_mean(leads), 2.5, at_least=True)
