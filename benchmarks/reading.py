"""Reading a part of a newly opened archive, and statistics that need no decompressing."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from .datasets import FLOWS
from .isolation import cpu_of, isolated
from .markdown import number, table
from .section import OURS, RELEASE, Measurements, Records, Run, Target, by_case
from .trials import load_package, release_archive, store

_REPEATS = 3
_STEP, _HISTORY = "One step", "A point's history"
_QUESTIONS: dict[str, Callable[[Any], object]] = {
    _STEP: lambda field: field[len(field) // 2],
    _HISTORY: lambda field: field[:, *(n // 3 for n in field.shape[1:])],
    "`time_mean()`": lambda field: field.time_mean(),
    "`norms()`": lambda field: field.norms(),
    "All steps, then NumPy's mean": lambda field: field[...].mean(0, np.float64),
}
_USUAL = (*FLOWS, "*/block", "thermal")
_ANALYSED = ("dense/block", "thermal")


def _asked(name: str) -> list[str]:
    if name in FLOWS:
        return [_STEP]
    return list(_QUESTIONS) if name in _ANALYSED else [_STEP, _HISTORY]


def prepare(run: Run) -> None:
    for data in run.datasets(*_USUAL) if run.release else ():
        release_archive(run, data)


def measure(run: Run) -> Measurements:
    for data in run.datasets(*_USUAL):
        questions = _asked(data.name)
        if run.chosen(OURS):
            isolated(store, data, path := run.scratch / "reading.bp")
            yield f"{data.name}: {OURS}", isolated(_ask, path, questions)
            shutil.rmtree(path)
        if run.chosen(RELEASE):
            path, compared = release_archive(run, data), _STEP if data.name in FLOWS else _HISTORY
            yield f"{data.name}: {RELEASE}", isolated(_ask, path, [compared], python=run.release)


def _ask(path: Path, questions: list[str]) -> dict:
    """CPU seconds for each question, opening included."""
    ts = load_package()

    def ask(question: str) -> None:
        with ts.open(path) as archive:
            _QUESTIONS[question](archive["u"])

    return {q: median(cpu_of(ask, q) for _ in range(_REPEATS)) for q in questions}


def render(records: Records) -> dict[str, str]:
    rows = [
        [f"`{name}`", *(number(1e3 * r[q], 2) if q in r else number(None) for q in _QUESTIONS)]
        for name, methods in by_case(records).items()
        if (r := methods.get(OURS)) and name in ("dense", *_ANALYSED)
    ]
    return {"reading": table(["CPU time (ms)", *_QUESTIONS], rows)}


def targets(records: Records) -> Iterator[Target]:
    for name, methods in by_case(records).items():
        for question, limit in ((_STEP, 0.5), (_HISTORY, 0.2)):
            if OURS in methods and question in methods.get(RELEASE, {}) and name.startswith(FLOWS):
                ratio = methods[OURS][question] / methods[RELEASE][question]
                yield Target(f"{name}: {question.lower()} ÷ release", ratio, limit)
