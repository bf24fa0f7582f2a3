"""The goal of a steady level: its value, its error and its sensitivities. Collective throughout.

One linear equation without `Goal.accuracy` has the minimiser's own adjoint, as in the paper. All
else has that of u⁺, and where that steers, the goal is that of u⁺ too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpc_asfem.adapt import goal_checks
from hpc_asfem.adapt.level import SENSITIVITY
from hpc_asfem.adapt.reporter import Reporter
from hpc_asfem.adapt.verdict import goal_rate
from hpc_asfem.advance.steady import SteadySolver
from hpc_asfem.estimators.dual import DualIndicator, roughness
from hpc_asfem.estimators.estimate import Estimate
from hpc_asfem.estimators.goal import WEIGHT_OF_DIFFERENCE, GoalEstimator
from hpc_asfem.estimators.numbers import Seen
from hpc_asfem.estimators.sensitivities import Sensitivities, with_defects
from hpc_asfem.estimators.walls import Walls, with_walls
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.system import Solution, System
from hpc_asfem.operators.goal import goal_value, reported
from hpc_asfem.parallel import reduce_array
from hpc_asfem.state.state import RICHER, State


class SteadyGoal:
    def __init__(
        self,
        solver: SteadySolver,
        reporter: Reporter,
        steers: bool,
        rows: Sequence[Mapping[str, Any]],
    ) -> None:
        """`rows` will be those of the levels before the present one."""
        self._model = model = solver.richer.model
        assert model.problem.goal is not None
        self._goal, self._steers, self._rows = model.problem.goal, steers, rows
        self._scheme, self._parameters = model.schemes[model.goal_index], model.binder.parameters
        self._errors, self._saddle = reporter.errors[model.goal_index], None
        #: What `SteadySolver.solve_richer` needs for the adjoint, if that is wanted.
        self.gradient = None
        if self._scheme.has_saddle_adjoint:
            self._saddle = GoalEstimator(self._scheme, solver.richer.species[0].forms)
        else:
            self._is_corrected = steers or bool(self._goal.accuracy)
            needs_adjoint = self._is_corrected or bool(self._parameters)
            self._own, self._richer = (
                goal_value(solver.equations),
                goal_value(solver.richer, needs_adjoint),
            )
            self.gradient = self._richer.gradient if needs_adjoint else None
            self._indicator = DualIndicator(model, reporter.estimators) if needs_adjoint else None
            self._walls = Walls(model) if self._is_corrected else None
            self._slopes = Sensitivities(solver.richer) if self._parameters else None
        #: Whether every level needs u⁺.
        self.needs_richer = bool(self._saddle or self.gradient)

    @property
    def _before(self) -> Mapping[str, Any]:
        """The row of the level before, if that has an estimate of the goal."""
        return next((row for row in self._rows[-1:] if row["goal_estimate"] is not None), {})

    def figures(self, state: State, solutions: Sequence[Solution]) -> dict[str, Any]:
        """Give the figures of the goal that can be computed without u⁺."""
        value = solutions[0].goal
        if value is None and self.gradient:
            return {}
        if value is None:
            value = self._own([each.system for each in solutions], reported(self._goal, state))
        return self._of_value(value)

    def _of_value(self, value: float) -> dict[str, Any]:
        return {"goal": value, "goal_error": self._goal.error_of(value)}

    def estimate(
        self,
        state: State,
        estimates: Sequence[Estimate],
        richer: Sequence[Solution],
        solution: Solution | None,
    ) -> None:
        """Adds to the estimates. A resumed level has no `solution`, and keeps its own adjoint's."""
        figures, before = estimates[0].figures, self._before
        model, systems = self._model, [each.system for each in richer]
        dofs = model.on(state.grid, None).dofs
        if self._saddle and solution:
            rate = goal_rate(model.method.p, model.dim)
            previous = before["goal_estimate"] * (before["dofs"] / dofs) ** rate if before else None
            figures["goal_estimate"], products = self._saddle(
                solution, richer[0], estimates[0].marking, previous
            )
            estimates[0].marking = products if self._steers else estimates[0].marking
        if self._saddle:
            return
        u = [Field(each.on_cells, each.system.degree) for each in richer]
        z = [Field(each.adjoint, u[0].degree) for each in richer if each.adjoint is not None]
        rough, pollution = 1.0, estimates[model.goal_index].pollution
        if self._indicator and self._walls:
            walls = self._walls.in_goal(systems, u) + self._walls.in_equations(systems, u, z)
            marking, *parts = self._indicator(systems, estimates, z)
            sums = reduce_array(model.comm, np.sum([marking, walls, *parts], axis=1)).tolist()
            rough = roughness(sums[2:])
        elif self._indicator:
            _, *parts = self._indicator(systems, estimates, z)
            rough = roughness(reduce_array(model.comm, np.sum(parts, axis=1)).tolist())
        # Across a switch u⁺ converges no faster than u, which the adjoint need not show.
        rough = 1.0 if model.unknowns.has_switches else rough
        figures |= self._errors_of(state, systems, u, pollution, rough)
        if self._is_corrected:
            for each in estimates if self._steers else ():
                each.marking = with_walls(marking, walls, sums, figures["goal_estimate"])
            figures["goal_estimate"] += sums[1]
        figures |= {"sensitivities": {}, "sensitivity_errors": {}}
        if self._slopes:
            rows = with_defects(partial(self._richer.by_parameters, systems), model.dim, u)
            rows -= with_defects(partial(self._slopes.of_residual, systems), model.dim, u, z)
            self._add_sensitivities(figures, rows.tolist(), dofs, rough)
        self._add_aim(figures)

    def _add_sensitivities(
        self, figures: dict[str, Any], rows: list[list[float]], dofs: int, rough: float
    ) -> None:
        """Add the sensitivities and their errors, from the `rows` that `with_defects` gives."""
        names, model = self._parameters.names, self._model
        meshes = [
            {"dofs": row["dofs"], "sensitivities": {n: row[SENSITIVITY + n] for n in names}}
            for row in self._rows[-2:]
            if all(row.get(SENSITIVITY + name) is not None for name in names)
        ]
        figures["sensitivities"] = dict(zip(names, rows[0], strict=True))
        meshes.append(figures | {"dofs": dofs, "space": figures["goal_estimate"]})
        figures["sensitivity_errors"] = goal_checks.slope_errors(
            meshes, rows[1:], self._parameters, rough, (model.method.p, model.dim), self._steers
        )

    def _errors_of(
        self,
        state: State,
        systems: Sequence[System],
        u: Sequence[Field],
        pollution: float,
        rough: float,
    ) -> dict[str, Any]:
        model, system = self._model, systems[self._model.goal_index]
        own, better = self._own(systems, reported(self._goal, state)), self._richer(systems, u)
        cut = abs(own) * (system.goal_quadrature.error if system.goal_quadrature else 0)
        error = WEIGHT_OF_DIFFERENCE * abs(better - own)
        if self._before and self._is_corrected:
            meshes = [row for row in self._rows[-2:] if row["goal_estimate"] is not None]
            meshes.append({"dofs": model.on(state.grid, None).dofs, "goal": better})
            error = goal_checks.corrected_error(meshes, error, rough, model.method.p, model.dim)
        else:
            seen = Seen(system, replace(state, fields={**state.fields, RICHER: u}), pollution)
            error = max(error, self._errors.of_goal(seen, own))
        return self._of_value(better if self._is_corrected else own) | {
            "goal_estimate": error + cut
        }

    def _add_aim(self, figures: dict[str, Any]) -> None:
        slopes, errors = figures["sensitivities"], figures["sensitivity_errors"]
        if accuracy := self._goal.accuracy:
            goal = figures["goal"]
            allowed = goal_checks.allowed_errors(slopes, errors, self._parameters, goal, accuracy)
            figures["goal_aim"] = goal_checks.aim(accuracy, goal)
            figures["is_settled"] = bool(self._before) and goal_checks.are_settled(errors, allowed)
