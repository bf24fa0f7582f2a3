"""The L² error of a continuous function's interpolation, from the jumps of its gradient."""

from typing import Any

import numpy as np
import ufl

from hpc_asfem.estimators.cellwise import CellIntegral
from hpc_asfem.grid import simplex
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.forms import ratio
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, largest, total

# A kink that stands for less than this share of the largest value is what the solves leave.
_ROUNDING = 1e-11
# A facet counts as whole if a condition misses about this share of it, as quadrature may do that.
_SLIVER = 1e-3
# A change of condition typically lies this many of its facet's sizes from the facet's end.
_OFFSET = 0.35


class Kinks:
    """An indicator from the jumps of the gradient.

    Unlike u⁺ - u, it sees a profile that the flow carries along the mesh unchanged, and it needs no
    solve.
    """

    def __init__(self, scheme: Discretisation, degree: int) -> None:
        """Collective."""
        u, height = scheme.data.binder.symbol(degree), scheme.data.height
        # On an interval: the squared norm of the first mode left out, over its squared end slope.
        factor = (1 / (2 * degree + 3) + 1 / (2 * degree - 1)) / (4 * (2 * degree + 1) ** 2)
        weight = factor * scheme.forms.is_smooth * ufl.min_value(height("+"), height("-")) ** 3
        square = weight * scheme.forms.kink(u) ** 2
        self._squares = CellIntegral(scheme, [u], {"interior": [(square, 2 * degree - 2)]})

    def __call__(self, system: System, values: Array) -> Array:
        """The error's square on each owned cell. Collective."""
        squares, size = self._squares(system, values), largest(system.grid.comm, np.abs(values))
        noise = system.snapshot.volumes * (_ROUNDING * size) ** 2
        return np.where(squares > noise, squares, 0)


def penetration(scheme: Discretisation) -> Any:
    """How deep a disturbance reaches by diffusion; at most volume over surface. Collective."""
    data, grid = scheme.data, scheme.given.grid
    surface = total(scheme.comm, simplex.measures(grid.facet_vertices(grid.facets.boundary)))
    depth = total(scheme.comm, grid.measures()) / surface
    depth, length = data.binder.constant([depth, scheme.survey.diagonal])
    decay = data.speed / length + abs(data.mean_reaction) + data.largest_diffusion / depth**2
    return ufl.sqrt(ratio(data.largest_diffusion, decay))


class CutFacets:
    """A value that is given on part of a facet pins u on much of the rest.

    That moves the point where the condition changes, and with it the singularity there.
    """

    def __init__(self, scheme: Discretisation, degree: int) -> None:
        """Collective."""
        data = scheme.data
        self._function = u = data.binder.symbol(degree)
        offset = _OFFSET * data.facet_diameter / degree
        steepness = offset**2 * ufl.dot(ufl.grad(u), ufl.grad(u))
        densities = [data.has_value, 1 - data.has_value, steepness * penetration(scheme)]
        # `numbers` adds the degrees that the equations' data need, which an estimate does not.
        rule = 2 * degree - scheme.forms.extra_degree["boundary"]
        self._integrals = scheme.numbers({"boundary": densities}, rule)

    def __call__(self, system: System, values: Array) -> Array:
        """The square of the L² error that each owned cell causes. Collective."""
        grid, cells = system.grid, system.snapshot.cells.including({self._function: values})
        given, free, squares = self._integrals.by_entity("boundary", cells, system.regions).T
        share = given / np.maximum(given + free, 1e-300)
        squares = squares * np.maximum(4 * share * (1 - share) - _SLIVER, 0)
        return np.bincount(grid.facets.boundary[:, 0] // (grid.dim + 1), squares, grid.owned)
