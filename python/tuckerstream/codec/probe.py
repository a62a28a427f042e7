"""Which codec suits a field, by a look at a few of its steps.

The thresholds were fitted to flames, shocks, convection and turbulence at tolerances from 1e-2 to
1e-4. They favour tiles, which are several times faster, where those cost up to a quarter more.
"""

import math

import numpy as np

from ..tucker.linalg import pivoted_cholesky, scattered, unfold
from . import _kernels
from .basics import per_slice
from .cells import CellSteps
from .policy import Effort, Encoder, Policy
from .tiled.encoder import TiledEncoder
from .tiled.layout import LONGEST_AXIS, is_volume
from .tucker.encoder import TuckerEncoder
from .wavelet import WaveletEncoder

_SMALL_WINDOW = 1 << 17  # cells: up to here, planning every codec costs as little as a look
_SMALL_MASKED_WINDOW = 1 << 20  # the same, where a look would miss what completing the gaps gains
_LARGE_VOLUME, _LARGE_PLANE = 1 << 14, 1 << 18  # cells in a step that `put` projects in tiles
_RANKED_STEPS, _RANKED_CELLS = 5, 1 << 18
_LONGEST_SIDE = 320  # whose rank is measured
_FEWEST_FIBRES, _MOST_FIBRES = 320, 800  # from which the rank of a whole axis is measured
_FIBRE_CELLS = 1 << 21  # in all of those, at most, which bounds the time and the memory
_BOX_OVER_WHOLE = 1.25  # on turbulence, a box shows a larger core than the fibres, by about this
_DROPPED = 0.15  # of a squared budget, along each axis
# The cells in a core over whole axes, as a share of the step's.
_SURELY_LOW_RANK, _LOW_RANK, _SURELY_HIGH_RANK = 0.045, 0.08, 0.095
_CORRECTED_HANDICAP = 4
_HIGH_RANK_STEP = 0.12  # the same for one step of a volume
_HOPELESS_RANK = 0.4  # beyond it, tiles beat whole axes at any effort
_TRIED_STEPS, _TRIED_CELLS, _TRIED_ALONE = 8, 1 << 19, 1 << 14
# The wavelet's bytes over the tiles', below which a field has sharp fronts: in a few steps, and in
# one step with the DCT for factors.
_SHARP, _SHARP_STEP = 0.75, 0.7
_TELLING_TOLERANCE = 1e-3  # at a looser one, a single step of turbulence passes for sharp too


def allowed(cells: CellSteps, policy: Policy) -> list[type[Encoder]]:
    """The lossy codecs that may take these steps, the cheapest to plan first."""
    codecs: list[type[Encoder]] = []
    has_model = max(cells.shape[1:]) <= LONGEST_AXIS
    if cells.shape[0] <= _kernels.MAX_TILED_STEPS and (has_model or not policy.models_only):
        codecs.append(TiledEncoder)
    if not policy.models_only:
        codecs.append(WaveletEncoder)
    return [*codecs, TuckerEncoder]


def promising(cells: CellSteps, policy: Policy) -> list[type[Encoder]]:
    """Those that are worth a plan."""
    codecs = allowed(cells, policy)
    if policy.effort == Effort.HURRIED and TiledEncoder in codecs:
        return [TiledEncoder]
    if policy.alone and policy.effort == Effort.NORMAL and WaveletEncoder in codecs:
        is_large = is_volume(cells.shape[1:]) and math.prod(cells.shape) >= _LARGE_VOLUME
        return [TiledEncoder] if is_large and not _is_sharp(cells, policy) else [WaveletEncoder]
    if math.prod(cells.shape) <= _SMALL_WINDOW or len(cells.shape) < 3:
        return codecs
    if cells.masked and math.prod(cells.shape) <= _SMALL_MASKED_WINDOW:
        return codecs
    if TiledEncoder not in codecs:
        return codecs
    core = min(_core_share(cells), _whole_share(cells))
    if policy.effort == Effort.HIGH or (policy.corrected and not is_volume(cells.shape[1:])):
        return codecs[:-1] if core > _HOPELESS_RANK else codecs[1:]
    if policy.corrected:  # which may take several tries, so whole axes must promise more
        core *= _CORRECTED_HANDICAP
    if core < _SURELY_LOW_RANK:
        return [TuckerEncoder]
    if _is_sharp(cells, policy):
        return [WaveletEncoder, TuckerEncoder] if core < _SURELY_HIGH_RANK else [WaveletEncoder]
    return [TuckerEncoder] if core < _LOW_RANK else [TiledEncoder]


def suits_tiles(step: CellSteps, policy: Policy, is_tiled: bool) -> bool:
    """Whether one step is large enough to tell, and its field can be projected as it comes."""
    shape = step.shape[1:]
    if policy.effort == Effort.HIGH or policy.alone or TiledEncoder not in allowed(step, policy):
        return False
    if math.prod(shape) < (_LARGE_VOLUME if is_volume(shape) else _LARGE_PLANE):
        return False
    return has_high_rank(step, is_tiled) and not _is_sharp(step, policy)


def has_high_rank(step: CellSteps, is_tiled: bool = False) -> bool:
    """A field that is already tiled is asked again every few steps, so only its box is measured."""
    measures = (_core_share,) if is_tiled else (_core_share, _whole_share)
    return all(share(step) > _HIGH_RANK_STEP for share in measures)


def _core_share(cells: CellSteps) -> float:
    """About the size of a core over whole axes, as a share of the cells, by a box of them."""
    count = cells.shape[0]
    taken = max(1, min(_RANKED_STEPS, _RANKED_CELLS // math.prod(cells.shape[1:])))
    some = cells.some(slice(count // (2 * taken), None, -(-count // taken)))
    some = some.central(_RANKED_CELLS, _LONGEST_SIDE)
    steps = some.stacked(np.float64)
    steps /= per_slice(some.budgets, steps.ndim)
    steps -= steps.mean()  # a large one would leave the Gram matrices no digits for the rest
    share = 1.0
    for axis in range(1, steps.ndim):
        fibres = unfold(steps, axis)
        most = min(fibres.shape)
        rows = pivoted_cholesky(fibres @ fibres.T, _DROPPED * len(steps), most * 3 // 4 + 1)
        share *= 1 if rows is None else len(rows) / most
    return share


def _whole_share(cells: CellSteps) -> float:
    """The same by fibres of full length. A box misjudges ranks that do not grow with its sides."""
    shape, step = cells.shape[1:], cells.steps[cells.shape[0] // 2]
    if step.masked or (math.prod(shape) <= _RANKED_CELLS and max(shape) <= _LONGEST_SIDE):
        return 1.0
    share = _BOX_OVER_WHOLE
    for axis, length in enumerate(shape):
        lines, total = np.moveaxis(step.values, axis, -1), math.prod(shape) // length
        count = min(total, max(_FEWEST_FIBRES, length), _MOST_FIBRES, _FIBRE_CELLS // length)
        if count < 2:  # a rank shows only if it is at most half the fibres
            continue
        places = (np.arange(count) + 0.5 + scattered(count)) * (total / count)
        taken = lines[np.unravel_index(places.astype(int).clip(0, total - 1), lines.shape[:-1])]
        sample = step._replace(values=taken).copied(cells.units, narrow=False)
        [fibres] = CellSteps([sample], cells.units).over_budgets(slice(None))
        fibres -= fibres.mean()
        gram = fibres @ fibres.T if count < length else fibres.T @ fibres
        rows = pivoted_cholesky(gram, _DROPPED * count / total, min(count // 2, length) + 1)
        share *= len(rows) / length if rows is not None and len(rows) else 1
    return share


def _is_sharp(cells: CellSteps, policy: Policy) -> bool:
    """Whether the wavelet may take the steps, and needs far fewer bytes for a sample than tiles."""
    if policy.models_only:
        return False
    count, shape = cells.shape[0], cells.shape[1:]
    taken = 1 if is_volume(shape) or count < _TRIED_STEPS else _TRIED_STEPS
    first = (count - taken) // 2
    most = _TRIED_ALONE if policy.alone else _TRIED_CELLS // taken
    sample = cells.some(slice(first, first + taken)).central(most, math.inf)
    if taken == 1:
        finest = np.where(sample.norms > 0, _TELLING_TOLERANCE * sample.norms, sample.budgets)
        sample = sample.with_budgets(np.minimum(sample.budgets, finest))
    trial = Policy(Effort.NORMAL if taken > 1 else Effort.HURRIED)
    wavelet, tiled = (codec(sample, trial, math.inf) for codec in (WaveletEncoder, TiledEncoder))
    return wavelet.estimate < (_SHARP if taken > 1 else _SHARP_STEP) * tiled.estimate
