"""The bounds that each species is kept within: those that are given, or else the proved range."""

from collections.abc import Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from hpc_asfem.kernels.kernel import Kernel, facet_kernel
from hpc_asfem.model.conditions import admits_flow
from hpc_asfem.model.data import Data
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.ranges import UNLIMITED, Range, Ranges
from hpc_asfem.model.system import System
from hpc_asfem.parallel import total


class Bounds:
    """The bounds come as lists with an entry for each species. Every function here is collective.

    Water that enters a computed flow where no entry gives it a value is clean, and draws u to zero.
    Only the flow on a mesh shows whether any does, so this part of the proof is made on each mesh.
    """

    def __init__(self, schemes: Sequence[Discretisation], is_flow_timed: bool) -> None:
        self._methods, self._is_flow_timed = [each.method for each in schemes], is_flow_timed
        self._prove = cache(
            Ranges([each.data for each in schemes], [each.given for each in schemes])
        )
        self._if_clean_water_enters = self._prove(
            tuple(each.data.admits_clean_water for each in schemes)
        )
        self._by_mesh = WeakKeyDictionary[Any, list[Range]]()
        self._crossings: list[Kernel] = []
        # Where the entries move in time, any part of the boundary may be without one.
        is_fixed = not any(each.data.binder.holds_time(_bare(each.data)) for each in schemes)
        if is_fixed and self._if_clean_water_enters != self._prove((False,) * len(schemes)):
            self._crossings = [_crossing(each.data) for each in schemes]

    def allowed(self, systems: Sequence[System]) -> list[Range]:
        """Give the ranges that the data prove on this mesh."""
        if not self._crossings:
            return self._if_clean_water_enters
        if (mesh := systems[0].grid.mesh) not in self._by_mesh:
            self._by_mesh[mesh] = self._prove(tuple(map(self._enters, self._crossings, systems)))
        return self._by_mesh[mesh]

    def kept(self, systems: Sequence[System]) -> list[Range | None]:
        """Give the bounds that the solution is limited to, or None where it is not limited."""
        return self._chosen(self.allowed(systems))

    @property
    def on_every_mesh(self) -> list[Range | None]:
        """Give the bounds that hold on every mesh."""
        return self._chosen(self._if_clean_water_enters)

    def _chosen(self, ranges: Sequence[Range]) -> list[Range | None]:
        return [
            proved if method.keeps_proved_range and proved != UNLIMITED else method.given_bounds
            for method, proved in zip(self._methods, ranges, strict=True)
        ]

    def _enters(self, crossing: Kernel, system: System) -> bool:
        """Tell whether clean water enters. A changing flow may do so wherever it crosses at all."""
        _, inflow, is_open = system.snapshot.on_boundary(crossing)
        # No inflow is too small to count: the little that enters a clay decides all of its u.
        return total(system.grid.comm, (is_open > 0) & ((inflow > 0) | self._is_flow_timed)) > 0


def _bare(data: Data) -> Any:
    """Make the indicator of the boundary where water may cross and no entry gives it a value."""
    if not (data.flow and data.admits_clean_water):
        return 0
    return data.flow.is_open * (data.admits_flow - data.conditions.indicator(admits_flow))


def _crossing(data: Data) -> Kernel:
    """Compile the inflow through the bare part of each facet, and the area of the bare part."""
    terms = [-_bare(data) * data.normal_flow, _bare(data)]
    return facet_kernel(data.comm, data.domain, terms, 2 * data.binder.degree)
