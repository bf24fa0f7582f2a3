"""The range of values that the maximum principle proves for each species.

A number M is an upper bound if u starts below it, no boundary, well or zone brings in more, and
no source or flux raises u where u = M, whatever the other species are within their own ranges.
Lower bounds mirror this. The data are enclosed by interval arithmetic on the cells and facets of
the given mesh and over the whole run, so a range may be too wide, but never too narrow.

Every function here is collective.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl

from hpc_asfem.assembly.intervals import Enclosure, Interval, extremes, nodal_range
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.data import Data
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.parallel import Array, largest, smallest, total

#: The least and the greatest value, either of which may be infinite.
Range = tuple[float, float]
UNLIMITED = (-math.inf, math.inf)
# This stands for infinity, so that its product with zero is zero. Its fourth power is still finite.
_HUGE = 1e60
# Rounding may change a datum by this share of its size, as it does sin(pi*x) at x = 1.
_ROUNDING = 1e-12
# Species that feed each other can raise their bounds for ever. After this many rounds, a bound
# that still fails becomes zero or infinite.
_ROUNDS = 3


class _Boxes(NamedTuple):
    """These are owned cells or boundary facets of the given mesh, with their bounding boxes."""

    cells: Array
    facets: Array
    low: Array
    high: Array

    @classmethod
    def around(cls, grid: Grid, slots: Array, vertices: Array, reach: float) -> "_Boxes":
        """Put boxes round simplices, with a margin for vertices that move onto curved walls."""
        low, high = extremes(vertices.swapaxes(0, 1))
        margin = reach and reach * (high - low).max(axis=1, keepdims=True)
        return cls(*np.divmod(slots[:, 0], grid.dim + 1), low - margin, high + margin)

    def some(self, chosen: Array | slice) -> "_Boxes":
        return _Boxes(*(each[chosen] for each in self))


class _Term:
    """A term is an expression together with the boxes in which it may act."""

    def __init__(
        self, data: Data, given: Snapshot, boxes: _Boxes, expression: Any, where: Any = 1
    ) -> None:
        """The expression may act in each box in which `where` may be positive."""
        self._expression, self._data, self._given = ufl.as_ufl(expression), data, given
        # A uniform expression needs only one of the boxes where it acts. If `where` is uniform
        # too, any box will do.
        needed = slice(1 if data.binder.is_uniform(self._expression) else None)
        boxes = boxes.some(needed) if data.binder.is_uniform(ufl.as_ufl(where)) else boxes
        may_act = ~(self._enclosed(Enclosure(where), boxes, {})[1] <= 0)
        self._boxes, self._enclosure = boxes.some(may_act).some(needed), Enclosure(expression)

    def range(self) -> Range:
        """Find the range of an expression that is free of the unknowns."""
        least, most = self._enclosed(self._enclosure, self._boxes, {})
        low, high = np.nan_to_num(least, nan=-_HUGE), np.nan_to_num(most, nan=_HUGE)
        return smallest(self._data.comm, low), largest(self._data.comm, high)

    def may_exceed_zero(self, sign: int, values: Mapping[Any, Interval]) -> Array:
        """Tell whether sign times the expression may be positive in each box, beyond rounding."""
        most = sign * self._enclosed(self._enclosure, self._boxes, values)[sign > 0]
        # Only zero needs an allowance for rounding, as any other bound can move a little instead.
        if any(any(values[symbol]) for symbol in self._unknowns) or (most <= 0).all():
            return np.asarray(~(most <= 0))
        middle = (self._boxes.low + self._boxes.high) / 2
        centres = self._boxes._replace(low=middle, high=middle)
        size = abs(self._enclosed(self._enclosure, centres, values)[sign < 0])
        return np.asarray(~(most <= _ROUNDING * np.where(size < math.sqrt(_HUGE), size, 0)))

    def may_grow(self, values: Mapping[Any, Interval]) -> Array:
        """Tell whether the expression may rise with the species' own value in each box."""
        return np.asarray(~(self._enclosed(self._slope, self._boxes, values)[1] <= 0))

    def has_pole(self, values: Mapping[Any, Interval]) -> bool:
        """Tell whether the expression may be infinite in any box."""
        ends = self._enclosed(self._enclosure, self._boxes, values)
        return total(self._data.comm, np.isinf(ends)) > 0

    def restricted(self, chosen: Array) -> "_Term":
        """Give the same expression in only the chosen boxes."""
        other = copy.copy(self)
        other._boxes = self._boxes.some(chosen)
        return other

    @cached_property
    def _slope(self) -> Enclosure:
        binder = self._data.binder
        own = binder.unknowns.symbols[self._data.name]
        return Enclosure(derivative(self._expression, own, binder.constant(1)))

    @cached_property
    def _unknowns(self) -> list[Any]:
        unknowns = self._data.binder.unknowns
        return [unknowns.symbols[name] for name in unknowns.used_in(self._expression)]

    def _enclosed(
        self, enclosure: Enclosure, boxes: _Boxes, values: Mapping[Any, Interval]
    ) -> Interval:
        """Bound an expression in each box. An unknown that is not in `values` may be anything."""
        data, grid = self._data, self._given.grid
        cells, facets, low, high = boxes

        def leaf(symbol: Any, component: int) -> Interval:
            if symbol in values:
                return values[symbol]
            if isinstance(symbol, ufl.FacetNormal) and not data.reach:
                return (simplex.outward_normals(grid.vertices[cells], facets)[:, component],) * 2
            if symbol is data.conditions.first_whole:
                return (self._given.cells.data[symbol][cells, facets, 0],) * 2
            known = data.binder.hull(symbol, grid, cells, facets)
            if known is None or symbol in data.binder.unknowns.symbols.values():
                return np.float64(-_HUGE), np.float64(_HUGE)
            return nodal_range(known, symbol, component)

        return enclosure(low, high, leaf)


class _Rate(NamedTuple):
    """A rate is a term that adds to u where the term is positive."""

    term: _Term
    may_feed_back: bool
    """True for sources and boundary fluxes, and false for concentration by the flow."""


class _Species:
    """One species' data are the values that are brought in, and the rates that add to u."""

    def __init__(self, data: Data, given: Snapshot, boxes: Mapping[str, _Boxes]) -> None:
        self._data, unknowns = data, data.binder.unknowns
        self.symbol = u = unknowns.symbols[data.name]

        def term(kind: str, expression: Any, where: Any = 1) -> _Term:
            return _Term(data, given, boxes[kind], expression, where)

        values, sources = [], list(_sources(data))
        for kind, value, where in _values(data):
            if unknowns.used_in(value):
                sources.append((kind, value - u, where))
            else:
                values.append(term(kind, value, where))
        self._rates = [
            _Rate(term(kind, rate, where), rates is sources)
            for rates in (sources, _concentrations(data))
            for kind, rate, where in rates
            if not is_zero(rate)
        ]
        #: The range of the values that are brought in. It is empty if there are none.
        self.brought = _hull_of(values)

    def bound(self, sign: int, start: float, others: Mapping[Any, Range], search: bool) -> float:
        """Find the nearest bound from `start` on: an upper one for sign 1, a lower one for -1.

        Without `search`, only `start` and zero are tried.
        """

        def failing(rates: Sequence[_Rate], value: float) -> list[_Rate]:
            return self._failing(rates, sign, sign * value, others)

        # In terms of sign * u both ends are upper bounds. `below` fails, and `above` is safe.
        below = sign * start
        if below >= _HUGE or not (rates := failing(self._rates, below)):
            return start
        if below < 0 and (at_zero := failing(self._rates, 0)):
            below, rates = 0, at_zero
        above = 0 if below < 0 else _HUGE
        # Decay leads all the way to zero, which one more test shows.
        fails_to_the_end = failing(self._rates, _HUGE) if above else failing(rates, -1 / _HUGE)
        if fails_to_the_end or not search:
            return sign * above
        found = _bisected(rates, below, above, failing)
        # A rate such as -1/u changes its sign at a pole, where u ends rather than comes to rest.
        low, high = sorted(sign * np.array([math.nextafter(found, below), found]))
        values = _as_intervals(others) | {self.symbol: (low, high)}
        is_pole = any(rate.term.has_pole(values) for rate in rates)
        return sign * (above if is_pole or failing(self._rates, found) else found)

    def _failing(
        self, rates: Sequence[_Rate], sign: int, value: float, others: Mapping[Any, Range]
    ) -> list[_Rate]:
        """List the rates that may drive u beyond this value, each in the boxes where it may."""
        at, found = np.float64(value), []
        values = _as_intervals(others) | {self.symbol: (at, at)}
        far = np.float64(sign * _HUGE)
        beyond = values | {self.symbol: (min(at, far), max(at, far))}
        for term, may_feed_back in rates:
            fails = term.may_exceed_zero(sign, values)
            if self._data.is_steady and may_feed_back:
                # A steady u has no start that could keep it inside. So the rate must point inwards
                # everywhere beyond the bound, or else must not rise with u at the bound. The run
                # follows its tangent from there on, and so finds a solution that lies inside.
                fails |= term.may_exceed_zero(sign, beyond) & term.may_grow(values)
            if total(self._data.comm, fails):
                found.append(_Rate(term.restricted(fails), may_feed_back))
        return found


class Ranges:
    """This proves the ranges of all species of a problem together."""

    def __init__(self, everyone: Sequence[Data], given: Sequence[Snapshot]) -> None:
        grid, reach, facets = given[0].grid, everyone[0].reach, given[0].grid.facets.boundary
        boxes = {
            "cell": _Boxes.around(grid, grid.cell_slots(), grid.vertices[: grid.owned], reach),
            "boundary": _Boxes.around(grid, facets, grid.facet_vertices(facets), reach),
        }
        self._unknowns = everyone[0].binder.unknowns
        self._species = [_Species(*pair, boxes) for pair in zip(everyone, given, strict=True)]

    def __call__(self, has_clean_inflow: Sequence[bool]) -> list[Range]:
        """Give the range of each species, given whether water without the species enters."""
        ranges = {}
        for each, is_diluted in zip(self._species, has_clean_inflow, strict=True):
            low, high = each.brought
            ranges[each.symbol] = (min(low, 0), max(high, 0)) if is_diluted else (low, high)
        before, rounds = None, 0
        # The range is that of the switches as they were posed, and not of their ramps.
        with self._unknowns.widened(_ROUNDING):
            while ranges != before:
                before, rounds = dict(ranges), rounds + 1
                for each in self._species:
                    low, high = ranges[each.symbol]
                    ranges[each.symbol] = (
                        each.bound(-1, low, ranges, rounds <= _ROUNDS),
                        each.bound(1, high, ranges, rounds <= _ROUNDS),
                    )
        return [_finished(*each) for each in ranges.values()]


def _values(data: Data) -> Iterator[tuple[str, Any, Any]]:
    """Yield each value that u is drawn to, as (kind of entity, value, where it acts)."""
    if data.initial is not None:  # A guess counts too, as it chooses among the steady states.
        yield "cell", data.initial, 1
    for entry in data.conditions.bound_entries:
        if entry.level is not None:
            yield "boundary", entry.level, entry.place
    for line in data.exchanges.waters:
        if line.value is not None:
            yield "cell", line.value, line.gain
    for value, place in zip(data.exchanges.zones.values, data.exchanges.zones.places, strict=True):
        yield "cell", value, place
    for value, water in zip(data.wells.values, data.wells.waters, strict=True):
        yield "cell", value, water


def _sources(data: Data) -> Iterator[tuple[str, Any, Any]]:
    """Yield each given rate that adds to u, as (kind of entity, rate, where it acts)."""
    yield "cell", data.net_rate, 1
    yield from (("cell", rate, 1) for rate in data.point_sources.expressions)
    yield from (("boundary", entry.flux, entry.place) for entry in data.conditions.bound_entries)


def _concentrations(data: Data) -> Iterator[tuple[str, Any, Any]]:
    """Yield the rates at which u is concentrated or thinned out, in the form of `_sources`."""
    binder, u = data.binder, data.binder.unknowns.symbols[data.name]
    any_multiple = binder.symbol() * u  # Nothing is known of a plain symbol.
    yield "cell", data.exchanges.evaporation * u, 1
    if data.is_conservative and data.flows:
        flow = data.weight * data.velocity
        may_jump = binder.has_field(flow) or not binder.is_smooth(flow)
        yield "cell", any_multiple if may_jump else -data.divergence(data.velocity) * u, 1
        yield "boundary", data.normal_flow * u, data.is_wall
    if data.stored is not None and binder.unknowns.used_in(data.stored) != [data.name]:
        # Other species can displace u from storage. It keeps its sign if none is stored at zero,
        # which is so where the amount and its negative both pass as rates.
        yield from (("cell", rate, 1) for rate in (any_multiple, data.stored, -data.stored))


def _as_intervals(ranges: Mapping[Any, Range]) -> dict[Any, Interval]:
    return {symbol: (np.float64(low), np.float64(high)) for symbol, (low, high) in ranges.items()}


def _hull_of(terms: Sequence[_Term]) -> Range:
    lows, highs = zip((_HUGE, -_HUGE), *(term.range() for term in terms), strict=True)
    low, high = max(min(lows), -_HUGE), min(max(highs), _HUGE)
    noise = _ROUNDING * max((abs(end) for end in (low, high) if end**2 < _HUGE), default=0)
    return low if abs(low) > noise else 0.0, high if abs(high) > noise else 0.0


def _bisected(
    rates: list[_Rate],
    below: float,
    above: float,
    failing: Callable[[Sequence[_Rate], float], list[_Rate]],
) -> float:
    """Find the least number up to `above` at which none of the rates that fail at `below` does.

    `below` and `above` have one sign. Halving their bit patterns finds the very number in 64 steps,
    so that an equilibrium such as 300 comes out as it was written.
    """
    sign = math.copysign(1, below + above)
    low, high = np.abs([below, above], dtype=float).view(np.int64).tolist()
    while abs(high - low) > 1:
        middle = (low + high) // 2
        if still := failing(rates, sign * float(np.int64(middle).view(float))):
            rates, low = still, middle
        else:
            high = middle
    return sign * float(np.int64(high).view(float))


def _finished(low: float, high: float) -> Range:
    """Put infinity in the place of the ends of a range that stem from `_HUGE`."""
    if low > high:  # Nothing ties u down.
        return UNLIMITED
    most = _HUGE**0.75
    return low + 0.0 if abs(low) < most else -math.inf, high + 0.0 if abs(high) < most else math.inf
