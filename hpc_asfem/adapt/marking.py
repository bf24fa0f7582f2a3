"""Which cells to refine. Every function here is collective."""

import math
from collections.abc import Callable

import numpy as np

from hpc_asfem.parallel import Array, Comm, largest, reduce_array, total

# Indicators within this share of each other count as tied, as the solves leave that much. Symmetric
# cells are then marked alike on any number of ranks.
_NEAR_TIE = 1e-6
# Each reduction tests this many thresholds, so that eight of them fix all 64 bits.
_CANDIDATES = 256
# A cell is halved at most this often for one mesh, as its indicator says little about finer ones.
_MOST_GENERATIONS = 4
# Below this share of the mean indicator, the order of the cells depends on the solver.
_NOISE = 1e-9


def indicator_decay(degree: int, dim: int) -> float:
    """A cell's squared L² error falls with this power of its volume."""
    return 2 * (degree + 1) / dim + 1


def even_counts(comm: Comm, squares: Array, excess: float, decay: float) -> Array:
    """How many cells should replace each one, to divide the error by `excess` and even it out.

    With s_T = (η_T² excess² / Σ η_T²)^(1/decay), that is n_T = s_T (Σ s_T)^(1/(decay - 1)).
    """
    shares = (squares / (total(comm, squares) or 1) * excess**2) ** (1 / decay)
    return shares * total(comm, shares) ** (1 / (decay - 1))


def mark(comm: Comm, indicators: Array, fraction: float) -> Array:
    """The fewest cells whose indicators reach `fraction` of the sum, and any that tie."""
    ascending = np.sort(indicators)
    sums_from = np.append(np.cumsum(ascending[::-1])[::-1], 0)
    wanted = fraction * total(comm, sums_from[0])
    least = _threshold(
        comm, ascending, wanted, lambda at: sums_from[np.searchsorted(ascending, at)]
    )
    return indicators >= least


def generations(comm: Comm, squares: Array, decay: float, step: int, added: float) -> Array:
    """How often to halve each cell's volume, so as to even out `squares` with `added` more cells.

    A halving divides a cell's square by 2^decay, and halvings come `step` at a time. Cells that
    have nothing to show are split only if the others cannot take that many.
    """
    noise = _NOISE * total(comm, squares) / total(comm, len(squares))
    ascending = np.sort(squares[squares > noise])
    depths = np.arange(0, _MOST_GENERATIONS, step)
    losses, costs = 2.0 ** (decay * depths), 2.0**depths * (2**step - 1)

    def cells_added(thresholds: Array) -> Array:
        with np.errstate(over="ignore"):
            return (
                len(ascending) - np.searchsorted(ascending, thresholds[:, None] * losses)
            ) @ costs

    possible = total(comm, len(ascending)) * costs.sum()
    least = _threshold(comm, ascending, min(added, possible), cells_added)
    steps = np.searchsorted(least * losses, squares, side="right") * (squares > noise)
    return np.asarray(step * np.maximum(steps, possible < added), np.int8)


def _threshold(
    comm: Comm, ascending: Array, wanted: float, gain: Callable[[Array], Array]
) -> float:
    """The highest threshold at which all ranks' `gain` reaches `wanted`, lowered for near ties.

    It is found by reductions alone, among bit patterns, which are ordered as their values are.
    """
    if wanted <= 0:
        return math.inf
    low, high = 0, int(np.float64(largest(comm, ascending[-1:])).view(np.int64)) + 1
    while high - low > 1:
        step = -((low - high) // _CANDIDATES)
        candidates = low + step * np.arange(-((low - high) // step), dtype=np.int64)
        sums = reduce_array(comm, gain(candidates.view(np.float64)))
        low = int(candidates[max(int(np.count_nonzero(sums >= wanted * (1 - 1e-9))) - 1, 0)])
        high = min(high, low + step)
    return float(np.int64(low).view(np.float64)) * (1 - _NEAR_TIE)
