"""The steady solution on one mesh, and u⁺. Every function here is collective."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from hpc_asfem.advance.continuation import continued, narrowed
from hpc_asfem.advance.implicit import Implicit, Scales, Stage
from hpc_asfem.advance.newton import Aim, NoSolution
from hpc_asfem.advance.ramps import fit_ramps
from hpc_asfem.errors import RunError, notify
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import Solution
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.minimiser import Minimiser
from hpc_asfem.operators.operator import Group, Operator
from hpc_asfem.parallel import Array, total
from hpc_asfem.state.state import State, U

_RTOL = 1e-9  # Of the residual of the guess.
_AIM = Aim(share=1e-3, tolerance=1e-5, imbalance=1e-5, contraction=1e-2, most_steps=60)
_RICHER_AIM = replace(_AIM, share=1e-2, imbalance=1e-4, contraction=0.1)


@dataclass
class Solved:
    solutions: list[Solution]
    counts: dict[str, int]
    """The numbers of iterations and of Newton's steps."""


class SteadySolver:
    def __init__(self, model: Model) -> None:
        self._model, self._solver = model, model.schemes[0].solver
        self.equations, self.richer = Equations(model), Equations(model, is_richer=True)
        self._scales = Scales(*np.zeros((3, len(model.names))))
        #: On the given mesh, where its loads are the last check of the data.
        self._first: Operator | None = Operator(self.equations, model.on(model.given, None), None)
        self._first.check_loads(None)

    def operator(self, state: State) -> Operator:
        """Build the operator on the state's mesh, with typical values from any solution in it."""
        first, self._first, model = self._first, None, self._model
        if model.is_coupled and U in state.fields:
            model.set_typical([each.values for each in state.fields[U]])
        fit_ramps(model, state.grid)
        discrete = model.on(state.grid, None)
        return (
            first
            if first and first.discrete is discrete
            else Operator(self.equations, discrete, None)
        )

    def __call__(self, operator: Operator, state: State) -> Solved:
        """Solve on the operator's mesh.

        Newton's method starts from the state, or else from the guess.
        """
        model, systems = self._model, operator.discrete.at(None)
        if not all(scheme.survey.is_unique for scheme in model.schemes):
            raise RunError(
                "the problem is singular. Add a reaction, or a boundary value that acts."
            )
        u = np.zeros((len(systems), operator.numbering.owned))
        if U in state.fields:
            u = operator.owned(state.fields[U])
        elif model.is_coupled:
            u = np.array([start.guess(s) for start, s in zip(model.starts, systems, strict=True)])
        solved = Solved([Solution(system, row) for system, row in zip(systems, u, strict=True)], {})
        with closing(Implicit(operator)) as solver:
            for place, group in enumerate(groups := self.equations.groups):
                rtol = _RTOL if model.is_coupled else None
                u[list(group)] = self._solve(solver, group, u, rtol, _AIM, "")
                if self.equations.minimises:
                    self._add_residuals(solved, solver.minimiser(group, u, Stage()), operator)
                solver.release(group, groups[place + 1 :])
        solved.counts = solver.counts
        frozen = model.frozen(systems, operator.fields(u) if model.is_coupled else ())
        for solution, system in zip(solved.solutions, frozen, strict=True):
            solution.system = system
            if system.goal is not None:
                functional = model.schemes[0].on_trial_space(system, system.goal)
                solution.goal = total(model.comm, functional @ solution.u) + system.goal_offset
        return solved

    def _add_residuals(self, solved: Solved, minimiser: Minimiser, operator: Operator) -> None:
        for index, both in minimiser.residuals().items():
            solved.solutions[index].residual, solved.solutions[index].squares = both
        first = solved.solutions[0]
        if first.system.goal is not None:
            minimiser.add_adjoint(first, operator.load(0), self._solver.rtol)

    def solve_richer(
        self, state: State, rtol: float, gradient: Callable[..., Array] | None = None
    ) -> list[Solution]:
        """From the state's u, whose residual it reduces by `rtol`.

        With the `gradient` of a `GoalValue`, the solutions have their adjoints.
        """
        fit_ramps(self._model, state.grid)
        operator = Operator(self.richer, self._model.on(state.grid, None), None)
        u, doubt = operator.owned(state.fields[U]), " that holds at a higher degree too"
        with closing(Implicit(operator)) as solver:
            for place, group in enumerate(groups := self.richer.groups):
                u[list(group)] = self._solve(solver, group, u, rtol, _RICHER_AIM, doubt)
                solver.release(group, groups if gradient else groups[place + 1 :])
            systems = self._model.frozen(operator.systems(None), state.fields[U])
            solutions = [Solution(system, row) for system, row in zip(systems, u, strict=True)]
            if gradient:
                load = gradient(systems, operator.fields(u), operator.trial)
                z = operator.fields(solver.solve_transposed(load, u, Stage(), self._scales))
                for solution, own in zip(solutions, z, strict=True):
                    solution.adjoint = own.values
        return solutions

    def _solve(
        self, solver: Implicit, group: Group, u: Array, rtol: float | None, aim: Aim, which: str
    ) -> Array:
        is_linear = group in solver.operator.equations.linear_groups
        has_ramps = self._model.unknowns.has_switches and not is_linear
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
        raise RunError(f"the run found no solution{which}. {failure} {advice}")
