"""The checked problem ∂m(u)/∂t + F(u, t) = 0, and its data on a mesh. Collective throughout.

Lists are by species; a problem without species has one.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral
from hpc_asfem.capacity import cost_of_a_cell
from hpc_asfem.errors import warn
from hpc_asfem.grid import partition
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model import site, species
from hpc_asfem.model.binding import Binder, is_zero
from hpc_asfem.model.bounds import Bounds
from hpc_asfem.model.discretisation import Discretisation, Posed, bind
from hpc_asfem.model.events import time_factors
from hpc_asfem.model.ranges import UNLIMITED, Range
from hpc_asfem.model.start import Start, never_negative, set_ratios
from hpc_asfem.model.system import System, lagrange_space
from hpc_asfem.model.unknowns import slope
from hpc_asfem.parallel import Array, largest, smallest, total
from hpc_asfem.problem import SAME_TIME, Problem
from hpc_asfem.settings import Method, Solver, checked_bounds, refuse_clashes

_NOT_IN_THE_EQUATION = ("equation.exact", "time.initial", "output.")
_KEPT_TIMES = 6  # The stages of one step, and its start.


class Model:
    def __init__(self, problem: Problem, method: Method, solver: Solver, accuracy: float) -> None:
        problem = site.posed(problem)
        is_site = site.is_site(problem)
        self.problem, self.span, self.is_coupled = (
            problem,
            problem.time,
            species.is_coupled(problem),
        )
        # With its weight, the minimiser's u is all but plain CIP's, which costs less in each stage.
        if (self.is_coupled or self.span or is_site) and not method.is_named:
            method = replace(method, name="cip")
        if is_site or problem.thickness is not None:
            refuse_clashes(
                "a site model, with a flow, wells, zones, a thickness or equation.incompressible,",
                {'method.name = "dg"': method.name == "dg", "method.saturation": method.saturation},
            )
        problems = species.split(problem)
        self.names, self.accuracy = tuple(problems), accuracy
        self.binder = binder = Binder(problem, method.p, fits=True)
        self.comm, self.dim, self.unknowns = binder.comm, binder.dim, binder.unknowns
        self.unknowns.set_ramps(accuracy)
        self.symbols = list(self.unknowns.symbols.values())
        bound = []
        flow = None
        if site.computes_flow(problem):
            from hpc_asfem.model.darcy import Darcy  # Most runs need not load it.

            flow = Darcy(problem, binder, method.p)
        for index, (name, own) in enumerate(problems.items()):
            self.unknowns.current = name
            with self.speaking_of(index):
                bound.append((own, *bind(own, binder, flow)))
        gates = self.unknowns.gates({data.name: data.net_rate for _, data, _ in bound})
        for _, data, _ in bound:
            data.complete_rates(gates)
        binder.parameters.check_all_used()
        #: The data of the equations that depend on the time, with their keys.
        self.timed = [each for each in binder.timed if not each[0].startswith(_NOT_IN_THE_EQUATION)]
        self.time_factors = time_factors(binder, [datum for _, datum in self.timed])
        least = partition.WORK_OF_A_PART / cost_of_a_cell(self.dim, method.p)
        self.sharing = partition.Sharing(0 if solver.all_ranks else least)
        #: The user's mesh, and that mesh cut along the interfaces.
        self.uncut = partition.balanced(binder.initial_grid(), self.sharing)
        curves = bound[0][1].curves
        curves.check(self.uncut)
        if not is_zero(curves.gap):
            binder.interfaces.project = curves.project
        binder.interfaces.check(self.uncut)
        self.given = binder.interfaces.fitted(self.uncut, self.sharing)
        if flow:
            flow.compile(self.given, self.start_time, accuracy)
        posed = [Posed(*each, each[1].snapshot(self.given, self.start_time)) for each in bound]
        self.starts = [Start(each.data, method.p, each.given) for each in posed]
        self.set_typical([np.zeros(0)] * len(posed))
        self.schemes = list(self._discretised(posed, method, solver))
        self.method = replace(self.schemes[0].method, bounds=method.bounds)
        everyone = [scheme.data for scheme in self.schemes]
        self.bounds = Bounds(self.schemes, bool(flow and flow.is_timed))
        if self.is_coupled:
            set_ratios(everyone, posed[0].given)
            for name, bounds in zip(self.names, self.bounds.on_every_mesh, strict=True):
                self.unknowns.narrow(name, *(bounds or UNLIMITED))
            for name in never_negative(everyone, self.given):
                self.unknowns.narrow(name, 0, math.inf)
        coefficients = [
            datum
            for d in everyone
            for datum in (d.velocity, d.reaction, d.diffusion, d.capacity, d.transfer, d.stored)
        ] + [p for d in everyone for p in (*d.conditions.places, d.weight)]
        #: Whether more than the loads depend on the time.
        self.matrices_vary = binder.holds_time(*(c for c in coefficients if c is not None))
        self.matrices_vary |= bool(flow and flow.is_timed)
        self.matrices_vary |= any(d.exchanges.zones.are_timed for d in everyone)
        #: The unknowns in the equations of u⁺.
        self.richer_symbols = [binder.symbol(method.p + 1) for _ in self.symbols]
        if self.span:
            self._amounts = {
                method.p: self._compile_amounts(self.symbols, self.schemes[0].forms.test_degree),
                method.p + 1: self._compile_amounts(self.richer_symbols, method.p + 1),
            }
        self._discrete: Discrete | None = Discrete(self, self.given, self.start_time)
        #: The species that the goal is of.
        self.goal_index = max(i for i, s in enumerate(self.schemes) if s.bound_goal or not i)
        self._warn_of_cut_goal(self._discrete.at(self.start_time)[self.goal_index])

    def _discretised(
        self, posed: Sequence[Posed], method: Method, solver: Solver
    ) -> Iterator[Discretisation]:
        everyone = [each.data for each in posed]
        accuracy = 0 if self.problem.goal and not self.span else self.accuracy
        for index, (name, own) in enumerate(zip(self.names, posed, strict=True)):
            bounds = self.problem.species[name].bounds if self.problem.species else None
            bounds = (
                method.bounds
                if bounds is None
                else checked_bounds(f"species.{name}.bounds", bounds)
            )
            with self.speaking_of(index):
                scheme = Discretisation(
                    own, replace(method, bounds=bounds), solver, everyone, accuracy, self.is_coupled
                )
            yield scheme

    @staticmethod
    def _warn_of_cut_goal(system: System) -> None:
        if system.goal_quadrature and (unresolved := system.goal_quadrature.error) > 1e-7:
            warn(
                "the mesh does not follow the goal's region or weight. Cut cells are subdivided, "
                f"which leaves a relative error of up to {unresolved:.0e} that goal_estimate "
                "includes. For more digits, put the region's edges in the mesh."
            )

    @property
    def start_time(self) -> float | None:
        """The first time at which data are looked at, as they may be singular at the start."""
        span = self.span
        return None if span is None else span.start + 10 * SAME_TIME * (span.end - span.start)

    @property
    def is_nonlinear(self) -> bool:
        one, everyone = self.binder.constant(1), [scheme.data for scheme in self.schemes]
        terms = [term for d in everyone for term in (d.source, d.stored) if term is not None]
        slopes = [slope(term, symbol, one) for term in terms for symbol in self.symbols]
        return bool(self.unknowns.used_in(*slopes, *(data.diffusion for data in everyone)))

    def speaking_of(self, index: int) -> AbstractContextManager[None]:
        return species.speaking_of(self.problem, self.names[index])

    def set_typical(self, values: Sequence[Array], sizes: Sequence[float] = ()) -> None:
        """Take each species' typical value from these, or from the data if those are larger.

        `sizes` are what errors are relative to; by default, the ranges.
        """
        for index, (name, start) in enumerate(zip(self.names, self.starts, strict=True)):
            both = np.append(values[index], start.extreme)
            low, high = smallest(self.comm, both), largest(self.comm, both)
            extreme = max(high, low, key=abs)
            size = sizes[index] if len(sizes) else high - low
            self.unknowns.set_typical(name, extreme, size or abs(extreme))

    def on(self, grid: Grid, time: float | None) -> "Discrete":
        """The last one is kept. `time` is one at which the data may be looked at."""
        if self._discrete is None or self._discrete.grid.mesh is not grid.mesh:
            self._discrete = None
            self._discrete = Discrete(self, grid, time)
        return self._discrete

    def initial_ranges(self, systems: Sequence[System]) -> list[Range]:
        """The least and the greatest initial value of each species, at the nodes of a mesh."""
        assert self.span is not None
        at_start = self.binder.values_at(systems[0].grid, self.span.start)
        pairs = zip(self.starts, systems, strict=True)
        return [start.range(system.including(at_start).snapshot) for start, system in pairs]

    def masses(self, systems: Sequence[System], u: Sequence[Field]) -> list[float]:
        """∫ m(u), of a solution or of u⁺."""
        return [self.mass_with(systems, u, index, u[index].values) for index in range(len(u))]

    def mass_with(
        self, systems: Sequence[System], u: Sequence[Field], index: int, values: Array
    ) -> float:
        """Give the mass of one species, with other values in the place of its own."""
        symbols, integrals = self._amounts[u[0].degree]
        given = dict(zip(symbols, (each.values for each in u), strict=True)) | {
            symbols[index]: values
        }
        cells = systems[index].snapshot.cells.including(given)
        return total(self.comm, integrals[index].local_sum(cells, systems[index].regions))

    def _compile_amounts(
        self, symbols: list[Any], test_degree: int
    ) -> tuple[list[Any], list[Integral]]:
        """Compile ∫ m(u) with the equations' quadrature, so that it is kept exactly."""
        integrals = []
        for scheme, own in zip(self.schemes, self.symbols, strict=True):
            data = scheme.data
            density = data.capacity * own if data.stored is None else data.stored
            sharper = self.unknowns.sharper if symbols is self.richer_symbols else {}
            density = ufl.replace(density, dict(zip(self.symbols, symbols, strict=True)) | sharper)
            terms = [with_degree(density, 2 * test_degree + scheme.forms.extra_degree["cell"])]
            integrals.append(scheme.integral(lambda kind, t=terms: t * (kind == "cell"), [], True))
        return symbols, integrals

    def frozen(self, systems: Sequence[System], u: Sequence[Field]) -> list[System]:
        """Give the systems with the coefficients' values at this solution, which may be u or u⁺."""
        if not self.is_coupled:
            return list(systems)
        symbols = self.symbols if u[0].degree == self.method.p else self.richer_symbols
        values = {symbol: each.values for symbol, each in zip(symbols, u, strict=True)}
        return [system.including(values) for system in systems]


class Discrete:
    """A model's spaces and data on one mesh."""

    def __init__(self, model: Model, grid: Grid, time: float | None) -> None:
        self._model, schemes = model, model.schemes
        is_given = grid.mesh is model.given.mesh and time == model.start_time
        snapshots = [s.given if is_given else s.data.snapshot(grid, time) for s in schemes]
        self.grid = snapshots[0].grid
        self.trial = lagrange_space(self.grid, model.method.p)
        self.test = schemes[0].test_space(self.grid, self.trial)
        #: At the time that it was made for.
        self.given: list[System] = []
        for scheme, snapshot in zip(schemes, snapshots, strict=True):
            like = self.given[0] if self.given else None
            self.given.append(scheme.system(snapshot, self.trial, self.test, like))
        self._systems = {self._key(time): self.given}
        self._asked: tuple[float | None, list[System]] = (time, self.given)

    @property
    def dofs(self) -> int:
        return len(self.given) * self._model.schemes[0].dofs(self.given[0])

    def _key(self, time: float | None) -> tuple[float, ...]:
        return tuple(factor(time) for factor in self._model.time_factors)

    def at(self, time: float | None) -> list[System]:
        """The very same list for as long as the data of the equations are the same."""
        if time is not self._asked[0] and self._model.timed:
            key = self._key(time)
            self._systems[key] = self._systems.pop(key, []) or self._resolved(time)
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
        system = system.including(self._model.binder.values_at(self.grid, time))
        return replace(system, snapshot=replace(system.snapshot, time=time))

    def _resolved(self, time: float | None) -> list[System]:
        systems: list[System] = []
        for scheme, first in zip(self._model.schemes, self.given, strict=True):
            system = self._with_time(first, time)
            if self._model.matrices_vary:
                system = replace(system, snapshot=scheme.data.snapshot(self.grid, time))
            regions = scheme.regions(system.snapshot, systems[0] if systems else None, first)
            systems.append(replace(system, regions=regions))
        return systems
