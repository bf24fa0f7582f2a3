"""The goal of a steady level, with its error and its sensitivities, by u⁺ and its adjoint."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hpc_asfem.advance.steady import SteadySolver
from hpc_asfem.estimators import goal_errors
from hpc_asfem.estimators.calibration import WEIGHT_OF_DIFFERENCE
from hpc_asfem.estimators.dual import DualIndicator, roughness
from hpc_asfem.estimators.estimate import Estimator
from hpc_asfem.estimators.figures import SENSITIVITY, GoalResult, Row
from hpc_asfem.estimators.goal_errors import GoalOnMesh
from hpc_asfem.estimators.numbers import Comparison
from hpc_asfem.estimators.sensitivities import Sensitivities, with_defects
from hpc_asfem.estimators.steady import GoalEstimator, SteadyResult
from hpc_asfem.estimators.walls import Walls, with_walls
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.model import Model
from hpc_asfem.operators.goal import goal_value, reported
from hpc_asfem.parallel import reduce_array
from hpc_asfem.state.state import ENRICHED


class EnrichedGoal(GoalEstimator):
    """The estimator for any problem. Every function here is collective.

    A goal that steers the run, or has an accuracy, is corrected: it is that of u⁺.
    """

    def __init__(
        self, model: Model, solver: SteadySolver, estimators: Sequence[Estimator], steers: bool
    ) -> None:
        assert model.problem.goal is not None
        self._model, self._goal, self._steers = model, model.problem.goal, steers
        self._numbers = estimators[model.goal_index].numbers
        self._is_corrected = steers or bool(self._goal.accuracy)
        self.needs_enriched = self._is_corrected or bool(model.binder.parameters)
        self._own = goal_value(model, solver.equations)
        self._enriched = goal_value(model, solver.enriched, self.needs_enriched)
        if self.needs_enriched:
            self.gradient = self._enriched.gradient
            self._indicator, self._walls = DualIndicator(model, estimators), Walls(model)
        if model.binder.parameters:
            self._sensitivities = Sensitivities(model, solver.enriched)

    def __call__(self, result: SteadyResult, rows: Sequence[Row]) -> GoalResult:
        model, state, names = self._model, result.state, self._model.binder.parameters.names
        systems = [each.system for each in result.enriched] or result.systems
        own = self._own(systems, reported(self._goal, state))
        if not result.enriched:
            return GoalResult(goal=own)
        u = result.with_enriched.fields[ENRICHED]
        better, rough, of_walls = self._enriched(systems, u), 1.0, 0.0
        if self.needs_enriched:
            z = [Field(s.adjoint, u[0].degree) for s in result.enriched if s.adjoint is not None]
            walls = self._walls.in_goal(systems, u) + self._walls.in_equations(systems, u, z)
            marking, *parts = self._indicator(systems, result.estimates, z)
            sums = reduce_array(model.comm, np.sum([marking, walls, *parts], axis=1)).tolist()
            rough, of_walls = roughness(model, sums[2:]), sums[1]

        earlier = _earlier_meshes(rows, names)
        dofs, error = model.on(state.grid, None).dofs, WEIGHT_OF_DIFFERENCE * abs(better - own)
        if earlier and self._is_corrected:
            meshes = [*earlier, GoalOnMesh(dofs, better)]
            error = goal_errors.corrected_error(model, meshes, error, rough)
        else:
            pollution = result.estimates[model.goal_index].pollution
            comparison = Comparison(systems[model.goal_index], result.with_enriched, pollution)
            error = max(error, self._numbers.of_goal(comparison, own))
        error += abs(own) * systems[model.goal_index].goal_cut
        if self._steers:
            for estimate in result.estimates:
                estimate.marking = with_walls(marking, walls, sums, error)
        value, error = (better, error + of_walls) if self._is_corrected else (own, error)

        found = GoalResult(goal=value, goal_estimate=error)
        mesh = GoalOnMesh(dofs, value, error)
        if names:
            of_goal = partial(self._enriched.by_parameters, systems)
            of_residual = partial(self._sensitivities.of_residual, systems)
            terms = with_defects(of_goal, model.dim, u) - with_defects(of_residual, model.dim, u, z)
            values, *defects = terms.tolist()
            found.sensitivities = dict(zip(names, values, strict=True))
            mesh = mesh._replace(sensitivities=found.sensitivities)
            found.sensitivity_errors = goal_errors.sensitivity_errors(
                model, [*earlier, mesh], defects, rough, self._steers
            )
        if accuracy := self._goal.accuracy:
            errors = found.sensitivity_errors
            allowed = goal_errors.allowed_errors(model, mesh, errors, accuracy)
            found.goal_aim = goal_errors.aim(accuracy, value)
            found.is_settled = bool(earlier) and all(errors[n] <= allowed[n] for n in names)
        return found


def _earlier_meshes(rows: Sequence[Row], names: Sequence[str]) -> list[GoalOnMesh]:
    """Give those of the last two levels that have the goal's error and all its sensitivities.

    A resumed history lacks the sensitivities that its own run did not ask for.
    """
    meshes = []
    for row in rows[-2:]:
        sensitivities: dict[str, Any] = {name: row.get(SENSITIVITY + name) for name in names}
        if None not in (row["goal_estimate"], *sensitivities.values()):
            meshes.append(GoalOnMesh(row["dofs"], row["goal"], row["goal_estimate"], sensitivities))
    return meshes
