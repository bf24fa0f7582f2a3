"""η_T², whose sum follows the square of the error in the method's own norm."""

import math
from collections.abc import Callable

import numpy as np
import ufl
from ufl import dot, grad

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Terms
from hpc_asfem.data.binding import zero_if_nan
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.minimisation import Minimisation
from hpc_asfem.methods.system import Solution
from hpc_asfem.parallel import Array


def energy_estimator(scheme: Discretisation) -> Callable[[Solution], Array]:
    """A function from a solution to η_T² on the owned cells. Both are collective."""
    if isinstance(scheme, Minimisation):
        return lambda solution: scheme.squares(solution, solution.residual)
    return ExplicitResidual(scheme)


class ExplicitResidual:
    """For plain CIP, which has no residual representative."""

    def __init__(self, scheme: Discretisation) -> None:
        self._forms, self._u = scheme.forms, scheme.coefficient(scheme.forms.trial_element)
        self._integral = scheme.integral(self._squared_residuals, subdivided=True)

    def _squared_residuals(self, kind: str) -> Terms:
        data, forms, u = self._forms.data, self._forms, self._u
        if kind == "interior":
            return forms.interior_gram(u, u)
        if kind == "cell":
            residual = data.source - dot(data.velocity, grad(u)) - data.reaction * u
            rate = forms.sigma + data.speed / data.diameter
            if data.diffuses:
                residual += zero_if_nan(ufl.div(data.diffusion * grad(u)))
                diffusion = ufl.tr(data.diffusion) if data.diffusion.ufl_shape else data.diffusion
                rate += diffusion * (2 * math.pi * forms.p / data.diameter) ** 2
            return [(residual**2 / rate, 2 * forms.p + 2)]
        weight = forms.inflow + data.has_value * forms.penalty
        integrand = weight * (forms.acting_value - u) ** 2
        if data.diffuses:
            rate = forms.penalty + data.facet_speed
            mismatch = (1 - data.has_value) * (data.flux - forms.flux(u)) ** 2
            integrand += ufl.conditional(ufl.gt(rate, 0), mismatch / rate, 0)
        return [with_degree(integrand, 2 * forms.p + 4)]

    def __call__(self, solution: Solution) -> Array:
        stage = solution.system.stage
        cells = stage.cells.including({self._u: solution.on_cells})
        return np.maximum(self._integral.by_cell(stage.grid, cells, solution.system.regions), 0)
