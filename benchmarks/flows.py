"""Bytes and CPU time on channels, shocks, interfaces and odd shapes, beside SZ3's and SPERR's."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from .bounds import Limit
from .datasets import Dataset
from .flow_fields import cases
from .isolation import cpu_of, cpu_seconds, isolated
from .markdown import ABSENT, extents, number, table
from .net_time import BOUNDS, NetTimer, least, usual_limit
from .peers import WINDOW, Sz3
from .section import HIGH, RELEASE, Measurements, Records, Run, Target, by_case
from .trials import Theirs
from .tuning import Knobs, step_sizes, tuned

_REPEATS, _ENOUGH = 5, 1.0  # a comparison is repeated until it has taken so many CPU seconds
_OF_VALUE = Limit("max_error_of_value", 1e-2)
_OF_VALUE_FIELDS = ("dense/block", "enstrophy/block")
_TABLES = {
    "flows": ("volumes", "isotropic", "large", "planes"),
    "flows-forms": ("turned", "forms", "few values"),
}
_SLOWEST = {"volumes": 1.5, "planes": 2, "forms": 2}  # our aims, over SZ3's time


def _limits(run: Run) -> Iterator[tuple[str, Dataset, Limit]]:
    for group, name, make in cases(run):
        if any(fnmatchcase(name, pattern) or group == pattern for pattern in run.fields or "*"):
            data = make()
            yield from ((group, data, usual_limit(option, data.load())) for option in BOUNDS)
            if name in _OF_VALUE_FIELDS:
                yield group, data, _OF_VALUE


def _rival(limit: Limit) -> str:
    return "sz3-log" if limit == _OF_VALUE else "sz3"


def _knobs(run: Run, group: str, data: Dataset, limit: Limit) -> list[Knobs | None]:
    """SZ3's, step by step and on windows. A large field is only timed, so a guess will do."""
    if group != "large":
        return [tuned(run, _rival(limit) + form, data, limit) for form in ("", "-window")]
    scales = np.ones(data.shape[0])
    if limit.option == "tolerance":
        scales = Sz3.bound_per_rms * step_sizes(data.load())
    return [Knobs("absolute", "steps", (limit.value * scales).tolist(), 0, 0), None]


def _sperr_bytes(run: Run, group: str, data: Dataset, limit: Limit) -> int:
    """The fewer of SPERR's, step by step and on windows. Zero if it is not measured."""
    if group == "large" or limit == _OF_VALUE:
        return 0
    found = (tuned(run, method, data, limit) for method in ("sperr", "sperr-window"))
    return min((knobs.nbytes for knobs in found if knobs), default=0)


def prepare(run: Run) -> None:
    for case in _limits(run):
        _knobs(run, *case)
        _sperr_bytes(run, *case)


def measure(run: Run) -> Measurements:
    timer = NetTimer(run.scratch, cpu_seconds)
    yield "fixed", timer.fixed
    for group, data, limit in _limits(run):
        stepwise, window = _knobs(run, group, data, limit)
        x = data.for_us()
        filled = data.for_peers() if data.masked else x
        ours, theirs = [], []
        while len(ours) < _REPEATS and sum(r["write"] + r["read"] for r in ours + theirs) < _ENOUGH:
            ours.append(timer(x, limit))
            theirs.append(_time_sz3(Theirs(_rival(limit), stepwise), filled, run.scratch / "sz3"))
        record = least(ours) | {"group": group, "shape": data.shape, "raw": x.nbytes}
        record["sz3"] = least(theirs) | {"bytes": stepwise.nbytes}
        record["window"] = window.nbytes if window else 0
        record["sperr"] = _sperr_bytes(run, group, data, limit)
        if group == "few values":
            record["exact"] = timer(x, limit, exact=True)["bytes"]
        if group in ("volumes", "planes") and run.chosen(HIGH):
            record[HIGH] = timer(x, limit, effort="high")["bytes"]
        if run.chosen(RELEASE):
            job = (_afresh, data, limit, run.scratch)
            record[RELEASE] = isolated(*job, python=run.release)["bytes"]
        yield f"{data.name}: {limit.option}", record


def _time_sz3(peer: Theirs, x: np.ndarray, path: Path) -> dict:
    copy = np.full_like(x, np.nan)
    record = {"write": cpu_of(peer.write, path, x), "read": cpu_of(peer.read, path, copy)}
    path.unlink()
    return record


def _afresh(data: Dataset, limit: Limit, scratch: Path) -> dict:
    return NetTimer(scratch, cpu_seconds)(data.for_us(), limit)


def _figures(r: dict) -> list[float]:
    """The columns of a table. Zero stands for what was not measured."""
    sizes = (r["raw"], r["sz3"]["bytes"], r["window"], r["sperr"])
    return [n / r["bytes"] for n in sizes] + [r[t] / r["sz3"][t] for t in ("write", "read")]


def _row(name: str, records: list[dict]) -> list[str]:
    columns = zip(*map(_figures, records), strict=True)
    cells = (" / ".join(number(v, 2) for v in c) if all(c) else ABSENT for c in columns)
    return [name, extents(records[0]["shape"]), *cells]


def render(records: Records) -> dict[str, str]:
    header = ["Field", "Steps × cells", "Raw ÷ ours", "SZ3 ÷ ours", f"SZ3 on {WINDOW} steps ÷ ours"]
    header += ["SPERR ÷ ours", "Time to write", "Time to read"]
    found = {name: own for name, own in by_case(records).items() if set(BOUNDS) <= set(own)}
    rows = {
        block: [
            _row(f"`{name}`", [own[option] for option in BOUNDS])
            for group in groups
            for name, own in found.items()
            if own[BOUNDS[0]]["group"] == group
        ]
        for block, groups in _TABLES.items()
    }
    rows["flows-of-value"] = [
        _row(f"`{name}`", [r]) for name, own in found.items() if (r := own.get(_OF_VALUE.option))
    ]
    write, read = (number(1e3 * records["fixed"][what], 2) for what in ("write", "read"))
    fixed = f"That cost is {write} ms of CPU time for a writer, and {read} ms for a reader."
    return {block: table(header, own, 2) for block, own in rows.items()} | {"flows-fixed": fixed}


def targets(records: Records) -> Iterator[Target]:
    for case, r in records.items():
        if case == "fixed":
            continue
        if limit := 2 if case.endswith(_OF_VALUE.option) else _SLOWEST.get(r["group"]):
            for what in ("write", "read"):
                yield Target(f"{case}: {what} ÷ SZ3", r[what] / r["sz3"][what], limit)
        rivals = {HIGH: 1.15, "exact": 1, RELEASE: _of_release(case, r["group"])}
        for rival in rivals.keys() & r:
            yield Target(f"{case}: bytes ÷ {rival}", r["bytes"] / r[rival], rivals[rival])
        if r["group"] == "few values":
            yield Target(f"{case}: bytes ÷ SZ3", r["bytes"] / r["sz3"]["bytes"], 1)


def _of_release(case: str, group: str) -> float:
    if case.startswith("channel/"):
        return 0.55 if case.startswith("channel/u") else 0.67
    return 1 if group in ("isotropic", "large") else 1.1
