"""The amount m(u) = ∫ c du of a capacity that depends on u, however sharp its peaks.

The axis of u is cut into panels on which one rule integrates c. m is then the sum over the panels
that u has passed, which is a table, and that rule from the last edge to u.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from hpc_asfem.assembly.intervals import Enclosure, Interval
from hpc_asfem.model.binding import Binder
from hpc_asfem.parallel import Array

Bounds = Callable[[Array, Array], Interval]
# Gauss's rule is graded towards zero by u = s³, which suits the roots in sorption isotherms.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
_POINTS = ((_GAUSS_POINTS + 1) / 2) ** 3
_WEIGHTS = 1.5 * _GAUSS_WEIGHTS * ((_GAUSS_POINTS + 1) / 2) ** 2
# The tolerance is ten times the error of the graded rule for u^-0.4.
_RTOL = 1e-6
# The first edges reach from 1e-33 to 1e33, so that any units will do.
_OCTAVES = 2.0 ** np.arange(-110, 111)
# An octave is halved at most this often, to 1e-12 of u, and into a bounded number of pieces in all.
_DEPTH, _MOST_PIECES = 40, 4000
# Both signs of u together then fit a table of 64 rows, which six comparisons search.
_MOST_PANELS = 31


def antiderivative(binder: Binder, capacity: Any, name: str) -> Any:
    """Integrate a capacity from 0 to the unknown. Beyond its limits, follow the tangent."""
    unknowns = binder.unknowns
    symbol, inside = unknowns.symbols[name], unknowns.clipped(unknowns.symbols[name])

    def has_closed_part(term: Any) -> bool:
        """Tell whether sums and constant factors lead to a power that has a closed integral."""
        if isinstance(core := unknowns.unscaled(term), classes.Sum):
            return any(map(has_closed_part, core.ufl_operands))
        return core in unknowns.primitives

    def integral(term: Any) -> Any:
        """Integrate a term, keeping factors that depend on place or time outside the tables."""
        operands = term.ufl_operands
        free = [not unknowns.used_in(operand) for operand in operands]
        if not unknowns.used_in(term):
            return term * inside
        if term in unknowns.primitives:
            return unknowns.clipped(unknowns.primitives[term])
        if binder.value_of(term) is not None and not has_closed_part(term):
            edge, passed = _looked_up(binder, inside, _bounds(binder, term, symbol))
            return passed + _rule(term, symbol, edge, inside)
        if isinstance(term, classes.Sum):
            return sum(map(integral, operands))
        if isinstance(term, classes.Product) and any(free):
            return operands[free.index(True)] * integral(operands[free.index(False)])
        if isinstance(term, classes.Division) and free[1]:
            return integral(operands[0]) / operands[1]
        if isinstance(term, classes.Conditional) and free[0]:
            return ufl.conditional(operands[0], *map(integral, operands[1:]))
        return _rule(term, symbol, 0, inside)

    return integral(capacity) + (symbol - inside) * unknowns.clipped(capacity)


def _rule(term: Any, symbol: Any, start: Any, end: Any) -> Any:
    return (end - start) * sum(
        weight * ufl.replace(term, {symbol: start + point * (end - start)})
        for point, weight in zip(_POINTS.tolist(), _WEIGHTS.tolist(), strict=True)
    )


def _bounds(binder: Binder, term: Any, symbol: Any) -> Bounds:
    enclosure = Enclosure(term)

    def bounds(low: Array, high: Array) -> Interval:
        def leaf(other: Any, component: int) -> Interval:
            return (
                (low, high) if other == symbol else (binder.number_of(other, component, None),) * 2
            )

        return enclosure(nowhere := np.zeros((len(low), 3)), nowhere, leaf)

    return bounds


def _table(bounds: Bounds, upwards: Array, downwards: Array) -> Array:
    """Tabulate each panel's lower end, its edge towards zero, and the integral up to that edge."""
    rising, falling = (
        np.append(0, np.cumsum(_integrals(bounds, edges[:-1], edges[1:])[0]))
        for edges in (upwards, downwards)
    )
    below = np.column_stack([np.append(downwards[1:], -1e300), downwards, falling])
    table = np.vstack([below[::-1], np.column_stack([upwards, upwards, rising])])
    # Sweeps over a parameter then share their kernels.
    return np.pad(table, ((0, -len(table) % 16), (0, 0)), "edge")


def _looked_up(binder: Binder, u: Any, bounds: Bounds) -> tuple[Any, Any]:
    """Look up the edge and the integral of the panel that u is in, by a tree of comparisons."""
    edges = _panels(bounds), -_panels(lambda low, high: bounds(-high, -low))
    if max(map(len, edges)) == 1:
        return 0, 0
    table = _table(bounds, *edges)
    numbers = binder.view(table.ravel())
    # Roots are smoothed by the typical value, and m must stay continuous as that changes.
    binder.unknowns.watchers.append(lambda: np.copyto(table, _table(bounds, *edges)))

    def entry(column: int, first: int, end: int) -> Any:
        if (middle := (first + end) // 2) == first:
            return numbers[3 * first + column]
        below, above = entry(column, first, middle), entry(column, middle, end)
        return ufl.conditional(u < numbers[3 * middle], below, above)

    return entry(1, 0, len(table)), entry(2, 0, len(table))


@np.errstate(all="ignore")
def _integrals(bounds: Bounds, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Integrate over each interval by the graded Gauss rule, and return the samples too."""
    points = (starts[:, None] + _POINTS * (ends - starts)[:, None]).ravel()
    samples = bounds(points, points)[0].reshape(len(starts), len(_POINTS))
    return (ends - starts) * (samples @ _WEIGHTS), samples


def _allowed(ends: Array, sums: Array) -> Array:
    """Scale the tolerance by the integral a bit further on, so a peak's foot counts little."""
    totals = np.cumsum(np.nan_to_num(np.abs(sums), posinf=0))
    return _RTOL * totals.take(np.searchsorted(ends, 2 * ends), mode="clip")


@np.errstate(all="ignore")
def _panels(bounds: Bounds) -> Array:
    """Cut the axis of u into panels, and give their starts from zero upwards."""
    edges = np.append(0, _OCTAVES)
    for _ in range(_DEPTH):
        starts, ends, middles = edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2
        sums, samples = _integrals(bounds, starts, ends)
        halves = _integrals(bounds, starts, middles)[0] + _integrals(bounds, middles, ends)[0]
        # Samples can miss a peak or a dip that the bounds show.
        least, most = bounds(starts, ends)
        hidden = (most - least - 3 * np.ptp(samples, axis=1)) * (ends - starts) * (starts > 0)
        (rough,) = np.nonzero(np.maximum(np.abs(sums - halves), hidden) > _allowed(ends, sums) / 10)
        if not len(rough := rough[: max(_MOST_PIECES - len(edges), 0)]):
            break
        edges = np.insert(edges, rough + 1, middles[rough])
    sums, _ = _integrals(bounds, edges[:-1], edges[1:])
    totals, allowed = np.append(0, np.cumsum(sums)), _allowed(edges[1:], sums)
    kept = [0]
    while len(kept) < _MOST_PANELS:
        first = kept[-1]
        ends = edges[first + 1 :]
        reached, _ = _integrals(bounds, np.full(len(ends), edges[first]), ends)
        is_right = np.abs(totals[first] + reached - totals[first + 1 :]) <= allowed[first:]
        if is_right.all() or not is_right[0]:
            break
        kept.append(first + int(is_right.argmin()))
    return edges[kept]
