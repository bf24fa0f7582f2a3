"""Blocks of the residual ∂m(u)/∂t + F(u, t), and their data on one mesh.

A block is the equation of one unknown: a species, or the head. Every function here is collective.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

from hpc_asfem.grid.grid import Grid
from hpc_asfem.model.binding import Binder
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.events import time_factors
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.system import System, lagrange_space
from hpc_asfem.problem import Time

# The data are kept at this many times: those of the five stages of a step, and of its start.
_KEPT_TIMES = 6


class Blocks:
    """What the operators need to know of blocks that share their spaces. Lists are by block."""

    schemes: list[Discretisation]
    #: The interval of time, if the blocks have a term ∂m/∂t.
    span: Time | None = None
    #: Whether there are several blocks, or coefficients that depend on the unknown.
    is_coupled = False
    #: Whether more than the loads depend on the time.
    matrices_vary = False

    def __init__(self, binder: Binder, symbols: list[Any], timed: list[tuple[str, Any]]) -> None:
        """`symbols` stand for the unknowns, and `timed` are the data that depend on the time."""
        self.binder, self.symbols, self.timed = binder, symbols, timed
        self.comm, self.dim, self.unknowns = binder.comm, binder.dim, binder.unknowns
        #: Functions of the time. The data are the same wherever all of these are.
        self.time_factors = time_factors(binder, [datum for _, datum in timed])

    @cached_property
    def enriched_symbols(self) -> list[Any]:
        """The unknowns in the equations of u⁺."""
        return [self.binder.symbol(self.binder.degree + 1) for _ in self.symbols]

    def forms(self, index: int, is_enriched: bool) -> Forms:
        """The forms by which one block is solved, for u or for u⁺."""
        raise NotImplementedError

    def data_key(self, time: float | None) -> tuple[float, ...]:
        """A key that is equal at the times at which the data are."""
        return tuple(factor(time) for factor in self.time_factors)


class Discrete:
    """The spaces and the data of some blocks on one mesh."""

    def __init__(self, blocks: Blocks, grid: Grid, time: float | None) -> None:
        self._blocks, first = blocks, blocks.schemes[0]
        is_given = grid.mesh is first.given.grid.mesh and time == first.given.time
        snapshots = [s.given if is_given else s.data.snapshot(grid, time) for s in blocks.schemes]
        self.grid = snapshots[0].grid
        self.trial = lagrange_space(self.grid, first.method.p)
        self.test = first.test_space(self.grid, self.trial)
        #: The systems at the time for which this was made.
        self.given: list[System] = []
        for scheme, snapshot in zip(blocks.schemes, snapshots, strict=True):
            self.given.append(scheme.system(snapshot, self.trial, self.test, self.given))
        self.dofs = len(self.given) * first.dofs(self.given[0])
        self._systems = {blocks.data_key(time): self.given}
        self._asked: tuple[float | None, list[System]] = (time, self.given)

    def at(self, time: float | None) -> list[System]:
        """Give the systems at a time. The list is the very same for as long as their data are."""
        if time is not self._asked[0] and self._blocks.timed:
            key = self._blocks.data_key(time)
            self._systems[key] = self._systems.pop(key, []) or self._new_systems(time)
            self._asked = (time, self._systems[key])
            if len(self._systems) > _KEPT_TIMES:
                del self._systems[next(iter(self._systems))]
        return self._asked[1]

    def exactly_at(self, time: float | None) -> list[System]:
        """Give the systems at a time, which then holds in the reported expressions too."""
        return [self._with_time(system, time) for system in self.at(time)]

    def _with_time(self, system: System, time: float | None) -> System:
        if time is system.snapshot.time:
            return system
        system = system.including(self._blocks.binder.values_at(self.grid, time))
        return replace(system, snapshot=replace(system.snapshot, time=time))

    def _new_systems(self, time: float | None) -> list[System]:
        systems: list[System] = []
        for scheme, first in zip(self._blocks.schemes, self.given, strict=True):
            system = self._with_time(first, time)
            if self._blocks.matrices_vary:
                system = replace(system, snapshot=scheme.data.snapshot(self.grid, time))
            systems.append(replace(system, regions=scheme.regions(system.snapshot, systems, first)))
        return systems
