"""Time and memory of every method on every field, one process at a time."""

from collections.abc import Iterator
from statistics import median

from .isolation import isolated
from .markdown import ABSENT, folded, megabytes, number, power, table
from .methods import IN_SITU, LABELS, OFFLINE, OURS, OURS_THREADED
from .section import Measurements, Records, Run, Target
from .trials import round_trip
from .tuning import tuned

METHODS = (OURS, OURS_THREADED, *IN_SITU, *OFFLINE)
_REPEATS = 3
_MEASURES = {"put": "time in `put`", "wall": "open to close", "read": "reading all steps"}
_EVOLVING = ("thermal", "ignition/T", "ignition/OH", "ignition/HO2")
_LIMITS = [  # our time over the peer's
    ("sine_waves", "wall", "zfp", 1),
    ("sine_waves", "wall", "paper", 0.5),
    *((field, "put", "sz3", 1) for field in _EVOLVING),
    *((field, "wall", "sperr", 2) for field in _EVOLVING),
    ("shocks", "wall", "sperr", 4),
    ("white_noise", "wall", "sperr", 4),
    *((field, "read", "sperr", 1) for field in ("sine_waves", *_EVOLVING, "shocks", "white_noise")),
]


def measure(run: Run) -> Measurements:
    """Methods that decide a target run in turns, several times, so that a drift hits all alike."""
    for data in run.datasets.values():
        rivals = {peer for field, _, peer, _ in _LIMITS if field == data.name}
        repeated = {OURS, OURS_THREADED, *rivals} if rivals else set()
        knobs = {
            method: tuned(run.cache, method, data, data.tolerance)
            for method in run.chosen((*IN_SITU, *OFFLINE))
        }
        trials = {m: [] for m in run.chosen(METHODS) if m not in knobs or knobs[m]}
        for turn in range(_REPEATS):
            for method, done in trials.items():
                if not turn or method in repeated:
                    case = (method, data, data.tolerance, knobs.get(method))
                    done.append(isolated(round_trip, run.scratch, *case))
        for method, done in trials.items():
            record = {key: first and median(t[key] for t in done) for key, first in done[0].items()}
            case = {"field": data.name, "tolerance": data.tolerance, "method": method}
            yield f"{data.name} {method}", case | record


def _fields(records: Records) -> list[str]:
    return [record["field"] for record in records.values() if record["method"] == OURS]


def _ratio(records: Records, field: str, what: str, peer: str) -> float | None:
    ours, theirs = records.get(f"{field} {OURS}"), records.get(f"{field} {peer}")
    return ours and theirs and ours[what] / theirs[what]


def render(records: Records) -> dict[str, str]:
    comparisons = [("put", "sz3"), ("wall", "zfp"), ("wall", "sperr"), ("cpu", "sperr")]
    comparisons += [("read", "sperr"), ("wall", OURS_THREADED)]
    summary, details = [], []
    for field in _fields(records):
        ours = records[f"{field} {OURS}"]
        ratios = (_ratio(records, field, *comparison) for comparison in comparisons)
        seconds = (number(ours[what], 2) for what in ("put", "wall", "cpu", "read"))
        cells = (f"{ratio:.2f}×" if ratio else ABSENT for ratio in ratios)
        summary.append([f"`{field}`", *seconds, *cells])
        for method in METHODS:
            if record := records.get(f"{field} {method}"):
                details.append([f"`{field}`" * (method == OURS), LABELS[method], *_row(record)])
    header = ["Field", "In `put` (s)", "Open to close (s)", "CPU (s)", "Read (s)"]
    relative = ["`put` ÷ SZ3's", "Open to close ÷ ZFP's", "÷ SPERR's", "CPU ÷ SPERR's"]
    relative += ["Read ÷ SPERR's", "Speed-up with `threads=2`"]
    every = ["Field", "Method", "Bytes", "Worst step error", *header[1:], "Peak memory (MB)"]
    return {
        "speed": table([*header, *relative], summary)
        + "\n\n"
        + folded("Every method: bytes, error, times and memory", table(every, details, 2))
    }


def _row(record: dict) -> list[str]:
    seconds = (number(record[what], 2) for what in ("put", "wall", "cpu", "read"))
    worker = f" + {megabytes(record['worker'])}" if record["worker"] else ""
    memory = megabytes(record["memory"]) + worker
    return [number(round(record["bytes"])), power(record["error"], 3), *seconds, memory]


def targets(records: Records) -> Iterator[Target]:
    for field, what, peer, limit in _LIMITS:
        if ratio := _ratio(records, field, what, peer):
            rival = LABELS[peer].replace("The", "the").replace(",", "")
            yield Target(f"`{field}`: {_MEASURES[what]} ÷ {rival}", ratio, limit)
