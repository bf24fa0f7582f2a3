"""What the data say of the solution before it is known. Every function here is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.data import Data
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, largest, reduce_array, smallest, total

# This stands for infinity, whose product with a species' own value of zero would be NaN.
_HUGE = 1e30
# Rounding may take a datum below zero by this share of its largest value, as in sin(pi*x) at x = 1.
_ROUNDING = 1e-9


class Start:
    """The guess or the initial state of one species, and its boundary values."""

    def __init__(self, data: Data, given: Snapshot) -> None:
        comm, conditions = data.comm, data.conditions
        self._kernel, self._is_uniform, self._key = None, False, data.keys("equation.guess")
        if data.initial is not None:
            self._is_uniform = data.binder.is_uniform(data.initial)
            points = simplex.just_inside(simplex.nodes(data.dim, data.binder.degree))[:, 1:]
            self._kernel = data.binder.sampler([data.initial], points)
        has_level = conditions.indicator(lambda entry: entry.kind in ("value", "feed", "transfer"))
        sums = data.facet_integrals(given, has_level, data.value + data.ambient, rule=3).T
        sums = sums[np.isfinite(sums[:, 2]) & (sums[:, 1] > 0)]
        _, measure, integral = reduce_array(comm, sums.sum(axis=0))
        #: The mean of the values that the boundary sets.
        self.mean = integral / (measure or 1)
        values = np.concatenate(
            [sums[:, 2] / sums[:, 1], [0, *self.range(given)], data.brought(given)]
        )
        values = values[np.isfinite(values)]
        #: The value of the greatest magnitude.
        self.extreme = max(largest(comm, values), smallest(comm, values), key=abs)

    def range(self, snapshot: Snapshot) -> tuple[float, float]:
        """Give the range of the initial state or the guess at the nodes. It may be empty."""
        comm, values = snapshot.grid.comm, np.zeros(0)
        if self._kernel:
            slots = snapshot.grid.cell_slots()[: 1 if self._is_uniform else None]
            values = self._kernel(snapshot.cells, slots)
        values = values[np.isfinite(values)]
        return smallest(comm, values), largest(comm, values)

    def guess(self, system: System) -> Array:
        """The owned values from which Newton's method starts."""
        snapshot, (numbering,) = system.snapshot, system.trial.blocks
        if self._kernel is None:
            return np.full(numbering.owned, self.mean)
        slots, corners = snapshot.grid.cell_slots(), snapshot.grid.dim + 1
        values = snapshot.in_cells(self._kernel)[..., 0]
        if total(snapshot.grid.comm, ~np.isfinite(values)):
            raise InputError(f"{self._key}: it is not finite everywhere. Check the expression.")
        (sums,), (counts,) = (
            system.trial.assemble([(slots, v)], corners) for v in (values, 0 * values + 1)
        )
        return sums / counts


def never_negative(everyone: Sequence[Data], grid: Grid) -> set[str]:
    """The species from which provably nothing is taken where there is none."""
    binder, unknowns = everyone[0].binder, everyone[0].unknowns
    found, zero, huge = set(unknowns.symbols), np.float64(0), np.float64(_HUGE)

    def holds(data: Data, supply: Any) -> bool:
        ranges = {e.symbol: (zero if e.name in found else -huge, huge) for e in everyone}
        least, most = binder.enclosed(supply, grid, ranges | {data.symbol: (zero, zero)})
        slack = 0 if unknowns.used_in(supply) or not np.isfinite(most) else _ROUNDING * most
        return least >= -slack

    while doubtful := {
        data.name
        for data in everyone
        if data.name in found and not all(holds(data, supply) for supply in data.supplies)
    }:
        found -= doubtful
    return found


def set_ratios(everyone: Sequence[Data], snapshot: Snapshot) -> None:
    """Fill `Unknowns.ratios` from the terms of the rates that hold both species."""
    rates, any_one = {data.name: data.net_rate for data in everyone}, everyone[0]
    for pair, ratio in any_one.unknowns.ratios.items():
        terms = [any_one.unknowns.curvature(rates[name], *pair) for name in pair]
        if not any(map(is_zero, terms)):
            samples = snapshot.in_cells(any_one.binder.sampler(terms, any_one.sample_points))
            first, second = reduce_array(any_one.comm, np.nansum(samples, axis=(0, 1)))
            ratio[...] = max(second / first, 0) if first else 1
