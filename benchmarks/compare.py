"""CPU time and bytes beside the peers', on every field at the usual tolerance."""

from collections.abc import Iterator
from pathlib import Path

from .datasets import FLOWS, Dataset
from .markdown import ABSENT, extents, megabytes, number, table
from .peers import NAMES, OFFLINE, STEPWISE, peer_name
from .section import HIGH, OURS, RELEASE, Measurements, Records, Run, Target, by_case
from .trials import bytes_only, trial

LABELS = {OURS: "tuckerstream", HIGH: "`effort=high`"} | {m: NAMES[m] for m in STEPWISE}
_PLOT = "size-time.png"
_DEFAULT_MEMORY = 256e6  # bytes, or 8 steps if those are more


def _methods(run: Run, data: Dataset) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those that are timed, and those for which bytes will do.

    The slow ones are timed on the small fields alone, but for a high effort that is asked for.
    """
    flow, _, cut = data.name.partition("/")
    if data.ghosted:
        return (OURS, "sz3"), (RELEASE,) if cut == "block/f64" else ()
    if flow not in FLOWS:
        return (OURS, HIGH, *STEPWISE, RELEASE), OFFLINE
    if cut == "block":
        return (OURS, HIGH, *STEPWISE, *OFFLINE, RELEASE), ()
    timed = (OURS, HIGH, "sz3") if HIGH in run.methods else (OURS, "sz3")
    return timed, (RELEASE,) if cut == "cut" else ("zfp", "sperr", RELEASE)


def prepare(run: Run) -> None:
    for data in run.datasets("*"):
        timed, sized = _methods(run, data)
        peers = [method for method in timed if method not in (OURS, HIGH, RELEASE)]
        for method in run.chosen(*peers, *sized):
            bytes_only(run, method, data)


def measure(run: Run) -> Measurements:
    for data in run.datasets("*"):
        timed, sized = _methods(run, data)
        for method in run.chosen(*timed, *sized):
            if record := (trial if method in timed else bytes_only)(run, method, data):
                yield f"{data.name}: {method}", record | {"shape": data.shape}


def speeds(record: dict | None) -> str:
    if not record or "cpu" not in record:
        return ABSENT
    return " / ".join(number(record["raw"] / record[what] / 1e6, 2) for what in ("cpu", "read"))


def smallest(methods: Records, among: tuple[str, ...]) -> str | None:
    """The method with the fewest bytes."""
    return min((m for m in among if m in methods), key=lambda m: methods[m]["bytes"], default=None)


def _size_row(methods: Records) -> list[str]:
    def cell(method: str | None) -> str:
        if method not in methods:
            return ABSENT
        text = number(round(methods[method]["bytes"] / 1e3, 1))
        peer_wins = method not in (OURS, HIGH) and methods[method]["bytes"] < methods[OURS]["bytes"]
        return f"**{text}**" if peer_wins else text

    offline = smallest(methods, OFFLINE[:-1])
    best = f"{cell(offline)} {peer_name(offline)}" if offline else ABSENT
    return [*map(cell, LABELS), best, cell("tthresh")]


def render(records: Records) -> dict[str, str]:
    times, sizes = [], []
    for name, methods in by_case(records).items():
        if OURS not in methods:
            continue
        ours, (flow, _, cut) = methods[OURS], name.partition("/")
        if flow not in FLOWS or cut in ("", "block") or name in ("dense/cut", "dense/cut/f64"):
            cells = [speeds(methods.get(method)) for method in LABELS]
            times.append([f"`{name}`", extents(ours["shape"]), *cells])
        if flow not in FLOWS or cut in ("", "block"):
            sizes.append([f"`{name}`", megabytes(ours["raw"]), *_size_row(methods)])
    offline = ["Best of those, offline", "TTHRESH, offline"]
    picture = f"\n![Size against CPU time, for both efforts and for each peer](results/{_PLOT})"
    return {
        "size-time": picture if _panels(records) else "",
        "time": table(["Field", "Steps × cells", *LABELS.values()], times, 2),
        "size": table(["Field", "Raw (MB)", *LABELS.values(), *offline], sizes),
    }


def _panels(records: Records) -> dict[str, Records]:
    """The blocks, since every method is timed on them."""
    panels = {}
    for name, methods in by_case(records).items():
        if name.endswith("/block") and OURS in methods:
            title = f"{name.partition('/')[0]}: {extents(methods[OURS]['shape'])}"
            panels[title] = {m: r for m, r in methods.items() if m != RELEASE}
    return panels


def draw(records: Records, directory: Path) -> None:
    from .plots import size_against_time

    if panels := _panels(records):
        size_against_time(panels, directory / _PLOT)


def targets(records: Records) -> Iterator[Target]:
    for name, methods in by_case(records).items():
        cube = name.partition("/")[0] in FLOWS
        comparisons = [
            ("write ÷ SZ3", OURS, "sz3", "cpu", 1 if cube else 1.5),
            ("read ÷ SZ3", OURS, "sz3", "read", 1.25 if cube else None),
            ("bytes ÷ release", OURS, RELEASE, "bytes", 1.15 if cube else 1.2),
            ("bytes at high effort ÷ release", HIGH, RELEASE, "bytes", 1),
            ("write at high effort ÷ release", HIGH, RELEASE, "cpu", 1),
        ]
        for case, ours, theirs, what, limit in comparisons:
            if limit and ours in methods and what in methods.get(theirs, {}):
                yield Target(f"{name}: {case}", methods[ours][what] / methods[theirs][what], limit)
        for method in (OURS, HIGH):
            if (r := methods.get(method)) and cube:
                limit = max(_DEFAULT_MEMORY, 8 * r["raw"] / r["shape"][0])
                yield Target(f"{name}: {method}, memory ÷ limit", r["memory"] / limit, 1)
        if (r := methods.get(OURS)) and name.startswith(("dense", "sparse")):
            share = 100 * r["models"] / r["segments"]
            yield Target(f"{name}: segments with a model", share, 100, "%", at_least=True)
