"""What the slivers between straight facets and curved walls would add to a number.

u and u⁺ lack them alike. Arrays are by owned cell, and every function here is collective.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from hpc_asfem.estimators.cellwise import CellIntegral
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.goal import GoalIntegrands
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array


def moved_walls(scheme: Discretisation, adjoint_degree: int) -> CellIntegral:
    """Compile the slivers' part of the weak form, as a function of u⁺ and the adjoint."""
    data, terms = scheme.data, []
    u, z = map(data.binder.symbol, (scheme.forms.p + 1, adjoint_degree))
    if not is_zero(data.curves.gap):
        supply = ufl.dot(data.velocity, ufl.grad(u)) + data.reaction * u - data.source
        density = abs(ufl.dot(data.diffusion * ufl.grad(u), ufl.grad(z))) + abs(supply * z)
        terms = [(data.curves.gap * density, 2 * scheme.forms.p + 2)]
    return CellIntegral(scheme, [u, z], {"boundary": terms})


class Sliver:
    """What the slivers themselves would add to an integral over cells."""

    def __init__(self, scheme: Discretisation, integrands: GoalIntegrands) -> None:
        u, self._integrands = scheme.data.binder.symbol(scheme.forms.p), integrands
        gap, terms = scheme.data.curves.gap, []
        if not is_zero(gap) and "cell" in integrands.by_kind:
            density = integrands.of(u, scheme.forms)["cell"]
            terms = [(gap * abs(density), 2 * scheme.forms.p + 2)]
        self._integral = CellIntegral(scheme, [u], {"boundary": terms}, subdivided=False)

    def __call__(self, system: System, u: Field) -> Array:
        return self._integral(system, u.values) / self._integrands.pieces(system.snapshot).divisor


class Walls:
    """The slivers' errors in a goal and in the equations. Systems are frozen, and by species."""

    def __init__(self, model: Model) -> None:
        self._model, scheme = model, model.schemes[model.goal_index]
        self._sliver = Sliver(scheme, scheme.goal) if scheme.goal else None
        self._moved = [moved_walls(each, model.method.p + 1) for each in model.schemes]

    def in_goal(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        system, own = systems[self._model.goal_index], u[self._model.goal_index]
        if self._sliver is None:
            return np.zeros(system.grid.owned)
        return self._sliver(system, own.lowered(self._model.dim, self._model.method.p))

    def in_equations(
        self, systems: Sequence[System], u: Sequence[Field], z: Sequence[Field]
    ) -> Array:
        by_species = zip(self._moved, systems, u, z, strict=True)
        return np.sum([moved(s, a.values, b.values) for moved, s, a, b in by_species], axis=0)


def with_walls(indicator: Array, walls: Array, sums: Sequence[float], error: float) -> Array:
    """An indicator has no scale, so the walls get their share beside the `error` behind it.

    `sums` are those of the two over all ranks.
    """
    return indicator + walls * (sums[0] or 1) / (max(error, 1e-3 * sums[1]) or 1)
