"""From a solved system to a `Level`: estimates, exact errors and times."""

import math
import resource

import basix
import numpy as np

from hpc_asfem.adapt.clock import Clock
from hpc_asfem.adapt.level import Level, State
from hpc_asfem.errors import RunError
from hpc_asfem.estimators.energy import energy_estimator
from hpc_asfem.estimators.exact import ExactError
from hpc_asfem.estimators.goal import GoalEstimator
from hpc_asfem.estimators.richer import RicherSolver
from hpc_asfem.estimators.saturation import EnrichedSolver
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.minimisation import Minimisation
from hpc_asfem.methods.system import Solution
from hpc_asfem.parallel import largest, smallest, total
from hpc_asfem.problem import Problem


class Recorder:
    """Every function here is collective."""

    def __init__(
        self, problem: Problem, scheme: Discretisation, by_goal: bool, clock: Clock
    ) -> None:
        self._problem, self._scheme, self._by_goal, self._clock = problem, scheme, by_goal, clock
        with clock.phase("setup"):
            self._squares, self._goal = energy_estimator(scheme), None
            if problem.goal is not None and isinstance(scheme, Minimisation):
                self._richer, self._goal = RicherSolver(scheme), GoalEstimator(scheme)
        forms, stage, dim = scheme.forms, scheme.initial.stage, scheme.data.dim
        self._error = self._enriched = self._enriched_error = None
        with clock.phase("errors"):
            if scheme.method.saturation and isinstance(scheme, Minimisation):
                self._enriched = EnrichedSolver(scheme)
            if problem.exact is not None:
                self._error = ExactError(forms, forms.p, stage)
                if self._enriched:
                    self._enriched_error = ExactError(forms, forms.test_degree, stage)
        points, weights = map(np.asarray, basix.make_quadrature(simplex.CELL_TYPES[dim], forms.p))
        basis = simplex.basis_at(forms.trial_element, simplex.barycentric(points))
        self._mean_weights = weights @ basis / weights.sum()
        self._residual_basis = simplex.basis_at(
            forms.test_element, simplex.nodes(dim, forms.test_degree)
        ).T

    def level(self, index: int, solution: Solution) -> Level:
        clock = self._clock
        with clock.phase("estimate"):
            level = self._describe(index, solution)
        with clock.phase("errors"):
            self._add_errors(level, solution)
        for name in ("assemble", "solve", "estimate", "refine", "errors"):
            setattr(level, f"seconds_{name}", clock.phases.pop(name, 0.0))
        level.seconds = clock.seconds
        peak_kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        level.peak_memory_mb = round(largest(self._scheme.comm, peak_kilobytes) * 1024 / 1e6, 1)
        return level

    def _describe(self, index: int, solution: Solution) -> Level:
        scheme, system, domain = self._scheme, solution.system, self._problem.tagged_domain
        comm, grid, volumes = scheme.comm, system.stage.grid, system.stage.volumes
        u = Field(solution.on_cells, scheme.forms.p)
        residual = solution.residual
        marking = squares = self._squares(solution)
        estimate, goal_estimate = math.sqrt(total(comm, squares)), None
        if not math.isfinite(estimate):
            raise RunError("the estimate is not finite. Choose units that make the data smaller.")
        if self._goal:
            goal_estimate, products = self._goal(solution, self._richer(system), squares)
            marking = products if self._by_goal else squares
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
        return Level(
            state=state,
            level=index,
            cells=int(grid.cell_map.size_global),
            dofs=scheme.dofs(system),
            trial_dofs=system.trial.size,
            estimate=estimate,
            goal=solution.goal,
            goal_adjoint=solution.adjoint_goal,
            goal_estimate=goal_estimate,
            u_min=smallest(comm, solution.u),
            u_max=largest(comm, solution.u),
            u_mean=total(comm, volumes @ (u.values[: grid.owned] @ self._mean_weights)) / volume,
            volume=volume,
            iterations=solution.iterations,
            inner_iterations=solution.inner_iterations,
            imbalance=grid.imbalance(),
        )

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
