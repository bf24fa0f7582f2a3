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
from hpc_asfem.model.forms import Forms
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.operators.equations import Equations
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


def _residual(forms: Forms, kind: str, z: Any, u: Any) -> Terms:
    return [*forms.galerkin(kind, z, u), *((-term, rule) for term, rule in forms.load(kind, z))]


def _amount(forms: Forms, kind: str, z: Any, u: Any) -> Terms:
    return forms.amount(kind, z, forms.data.density(u))


def _initial_misfit(forms: Forms, kind: str, z: Any, u: Any) -> Terms:
    data = forms.data
    term = with_degree(data.capacity * (data.initial - u) * z, 2 * forms.test_degree + 4)
    return [term] * (kind == "cell" and data.binder.parameters.are_in(data.initial))


class _Derivative:
    """The derivatives of a form in z and u⁺ by the parameters, summed over the species."""

    def __init__(self, enriched: Equations, form: Callable[..., Terms], *pieces: str) -> None:
        """`pieces` are the kinds of entity that are subdivided besides those of the equations."""
        binder = enriched.model.binder
        self._parameters, self._symbols = binder.parameters, enriched.symbols
        self._z, symbol = binder.symbol(enriched.degree), binder.parameters.symbol

        def slopes(forms: Forms, own: Any, kind: str, direction: Any) -> Terms:
            terms = form(forms, kind, self._z, own)
            found = [(derivative(term, symbol, direction), rule) for term, rule in terms]
            return [term for term in found if not is_zero(term[0])]

        self._integrals = [
            Integral(
                binder.comm,
                equation.forms.data.domain,
                partial(slopes, equation.forms, own),
                [symbol.ufl_element()],
                [*equation.scheme.subdivided, *pieces],
                equation.forms.weight,
            )
            for equation, own in zip(enriched.species, self._symbols, strict=True)
        ]
        self.can_be_nonzero = any(each.kernels for each in self._integrals)

    def __call__(
        self,
        systems: Sequence[System],
        u: Sequence[Field],
        z: Sequence[Field],
        kinds: Sequence[str] = KINDS,
    ) -> Array:
        values = {symbol: each.values for symbol, each in zip(self._symbols, u, strict=True)}
        sums = np.zeros(len(self._parameters))
        for integral, system, own in zip(self._integrals, systems, z, strict=True):
            cells = system.snapshot.cells.including({**values, self._z: own.values})
            for _, parts in integral.chunks(cells, system.regions, kinds):
                sums += parts.sum(axis=0)
        if not np.isfinite(sums := reduce_array(system.grid.comm, sums)).all():
            name = self._parameters.names[int(np.isfinite(sums).argmin())]
            raise RunError(
                f"the derivative of the data by {name} is not finite. Look for a root or a power "
                "of zero, or remove it from goal.sensitivities."
            )
        return sums


class Sensitivities:
    """The derivatives of the residual, the amounts and the initial state by the parameters."""

    def __init__(self, model: Model, enriched: Equations) -> None:
        self._of_forms, self._count = _Derivative(enriched, _residual), len(model.binder.parameters)
        self._rates = [
            list(map(model.binder.parameter_derivatives, scheme.data.point_sources.expressions))
            for scheme in model.schemes
        ]
        if model.span:
            #: z·∂m(u)/∂θ.
            self.of_amounts = _Derivative(enriched, _amount)
            self.change_amounts = self.of_amounts.can_be_nonzero
            self._of_initial = _Derivative(enriched, _initial_misfit, "cell")

    def of_residual(
        self,
        systems: Sequence[System],
        u: Sequence[Field],
        z: Sequence[Field],
        kinds: Sequence[str] = KINDS,
    ) -> Array:
        """z·∂F(u)/∂θ, on these kinds of entity. Point sources count with the cells."""
        sums = self._of_forms(systems, u, z, kinds)
        for rates, system, own in zip(self._rates, systems, z, strict=True):
            if "cell" in kinds and (found := system.snapshot.point_sources):
                slopes = [rate(system.snapshot.time) for rate in rates]
                sums -= found.values(system.grid, own) @ slopes
        return sums

    def of_initial_state(
        self, transfer: Transfer, grid: Grid, u: Sequence[Field], gradient: Array
    ) -> Array:
        """gradient·∂u/∂θ, for the projection u of the initial data."""
        if not self._of_initial.can_be_nonzero:
            return np.zeros(self._count)
        systems = transfer.initial_systems(grid)
        return self._of_initial(systems, u, transfer.representatives(systems, gradient))
