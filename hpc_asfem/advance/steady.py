"""The steady solution on one mesh, and u⁺. Every function here is collective."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from hpc_asfem.advance.continuation import continued, narrowed
from hpc_asfem.advance.implicit import Counts, Implicit, Scales, Stage
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.advance.ramps import fit_ramps
from hpc_asfem.errors import RunError, notify
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import Solution
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Group, Operator
from hpc_asfem.parallel import Array
from hpc_asfem.state.state import State, U

# A linear species among others is solved to this share of its guess's residual, so that its error
# is below what Newton's method leaves in the rest.
_RTOL = 1e-9
# Newton's method leaves a thousandth of the change from the last mesh, which is about the error of
# this one. u⁺ only measures that error, so a hundredth will do.
_AIM = Aim(share=1e-3, tolerance=1e-5, imbalance=1e-5, contraction=1e-2, most_steps=60)
_ENRICHED_AIM = replace(_AIM, share=1e-2, imbalance=1e-4, contraction=0.1)


class SteadySolver:
    """Solves for u and for u⁺, on any mesh of a model."""

    def __init__(self, model: Model) -> None:
        self._model, self._scales = model, Scales.none(len(model.names))
        self.equations, self.enriched = Equations(model), Equations(model, is_enriched=True)
        Operator(self.equations, model.on(model.given, None), None).check_loads(None)

    def operator(self, state: State, is_enriched: bool = False) -> Operator:
        """Build an operator on the state's mesh, with ramps that suit the mesh."""
        fit_ramps(self._model, state.grid)
        equations = self.enriched if is_enriched else self.equations
        return Operator(equations, self._model.on(state.grid, None), None)

    def solve(self, operator: Operator, state: State) -> tuple[list[Solution], Counts]:
        """Solve for u. Newton's method starts from the state, or else from the guess."""
        model, systems = self._model, operator.discrete.given
        if not all(scheme.survey.is_unique for scheme in model.schemes):
            raise RunError(
                "the problem is singular. Add a reaction, or a boundary value that acts."
            )
        u = np.zeros((len(systems), operator.numbering.owned))
        if U in state.fields:
            u = operator.owned(state.fields[U])
        elif model.is_coupled:
            u = np.array([start.guess(s) for start, s in zip(model.starts, systems, strict=True)])
        # The solutions hold the rows of u, which the solves fill in.
        solutions = [Solution(system, row) for system, row in zip(systems, u, strict=True)]
        groups, rtol = self.equations.groups, _RTOL if model.is_coupled else None
        with closing(Implicit(operator)) as solver:
            for place, group in enumerate(groups):
                u[list(group)] = self._solved(solver, group, u, rtol, _AIM)
                if self.equations.minimises:
                    minimiser = solver.minimiser(group, u, Stage())
                    for index, (residual, squares) in minimiser.residuals().items():
                        solutions[index].residual, solutions[index].squares = residual, squares
                    if systems[0].goal is not None:
                        minimiser.add_adjoint(solutions[0], operator.load(0, u, None))
                solver.release(group, groups[place + 1 :])
        if model.is_coupled:
            frozen = model.frozen(systems, operator.fields(u))
            solutions = [replace(s, system=f) for s, f in zip(solutions, frozen, strict=True)]
        return solutions, solver.counts

    def solve_enriched(
        self, state: State, rtol: float, gradient: Callable[..., Array] | None = None
    ) -> list[Solution]:
        """Solve for u⁺ from the state's u, whose residual is reduced by the factor `rtol`.

        With the `gradient` of a `GoalValue`, the solutions have their adjoints.
        """
        operator, groups = self.operator(state, is_enriched=True), self.enriched.groups
        u = operator.owned(state.fields[U])
        with closing(Implicit(operator)) as solver:
            for place, group in enumerate(groups):
                u[list(group)] = self._solved(solver, group, u, rtol, _ENRICHED_AIM)
                solver.release(group, groups if gradient else groups[place + 1 :])
            systems = self._model.frozen(operator.systems(u, None), state.fields[U])
            solutions = [Solution(system, row) for system, row in zip(systems, u, strict=True)]
            if gradient:
                load = gradient(systems, operator.fields(u), operator.trial)
                z = operator.fields(solver.solve_transposed(load, u, Stage(), self._scales.least))
                for solution, own in zip(solutions, z, strict=True):
                    solution.adjoint = own.values
        return solutions

    def _solved(
        self, solver: Implicit, group: Group, u: Array, rtol: float | None, aim: Aim
    ) -> Array:
        """Solve for one group's rows, by continuation where Newton's method alone fails."""
        equations = solver.operator.equations
        has_ramps = self._model.unknowns.has_switches and group not in equations.linear_groups
        if has_ramps and (found := narrowed(solver, group, u, aim, self._scales)) is not None:
            return found
        try:
            return solver.solve_group(group, u, Stage(), rtol, aim, self._scales)
        except NoSolution as error:
            failure = error
        advice = "Look for a division by zero, or start elsewhere with equation.guess."
        if failure.steps:
            notify("Newton's method did not converge; now using pseudo-transient continuation.")
            if (found := continued(solver, group, u, aim, self._scales)) is not None:
                return found
            advice = (
                "Nor did its continuation. There may be none, as when a source runs away. If there "
                "is one, try equation.guess or a finer mesh."
            )
        which = " that holds at a higher degree too" if equations.is_enriched else ""
        raise RunError(f"the run found no solution{which}. {failure} {advice}")
