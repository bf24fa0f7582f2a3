"""The times at which the data jump, bend or pulse, so that no step passes over them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from hpc_asfem.assembly.intervals import Enclosure
from hpc_asfem.errors import InputError
from hpc_asfem.model.binding import Binder
from hpc_asfem.parallel import Array
from hpc_asfem.problem import SAME_TIME, Time

Bounds = Callable[[Array, Array], tuple[Array, Array]]
_SWING = 0.55  # Of a datum's range: what it may do between two events.
_FOOT, _LOPSIDED = 1e-6, 0.02  # A lesser swing counts if it is nearly all in one half.
_DEPTH = 42
_MOST_EVENTS = 200_000


def just_before(time: float, step: float) -> float:
    """Where a step's last stage takes the data, so that a jump at its end has not yet happened."""
    return time - min(SAME_TIME * max(abs(time), step) / 4, step / 100)


def time_factors(binder: Binder, data: Sequence[Any]) -> list[Callable[[float | None], float]]:
    """Functions of the time that together determine the data."""
    parts = dict.fromkeys(part for datum in data for part in _uniform_parts(binder, datum))
    return [
        partial(binder.at, part) if part in binder.series else binder.function_of_time(part)
        for part in parts
    ]


def _uniform_parts(binder: Binder, node: Any) -> Iterator[Any]:
    """The largest ones that depend on the time. A condition stands as 1 or 0."""
    if isinstance(node, ufl.classes.MultiIndex | ufl.classes.Label) or not binder.holds_time(node):
        return
    if isinstance(node, ufl.classes.Condition) and binder.is_free_of_place(node):
        yield ufl.conditional(node, 1, 0)
    elif node in binder.series or (
        binder.is_free_of_place(node) and not node.ufl_shape and not node.ufl_free_indices
    ):
        yield node
    else:
        for operand in node.ufl_operands:
            yield from _uniform_parts(binder, operand)


def events(
    binder: Binder, data: list[tuple[str, Any]], box: tuple[Array, Array], time: Time
) -> Array:
    """Of expressions. `box` holds the mesh."""
    found = []
    for key, datum in data:
        components = (
            [datum[index] for index in np.ndindex(*datum.ufl_shape)] if datum.ufl_shape else [datum]
        )
        conditions = extract_type(datum, ufl.classes.Condition)
        parts = [p for node in (datum, *conditions) for p in _uniform_parts(binder, node)]
        for part in dict.fromkeys([*components, *(p for p in parts if p not in binder.series)]):
            found.append(_swings(key, _bounds(binder, part, box, time), time))
    return np.concatenate([[], *found])


def joined(fixed: Array, more: list[Array]) -> Array:
    """With those of `more` that lie between the fixed times, and apart from them and each other."""
    slack = SAME_TIME * np.abs(fixed).max()
    times = np.sort(np.concatenate([[], *more]))
    times = times[(fixed[0] < times) & (times < fixed[-1])]
    after = np.searchsorted(fixed, times)
    times = times[np.minimum(fixed[after] - times, times - fixed[after - 1]) > slack]
    return np.union1d(fixed, times[np.diff(times, prepend=-np.inf) > slack])


def _bounds(binder: Binder, expression: Any, box: tuple[Array, Array], time: Time) -> Bounds:
    """Over the mesh and intervals of time. Tables have their own events, and count as fixed."""
    enclosure = Enclosure(expression)

    def bounds(starts: Array, ends: Array) -> tuple[Array, Array]:
        def leaf(symbol: Any, component: int) -> Any:
            if symbol in binder.series and binder.series[symbol].table is None:
                return starts, ends
            value = binder.number_of(symbol, component, time.start)
            return (np.float64(0), np.float64(1)) if value is None else (np.float64(value),) * 2

        low, high = (np.tile(np.pad(x, (0, 3 - len(x))), (len(starts), 1)) for x in box)
        return enclosure(low, high, leaf)

    return bounds


def _swings(key: str, bounds: Bounds, time: Time) -> Array:
    """Halves the intervals in which the bounds move by much of their range, then joins the calm."""

    def swing(starts: Array, ends: Array) -> Array:
        """The arrays may have any shape."""
        pairs = np.array([[starts, starts, ends], [ends, starts, ends]]).reshape(2, -1)
        (least, *low), (most, *high) = (side.reshape(3, *starts.shape) for side in bounds(*pairs))
        with np.errstate(invalid="ignore"):
            moves = np.maximum(most - high, low - least).max(axis=0)
        return np.asarray(np.nan_to_num(moves, posinf=0))

    grid = np.linspace(time.start, time.end, 1025)
    with np.errstate(invalid="ignore"):
        known = [side[np.isfinite(side)] for side in bounds(grid[:-1], grid[1:])]
    spread = max((np.ptp(side) for side in known if len(side)), default=0)
    spread = max(spread, swing(grid[:-1], grid[1:]).max())
    if spread <= 1e-9 * max((np.abs(side).max() for side in known if len(side)), default=0):
        return np.empty(0)

    def is_wild(starts: Array, ends: Array) -> Array:
        middles = (starts + ends) / 2
        whole, *halves = swing(np.array([starts, starts, middles]), np.array([ends, middles, ends]))
        lesser = np.minimum(*halves)
        return (whole > _SWING * spread) | ((whole > _FOOT * spread) & (lesser < _LOPSIDED * whole))

    starts, ends, cuts = grid[:1], grid[-1:], [grid[:1], grid[-1:]]
    for _ in range(_DEPTH):
        if not (wild := is_wild(starts, ends)).any():
            break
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
