"""The files in order of time, and the place of each one's steps among all the steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ..formats import OpenFiles
from ..model import Array, Attrs, Report, Request, Run, listing
from ..tracks import main_names
from .clocks import Clocks

Placed = tuple[Run, Array]  # with the number of each of its steps


@dataclass(frozen=True)
class FileTimes:
    tracks: list[list[Placed]]
    fixed: list[Run]  # files without steps of their own, such as a grid's
    steps: int
    times: Array | None
    name: str
    attrs: Attrs
    absorbed: set[str]  # the variables that `times` stands for, without loss
    time_attr: str | None  # or the attribute


def build(
    tracks: Sequence[Sequence[Run]], cursor: OpenFiles, request: Request, report: Report
) -> FileTimes:
    tracks = [kept for track in tracks if (kept := [run for run in track if run.steps])]
    if not tracks:
        raise InputError("the input has no steps: its time axis is empty")
    moving = [t for t in tracks if len(t) > 1 or not t[0].is_step] or tracks
    fixed = [track[0] for track in tracks if track not in moving]
    clocks = Clocks(moving, cursor, request, report)
    apart = [each for track in moving for each in _side_by_side(track, clocks.of(track))]
    timed = [_ordered(track, times, report) for track, times in apart]
    moving = [[*runs] for runs, _ in timed]
    lengths = [sum(run.steps for run in runs) for runs, _ in timed]
    known = [times for _, times in timed if times is not None]
    times: Array | None
    if len(known) == len(timed) and not all(np.array_equal(t, known[0]) for t in known):
        times, places = _interleave(known, moving)
    elif len(set(lengths)) == 1:
        times, places = known[0] if known else None, [np.arange(n) for n in lengths]
    else:
        counts = (f"{n} like {t[0].piece.path}" for n, t in zip(lengths, moving, strict=True))
        raise InputError(
            f"the files hold different variables and different numbers of steps "
            f"({listing(counts)}), with no times to align them by. Compress them apart, or choose "
            "with --var. For .npy and raw files, --var NAME joins them all into one field."
        )
    placed = [
        list(zip(runs, np.split(place, np.cumsum([run.steps for run in runs])), strict=False))
        for (runs, _), place in zip(timed, places, strict=True)
    ]
    if times is None:
        return FileTimes(placed, fixed, lengths[0], None, clocks.name, {}, set(), None)
    about = clocks.name, clocks.attrs, clocks.absorbed, clocks.time_attr
    return FileTimes(placed, fixed, len(times), times.astype(np.float64), *about)


def _side_by_side(
    track: Sequence[Run], times: list[Array] | None
) -> list[tuple[Sequence[Run], list[Array] | None]]:
    """Files with different variables at the same times are apart, even if they share a variable."""
    if times is None or _are_distinct(times):
        return [(track, times)]
    kinds: dict[frozenset[str], tuple[list[Run], list[Array]]] = {}
    for run, own in zip(track, times, strict=True):
        runs, clock = kinds.setdefault(frozenset(main_names(run.piece)), ([], []))
        runs.append(run)
        clock.append(own)
    is_apart = all(_are_distinct(clock) for _, clock in kinds.values())
    return [*kinds.values()] if is_apart else [(track, times)]


def _are_distinct(times: Sequence[Array]) -> bool:
    return _ascends(np.sort(np.concatenate(times)))


def _ordered(
    track: Sequence[Run], times: list[Array] | None, report: Report
) -> tuple[Sequence[Run], Array | None]:
    """The runs in the order of their names, unless their times clearly give another."""
    if times is None:
        return track, None
    joined = np.concatenate(times)
    if _ascends(joined) or _ascends(-joined):
        return track, joined
    order = sorted(range(len(track)), key=lambda k: times[k][0])
    by_time = np.concatenate([times[k] for k in order])
    if _ascends(by_time):
        report("note", "the files are taken in the order of their times, not of their names")
        return [track[k] for k in order], by_time
    paths = [run.piece.path for run in track for _ in range(run.steps)]
    at = next(k for k, (a, b) in enumerate(pairwise(joined), 1) if b <= a)
    report(
        "warning",
        f"time goes from {joined[at - 1]:g} to {joined[at]:g} at step {at}, in {paths[at]}. All "
        "steps are kept, in the files' order. If the files are members of an ensemble or tiles of "
        "one grid, compress them apart.",
    )
    return track, joined


def _ascends(times: Array) -> bool:
    return bool((np.diff(times) > 0).all())


def _interleave(
    times: Sequence[Array], tracks: Sequence[Sequence[Run]]
) -> tuple[Array, list[Array]]:
    for own, track in zip(times, tracks, strict=True):
        if not _ascends(own):
            raise InputError(
                f"the times of {track[0].piece.path} and its like do not ascend, so they cannot be "
                "aligned with the other files'. Compress them apart, or choose with --var."
            )
    merged = np.unique(np.concatenate(times))
    return merged, [np.searchsorted(merged, own) for own in times]
