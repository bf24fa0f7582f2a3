"""The goal as a function of all species, with its derivatives. Every function here is collective.

Systems are by species, and have the data of the time at which the goal is taken.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral, Terms
from hpc_asfem.assembly.spaces import Space
from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.grid.probes import locate_all
from hpc_asfem.kernels.kernel import Cells
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.operators.equations import Equations
from hpc_asfem.parallel import Array, reduce_array, total
from hpc_asfem.problem import Goal
from hpc_asfem.state.state import BOUNDED, State, U

# The quadrature has this many degrees more than u, for a weight that is no polynomial.
_DEGREE = 6


def goal_value(
    model: Model, equations: Equations, with_gradient: bool = False
) -> "_Integral | _AtPoint":
    """Compile the goal for the degree of these equations, and with their flux."""
    if model.schemes[model.goal_index].goal:
        return _Integral(model, equations, with_gradient)
    return _AtPoint(model, equations)


def reported(goal: Goal, state: State) -> Sequence[Field]:
    """The solution within its bounds; but a flux is that of the one that solves the equation."""
    return state.fields[U if goal.flux or BOUNDED not in state.fields else BOUNDED]


class _Integral:
    """The goal as an integral over cells or facets."""

    def __init__(self, model: Model, equations: Equations, with_gradient: bool) -> None:
        self._symbols = equations.symbols
        self._index, self._comm = model.goal_index, model.comm
        scheme, forms = model.schemes[self._index], equations.species[self._index].forms
        assert scheme.goal is not None
        self._integrands, parameters = scheme.goal, model.binder.parameters
        by_kind = scheme.goal.of(self._symbols[self._index], forms)

        def integral(symbol: Any = None, *element: Any) -> Integral:
            def terms(kind: str, *direction: Any) -> Terms:
                term = by_kind.get(kind, 0)
                term = derivative(term, symbol, *direction) if direction else term
                return [] if is_zero(term) else [with_degree(term, equations.degree + _DEGREE)]

            pieces, data = self._integrands.subdivided, scheme.data
            return Integral(model.comm, data.domain, terms, element, pieces, data.weight)

        self._value = integral()
        element = simplex.lagrange(model.dim, equations.degree)
        self._derivatives = [integral(symbol, element) for symbol in self._symbols * with_gradient]
        if with_gradient and parameters:
            self._by_parameters = integral(parameters.symbol, parameters.symbol.ufl_element())

    def _on(self, systems: Sequence[System], u: Sequence[Field]) -> tuple[Cells, Any, float]:
        snapshot = systems[self._index].snapshot
        values = {symbol: each.values for symbol, each in zip(self._symbols, u, strict=True)}
        quadrature = self._integrands.pieces(snapshot)
        return snapshot.cells.including(values), quadrature.pieces, quadrature.divisor

    def __call__(self, systems: Sequence[System], u: Sequence[Field]) -> float:
        cells, pieces, divisor = self._on(systems, u)
        if not np.isfinite(value := total(self._comm, self._value.local_sum(cells, pieces))):
            raise InputError("goal.weight: it is not finite everywhere. Check the expression.")
        return value / divisor

    def gradient(self, systems: Sequence[System], u: Sequence[Field], space: Space) -> Array:
        """Give the goal's derivative by the nodal values, as (species, owned nodes)."""
        (cells, pieces, divisor), corners = self._on(systems, u), systems[0].grid.dim + 1
        rows = [
            space.assemble(each.chunks(cells, pieces), corners)[0] for each in self._derivatives
        ]
        return np.array(rows) / divisor

    def by_parameters(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        """Give the goal's derivatives by the parameters, with u held fixed."""
        cells, pieces, divisor = self._on(systems, u)
        return reduce_array(self._comm, self._by_parameters.local_sums(cells, pieces)) / divisor


class _AtPoint:
    """The goal at a point, or in a well. It has the same methods as `_Integral`."""

    def __init__(self, model: Model, equations: Equations) -> None:
        self._index, binder = model.goal_index, model.binder
        scheme = model.schemes[self._index]
        bound = scheme.bound_goal
        assert bound is not None
        self._point, well, wells = bound.goal.at or [], bound.goal.well, scheme.data.wells.names
        self._reach, self._known = scheme.data.reach, WeakKeyDictionary[Any, WeightedPoints]()
        self._element = simplex.lagrange(model.dim, equations.degree)
        self._weight = binder.function_of_time(bound.weight)
        self._derivatives = binder.parameter_derivatives(bound.weight)
        self._chosen = np.ones(1) if well is None else np.equal(wells, well).astype(float)
        self._located(model.given_systems)
        sources, size = scheme.data.point_sources, scheme.given.diagonal
        if self._point and sources.coincide(np.array([self._point]), size)[0]:
            raise InputError(
                f"goal.at: {format_point(self._point)} is on a point source, where u is infinite. "
                "Move it, or take the mean over a region with `where` and mean = true."
            )

    def _located(self, systems: Sequence[System]) -> WeightedPoints:
        if not self._point and (wells := systems[self._index].snapshot.wells):
            return wells
        if (grid := systems[0].grid).mesh not in self._known:
            found = locate_all(grid, "goal.at", [self._point], self._reach)
            self._known[grid.mesh] = WeightedPoints.at(found)
        return self._known[grid.mesh]

    def _unweighted(self, systems: Sequence[System], u: Sequence[Field]) -> float:
        return float(self._located(systems).means(systems[0].grid, u[self._index]) @ self._chosen)

    def __call__(self, systems: Sequence[System], u: Sequence[Field]) -> float:
        return self._weight(systems[0].snapshot.time) * self._unweighted(systems, u)

    def gradient(self, systems: Sequence[System], u: Sequence[Field], space: Space) -> Array:
        found, corners = self._located(systems), systems[0].grid.dim + 1
        chunks = found.vectors(self._element, self._weight(systems[0].snapshot.time) * self._chosen)
        gradient = np.zeros((len(u), space.blocks[0].owned))
        gradient[self._index] = space.assemble(chunks, corners)[0]
        return gradient

    def by_parameters(self, systems: Sequence[System], u: Sequence[Field]) -> Array:
        return self._derivatives(systems[0].snapshot.time) * self._unweighted(systems, u)
