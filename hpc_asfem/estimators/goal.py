"""The goal's error, and the cells that cause it."""

import numpy as np

from hpc_asfem.grid import simplex
from hpc_asfem.methods.minimisation import Minimisation
from hpc_asfem.methods.system import Solution
from hpc_asfem.parallel import Array, total

# docs/goals.md has the effectivities that these give.
_WEIGHT_OF_DIFFERENCE = 2.0
_WEIGHT_OF_INDICATORS = 0.05


class GoalEstimator:
    """Every function here is collective."""

    def __init__(self, scheme: Minimisation) -> None:
        self._scheme = scheme
        richer_element = simplex.lagrange(scheme.data.dim, scheme.method.degree + 1)
        self._richer_goal = scheme.goal_functional(richer_element)

    def __call__(self, solution: Solution, richer: Solution, squares: Array) -> tuple[float, Array]:
        """The estimate and the indicators, from u, u⁺ and η_T².

        The goal of u⁺ follows the true error closely, cancellation included, which the product of
        the residuals' norms cannot do.
        """
        scheme, system, quadrature = self._scheme, richer.system, solution.system.goal_quadrature
        assert quadrature is not None
        assert solution.goal is not None
        products = np.sqrt(squares * scheme.squares(solution, solution.adjoint_residual))
        (functional,) = self._richer_goal.assemble(system.stage, system.trial, quadrature)
        difference = abs(total(scheme.comm, functional @ richer.u) - solution.goal)
        estimate = _WEIGHT_OF_DIFFERENCE * difference + quadrature.error * abs(solution.goal)
        return estimate + _WEIGHT_OF_INDICATORS * total(scheme.comm, products), products
