"""The times at which the data jump, bend or pulse, so that no step passes over them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from hpc_asfem.assembly.intervals import Enclosure
from hpc_asfem.data.binding import Binder
from hpc_asfem.errors import InputError
from hpc_asfem.parallel import Array
from hpc_asfem.problem import Time

Bounds = Callable[[Array, Array], tuple[Array, Array]]
_SWING = 0.55  # Of a datum's range: what it may do between two events.
_FOOT, _LOPSIDED = 1e-6, 0.02  # A lesser swing counts if it is nearly all in one half.
_DEPTH = 42
_MOST_EVENTS = 200_000
SAME_TIME = 1e-10  # Of the largest time.


def events(
    binder: Binder, data: list[tuple[str, Any]], box: tuple[Array, Array], time: Time
) -> Array:
    """Sorted, from the start to the end, with the output times. `box` holds the mesh."""
    rows = [series.table[0] for series in binder.series.values() if series.table is not None]
    found = []
    for key, datum in data:
        components = (
            [datum[index] for index in np.ndindex(*datum.ufl_shape)] if datum.ufl_shape else [datum]
        )
        for part in dict.fromkeys([*components, *_parts_in_time(binder, datum)]):
            found.append(_swings(key, _bounds(binder, part, box), time))
    return _joined(_joined(np.unique([time.start, *time.outputs, time.end]), rows), found)


def _joined(fixed: Array, more: list[Array]) -> Array:
    """With those of `more` that lie between the fixed times, and apart from them and each other."""
    slack = SAME_TIME * np.abs(fixed).max()
    times = np.sort(np.concatenate([[], *more]))
    times = times[(fixed[0] < times) & (times < fixed[-1])]
    after = np.searchsorted(fixed, times)
    times = times[np.minimum(fixed[after] - times, times - fixed[after - 1]) > slack]
    return np.union1d(fixed, times[np.diff(times, prepend=-np.inf) > slack])


def _parts_in_time(binder: Binder, node: Any) -> Iterator[Any]:
    """The conditions and the largest scalar parts that depend on the time alone."""
    symbols = extract_coefficients(node) if node.ufl_operands else []
    if not any(symbol in binder.series for symbol in symbols):
        return
    is_uniform = not extract_type(node, ufl.classes.GeometricQuantity) and all(
        binder.number_of(symbol, 0) is not None for symbol in symbols
    )
    if is_uniform and isinstance(node, ufl.classes.Condition):
        yield ufl.conditional(node, 1, 0)
    elif is_uniform and not node.ufl_shape and not node.ufl_free_indices:
        yield node
    for operand in node.ufl_operands:
        if not is_uniform or extract_type(operand, ufl.classes.Condition):
            yield from _parts_in_time(binder, operand)


def _bounds(binder: Binder, expression: Any, box: tuple[Array, Array]) -> Bounds:
    """Over the mesh and intervals of time. Tables have their own events, and count as fixed."""
    enclosure = Enclosure(expression)

    def bounds(starts: Array, ends: Array) -> tuple[Array, Array]:
        def leaf(symbol: Any, component: int) -> Any:
            if symbol in binder.series and binder.series[symbol].table is None:
                return starts, ends
            value = binder.number_of(symbol, component)
            return (np.float64(0), np.float64(1)) if value is None else (np.float64(value),) * 2

        low, high = (np.tile(np.pad(x, (0, 3 - len(x))), (len(starts), 1)) for x in box)
        return enclosure(low, high, leaf)

    return bounds


def _swings(key: str, bounds: Bounds, time: Time) -> Array:
    """Halves the intervals in which the bounds move by much of their range, then joins the calm."""

    def swing(starts: Array, ends: Array) -> Array:
        (least, most), *at_ends = (
            bounds(*pair) for pair in ((starts, ends), (starts,) * 2, (ends,) * 2)
        )
        with np.errstate(invalid="ignore"):
            moves = [np.maximum(most - high, low - least) for low, high in at_ends]
            return np.asarray(np.nan_to_num(np.maximum(*moves), posinf=0))

    grid = np.linspace(time.start, time.end, 1025)
    with np.errstate(invalid="ignore"):
        known = [side[np.isfinite(side)] for side in bounds(grid[:-1], grid[1:])]
    spread = max((np.ptp(side) for side in known if len(side)), default=0)
    spread = max(spread, swing(grid[:-1], grid[1:]).max())
    if spread <= 1e-9 * max((np.abs(side).max() for side in known if len(side)), default=0):
        return np.empty(0)

    def is_wild(starts: Array, ends: Array) -> Array:
        whole, middles = swing(starts, ends), (starts + ends) / 2
        lesser = np.minimum(swing(starts, middles), swing(middles, ends))
        return (whole > _SWING * spread) | ((whole > _FOOT * spread) & (lesser < _LOPSIDED * whole))

    starts, ends, cuts = grid[:1], grid[-1:], [grid[:1], grid[-1:]]
    for _ in range(_DEPTH):
        wild = is_wild(starts, ends)
        middles = (starts[wild] + ends[wild]) / 2
        starts, ends = np.append(starts[wild], middles), np.append(middles, ends[wild])
        cuts.append(middles)
        if len(starts) > _MOST_EVENTS:
            raise InputError(f"{key}: it swings too often in time to follow. Shorten time.end.")
    times = np.unique(np.concatenate(cuts))
    idle = 0
    for turn in range(4 * _DEPTH):
        inner = np.arange(1 + turn % 2, len(times) - 1, 2)
        calm = inner[~is_wild(times[inner - 1], times[inner + 1])]
        times, idle = np.delete(times, calm), 0 if len(calm) else idle + 1
        if idle == 2:
            break
    return times
