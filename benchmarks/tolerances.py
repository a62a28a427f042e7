"""Bytes at other tolerances, beside the best peer that works step by step."""

from .bounds import Limit
from .compare import smallest
from .markdown import ABSENT, number, power, table
from .peers import STEPWISE
from .section import OURS, Measurements, Records, Run, by_case
from .trials import bytes_only, trial

_USUAL = ("*/block", "data")
_LIMITS = [Limit("tolerance", tolerance) for tolerance in (1e-1, 1e-2, 1e-4)]


def prepare(run: Run) -> None:
    for data in run.datasets(*_USUAL):
        for limit in _LIMITS:
            for method in run.chosen(*STEPWISE):
                bytes_only(run, method, data, limit)


def measure(run: Run) -> Measurements:
    for data in run.datasets(*_USUAL):
        for limit in _LIMITS:
            for method in run.chosen(OURS, *STEPWISE):
                if record := (trial if method == OURS else bytes_only)(run, method, data, limit):
                    yield f"{data.name} {power(limit.value)}: {method}", record


def render(records: Records) -> dict[str, str]:
    """Fields are columns, which keeps the table short."""
    cases = by_case(records)
    names = list(dict.fromkeys(case.rpartition(" ")[0] for case in cases))

    def lead(methods: Records) -> str:
        if OURS not in methods or not (peer := smallest(methods, STEPWISE)):
            return ABSENT
        ratio = methods[peer]["bytes"] / methods[OURS]["bytes"]
        return number(ratio, 2) if ratio >= 1 else f"**{number(ratio, 2)}**"

    shown = [power(limit.value) for limit in _LIMITS]
    rows = [[t, *(lead(cases.get(f"{name} {t}", {})) for name in names)] for t in shown]
    return {"tolerances": table(["Tolerance", *(f"`{name}`" for name in names)], rows)}
