"""How the parameters change the equations of u⁺, as an adjoint z sees it.

Each method gives a number for each parameter, and is collective. Lists are by species.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import KINDS, Integral, Terms
from hpc_asfem.errors import RunError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.operators.equations import Equation, Equations
from hpc_asfem.parallel import Array, reduce_array
from hpc_asfem.state.transfer import Transfer


def with_defects(
    term: Callable[..., Array], dim: int, u: Sequence[Field], z: Sequence[Field] | None = None
) -> Array:
    """Rows of a term of the sensitivities, and of its changes if u or z loses its highest degree.

    The changes show on one mesh how well it resolves the two. That by z has two rows, for the cells
    and for the facets. The term is linear in z. Collective.
    """

    def lowered(fields: Sequence[Field]) -> list[Field]:
        degree = fields[0].degree
        back = simplex.interpolation(dim, degree - 1, degree)
        return [Field(each.lowered(dim, degree - 1).values @ back, degree) for each in fields]

    if z is None:
        value = term(u)
        return np.array([value, term(lowered(u)) - value, 0 * value, 0 * value])
    lost = [Field(a.values - b.values, a.degree) for a, b in zip(lowered(z), z, strict=True)]
    by_z = [term(u, lost, kinds) for kinds in (["cell"], [k for k in KINDS if k != "cell"])]
    value = term(u, z)
    return np.array([value, term(lowered(u), z) - value, *by_z])


class Sensitivities:
    """The derivatives of the residual, the amounts and the initial state by the parameters."""

    def __init__(self, model: Model, enriched: Equations) -> None:
        self._model = model
        self._parameters, self._symbols = model.binder.parameters, enriched.symbols
        self._z, self._species = model.binder.symbol(enriched.degree), enriched.species
        self._residuals = self._compiled(self._residual_terms)
        self._amounts = self._compiled(self._amount_terms) if model.span else []
        self._initials = self._compiled(self._initial_terms, ["cell"]) if model.span else []
        self._rates = [
            list(map(model.binder.parameter_derivatives, scheme.data.point_sources.expressions))
            for scheme in model.schemes
        ]
        #: Whether `of_amounts` can be other than zero.
        self.change_amounts = any(each.kernels for each in self._amounts)

    def _compiled(self, terms: Callable[..., Terms], pieces: Sequence[str] = ()) -> list[Integral]:
        model, symbol = self._model, self._parameters.symbol

        def slopes(equation: Equation, own: Any, kind: str, direction: Any) -> Terms:
            found = [
                (derivative(t, symbol, direction), rule) for t, rule in terms(equation, own, kind)
            ]
            return [term for term in found if not is_zero(term[0])]

        return [
            Integral(
                model.comm,
                equation.forms.data.domain,
                partial(slopes, equation, own),
                [symbol.ufl_element()],
                [*equation.scheme.subdivided, *pieces],
                equation.forms.weight,
            )
            for equation, own in zip(self._species, self._symbols, strict=True)
        ]

    def _residual_terms(self, equation: Equation, own: Any, kind: str) -> Terms:
        loads = [(-term, rule) for term, rule in equation.forms.load(kind, self._z)]
        return [*equation.forms.galerkin(kind, self._z, own), *loads]

    def _amount_terms(self, equation: Equation, own: Any, kind: str) -> Terms:
        return equation.forms.amount(kind, self._z, equation.forms.data.density(own))

    def _initial_terms(self, equation: Equation, own: Any, kind: str) -> Terms:
        data, degree = equation.forms.data, 2 * equation.forms.test_degree + 4
        term = with_degree(data.capacity * (data.initial - own) * self._z, degree)
        return [term] * (kind == "cell" and self._parameters.are_in(data.initial))

    def _sum(
        self,
        integrals: Sequence[Integral],
        systems: Sequence[System],
        u: Sequence[Field],
        z: Sequence[Field],
        kinds: Sequence[str] = KINDS,
    ) -> Array:
        values = {symbol: each.values for symbol, each in zip(self._symbols, u, strict=True)}
        sums = np.zeros(len(self._parameters))
        for integral, system, own in zip(integrals, systems, z, strict=True):
            cells = system.snapshot.cells.including({**values, self._z: own.values})
            for _, parts in integral.chunks(cells, system.regions, kinds):
                sums += parts.sum(axis=0)
        if not np.isfinite(sums := reduce_array(self._model.comm, sums)).all():
            name = self._parameters.names[int(np.isfinite(sums).argmin())]
            raise RunError(
                f"the derivative of the data by {name} is not finite. Look for a root or a power "
                "of zero, or remove it from goal.sensitivities."
            )
        return sums

    def of_residual(
        self,
        systems: Sequence[System],
        u: Sequence[Field],
        z: Sequence[Field],
        kinds: Sequence[str] = KINDS,
    ) -> Array:
        """z·∂F(u)/∂θ, on these kinds of entity. Point sources count with the cells."""
        sums = self._sum(self._residuals, systems, u, z, kinds)
        for rates, system, own in zip(self._rates, systems, z, strict=True):
            if "cell" in kinds and (found := system.snapshot.point_sources):
                slopes = [rate(system.snapshot.time) for rate in rates]
                sums -= found.values(system.grid, own) @ slopes
        return sums

    def of_amounts(
        self,
        systems: Sequence[System],
        u: Sequence[Field],
        z: Sequence[Field],
        kinds: Sequence[str] = KINDS,
    ) -> Array:
        """z·∂m(u)/∂θ."""
        return self._sum(self._amounts, systems, u, z, kinds)

    def of_initial_state(
        self, transfer: Transfer, grid: Grid, u: Sequence[Field], gradient: Array
    ) -> Array:
        """gradient·∂u/∂θ, for the projection u of the initial data."""
        if not any(each.kernels for each in self._initials):
            return np.zeros(len(self._parameters))
        systems = transfer.initial_systems(grid)
        return self._sum(self._initials, systems, u, transfer.representatives(systems, gradient))
