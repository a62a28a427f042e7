"""One method on one field: write it to disk, read it back, and check it against the original."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from .datasets import Dataset
from .isolation import Meter, timed
from .methods import OFFLINE, Knobs, make


def round_trip(
    scratch: Path, method: str, data: Dataset, tolerance: float, knobs: Knobs | None
) -> dict[str, float | None]:
    """Bytes, worst step error, seconds in `put`, from open to close and to read, and memory."""
    directory = Path(tempfile.mkdtemp(dir=scratch))
    path = directory / "run.bp"
    x = np.array(data.filled() if knobs else data.load())
    driver = make(method, data, tolerance, knobs)

    meter = Meter()
    driver.open(path)
    if method in OFFLINE:
        put = None
        driver.put_all(x)
    else:
        put = sum(timed(driver.put, step) for step in x)
    nbytes = driver.close()
    record = meter.read()

    x.fill(np.nan)  # so that a cell that is not read cannot pass for right
    read = timed(driver.read, path, x)
    shutil.rmtree(directory)
    return record | {"bytes": nbytes, "error": data.worst_error(x), "put": put, "read": read}
