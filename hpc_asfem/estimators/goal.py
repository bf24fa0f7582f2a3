"""The goal's error, and the cells that cause it."""

from functools import partial

import numpy as np

from hpc_asfem.estimators.walls import moved_walls
from hpc_asfem.kernels.kernel import Cells
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.system import Solution
from hpc_asfem.parallel import Array, total

# docs/goals.md has the effectivities that these give.
#: Times the goal's difference from that of u⁺, or of half steps.
WEIGHT_OF_DIFFERENCE = 2.0
_WEIGHT_OF_INDICATORS = 0.05
WEIGHT_OF_PREVIOUS = 0.5


class GoalEstimator:
    """Every function here is collective."""

    def __init__(self, scheme: Discretisation, forms: Forms) -> None:
        """The forms are those of u⁺."""
        self._scheme = scheme
        self._goal = scheme.goal_functional(forms.test_element)
        self._u = scheme.coefficient(forms.test_element)
        self._adjoint = scheme.data.binder.symbol(scheme.forms.adjoint_degree)
        self._action = scheme.integral(
            lambda kind: scheme.forms.galerkin(kind, self._adjoint, self._u), subdivided=True
        )
        walls = partial(moved_walls, scheme, self._u, self._adjoint)
        self._geometry = scheme.integral(walls, subdivided=True)

    def __call__(
        self, solution: Solution, richer: Solution, squares: Array, previous: float | None
    ) -> tuple[float, Array]:
        """The estimate and the indicators, from u, u⁺, η_T² and the last level's estimate.

        The goal of u⁺ follows the true error closely, cancellation included. The product of the
        residuals' norms cannot, and only covers a difference that is zero by chance.
        """
        scheme, quadrature = self._scheme, solution.system.goal_quadrature
        assert quadrature is not None
        assert solution.goal is not None
        assert solution.adjoint_squares is not None
        products = np.sqrt(squares * solution.adjoint_squares)
        assert solution.adjoint is not None
        snapshot = richer.system.snapshot
        cells = snapshot.cells.including(
            {self._u: richer.on_cells, self._adjoint: solution.adjoint}
        )
        difference = abs(self._richer_goal(solution, richer, cells) - solution.goal)
        cover = total(scheme.comm, products)
        floor = _WEIGHT_OF_INDICATORS * cover
        if previous:
            floor = WEIGHT_OF_PREVIOUS * min(cover, previous)
        estimate = max(WEIGHT_OF_DIFFERENCE * difference, floor)
        estimate += quadrature.error * abs(solution.goal)
        walls = self._geometry.by_cell(snapshot.grid, cells, richer.system.regions)
        of_walls = total(scheme.comm, walls)
        # The products have no scale of their own, so the walls get their share of the estimate.
        scale = total(scheme.comm, products) / estimate if cover and estimate else 1
        return estimate + WEIGHT_OF_DIFFERENCE * of_walls, products + scale * walls

    def _richer_goal(self, solution: Solution, richer: Solution, cells: Cells) -> float:
        """q(u⁺) + l(z) - a(u⁺, z), whose error is the product of those of u⁺ and the adjoint z."""
        system, comm = richer.system, self._scheme.comm
        assert system.goal_quadrature is not None
        (functional,) = self._goal.assemble(system.snapshot, system.trial, system.goal_quadrature)
        action = self._action.local_sum(cells, system.regions)
        return (
            total(comm, functional @ richer.u - action) + solution.adjoint_load + system.goal_offset
        )
