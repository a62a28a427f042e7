"""What a bound on the norm does not show: derivatives, seams, compressing twice, and no grid."""

from pathlib import Path

import numpy as np

from .datasets import Dataset
from .isolation import isolated
from .markdown import number, power, table
from .section import TOLERANCE, Measurements, Records, Run
from .trials import DEFAULT, directory_bytes, load_package, write_steps

_USUAL = ("dense/block", "thermal", "ignition/OH")
_ROWS = {
    "ratio": "Raw ÷ stored",
    "shuffled": "The same, with the cells shuffled into one axis",
    "space": "Relative error of first differences in space ÷ tolerance",
    "second": "Of second differences in space",
    "time": "Of first differences in time",
    "window seam": "Error of differences across a seam between windows ÷ elsewhere",
    "block seam": "Across a seam between blocks ÷ the same place without it",
    "twice": "Worst step after compressing twice ÷ tolerance",
}


def measure(run: Run) -> Measurements:
    for data in run.datasets(*_USUAL):
        yield data.name, isolated(_study, data, run.scratch / "errors.bp")


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(x, dtype=np.float64))))


def _stored(path: Path, x: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """What is read back, and the steps at which a new window begins."""
    with load_package().open(write_steps(path, x, tolerance=TOLERANCE)) as archive:
        copy, starts = archive["u"][...], {segment.steps[0] for segment in archive["u"].segments}
    DEFAULT.check(x, copy)
    return copy, sorted(starts - {0})


def _study(data: Dataset, path: Path) -> dict:
    x = data.for_us()
    copy, starts = _stored(path, x)
    error, record = copy - x, {"ratio": x.nbytes / directory_bytes(path)}
    for name, order, axis in (("space", 1, 1), ("second", 2, 1), ("time", 1, 0)):
        missed, whole = (_rms(np.diff(y, order, axis)) for y in (error, x))
        record[name] = missed / whole / TOLERANCE

    # Each seam is compared with the steps around it, since the errors drift with the field.
    jumps = np.array([_rms(jump) for jump in np.diff(error, axis=0)])
    seams = [jumps[t - 1] / np.median(jumps[max(t - 6, 0) : t + 5]) for t in starts]
    record["window seam"] = float(np.median(seams)) if seams else None

    cut = 3 * x.shape[1] // 7  # where no tile ends anyway
    below, above = (_stored(path, part)[0] - part for part in (x[:, :cut], x[:, cut:]))
    record["block seam"] = _rms(above[:, 0] - below[:, -1]) / _rms(
        error[:, cut] - error[:, cut - 1]
    )

    # A second pass in the first one's windows would find the same model, and so add too little.
    late = len(x) // 9
    record["twice"] = DEFAULT.share(x[late:], _stored(path, copy[late:])[0])

    order = np.random.default_rng(0).permutation(x[0].size)
    _stored(path, x.reshape(len(x), -1)[:, order])
    return record | {"shuffled": x.nbytes / directory_bytes(path)}


def render(records: Records) -> dict[str, str]:
    rows = [[label, *(number(r[k], 2) for r in records.values())] for k, label in _ROWS.items()]
    header = [f"At a tolerance of {power(TOLERANCE)}", *(f"`{name}`" for name in records)]
    return {"errors": table(header, rows)}
