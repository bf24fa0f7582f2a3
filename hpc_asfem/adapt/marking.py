"""Which cells to refine. Every function here is collective."""

import numpy as np

from hpc_asfem.parallel import Array, Comm, largest, reduce_array, total

_NEAR_TIE = 1e-6
_CANDIDATES = 256
_MOST_GENERATIONS = 4
_NOISE = 1e-9  # Of the mean indicator. Below it, the order of the cells depends on the solver.


def mark(comm: Comm, indicators: Array, fraction: float) -> Array:
    """The fewest cells whose indicators reach `fraction` of the sum, and any that tie."""
    return _largest(comm, indicators, indicators, fraction * total(comm, indicators))


def generations(comm: Comm, squares: Array, decay: float, step: int, added: float) -> Array:
    """How often to halve each cell's volume, so as to even out `squares` with `added` more cells.

    A halving divides a cell's square by 2^decay, and halvings come `step` at a time. Cells that
    have nothing to show are split only if the others cannot take that many.
    """
    cells = total(comm, len(squares))
    (active,) = np.nonzero(squares > _NOISE * total(comm, squares) / cells)
    depths = np.arange(0, _MOST_GENERATIONS, step)
    worth = squares[active, None] * 2.0 ** (-decay * depths)
    cost = np.broadcast_to(2.0**depths * (2**step - 1), worth.shape)
    possible = total(comm, cost)
    chosen = _largest(comm, worth.ravel(), cost.ravel(), min(added, possible))
    result = np.full(len(squares), step * (possible < added), np.int8)
    result[active] = np.maximum(result[active], step * chosen.reshape(worth.shape).sum(axis=1))
    return result


def _largest(comm: Comm, indicators: Array, weights: Array, wanted: float) -> Array:
    """The entries with the largest indicators, until their weights sum to `wanted`.

    The threshold is found by reductions alone, among the bit patterns of the indicators, which are
    ordered as their values are.
    """
    if wanted <= 0:
        return np.zeros(len(indicators), bool)
    if weights is indicators:
        weights = ascending = np.sort(indicators)
    else:
        order = np.argsort(indicators)
        weights, ascending = weights[order], indicators[order]
    sums_from = np.append(np.cumsum(weights[::-1])[::-1], 0)
    low, high = 0, int(np.float64(largest(comm, ascending[-1:])).view(np.int64)) + 1
    while high - low > 1:
        step = -((low - high) // _CANDIDATES)
        candidates = low + step * np.arange(-((low - high) // step), dtype=np.int64)
        sums = reduce_array(
            comm, sums_from[np.searchsorted(ascending, candidates.view(np.float64))]
        )
        low = int(candidates[max(int(np.count_nonzero(sums >= wanted * (1 - 1e-9))) - 1, 0)])
        high = min(high, low + step)
    marked: Array = indicators >= np.int64(low).view(np.float64) * (1 - _NEAR_TIE)
    return marked
