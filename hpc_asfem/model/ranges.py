"""The range of values that the maximum principle proves for each species.

A number M is an upper bound if u starts below it, no boundary, well or zone brings in more, and
no source or flux raises u where u = M, whatever the other species are within their own ranges.
Lower bounds mirror this. The data are enclosed by interval arithmetic on the cells and facets of
the given mesh and over the whole run, so a range may be too wide, but never too narrow.

Every function here is collective.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from hpc_asfem.assembly.intervals import Enclosure, Interval, extremes, nodal_range
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.data import Data
from hpc_asfem.model.snapshot import Snapshot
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


class _Term(NamedTuple):
    """A term is an expression together with the boxes in which it may act."""

    enclosure: Enclosure
    boxes: _Boxes
    unknowns: list[str]
    slope: Enclosure | None
    """The derivative by the species' own u, of a steady problem's sources and boundary fluxes."""


class _Species:
    """One species' data are the values that are brought in, and the rates that add to u."""

    def __init__(self, data: Data, given: Snapshot, boxes: Mapping[str, _Boxes]) -> None:
        self._data, self._given, self._boxes, self.symbol = data, given, boxes, data.symbol
        values, sources = [], _sources(data)
        for kind, value, where in _values(data):
            if data.unknowns.used_in(value):
                sources.append((kind, value - self.symbol, where))
            else:
                values.append(self._term(kind, value, where, has_slope=False))
        self._rates = [
            self._term(kind, rate, where, has_slope=data.is_steady and rates is sources)
            for rates in (sources, _concentrations(data))
            for kind, rate, where in rates
            if not is_zero(rate)
        ]
        #: The range of the values that are brought in. It is empty if there are none.
        self.brought = _hull_of(map(self._range, values))

    def bound(self, sign: int, start: float, others: Mapping[Any, Range], search: bool) -> float:
        """Find the nearest bound from `start` on: an upper one for sign 1, a lower one for -1.

        Without `search`, only `start` and zero are tried.
        """
        known = {each: (np.float64(low), np.float64(high)) for each, (low, high) in others.items()}

        def failing(rates: Sequence[_Term], value: float) -> list[_Term]:
            """List the rates that may drive sign * u past a value, in the boxes where they may."""
            at, far, found = np.float64(sign * value), np.float64(sign * _HUGE), []
            values = known | {self.symbol: (at, at)}
            beyond = known | {self.symbol: (min(at, far), max(at, far))}
            for rate in rates:
                fails = self._may_exceed_zero(rate, sign, values)
                if rate.slope:
                    # A steady u has no start that could keep it inside. So the rate must point
                    # inwards everywhere beyond the bound, or else must not rise with u at the
                    # bound. The run follows its tangent from there on, and so finds a solution
                    # that lies inside.
                    may_grow = ~(self._enclosed(rate.slope, rate.boxes, values)[1] <= 0)
                    fails |= self._may_exceed_zero(rate, sign, beyond) & may_grow
                if total(self._data.comm, fails):
                    found.append(rate._replace(boxes=rate.boxes.some(fails)))
            return found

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
        across = known | {self.symbol: (low, high)}
        ends = (self._enclosed(rate.enclosure, rate.boxes, across) for rate in rates)
        is_pole = any(total(self._data.comm, np.isinf(each)) for each in ends)
        return sign * (above if is_pole or failing(self._rates, found) else found)

    def _term(self, kind: str, expression: Any, where: Any, has_slope: bool) -> _Term:
        """Make a term that may act in each box of this kind in which `where` may be positive."""
        data, boxes = self._data, self._boxes[kind]
        # A uniform expression needs only one of the boxes where it acts. If `where` is uniform
        # too, any box will do.
        needed = slice(1 if data.binder.is_uniform(expression) else None)
        boxes = boxes.some(needed) if data.binder.is_uniform(where) else boxes
        may_act = ~(self._enclosed(Enclosure(where), boxes, {})[1] <= 0)
        slope = Enclosure(data.unknowns.slope(expression, data.name)) if has_slope else None
        unknowns = data.unknowns.used_in(expression)
        return _Term(Enclosure(expression), boxes.some(may_act).some(needed), unknowns, slope)

    def _range(self, term: _Term) -> Range:
        """Find the range of a term that is free of the unknowns."""
        least, most = self._enclosed(term.enclosure, term.boxes, {})
        low, high = np.nan_to_num(least, nan=-_HUGE), np.nan_to_num(most, nan=_HUGE)
        return smallest(self._data.comm, low), largest(self._data.comm, high)

    def _may_exceed_zero(self, term: _Term, sign: int, values: Mapping[Any, Interval]) -> Array:
        """Tell whether sign times a term may be positive in each of its boxes, beyond rounding."""
        boxes, symbols = term.boxes, self._data.unknowns.symbols
        most = sign * self._enclosed(term.enclosure, boxes, values)[sign > 0]
        # Only zero needs an allowance for rounding, as any other bound can move a little instead.
        if any(any(values[symbols[name]]) for name in term.unknowns) or (most <= 0).all():
            return ~(most <= 0)
        middle = (boxes.low + boxes.high) / 2
        centres = boxes._replace(low=middle, high=middle)
        size = abs(self._enclosed(term.enclosure, centres, values)[sign < 0])
        return ~(most <= _ROUNDING * np.where(size < math.sqrt(_HUGE), size, 0))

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
            if known is None or symbol in data.unknowns.symbols.values():
                return np.float64(-_HUGE), np.float64(_HUGE)
            return nodal_range(known, symbol, component)

        return enclosure(low, high, leaf)


class Ranges:
    """This proves the ranges of all species of a problem together."""

    def __init__(self, everyone: Sequence[Data], given: Sequence[Snapshot]) -> None:
        grid, reach, facets = given[0].grid, everyone[0].reach, given[0].grid.facets.boundary
        boxes = {
            "cell": _Boxes.around(grid, grid.cell_slots(), grid.vertices[: grid.owned], reach),
            "boundary": _Boxes.around(grid, facets, grid.facet_vertices(facets), reach),
        }
        self._unknowns = everyone[0].unknowns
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
    yield from (("boundary", *pair) for pair in data.conditions.levels)
    for line in data.exchanges.waters:
        if line.value is not None:
            yield "cell", line.value, line.gain
    zones, wells = data.exchanges.zones, data.wells
    for pair in zip(zones.values + wells.values, zones.places + wells.waters, strict=True):
        yield "cell", *pair


def _sources(data: Data) -> list[tuple[str, Any, Any]]:
    """List each given rate that adds to u, as (kind of entity, rate, where it acts)."""
    in_cells = [("cell", rate, 1) for rate in (data.net_rate, *data.point_sources.expressions)]
    return [*in_cells, *(("boundary", *pair) for pair in data.conditions.fluxes)]


def _concentrations(data: Data) -> Iterator[tuple[str, Any, Any]]:
    """Yield the rates at which u is concentrated or thinned out, in the form of `_sources`."""
    binder, u = data.binder, data.symbol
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


def _hull_of(ranges: Iterable[Range]) -> Range:
    lows, highs = zip((_HUGE, -_HUGE), *ranges, strict=True)
    low, high = max(min(lows), -_HUGE), min(max(highs), _HUGE)
    noise = _ROUNDING * max((abs(end) for end in (low, high) if end**2 < _HUGE), default=0)
    return low if abs(low) > noise else 0.0, high if abs(high) > noise else 0.0


def _bisected(
    rates: list[_Term],
    below: float,
    above: float,
    failing: Callable[[Sequence[_Term], float], list[_Term]],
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
