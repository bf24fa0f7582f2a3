"""η_T², whose sum follows the square of the error in the method's own norm."""

import math

import numpy as np
import ufl
from ufl import dot, grad

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral, Terms
from hpc_asfem.model.binding import zero_if_nan
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.forms import ratio
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.system import Solution
from hpc_asfem.parallel import Array

# The estimate is about a seventh of the error, so misfits in u count with the square of that.
_SHARE_OF_VALUES = 0.02


class ExplicitResidual:
    """The explicit residual indicator of plain CIP, which has no residual representative."""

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
                residual += zero_if_nan(data.divergence(data.diffusion * grad(u)))
                rate += data.largest_diffusion * (2 * math.pi * forms.p / data.diameter) ** 2
            return [(ratio(residual**2, rate), 2 * forms.p + 2)]
        return [with_degree(forms.boundary_misfit(u), 2 * forms.p + 4)]

    def __call__(self, solution: Solution) -> Array:
        return _by_cell(self._integral, self._u, solution)


class BoundaryMisfit:
    """What u leaves of the boundary data. Bubbles vanish on the boundary, so ε cannot show it."""

    def __init__(self, scheme: Discretisation) -> None:
        """Collective."""
        forms = scheme.forms
        self._u = scheme.coefficient(forms.trial_element)
        term = with_degree(forms.boundary_misfit(self._u, _SHARE_OF_VALUES), 2 * forms.p + 4)
        self._integral = scheme.integral_on("boundary", term, subdivided=True)

    def __call__(self, solution: Solution) -> Array:
        """Give the square of the misfit on each owned cell."""
        return _by_cell(self._integral, self._u, solution)


class Clipping:
    """What given bounds add to the estimate: the norm of the change that they make."""

    def __init__(self, scheme: Discretisation) -> None:
        """Collective."""
        forms = scheme.forms
        self._change = change = scheme.coefficient(forms.trial_element)
        self._integral = scheme.integral(
            lambda kind: [] if kind == "interior" else forms.gram(kind, change, change)
        )

    def __call__(self, snapshot: Snapshot, change: Array) -> Array:
        """Give the squared norm of the change on each owned cell."""
        cells = snapshot.cells.including({self._change: change})
        return _SHARE_OF_VALUES * np.maximum(
            self._integral.by_cell(snapshot.grid, cells, snapshot.regions()), 0
        )


def _by_cell(integral: Integral, symbol: ufl.Coefficient, solution: Solution) -> Array:
    snapshot = solution.system.snapshot
    cells = snapshot.cells.including({symbol: solution.on_cells})
    return np.maximum(integral.by_cell(snapshot.grid, cells, solution.system.regions), 0)
