"""How fast a disturbance of the solution grows. Every function here is collective.

A long L-stable step damps a growing mode, in the embedded scheme and in u⁺ too, so that no error
estimate sees it. The reactions bound the rate of growth, and Arnoldi's method then finds it.
"""

from collections import ChainMap
from collections.abc import Sequence
from contextlib import closing
from typing import Any, cast

import numpy as np
import ufl

from hpc_asfem.advance.implicit import Stage, jacobian
from hpc_asfem.kernels.kernel import Cells, Kernel, facet_kernel, point_kernel
from hpc_asfem.model.binding import is_zero
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import derivative
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.operator import Group, Operator
from hpc_asfem.parallel import Array, largest, reduce_array

# Twenty vectors tell an eigenvalue from others that are a thirtieth of the shift away. A smaller
# one is sought with a smaller shift, five times at the most, which spans six decades.
_VECTORS, _RESOLVED, _MOST_SHIFTS = 20, 30, 5
# A bound below this share of the largest derivative is the rounding of terms that cancel.
_NOISE = 1e-9


class Growth:
    """Bounds the rate of growth by the derivatives of the sources and of the boundary fluxes."""

    def __init__(self, equations: Equations) -> None:
        model, one = equations.model, equations.model.binder.constant(1)
        self._kernels: dict[Group, tuple[Kernel | None, Kernel | None]] = {}
        for group in equations.groups:
            in_cells, on_facets = [], []
            for index in group:
                data, own = model.schemes[index].data, model.symbols[index]
                # The constant of the inverse trace inequality takes a flux to a rate.
                trace = equations.degree * (equations.degree + model.dim) / data.height
                for symbol in (model.symbols[other] for other in group):
                    rate = derivative(data.source - data.decay * own, symbol, one)
                    in_cells.append(rate / data.storage_derivative)
                    flux = derivative(data.flux - data.transfer * own, symbol, one)
                    on_facets.append(trace * flux / data.storage_derivative)
            if kernels := self._compiled(equations, group, in_cells, on_facets):
                self._kernels[group] = kernels

    def _compiled(
        self, equations: Equations, group: Group, in_cells: list[Any], on_facets: list[Any]
    ) -> tuple[Kernel | None, Kernel | None] | None:
        """Compile the derivatives in cells and on facets, unless the terms can only damp."""
        model = equations.model
        data = model.schemes[group[0]].data
        is_alone = len(group) == 1 and not data.feeds_back
        if is_alone and not model.unknowns.used_in(data.transfer):
            on_facets = []
            if model.binder.is_never_negative(data.decay, model.schemes[0].given.grid):
                return None
        cell = facet = None
        if not all(map(is_zero, in_cells)):
            cell = point_kernel(model.comm, ufl.as_vector(in_cells), data.sample_points.copy())
        if not all(map(is_zero, on_facets)):
            facet = facet_kernel(model.comm, data.domain, on_facets, 3)
        return (cell, facet) if cell or facet else None

    def __bool__(self) -> bool:
        """Whether anything may grow."""
        return bool(self._kernels)

    def bounds(self, systems: Sequence[System]) -> dict[Group, Array]:
        """Bound the rate of growth on each owned cell, for each group of species that may grow.

        The systems must hold the solution.
        """
        found = {}
        for group, (cell, facet) in self._kernels.items():
            grid, data = systems[0].grid, [cast(Any, systems[i].snapshot.cells.data) for i in group]
            cells = Cells(grid.vertices, ChainMap(*data))
            found[group] = rates = np.zeros(grid.owned)
            for slots, slopes in cell.chunks(cells, grid.cell_slots()) if cell else ():
                rates[slots[:, 0] // (grid.dim + 1)] = _bound(slopes, len(group)).max(axis=1)
            if facet:
                sums = facet(cells, grid.facets.boundary)
                means = _bound(sums[:, 1:] / sums[:, :1], len(group))
                np.add.at(rates, grid.facets.boundary[:, 0] // (grid.dim + 1), means)
        return found


def _bound(slopes: Array, count: int) -> Array:
    """The least logarithmic norm that any units of the species give; diffusion only lowers it."""
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(*slopes.shape[:-1], count, count)
    slopes = np.where(np.eye(count, dtype=bool), slopes, np.abs(slopes))
    if count <= 2:
        a, d, both = slopes[..., 0, 0], slopes[..., -1, -1], slopes[..., 0, -1] * slopes[..., -1, 0]
        roots = (a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + both * (count - 1))
    else:
        roots = np.linalg.eigvals(slopes).real.max(axis=-1)
    return np.where(
        roots > _NOISE * np.abs(np.einsum("...ii->...i", slopes)).max(axis=-1), roots, 0
    )


def rightmost(
    operator: Operator, group: Group, u: Array, time: float | None, bounds: Array, slowest: float
) -> tuple[complex, float]:
    """The eigenvalue of -m′⁻¹F′ that grows fastest, and a bound on its error.

    Eigenvalues of a size below `slowest` need not be told from zero.
    """
    model, shift = operator.equations.model, 2 * largest(operator.comm, bounds)
    units = np.array([model.unknowns.size(model.schemes[i].data.name) for i in group])
    # Modes of all wavelengths and both parities, most of them where things can grow.
    places = operator.nodes.positions() @ [12.9898, 78.233, 37.719][: model.dim]
    weights = operator.mean_around(bounds) / shift + 1e-3
    start = weights * (0.3 + np.sin(np.outer(1 + np.arange(len(group)), places**2)))
    for _ in range(_MOST_SHIFTS):
        value, error = _arnoldi(operator, group, u, Stage(time, shift), start, units)
        if abs(value) > shift / _RESOLVED or shift / _RESOLVED < slowest:
            break
        shift /= _RESOLVED / 2
    return value, error


def _arnoldi(
    operator: Operator, group: Group, u: Array, stage: Stage, start: Array, units: Array
) -> tuple[complex, float]:
    """Find the rightmost eigenvalue λ and its error by Arnoldi's method.

    The method runs on (σ m′ + F′)⁻¹ σ m′, whose eigenvalues are σ / (σ - λ).
    """
    comm, volumes = operator.comm, np.tile(operator.volumes, len(group))
    basis, matrix = np.zeros((_VECTORS + 1, start.size)), np.zeros((_VECTORS + 1, _VECTORS))
    basis[0] = start.ravel() / np.sqrt(reduce_array(comm, [start.ravel() ** 2 @ volumes]))
    with closing(jacobian(operator, group, u, stage, units)) as solver:
        storage = operator.storage_derivatives(group, u, stage.time)
        for count in range(1, _VECTORS + 1):
            load = stage.shift * storage(basis[count - 1].reshape(start.shape) * units[:, None])
            new = (solver.solve(load, 1e-8) / units[:, None]).ravel()
            for _ in range(2):
                parts = reduce_array(comm, basis[:count] @ (volumes * new))
                new -= parts @ basis[:count]
                matrix[:count, count - 1] += parts
            matrix[count, count - 1] = size = np.sqrt(reduce_array(comm, [new**2 @ volumes])[0])
            if size < 1e-7:
                break
            basis[count] = new / size
    ritz, vectors = np.linalg.eig(matrix[:count, :count])
    values = stage.shift * (1 - 1 / np.where(ritz == 0, 1e-300, ritz))
    # The stiffest modes are rounding away from zero, and may seem to grow faster than any can.
    best = np.where(values.real < 0.6 * stage.shift, values.real, -np.inf).argmax()
    return complex(values[best]), float(
        stage.shift * size * abs(vectors[-1, best] / ritz[best] ** 2)
    )
