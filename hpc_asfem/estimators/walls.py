"""What the slivers between straight facets and curved walls would add to a number.

u and u⁺ lack them alike. Arrays are by owned cell, and every function here is collective.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.integral import Terms
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.goal import GoalIntegrands
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array


def moved_walls(scheme: Discretisation, u: Any, z: Any, kind: str) -> Terms:
    """The slivers' part of the weak form, with the adjoint z."""
    data = scheme.data
    if kind != "boundary" or is_zero(data.curves.gap):
        return []
    supply = ufl.dot(data.velocity, ufl.grad(u)) + data.reaction * u - data.source
    density = abs(ufl.dot(data.diffusion * ufl.grad(u), ufl.grad(z))) + abs(supply * z)
    return [(data.curves.gap * density, 2 * scheme.forms.p + 2)]


class Sliver:
    """What the slivers themselves would add to an integral over cells."""

    def __init__(self, scheme: Discretisation, integrands: GoalIntegrands) -> None:
        self._u, self._integrands = scheme.data.binder.symbol(scheme.forms.p), integrands
        gap, terms = scheme.data.curves.gap, []
        if not is_zero(gap) and "cell" in integrands.by_kind:
            density = integrands.of(self._u, scheme.forms)["cell"]
            terms = [(gap * abs(density), 2 * scheme.forms.p + 2)]
        self._integral = scheme.integral_on("boundary", *terms)

    def __call__(self, system: System, u: Field) -> Array:
        if not self._integral.kernels:
            return np.zeros(system.grid.owned)
        cells = system.snapshot.cells.including({self._u: u.values})
        parts = self._integral.by_cell(system.grid, cells, system.regions)
        return parts / self._integrands.pieces(system.snapshot).divisor


class Walls:
    """The slivers' errors in a goal and in the equations. Systems are frozen, and by species."""

    def __init__(self, model: Model) -> None:
        self._model, scheme = model, model.schemes[model.goal_index]
        self._u, self._z = (model.binder.symbol(model.method.p + 1) for _ in range(2))
        self._sliver = Sliver(scheme, scheme.goal) if scheme.goal else None
        self._moved = [
            each.integral(partial(moved_walls, each, self._u, self._z), subdivided=True)
            for each in model.schemes
        ]

    def in_goal(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        system, own = systems[self._model.goal_index], u[self._model.goal_index]
        if self._sliver is None:
            return np.zeros(system.grid.owned)
        return self._sliver(system, own.lowered(self._model.dim, self._model.method.p))

    def in_equations(
        self, systems: Sequence[System], u: Sequence[Field], z: Sequence[Field]
    ) -> Array:
        sums = np.zeros(systems[0].grid.owned)
        for integral, system, own, adjoint in zip(self._moved, systems, u, z, strict=True):
            cells = system.snapshot.cells.including({self._u: own.values, self._z: adjoint.values})
            sums += integral.by_cell(system.grid, cells, system.regions)
        return sums


def with_walls(indicator: Array, walls: Array, sums: Sequence[float], error: float) -> Array:
    """An indicator has no scale, so the walls get their share beside the `error` behind it.

    `sums` are those of the two over all ranks.
    """
    return np.asarray(indicator + walls * (sums[0] or 1) / (max(error, 1e-3 * sums[1]) or 1))
