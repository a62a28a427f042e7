"""Following a mean stream, with a factor that its axis shares with time."""

import numpy as np

from ...tucker.linalg import Array
from .. import _kernels
from ..basics import delta_code, deltas_of
from ..cells import CellSteps
from ..factors import PLAIN, Coded, cosines
from ..sample import central_box

# A field is carried along an axis if its changes in time follow those along that axis. Where they
# explain less than this share, the merged factor has never repaid its bytes.
_CARRIED = 0.25
_SAMPLED_CELLS = 1 << 15
_FACTOR_DELTA = 3.0  # in deltas. A complete factor's error loses nothing, and only costs bits
_LEAST_PRECISION = 8  # deltas to a column's length, which keeps the weak columns independent


def stream_axis(cells: CellSteps, is_stack: bool) -> int | None:
    """The axis along which the steps move, in either direction, if there is one."""
    count, shape = cells.shape[0], cells.shape[1:]
    if count < 2:
        return None
    pair = cells.some(slice(count // 2 - 1, count // 2 + 1))
    before, after = pair.within([central_box(shape, _SAMPLED_CELLS)], pair.budgets).stacked("f8")
    mean, change, explained = before + after, after - before, {}
    for place, axis in enumerate(axis for axis, n in enumerate(shape) if n > 1):
        if mean.shape[place] > 2 and axis >= is_stack:
            lines, changes = (np.moveaxis(x, place, 0) for x in (mean, change))
            slopes, changes = (lines[2:] - lines[:-2]).ravel(), changes[1:-1].ravel()
            sizes = float(slopes @ slopes) * float(changes @ changes)
            explained[axis] = float(slopes @ changes) ** 2 / sizes if sizes else 0.0
    best = max(explained, key=explained.__getitem__, default=None)
    return best if best is not None and explained[best] > _CARRIED else None


def merged_factors(sample: Array, share: float, delta: float) -> list[Coded]:
    """For each class, from this `share` of the columns: by step, by lane and by column."""
    count, lanes, columns = sample.shape
    spectra = (cosines(count) @ sample.reshape(count, -1)).reshape(-1, columns)
    frequencies = np.add.outer(np.arange(count), np.arange(lanes)).reshape(-1)
    factors = []
    for parity in (0, 1):
        chosen = frequencies % 2 == parity
        own = spectra[chosen]
        # Modes that are too weak to be told from the sample go over into the DCT's.
        prior = np.diag(0.1 * columns / (1 + frequencies[chosen]))
        squares, vectors = (found[..., ::-1] for found in np.linalg.eigh(own @ own.T + prior))
        norms = np.sqrt(squares.clip(0) / share)
        precisions = np.clip(norms / (_FACTOR_DELTA * delta), _LEAST_PRECISION, 2.0**50)
        rungs = delta_code(1 / precisions) // _kernels.FACTOR_RUNG
        levels = np.rint(vectors.T / deltas_of(rungs * _kernels.FACTOR_RUNG)[:, None])
        factors.append((PLAIN, rungs.tolist(), levels))
    return factors
