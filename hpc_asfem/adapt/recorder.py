"""From a solved system to a `Level`: estimates, statistics, exact errors and times."""

import math
import resource
from dataclasses import replace

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, plain_level, state_field
from hpc_asfem.adapt.verdict import Rows
from hpc_asfem.errors import RunError
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.energy import BoundaryMisfit, Clipping, energy_estimator
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.estimators.goal import GoalEstimator
from hpc_asfem.estimators.l2 import L2Estimator
from hpc_asfem.estimators.limits import DataRange
from hpc_asfem.estimators.richer import RicherSolver
from hpc_asfem.estimators.saturation import EnrichedSolver
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.methods.bounds import Bounds, Limiter
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.minimisation import Minimisation
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import Array, largest, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Adapt

# How far u⁺ is solved. The error that is left depends on the partition, which marking must not.
_TO_STEER, _TO_REPORT = 1e-7, 1e-5
_ROUNDING = 1e-11
_PHASES = ("assemble", "solve", "estimate", "refine", "errors", "l2")


def add_costs(level: Level, clock: Clock) -> None:
    """The times since the last call, and the peak of memory. Collective."""
    for name in _PHASES:
        setattr(level, f"seconds_{name}", clock.phases.pop(name, 0.0))
    level.seconds_estimate += level.seconds_l2
    level.seconds = clock.seconds
    peak_kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    level.peak_memory_mb = round(largest(level.state.grid.comm, peak_kilobytes) * 1024 / 1e6, 1)


class Recorder:
    """Every function here is collective."""

    def __init__(
        self,
        problem: Problem,
        scheme: Discretisation,
        adapt: Adapt,
        clock: Clock,
        is_alone: bool = True,
    ) -> None:
        """Unless the equation is linear and alone, u⁺ is the caller's, and the grid carries u."""
        self._problem, self._scheme, self._adapt, self._clock = problem, scheme, adapt, clock
        forms, stage, dim = scheme.forms, scheme.initial.stage, scheme.data.dim
        minimises = isinstance(scheme, Minimisation)
        with clock.phase("setup"):
            self._squares = energy_estimator(scheme)
            self._richer = RicherSolver(scheme) if is_alone else None
            self._l2, self._range = L2Estimator(scheme), DataRange(scheme)
            self._bounds = Bounds(scheme) if scheme.method.bounds else None
            self._clipping = Clipping(scheme) if self._bounds else None
            self._check_bounds(scheme.initial)
            self._answers = Answers(scheme)
            self._misfit = (
                BoundaryMisfit(scheme) if minimises and scheme.method.is_guarded else None
            )
            self._goal = None
            if problem.goal is not None and isinstance(scheme, Minimisation) and self._richer:
                self._goal = GoalEstimator(scheme, self._richer)
        self._error = self._enriched = self._enriched_error = None
        with clock.phase("errors"):
            if scheme.method.saturation and isinstance(scheme, Minimisation):
                self._enriched = EnrichedSolver(scheme)
            if problem.exact is not None:
                self._error = ExactError(forms, forms.p, stage)
                if self._enriched:
                    self._enriched_error = ExactError(forms, forms.test_degree, stage)
        self._residual_basis = simplex.basis_at(
            forms.test_element, simplex.nodes(dim, forms.test_degree)
        ).T

    def level(self, index: int, solution: Solution, earlier: Rows) -> Level:
        """With the estimates that every level has."""
        with self._clock.phase("estimate"):
            level = self._describe(index, solution, earlier)
        with self._clock.phase("errors"):
            self._add_errors(level, solution)
        return level

    def inspect(self, level: Level, system: System) -> None:
        """Add what a checkpoint does not hold."""
        level.reach = self._scheme.data.reach
        level.answers = self._answers.on_request(
            lambda: system, level.state.solution, level.state.unbounded
        )
        size = math.sqrt(self._scheme.survey.sigma(0.1) * level.volume)
        level.rounding = _ROUNDING * size * max(-level.u_min, level.u_max)
        level.too_coarse = system.too_coarse() & self._scheme.method.is_guarded
        level.coarse_cells = int(total(self._scheme.comm, level.too_coarse))

    def add_l2(self, level: Level, system: System, steers: bool) -> None:
        """Give the level `l2_estimate` and `surplus`, unless it has them."""
        if level.surplus is None:
            with self._clock.phase("l2"):
                self.measure(level, self._solve_richer(level, system, steers))

    def _solve_richer(self, level: Level, system: System, steers: bool) -> Solution:
        assert self._richer is not None
        return self._richer(
            system, level.state.unbounded.values, _TO_STEER if steers else _TO_REPORT
        )

    def measure(self, level: Level, richer: Solution) -> None:
        """The same, from a u⁺ that is at hand."""
        u, unbounded = level.state.solution.values, level.state.unbounded.values
        estimate = self._l2(u, richer, unbounded if self._bounds else None)
        level.l2_estimate, level.surplus, level.l2_norm, _ = estimate
        if self._bounds and not level.coarse_cells:
            stage, degree = richer.system.stage, self._scheme.forms.p
            self._bounds.check_solution(
                stage, Field(unbounded, degree), estimate.unbounded, self._adapt.accuracy
            )

    def _check_bounds(self, system: System) -> None:
        data = self._scheme.data
        if self._bounds and not data.binder.unknowns.used_in(data.value):
            self._bounds.check_values("the boundary values", *self._range.imposed(system))

    def l2_indicator(self, level: Level, system: System) -> Array:
        """The square of each owned cell's L² error: from u⁺ if the strategy pays for it."""
        if self._adapt.strategy == "l2" and level.surplus is not None:
            return level.surplus
        return self._l2.rough_indicator(system, level.state.solution.values)

    def add_last_figures(self, level: Level, system: System) -> None:
        with self._clock.phase("estimate"):
            level.allowed_range = self._range(system)

    def _describe(self, index: int, solution: Solution, earlier: Rows) -> Level:
        scheme, system, comm = self._scheme, solution.system, self._scheme.comm
        u = unbounded = Field(solution.on_cells, scheme.forms.p)
        squares = self._squares(solution)
        solution.matrices = solution.matrices if self._goal else None
        if not math.isfinite(total(comm, squares)):
            raise RunError("the estimate is not finite. Choose units that make the data smaller.")
        if self._clipping:
            u = self._bounded(solution)
            squares = squares + self._clipping(system.stage, u.values - unbounded.values)
        level = plain_level(
            system, self._problem.tagged_domain, scheme.data.name, u, unbounded, squares
        )
        level.level, level.dofs = index, scheme.dofs(system)
        for name in (
            "goal",
            "iterations",
            "inner_iterations",
            "newton_steps",
            "stream_coordinates",
        ):
            setattr(level, name, getattr(solution, name))
        level.goal_adjoint = solution.adjoint_goal
        self.inspect(level, system)

        grid, marking = level.state.grid, squares
        if self._misfit:
            on_boundary = self._misfit(solution)
            marking, level.boundary_misfit = (
                squares + on_boundary,
                math.sqrt(total(comm, on_boundary)),
            )
        if self._goal:
            marking = self._add_goal_estimate(level, solution, marking, earlier)
        if self._bounds or not self._richer:
            grid = grid.with_fields({**grid.fields, state_field(scheme.data.name): unbounded})
        level.state = replace(level.state, grid=grid, marking=marking)
        if solution.residual is not None:
            residual = Field(solution.residual, scheme.forms.test_degree)
            level.state = replace(
                level.state, residual=residual, residual_basis=self._residual_basis
            )
        return level

    def _bounded(self, solution: Solution) -> Field:
        """The goal, too, becomes that of the bounded solution, unless it is a flux."""
        assert self._bounds is not None
        system, goal = solution.system, self._problem.goal
        self._check_bounds(system)
        values = Limiter(self._bounds, system)(solution.u)
        if goal and not goal.flux and system.goal is not None and solution.goal is not None:
            functional = self._scheme.on_trial_space(system, system.goal)
            solution.goal += total(self._scheme.comm, functional @ (values - solution.u))
        return Field(system.trial.on_cells([values]), system.degree)

    def _add_goal_estimate(
        self, level: Level, solution: Solution, marking: Array, earlier: Rows
    ) -> Array:
        """Returns what to mark by."""
        assert self._goal is not None
        richer = self._solve_richer(level, solution.system, self._adapt.strategy == "l2")
        self.measure(level, richer)
        previous = None
        if earlier:  # As it would be now, had it fallen at the best rate.
            rate = (2 * solution.system.degree + 1) / level.state.grid.dim
            previous = earlier[-1]["goal_estimate"] * (earlier[-1]["dofs"] / level.dofs) ** rate
        level.goal_estimate, products = self._goal(solution, richer, marking, previous)
        return products if self._adapt.strategy == "goal" else marking

    def _add_errors(self, level: Level, solution: Solution) -> None:
        stage, goal = solution.system.stage, self._problem.goal
        if goal and goal.exact is not None and level.goal is not None:
            level.goal_error = abs(level.goal - goal.exact) / (abs(goal.exact) or 1)
        if self._error:
            errors = self._error(stage, level.state.solution.values)
            level.l2_error, level.energy_error, level.energy_error_absolute = errors
        if self._enriched:
            level.enriched = self._enriched(solution.system)
            if self._enriched_error and level.energy_error_absolute:
                *_, error = self._enriched_error(stage, level.enriched.values)
                level.saturation = error / level.energy_error_absolute
