"""The goal of one steady, linear equation, by the minimiser's own adjoint as in the paper."""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.estimators.calibration import (
    WEIGHT_OF_DIFFERENCE,
    WEIGHT_OF_INDICATORS,
    WEIGHT_OF_PREVIOUS,
)
from hpc_asfem.estimators.figures import GoalResult, Row
from hpc_asfem.estimators.goal_errors import goal_rate
from hpc_asfem.estimators.steady import GoalEstimator, SteadyResult
from hpc_asfem.estimators.walls import moved_walls
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.forms import Forms
from hpc_asfem.operators.goal import reported
from hpc_asfem.parallel import total


class MinimiserGoal(GoalEstimator):
    """The estimator of the paper. Every function here is collective."""

    def __init__(self, scheme: Discretisation, forms: Forms, steers: bool) -> None:
        """The forms are those of u⁺."""
        self._scheme, self._steers = scheme, steers
        self._goal = scheme.goal_functional(forms.test_element)
        self._u = scheme.coefficient(forms.test_element)
        self._adjoint = scheme.data.binder.symbol(scheme.forms.adjoint_degree)
        self._action = scheme.integral(
            lambda kind: scheme.forms.galerkin(kind, self._adjoint, self._u), subdivided=True
        )
        self._walls = moved_walls(scheme, scheme.forms.adjoint_degree)

    def __call__(self, result: SteadyResult, rows: Sequence[Row]) -> GoalResult:
        """Compare q(u) with q(u⁺) + l(z) - a(u⁺, z), whose error is that of u⁺ times that of z.

        The difference follows the true error closely, cancellation included. The product of the
        norms of the two residuals cannot, and only covers a difference that is zero by chance. Its
        parts are the indicators.
        """
        if not result.solutions:  # A resumed level has lost its adjoint, and keeps its figures.
            return result.goal
        scheme, comm = self._scheme, self._scheme.comm
        (solution,), (enriched,), (estimate,) = result.solutions, result.enriched, result.estimates
        system, goal = solution.system, scheme.problem.goal
        quadrature = enriched.system.goal_quadrature
        assert goal and quadrature and system.goal is not None
        assert solution.adjoint is not None and solution.adjoint_squares is not None
        (u,) = reported(goal, result.state)
        owned = system.nodes.owned_values(u.values, u.degree)
        value = total(comm, scheme.on_trial_space(system, system.goal) @ owned)

        snapshot, regions = enriched.system.snapshot, enriched.system.regions
        cells = snapshot.cells.including(
            {self._u: enriched.on_cells, self._adjoint: solution.adjoint}
        )
        (functional,) = self._goal.assemble(snapshot, enriched.system.trial, quadrature)
        better = total(comm, functional @ enriched.u - self._action.local_sum(cells, regions))
        difference = abs(better + solution.adjoint_load - value)
        value += quadrature.offset

        products = np.sqrt(estimate.marking * solution.adjoint_squares)
        cover = total(comm, products)
        floor = WEIGHT_OF_INDICATORS * cover
        if rows and (previous := rows[-1]["goal_estimate"]):
            rate = goal_rate(system.degree, system.grid.dim)
            previous *= (rows[-1]["dofs"] / scheme.dofs(system)) ** rate
            floor = WEIGHT_OF_PREVIOUS * min(cover, previous)
        error = max(WEIGHT_OF_DIFFERENCE * difference, floor) + quadrature.error * abs(value)
        walls = self._walls(enriched.system, enriched.on_cells, solution.adjoint)
        if self._steers:
            # The products have no scale of their own, so the walls get their share of the estimate.
            estimate.marking = products + walls * (cover / error if cover and error else 1)
        error += WEIGHT_OF_DIFFERENCE * total(comm, walls)
        return GoalResult(goal=value, goal_estimate=error, goal_adjoint=solution.adjoint_goal)
