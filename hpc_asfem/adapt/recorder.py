"""From a solved system to a `Level`: estimates, statistics, exact errors and times."""

import math
import resource
from functools import partial

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, State
from hpc_asfem.adapt.verdict import Rows
from hpc_asfem.errors import RunError
from hpc_asfem.estimators.balance import Answers
from hpc_asfem.estimators.energy import BoundaryMisfit, energy_estimator
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.estimators.goal import GoalEstimator
from hpc_asfem.estimators.l2 import L2Estimator
from hpc_asfem.estimators.limits import DataRange
from hpc_asfem.estimators.richer import RicherSolver
from hpc_asfem.estimators.saturation import EnrichedSolver
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.minimisation import Minimisation
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import Array, largest, smallest, total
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
        self, problem: Problem, scheme: Discretisation, adapt: Adapt, clock: Clock
    ) -> None:
        self._problem, self._scheme, self._adapt, self._clock = problem, scheme, adapt, clock
        forms, stage, dim = scheme.forms, scheme.initial.stage, scheme.data.dim
        minimises = isinstance(scheme, Minimisation)
        with clock.phase("setup"):
            self._squares, self._richer = energy_estimator(scheme), RicherSolver(scheme)
            self._l2, self._range = L2Estimator(scheme, self._richer), DataRange(scheme)
            self._answers = Answers(scheme)
            self._misfit = (
                BoundaryMisfit(scheme) if minimises and scheme.method.is_guarded else None
            )
            self._goal = None
            if problem.goal is not None and isinstance(scheme, Minimisation):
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
        level.answers = {
            name: partial(getattr(self._answers, name), system, level.state.solution)
            for name in ("balance", "integrals", "flux")
        }
        size = math.sqrt(self._scheme.survey.sigma(0.1) * level.volume)
        level.rounding = _ROUNDING * size * max(-level.u_min, level.u_max)
        level.too_coarse = system.too_coarse() & self._scheme.method.is_guarded
        level.coarse_cells = int(total(self._scheme.comm, level.too_coarse))

    def add_l2(self, level: Level, system: System, steers: bool) -> None:
        """Give the level `l2_estimate` and `surplus`, unless it has them."""
        if level.surplus is None:
            with self._clock.phase("l2"):
                u = level.state.solution.values
                richer = self._richer(system, u, _TO_STEER if steers else _TO_REPORT)
                level.l2_estimate, level.surplus, _ = self._l2(u, richer)

    def l2_indicator(self, level: Level, system: System) -> Array:
        """The square of each owned cell's L² error: from u⁺ if the strategy pays for it."""
        if self._adapt.strategy == "l2" and level.surplus is not None:
            return level.surplus
        return self._l2.rough_indicator(system, level.state.solution.values)

    def add_last_figures(self, level: Level, system: System) -> None:
        with self._clock.phase("estimate"):
            level.allowed_range = self._range(system)

    def _describe(self, index: int, solution: Solution, earlier: Rows) -> Level:
        scheme, system, domain = self._scheme, solution.system, self._problem.tagged_domain
        comm, grid, volumes = scheme.comm, system.stage.grid, system.stage.volumes
        u, residual = Field(solution.on_cells, scheme.forms.p), solution.residual
        marking = squares = self._squares(solution)
        solution.matrices = solution.matrices if self._goal else None
        estimate, misfit, goal_estimate = math.sqrt(total(comm, squares)), None, None
        if not math.isfinite(estimate):
            raise RunError("the estimate is not finite. Choose units that make the data smaller.")
        if self._misfit:
            on_boundary = self._misfit(solution)
            marking, misfit = squares + on_boundary, math.sqrt(total(comm, on_boundary))
        l2_estimate = surplus = None
        if self._goal:
            rtol = _TO_STEER if self._adapt.strategy == "l2" else _TO_REPORT
            richer = self._richer(system, u.values, rtol)
            l2_estimate, surplus, _ = self._l2(u.values, richer)
            previous = None
            if earlier:  # As it would be now, had it fallen at the best rate.
                shrinkage = earlier[-1]["dofs"] / scheme.dofs(system)
                rate = (2 * u.degree + 1) / grid.dim
                previous = earlier[-1]["goal_estimate"] * shrinkage**rate
            goal_estimate, products = self._goal(solution, richer, marking, previous)
            marking = products if self._adapt.strategy == "goal" else marking
        state = State(
            grid,
            u,
            system.trial.blocks[0].cell_dofs,
            None if residual is None else Field(residual, scheme.forms.test_degree),
            None if residual is None else self._residual_basis,
            squares,
            marking,
            domain.cell_names,
            domain.facet_names,
            list(domain.fields),
        )
        volume = total(comm, volumes)
        level = Level(
            state=state,
            level=index,
            cells=int(grid.cell_map.size_global),
            dofs=scheme.dofs(system),
            trial_dofs=system.trial.size,
            estimate=estimate,
            boundary_misfit=misfit,
            l2_estimate=l2_estimate,
            surplus=surplus,
            stream_coordinates=solution.stream_coordinates,
            goal=solution.goal,
            goal_adjoint=solution.adjoint_goal,
            goal_estimate=goal_estimate,
            u_min=smallest(comm, solution.u),
            u_max=largest(comm, solution.u),
            u_mean=total(comm, system.stage.integrals(u)) / volume,
            volume=volume,
            iterations=solution.iterations,
            inner_iterations=solution.inner_iterations,
            ghosts=total(comm, grid.cell_map.num_ghosts) / grid.cell_map.size_global,
            imbalance=grid.imbalance(),
        )
        self.inspect(level, system)
        return level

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
