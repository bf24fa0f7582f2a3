"""The checked problem ∂m(u)/∂t + F(u, t) = 0 for all species.

Lists are by species, and a problem without species has one. Every function here is collective.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral
from hpc_asfem.capacity import cost_of_a_cell
from hpc_asfem.errors import warn
from hpc_asfem.grid import partition, simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model import site, species
from hpc_asfem.model.binding import Binder, is_zero
from hpc_asfem.model.blocks import Blocks, Discrete
from hpc_asfem.model.bounds import Bounds
from hpc_asfem.model.darcy import Darcy, HeadSolver
from hpc_asfem.model.data import Data
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.expressions import replaced
from hpc_asfem.model.forms import Forms, GalerkinForms, StreamlineForms
from hpc_asfem.model.goal import bound_goals
from hpc_asfem.model.keys import general_key
from hpc_asfem.model.ranges import UNLIMITED, Range
from hpc_asfem.model.start import Start, never_negative, set_ratios
from hpc_asfem.model.survey import Survey
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, largest, smallest, total
from hpc_asfem.problem import SAME_TIME, Problem
from hpc_asfem.settings import Method, Solver, refuse_clashes

_NOT_IN_THE_EQUATION = ("equation.exact", "time.initial", "output.")
# Up to this Péclet number of the domain, a site's u⁺ was up to twice as fast without jump terms.
# Without any diffusion, its wiggles spread and the estimate stops falling.
_GALERKIN_PECLET = 1e4
# A switch acts in whole quadrature points, so u⁺ takes so many degrees more to show its error.
# In 2D and 3D the cells along a front also average it out.
_FOR_SWITCHES = {1: 12, 2: 4, 3: 2}


class Model(Blocks):
    """The blocks of all species, bound, checked on the given mesh and discretised."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        solver: Solver,
        accuracy: float,
        head_solver: Callable[[Darcy], HeadSolver] | None = None,
    ) -> None:
        """`head_solver` is needed if the problem computes its flow."""
        self.problem = problem = site.posed(problem)
        self.span, self.accuracy = problem.time, accuracy
        self.is_coupled = species.is_coupled(problem)
        method = _method_for(problem, method, self.is_coupled)
        problems = species.split(problem)
        self.names = tuple(problems)
        #: The first time at which data are looked at, as they may be singular at the start.
        self.start_time: float | None = None
        if span := self.span:
            self.start_time = span.start + 10 * SAME_TIME * (span.end - span.start)

        binder = Binder(problem, method.p, fits=True)
        binder.unknowns.set_ramps(accuracy)
        flow = Darcy(problem, binder) if site.computes_flow(problem) else None
        everyone, goals = [], []
        for name, own in problems.items():
            binder.unknowns.current = name
            everyone.append(Data(own, species.keys(problem, name), binder, flow))
            goals.append(bound_goals(everyone[-1]))
        gates = binder.unknowns.gates({data.name: data.net_rate for data in everyone})
        for data in everyone:
            data.complete_rates(gates)
        binder.parameters.check_all_used()
        timed = [
            (key, datum)
            for key, datum in binder.timed
            if not general_key(key).startswith(_NOT_IN_THE_EQUATION)
        ]
        super().__init__(binder, list(binder.unknowns.symbols.values()), timed)

        least = partition.WORK_OF_A_PART / cost_of_a_cell(self.dim, method.p)
        self.sharing = partition.Sharing(0 if solver.all_ranks else least)
        #: The user's mesh, and that mesh cut along the interfaces.
        self.uncut = partition.balanced(binder.initial_grid(), self.sharing)
        self.given = self._fitted(everyone[0])
        if flow and head_solver:
            flow.compile(self.given, self.start_time, accuracy, head_solver)
        snapshots = [data.snapshot(self.given, self.start_time) for data in everyone]
        self.starts = list(map(Start, everyone, snapshots))
        self.set_typical([np.zeros(0)] * len(everyone))
        # A steady goal may be far smaller than u, so its quadrature is as fine as any.
        rtol = 0 if problem.goal and not self.span else accuracy
        self.schemes = []
        for data, bound, snapshot in zip(everyone, goals, snapshots, strict=True):
            own_method = species.method_of(problem, data.name, method)
            self.schemes.append(
                Discretisation(
                    data, bound, snapshot, own_method, solver, everyone, rtol, self.is_coupled
                )
            )
        self.method = replace(self.schemes[0].method, bounds=method.bounds)

        is_flow_timed = bool(flow and flow.time_factors)
        self.matrices_vary = is_flow_timed or any(data.matrices_vary for data in everyone)
        capacities = [data.capacity if data.stored is None else data.stored for data in everyone]
        self.capacity_varies = binder.holds_time(*capacities, everyone[0].weight)
        self.bounds = Bounds(self.schemes, is_flow_timed)
        if self.is_coupled:
            self._narrow_unknowns(everyone)
        if self.span:
            self._amounts = [self._compiled_amounts(is_enriched) for is_enriched in (False, True)]
        self._discrete: Discrete | None = None
        #: The species that the goal is of.
        self.goal_index = max(i for i, s in enumerate(self.schemes) if s.bound_goal or not i)
        _warn_of_cut_goal(self.given_systems[self.goal_index])

    def _fitted(self, data: Data) -> Grid:
        """Check the curved walls and the interfaces, and cut the user's mesh along the latter."""
        interfaces = self.binder.interfaces
        data.curves.check(self.uncut)
        if not is_zero(data.curves.gap):
            interfaces.project = data.curves.project
        interfaces.check(self.uncut)
        return interfaces.fitted(self.uncut, self.sharing)

    def _narrow_unknowns(self, everyone: Sequence[Data]) -> None:
        """Tell the nonlinear terms which values of the species they need never see."""
        set_ratios(everyone, self.schemes[0].given)
        for name, bounds in zip(self.names, self.bounds.on_every_mesh, strict=True):
            self.unknowns.narrow(name, *(bounds or UNLIMITED))
        for name in never_negative(everyone, self.given):
            self.unknowns.narrow(name, 0, math.inf)

    def forms(self, index: int, is_enriched: bool) -> Forms:
        scheme = self.schemes[index]
        data = scheme.data.enriched() if is_enriched else scheme.data
        if self.is_coupled:
            data = data.rewritten(self.for_enriched if is_enriched else {})
        kind, element = type(scheme.forms), None
        if is_enriched:
            kind = self._enriched_kind(scheme.survey)
            element = simplex.lagrange(self.dim, self.method.p + 1)
        elif (self.span or self.is_coupled) and not (scheme.minimises or data.flows):
            kind = GalerkinForms
        elif not self.is_coupled:
            return scheme.forms
        forms = kind(data, scheme.method, scheme.survey, element)
        forms.extra_degree = dict(scheme.forms.extra_degree)
        if is_enriched and self.unknowns.has_switches:
            forms.extra_degree["cell"] += _FOR_SWITCHES[self.dim]
        return forms

    @property
    def for_enriched(self) -> dict[Any, Any]:
        """What u⁺ has in the place of the unknowns of u, and of the widths of its ramps."""
        return dict(zip(self.symbols, self.enriched_symbols, strict=True)) | self.unknowns.sharper

    def _enriched_kind(self, survey: Survey) -> type[Forms]:
        """u⁺ is by streamline diffusion if it can be, as that shares no stabilisation with u.

        In time, streamline diffusion lets modes grow where the flow changes much from cell to
        cell, as it does at wells. So in a site's flow u⁺ is plain Galerkin or CIP, which cannot.
        """
        everyone = [scheme.data for scheme in self.schemes]
        if self.span and any(data.carries_water for data in everyone):
            is_damped = survey.speed * survey.diagonal <= _GALERKIN_PECLET * survey.diffusion
            return GalerkinForms if is_damped else Forms
        if not any(data.flows for data in everyone):
            return StreamlineForms
        # A steep ramp that is tested upwind is not monotone, so a steady solve would meet folds.
        if self.unknowns.has_switches and not self.span:
            return Forms
        if self.unknowns.used_in([data.diffusion for data in everyone]):
            return Forms
        # A fast rate must be tested alike in all the species that it is in.
        problems = [data.problem for data in everyone]
        flows = {
            species.key_of(p.velocity, bool(p.flow), p.diffusion, p.dispersion) for p in problems
        }
        terms = [term for data in everyone for term in (data.source, data.stored)]
        slopes = (self.unknowns.slope(term, name) for term in terms for name in self.names)
        return Forms if len(flows) > 1 and self.unknowns.used_in(*slopes) else StreamlineForms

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

    def on(self, grid: Grid, time: float | None) -> Discrete:
        """The spaces and data on a mesh, which are kept until another is asked for.

        `time` is any at which the data may be looked at.
        """
        if self._discrete is None or self._discrete.grid.mesh is not grid.mesh:
            self._discrete = None  # The old one is freed before the new one is made.
            self._discrete = Discrete(self, grid, time)
        return self._discrete

    @property
    def given_systems(self) -> list[System]:
        """The systems on the given mesh at the start."""
        return self.on(self.given, self.start_time).at(self.start_time)

    def initial_ranges(self, systems: Sequence[System]) -> list[Range]:
        """The least and the greatest initial value of each species, at the nodes of a mesh."""
        assert self.span is not None
        at_start = self.binder.values_at(systems[0].grid, self.span.start)
        pairs = zip(self.starts, systems, strict=True)
        return [start.range(system.including(at_start).snapshot) for start, system in pairs]

    def masses(self, systems: Sequence[System], u: Sequence[Field]) -> list[float]:
        """∫ m(u) of each species, in a solution or in u⁺."""
        return [self.mass_with(systems, u, index, u[index].values) for index in range(len(u))]

    def mass_with(
        self, systems: Sequence[System], u: Sequence[Field], index: int, values: Array
    ) -> float:
        """Give the mass of one species, with other values in the place of its own."""
        fields = list(u)
        fields[index] = u[index]._replace(values=values)
        cells = systems[index].snapshot.cells.including(self._values_of(fields))
        integral = self._amounts[u[0].degree > self.method.p][index]
        return total(self.comm, integral.local_sum(cells, systems[index].regions))

    def _values_of(self, u: Sequence[Field]) -> dict[Any, Array]:
        """Map the symbols of u, or those of u⁺ if the fields have its degree, to the fields."""
        symbols = self.symbols if u[0].degree == self.method.p else self.enriched_symbols
        return {symbol: each.values for symbol, each in zip(symbols, u, strict=True)}

    def _compiled_amounts(self, is_enriched: bool) -> list[Integral]:
        """Compile ∫ m(u) with the equations' quadrature, so that it is kept exactly."""
        integrals = []
        for scheme, own in zip(self.schemes, self.symbols, strict=True):
            density = replaced(scheme.data.density(own), self.for_enriched if is_enriched else {})
            degree = self.method.p + 1 if is_enriched else scheme.forms.test_degree
            term = with_degree(density, 2 * degree + scheme.forms.extra_degree["cell"])
            integrals.append(scheme.integral_on("cell", term, subdivided=True))
        return integrals

    def frozen(self, systems: Sequence[System], u: Sequence[Field]) -> list[System]:
        """Give the systems with the coefficients' values at this solution, which may be u or u⁺."""
        if not self.is_coupled:
            return list(systems)
        return [system.including(self._values_of(u)) for system in systems]


def _method_for(problem: Problem, method: Method, is_coupled: bool) -> Method:
    """Choose the method if the user has not, and refuse one that does not suit the problem."""
    is_site = site.is_site(problem)
    if is_site or problem.thickness is not None:
        refuse_clashes(
            "a site model, with a flow, wells, zones, a thickness or equation.incompressible,",
            {'method.name = "dg"': method.name == "dg", "method.saturation": method.saturation},
        )
    # With its weight, the minimiser's u is all but plain CIP's, which costs less in each stage.
    if (is_coupled or problem.time or is_site) and not method.is_named:
        return replace(method, name="cip")
    return method


def _warn_of_cut_goal(system: System) -> None:
    if system.goal_cut > 1e-7:
        warn(
            "the mesh does not follow the goal's region or weight. Cut cells are subdivided, "
            f"which leaves a relative error of up to {system.goal_cut:.0e} that goal_estimate "
            "includes. For more digits, put the region's edges in the mesh."
        )
