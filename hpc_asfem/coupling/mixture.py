"""The species of a problem on one mesh; without any, its one unknown."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from hpc_asfem.coupling.start import Start, never_negative, set_ratios
from hpc_asfem.data import species
from hpc_asfem.data.binding import Binder
from hpc_asfem.data.stage import Stage
from hpc_asfem.data.unknowns import slope
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.partition import balanced
from hpc_asfem.methods.discretisation import Discretisation, Posed, bind
from hpc_asfem.methods.system import System, lagrange_space
from hpc_asfem.parallel import Array, largest, smallest
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Method, Solver, checked_bounds


class Mixture:
    """Lists are by species. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, solver: Solver) -> None:
        """The method is plain CIP, whose solution the weighted minimiser all but is."""
        self._problem, self.is_coupled = problem, species.is_coupled(problem)
        by_name = species.split(problem)
        self.names, self.problems = list(by_name), list(by_name.values())
        self.binder = binder = Binder(problem, method.degree)
        self.unknowns = unknowns = binder.unknowns
        self.symbols = list(unknowns.symbols.values())
        bound = []
        for index, name in enumerate(self.names):
            unknowns.current = name
            with self.speaking_of(index):
                bound.append(bind(self.problems[index], binder))
        self.given = balanced(binder.initial_grid())
        everyone = [data for data, _ in bound]
        stages = [data.stage(self.given) for data in everyone]
        self.starts = [
            Start(data, method.degree, stage) for data, stage in zip(everyone, stages, strict=True)
        ]
        self.note_sizes([np.zeros(0)] * len(bound))
        self.schemes: list[Discretisation] = []
        for index, (data, goals) in enumerate(bound):
            own = replace(method, name="cip", bounds=self._bounds(index, method))
            with self.speaking_of(index):
                posed = Posed(data, goals, stages[index], everyone)
                self.schemes.append(Discretisation(self.problems[index], own, solver, posed))
            unknowns.narrow(data.name, *(own.bounds or (-math.inf, math.inf)))
        if self.is_coupled:
            set_ratios(everyone, stages[0])
            for name in never_negative(everyone, self.given, problem.time):
                unknowns.narrow(name, 0, math.inf)

        one = binder.constant(1)
        terms = [term for d in everyone for term in (d.source, d.stored) if term is not None]
        in_diffusion = unknowns.used_in(*(data.diffusion for data in everyone))
        slopes = [slope(term, symbol, one) for term in terms for symbol in self.symbols]
        self.is_nonlinear = bool(in_diffusion or unknowns.used_in(*slopes))
        flows = {species.key_of(p.velocity, p.diffusion, p.dispersion) for p in self.problems}
        #: Whether u⁺ may use streamline diffusion: a fast rate must be tested alike everywhere.
        self.may_upwind = not in_diffusion and (len(flows) == 1 or not self.is_nonlinear)

    def _bounds(self, index: int, method: Method) -> tuple[float, float] | None:
        name = self.names[index]
        own = self._problem.species[name].bounds if self._problem.species else None
        return method.bounds if own is None else checked_bounds(f"species.{name}.bounds", own)

    def speaking_of(self, index: int) -> AbstractContextManager[None]:
        return species.speaking_of(self._problem, self.names[index])

    def note_sizes(self, values: Sequence[Array]) -> None:
        """Take the typical values from these, or from the data if those are larger."""
        comm = self.binder.comm
        for name, own, start in zip(self.names, values, self.starts, strict=True):
            both = np.append(own, start.extreme)
            self.unknowns.set_typical(name, max(largest(comm, both), smallest(comm, both), key=abs))

    def systems(self, grid: Grid) -> list[System]:
        """Without vectors."""
        degree = self.schemes[0].method.degree
        space = lagrange_space(grid, degree)
        stages = [scheme.data.stage(grid) for scheme in self.schemes]
        return self.resolved(
            [System(stage, {}, degree, space, space, [], None, None) for stage in stages]
        )

    def resolved(self, systems: Sequence[System], stages: Sequence[Stage] = ()) -> list[System]:
        """With the regions that the data need at present, and with new stages if any are given."""
        result: list[System] = []
        stages = stages or [system.stage for system in systems]
        for scheme, system, stage in zip(self.schemes, systems, stages, strict=True):
            regions = scheme.regions(stage, result[0].regions if result else None)
            result.append(replace(system, stage=stage, regions=regions))
        return result

    def frozen(self, systems: Sequence[System], on_cells: Sequence[Array]) -> list[System]:
        """In which the coefficients have the values that they take for this solution."""
        values = dict(zip(self.symbols, on_cells, strict=True))
        return [system.including(values) for system in systems]
