"""The figures of docs/sharing.md, each as a ratio to its peer in the same run.

python -m benchmarks.sharing copy|hdf5|threads ARCHIVE
python -m benchmarks.sharing loader ARCHIVE FIELD...
"""

import argparse
import multiprocessing
import re
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import tuckerstream as ts
from tuckerstream.cli import main as command

_REPEATS = 3
_CROP = 32
_WORKERS = 4
_SMALL_CACHE = 1 << 24
_RANDOM_SAMPLES = 12  # of the loader that is slow
_PAGE = Path(__file__).parents[1] / "docs/sharing.md"


def _cpu() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _least(action: Callable[[], object], clock: Callable[[], float] = _cpu) -> float:
    seconds = []
    for _ in range(_REPEATS):
        began = clock()
        action()
        seconds.append(clock() - began)
    return min(seconds)


def _drain(steps: Iterable[Any]) -> None:
    for _ in steps:
        pass


def copy(path: str, names: list[str], scratch: Path) -> dict[str, float]:
    """The peer syncs too, as `copy` does. Python's start is left out."""
    ours = ["copy", "-q", "--overwrite", path, str(scratch / "out.bp")]
    peer = ["sh", "-c", 'rm -rf "$1"; cp -r "$0" "$1"; find "$1" -type f -exec sync {} +']
    peer += [path, str(scratch / "peer")]
    return {
        f"{kind} time ÷ cp": _least(lambda: command(ours), clock)
        / _least(lambda: subprocess.run(peer, check=True), clock)
        for kind, clock in (("CPU", _cpu), ("wall", time.perf_counter))
    }


def _read_steps(opener: Callable[[Any], Any], path: Any, names: list[str]) -> float:
    began = _cpu()
    with opener(path) as file:
        fields = [file[name] for name in names]
        _drain(field[step] for step in range(len(fields[0])) for field in fields)
    return _cpu() - began


def hdf5(path: str, names: list[str], scratch: Path) -> dict[str, float]:
    out = scratch / "out.h5"
    command(["decompress", "-q", "--keep-compressed", path, str(out)])

    def least(opener: Callable[[Any], Any], file: Any) -> float:
        """Each time in a new process, since the plugin keeps segments after a file is closed."""
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            return min(pool.apply(_read_steps, (opener, file, names)) for _ in range(_REPEATS))

    return {
        "CPU time ÷ ts.open": least(h5py.File, out) / least(ts.open, path),
        "bytes ÷ archive": out.stat().st_size / ts.open(path).nbytes,
    }


def threads(path: str, names: list[str], scratch: Path) -> dict[str, float]:
    def wall(count: int, key: Any) -> float:
        return _least(lambda: ts.open(path, threads=count)[names[0]][key], time.perf_counter)

    keys = {"one step": 0, "all steps": slice(None)}
    return {f"{name}, 1 ÷ 2 threads": wall(1, key) / wall(2, key) for name, key in keys.items()}


def loader(path: str, names: list[str], scratch: Path) -> dict[str, float]:
    """Milliseconds of CPU time for a sample."""
    [source] = re.findall(r"^def crops.*?(?=^def )", _PAGE.read_text("utf-8"), re.DOTALL | re.M)
    page: dict[str, Any] = {"np": np, "ts": ts}
    exec(source, page)
    steps, *shape = ts.open(path)[names[0]].shape
    random = np.random.default_rng(0)

    def directly(order: Iterable[int], cropped: bool, **options: Any) -> None:
        archive = ts.open(path, **options)
        for step in order:
            corner = random.integers(np.subtract(shape, _CROP) + 1) if cropped else ()
            box = [slice(start, start + _CROP) for start in corner]
            np.stack([archive[name][step, *box] for name in names])

    def epoch() -> None:
        for worker in range(_WORKERS):  # each opens the archive, and so shares no decoded segment
            _drain(page["crops"](path, names, _CROP, 0, worker, _WORKERS))

    some = random.permutation(steps)[:_RANDOM_SAMPLES]
    seconds = {
        "whole steps in order": _least(lambda: directly(range(steps), False)) / steps,
        "crops in order": _least(lambda: directly(range(steps), True)) / steps,
        "the loader": _least(epoch) / steps,
        "crops at random": _least(lambda: directly(some, True, cache_bytes=_SMALL_CACHE))
        / len(some),
    }
    return {f"{name} (ms)": 1e3 * value for name, value in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    trials = {trial.__name__: trial for trial in (copy, hdf5, threads, loader)}
    parser.add_argument("trial", choices=trials)
    parser.add_argument("archive")
    parser.add_argument("fields", nargs="*", help="by default, all")
    args = parser.parse_args()
    names = args.fields or list(ts.open(args.archive))
    with tempfile.TemporaryDirectory(dir=Path(args.archive).absolute().parent) as scratch:
        for name, figure in trials[args.trial](args.archive, names, Path(scratch)).items():
            print(f"{name}: {figure:.3g}")


if __name__ == "__main__":
    main()
