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
from hpc_asfem.model.expressions import components, indicator, is_scalar
from hpc_asfem.parallel import Array
from hpc_asfem.problem import SAME_TIME, Time

Bounds = Callable[[Array, Array], tuple[Array, Array]]
# Between two events a datum may change by this share of its range. The share is a little over half,
# so that halving a steady rise once is enough.
_SWING = 0.55
# A change of more than the first share of the range counts too if one half of its interval has less
# than the second share of it. This marks the foot of a pulse.
_FOOT, _LOPSIDED = 1e-6, 0.02
# Each event ends a step, so a datum with more events than this is refused.
_MOST_EVENTS = 200_000
# Each turn of joining can undo one halving, and there are about 100 halvings at most.
_MOST_TURNS = 400
# A comparison in a case file switches this share before or after the number that it names.
_COMPARED = 1e-13
#: Stops that differ by less than this share of their time are one, as those of t < 1 and t > 1 are.
SAME_STOP = 3 * _COMPARED
# An interval of this share of its time is two roundings long, and cannot be halved.
_FINEST = 4e-16
# A datum is brief if its integral is less than this share of its range times the run's length. Its
# tails then count by their integral, as a long step would multiply even a tiny value.
_BRIEF = 1e-3
# A datum's range is first bounded on this many intervals, about one for each `_BRIEF` of the run.
_SAMPLES = 1024
# Each round that tightens the bound of the range at least halves it, or else is the last.
_MOST_ROUNDS = 12


def just_before(time: float, step: float) -> float:
    """Give the time at which a step's last stage takes the data, before any jump at its end."""
    return time - min(2 * SAME_STOP * (abs(time) or step), step / 8)


def time_factors(binder: Binder, data: Sequence[Any]) -> list[Callable[[float | None], float]]:
    """List functions of the time that together determine the data."""
    parts = dict.fromkeys(part for datum in data for part in _uniform_parts(binder, datum))
    return [
        partial(binder.at, part) if part in binder.series else binder.function_of_time(part)
        for part in parts
    ]


def _uniform_parts(binder: Binder, node: Any) -> Iterator[Any]:
    """Yield the largest parts of an expression that depend on the time alone.

    A condition stands as 1 or 0.
    """
    if not binder.holds_time(node):
        return
    if isinstance(node, ufl.classes.Condition) and binder.is_free_of_place(node):
        yield indicator(node)
    elif node in binder.series or (is_scalar(node) and binder.is_free_of_place(node)):
        yield node
    else:
        for operand in node.ufl_operands:
            yield from _uniform_parts(binder, operand)


def _inner_parts(binder: Binder, node: Any) -> Iterator[Any]:
    """Yield the smooth terms and factors in time that another one beside them could hide."""
    if not binder.holds_time(node):
        return
    if isinstance(node, ufl.classes.Sum | ufl.classes.Product) and all(
        map(binder.holds_time, node.ufl_operands)
    ):
        for operand in node.ufl_operands:
            if not extract_type(operand, ufl.classes.Condition):
                yield from _uniform_parts(binder, operand)
    for operand in node.ufl_operands:
        yield from _inner_parts(binder, operand)


def events(
    binder: Binder, data: list[tuple[str, Any]], box: tuple[Array, Array], time: Time
) -> Array:
    """Find the times at which expressions jump or swing. `box` is the mesh's bounding box.

    A pulse that double precision cannot hold is refused.
    """
    found = []
    for key, datum in data:
        conditions = extract_type(datum, ufl.classes.Condition)
        parts = [p for node in (datum, *conditions) for p in _uniform_parts(binder, node)]
        outer = dict.fromkeys([*components(datum), *(p for p in parts if p not in binder.series)])
        inner = [p for p in _inner_parts(binder, datum) if p not in binder.series]
        profiles = [
            _Profile(key, _bounds(binder, part, box, time), time, part in outer)
            for part in dict.fromkeys([*outer, *inner])
        ]
        times = np.unique(np.concatenate([each.times for each in profiles]))
        for each in profiles:
            each.refuse_spikes(times, bool(conditions))
        found.append(_as_written(times, time))
    return np.concatenate([[], *found])


def joined(fixed: Array, more: list[Array], time: Time) -> Array:
    """Add to the fixed times those of `more` that lie between them, apart from all others."""
    times = np.sort(np.concatenate([[], *more]))
    times = times[(fixed[0] < times) & (times < fixed[-1])]
    after, slack = np.searchsorted(fixed, times), SAME_STOP * time.magnitude(times)
    is_apart = np.minimum(fixed[after] - times, times - fixed[after - 1]) > slack
    times, slack = times[is_apart], slack[is_apart]
    return np.union1d(fixed, times[np.diff(times, prepend=-np.inf) > slack])


def too_short(key: str, when: float, time: Time) -> InputError:
    """Make the error for a pulse that double precision cannot hold."""
    if time.magnitude(when) > abs(when):
        when, cure = 0.0, "Shorten the run"
    else:
        cure = "Count the time from nearer the pulse"
    return InputError(
        f"{key}: its pulse at t = {when:.10g} lasts less than "
        f"{SAME_TIME * time.magnitude(when):.2g}, which is too short for double precision to "
        f"resolve at that time. {cure}, or make the pulse longer and lower with the same integral."
    )


def _as_written(times: Array, time: Time) -> Array:
    """Undo the rounding that comparisons allow, which would change a short pulse's length."""
    short = np.array([float(f"{each:.12g}") for each in times.tolist()])
    short[np.abs(times) <= SAME_STOP * time.magnitude(0)] = 0
    is_near = np.abs(short - times) <= 1.1 * _COMPARED * time.magnitude(times)
    return np.where(is_near, short, times)


def _bounds(binder: Binder, expression: Any, box: tuple[Array, Array], time: Time) -> Bounds:
    """Make the function that bounds an expression over the mesh and over intervals of time.

    Tables have their own events, and count as fixed here.
    """
    enclosure = Enclosure(expression)

    def bounds(starts: Array, ends: Array) -> tuple[Array, Array]:
        def leaf(symbol: Any, component: int) -> Any:
            if symbol in binder.series and binder.series[symbol].table is None:
                return starts, ends
            value = binder.number_of(symbol, component, time.start)
            return (np.float64(0), np.float64(1)) if value is None else (value, value)

        low, high = (np.tile(np.pad(x, (0, 3 - len(x))), (len(starts), 1)) for x in box)
        return enclosure(low, high, leaf)

    return bounds


class _Profile:
    """A profile finds from interval bounds when one scalar expression changes during the run."""

    def __init__(self, key: str, bounds: Bounds, time: Time, is_outer: bool) -> None:
        """Unless the part `is_outer`, it only counts if it changes in a small share of the run."""
        self._key, self._bounds, self._time = key, bounds, time
        self._length = time.end - time.start
        # What a comparison with the start or the end leaves of itself in the run is no pulse.
        self._first, self._last = self._first_time(), time.end - 2 * _COMPARED * abs(time.end)
        #: The range of the values, and the integral of their distance from the one nearest zero.
        self._spread, self._area, self._noise = 0.0, np.inf, 0.0
        self._has_pole = False
        #: The events, without the start and the end.
        self.times: Array = np.empty(0)
        grid = self._bounded(np.linspace(self._first, self._last, _SAMPLES + 1))
        moves = self._measure(grid)
        is_local = np.count_nonzero(moves > _BRIEF * self._spread) <= _SAMPLES / 16
        if not self._spread or not (is_outer or is_local):
            return
        cuts = self._halved()
        # Over long intervals the bounds may be far too wide, as those of t exp(-t) are.
        for _ in range(_MOST_ROUNDS if is_local else 0):
            before, grid = self._spread, np.union1d(grid, cuts)
            self._measure(grid)
            if not 0 < self._spread < before / 2:
                self._spread = before
                break
            cuts = self._halved()
        area = self._integral(np.union1d(grid, cuts))
        if is_local and 0 < area < _BRIEF * self._spread * self._length:
            self._area = area
            cuts = self._halved()
        self.times, self._area = self._joined(cuts)[1:-1], area
        if self._first - time.start > 4 * _COMPARED * time.magnitude(time.start):
            self.times = np.append(self._first, self.times)

    def _at(self, times: Array) -> Array:
        """Give the least and the greatest value on the mesh at each time, as two rows."""
        return np.array(self._bounds(times, times))

    def _first_time(self) -> float:
        """Choose where the search begins, past any singularity that would hide an early pulse."""
        start = self._time.start
        if np.isfinite(self._at(np.array([start]))).all():
            return start + max(2 * _COMPARED * abs(start), 1e-290)
        ages = self._length / 2.0 ** np.arange(100)[::-1]
        ages = ages[ages > SAME_TIME * self._time.magnitude(start)]
        with np.errstate(invalid="ignore", over="ignore"):
            areas = np.cumsum(ages * np.nan_to_num(np.abs(self._at(start + ages))).max(axis=0))
        is_early = areas[ages <= self._length / _SAMPLES].max(initial=0) > areas[-1] / 2
        negligible = ages[areas < _BRIEF * areas[-1]]
        return float(start + negligible[-1]) if is_early and len(negligible) else start

    def _can_halve(self, starts: Array, ends: Array) -> Array:
        return ends - starts > _FINEST * self._time.magnitude(starts)

    def _moves(self, starts: Array, ends: Array) -> Array:
        """Measure how far the bounds on each interval go beyond those at either of its ends."""
        pairs = np.array([[starts, starts, ends], [ends, starts, ends]]).reshape(2, -1)
        sides = (side.reshape(3, *starts.shape) for side in self._bounds(*pairs))
        (least, *low), (most, *high) = sides
        with np.errstate(invalid="ignore"):
            moves = np.maximum(most - high, low - least).max(axis=0)
        is_singular = ~np.isfinite([*low, *high]).all(axis=0) & ~np.isfinite(moves)
        return np.where(is_singular | np.isnan(moves), 0, moves)

    def _bounded(self, grid: Array) -> Array:
        """Add times to the grid where the bounds overflow.

        A true pole is left to the control of the steps.
        """
        starts, ends, cuts = grid[:-1], grid[1:], [grid]
        while (is_open := np.isinf(self._moves(starts, ends))).any():
            starts, ends = starts[is_open], ends[is_open]
            middles = (starts + ends) / 2
            is_pole = not (
                self._can_halve(starts, ends).all() and np.isfinite(self._at(middles)).all()
            )
            if is_pole or len(starts) > _SAMPLES:
                self._has_pole = True
                return grid
            starts, ends = np.append(starts, middles), np.append(middles, ends)
            cuts.append(middles)
        self._has_pole = not np.isfinite(self._at(grid)).all()
        return np.unique(np.concatenate(cuts))

    def _measure(self, grid: Array) -> Array:
        """Renew the range from the bounds between these times, and give each interval's move."""
        sides = self._bounds(grid[:-1], grid[1:])
        known = [finite for side in sides if len(finite := side[np.isfinite(side)])]
        moves = np.nan_to_num(self._moves(grid[:-1], grid[1:]), posinf=0)
        spread = max([moves.max(), *(np.ptp(side) for side in known)])
        size = max((abs(side).max() for side in known), default=0)
        self._spread = float(spread) if spread > 1e-9 * size else 0.0
        self._noise = _COMPARED * min((abs(side).min() for side in known), default=0)
        return moves

    def _integral(self, grid: Array) -> float:
        values = np.nan_to_num(self._at((grid[:-1] + grid[1:]) / 2), posinf=0, neginf=0)
        offsets = np.clip(0, values.min(axis=1), values.max(axis=1))
        return float((np.abs(values - offsets[:, None]) @ np.diff(grid)).max())

    def _is_wild(self, starts: Array, ends: Array) -> Array:
        """Tell whether the expression changes so much in each interval that it needs an event."""
        middles = (starts + ends) / 2
        moves = self._moves(np.array([starts, starts, middles]), np.array([ends, middles, ends]))
        whole, *halves = np.nan_to_num(moves, posinf=0) if self._has_pole else moves
        with np.errstate(over="ignore", invalid="ignore"):
            hidden = np.where(whole > self._noise, whole * (ends - starts), 0)
        is_large = (whole > _SWING * self._spread) | (hidden > 2 * self._area)
        is_foot = (whole > _FOOT * self._spread) | (hidden > _BRIEF * self._area)
        return is_large | (is_foot & (np.minimum(*halves) < _LOPSIDED * whole))

    def _halved(self) -> Array:
        """Halve the intervals in which the bounds move by much of their range; list the ends."""
        starts, ends = np.array([self._first]), np.array([self._last])
        cuts = [starts, ends]
        while (wild := self._is_wild(starts, ends) & self._can_halve(starts, ends)).any():
            middles = (starts[wild] + ends[wild]) / 2
            starts, ends = np.append(starts[wild], middles), np.append(middles, ends[wild])
            cuts.append(middles)
            if len(starts) > _MOST_EVENTS:
                raise InputError(
                    f"{self._key}: it swings too often in time to follow. Shorten time.end."
                )
        return np.unique(np.concatenate(cuts))

    def _joined(self, times: Array) -> Array:
        """Remove each time that lies between two intervals which are calm together."""
        idle = 0
        for turn in range(_MOST_TURNS):
            inner = np.arange(1 + turn % 2, len(times) - 1, 2)
            calm = inner[~self._is_wild(times[inner - 1], times[inner + 1])]
            times, idle = np.delete(times, calm), 0 if len(calm) else idle + 1
            if idle == 2:
                break
        return times

    def refuse_spikes(self, times: Array, has_conditions: bool) -> None:
        """Refuse a pulse that is over within rounding of one of these times, which are sorted."""
        if not (len(times) and self._spread) or self._has_pole:
            return
        sizes = self._time.magnitude(times)
        reach = (SAME_TIME - 2 * SAME_STOP) * sizes
        starts, ends = np.maximum(times - reach, self._first), np.minimum(times + reach, self._last)
        # A pulse may begin with the run or end with it, and then has only one side.
        before = self._at(np.where(starts > self._first, starts, ends))
        after = self._at(np.where(ends < self._last, ends, starts))
        least, most = self._bounds(starts, ends)
        heights = np.fmax(most - np.fmax(before, after)[1], np.fmin(before, after)[0] - least)
        is_spike = (heights > self._spread / 2) & (heights * reach > _FOOT * self._area)
        if has_conditions:
            # Comparisons with one and the same number enclose no time, so they make no pulse.
            first = np.searchsorted(times, starts).clip(max=len(times) - 1)
            widths = (times[np.searchsorted(times, ends, side="right") - 1] - times[first]) / sizes
            is_empty = np.minimum(widths, np.abs(widths - 2 * _COMPARED)) < 5 * _FINEST
            is_spike &= ~is_empty | (starts == self._first)
        if is_spike.any():
            raise too_short(self._key, float(times[is_spike][0]), self._time)
