"""A solution within bounds: what lies beyond them goes to the nearest nodes that have room.

It works on Bernstein coefficients, which bound the function where nodal values do not.
"""

import math
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, reduce_array, total

_SWEEPS = 6  # Each moves mass by one cell. What is left then is shared by all nodes.
_BEYOND_DOUBT = 5  # Times the estimated error.
_RELIABLE, _HARMLESS = 0.05, 1e-3
_SECANT_STEPS = 30
Amount = Callable[[Array], float]


class Bounds:
    """Every function here is collective."""

    def __init__(self, scheme: Discretisation) -> None:
        assert scheme.method.bounds is not None
        self.low, self.high = scheme.method.bounds
        data, forms = scheme.data, scheme.forms
        self.weights = scheme.integral(
            lambda kind, v: forms.amount(kind, v, data.capacity),
            [forms.trial_element],
            subdivided=True,
        )

    def check_values(self, what: str, least: float, greatest: float) -> None:
        """Refuse data that u must take."""
        slack = 1e-4 * max(abs(least), abs(greatest))  # Samples lie just inside the cells.
        if least <= greatest and (least < self.low - slack or greatest > self.high + slack):
            self._refuse(f"{what} run from {least:.4g} to {greatest:.4g}")

    def check_solution(
        self, snapshot: Snapshot, unbounded: Field, error: float, accuracy: float
    ) -> None:
        """Refuse a u that is further outside than its relative error explains."""
        grid, root = snapshot.grid, simplex.mass_root(snapshot.grid.dim, unbounded.degree)
        u = unbounded.values[: grid.owned]
        parts = (u - np.clip(u, self.low, self.high), u)
        outside, size = reduce_array(
            grid.comm, [snapshot.volumes @ ((part @ root) ** 2).sum(axis=1) for part in parts]
        )
        share = math.sqrt(outside / (size or 1))
        if error < _RELIABLE and share > _BEYOND_DOUBT * error + (accuracy or _HARMLESS) / 2:
            self._refuse(f"{100 * share:.2g} % of the solution (in L2) is truly outside")

    def _refuse(self, fault: str) -> None:
        raise InputError(
            f"method.bounds: the data contradict [{self.low:g}, {self.high:g}], as {fault}. Widen "
            "the bounds, or check the data."
        )


class Limiter:
    """For the functions on one mesh. Every function here is collective."""

    def __init__(self, bounds: Bounds, system: System) -> None:
        self._low, self._high, self._space = bounds.low, bounds.high, system.trial
        grid, (numbering,) = system.snapshot.grid, system.trial.blocks
        self._comm, self._owned = grid.comm, numbering.owned
        self._basis = simplex.bernstein(grid.dim, system.degree)
        self._places = system.nodes.places() if system.degree > 1 else None
        chunks = bounds.weights.chunks(system.snapshot.cells, system.regions)
        (self._masses,) = system.trial.assemble(
            ((slots, vectors @ self._basis) for slots, vectors in chunks), grid.dim + 1
        )
        self._loops, self._cell_nodes = Loops(grid.comm), numbering.cell_dofs[: grid.owned]
        self._shared = dolfinx.la.vector(numbering.index_map, 1)
        self._masses_around = self._around(self._masses)

    def __call__(self, u: Array, amount: Amount | None = None) -> Array:
        """Of the owned values. It keeps `amount` of them, or by default ∫ c u."""
        coefficients = self._converted(u, np.linalg.inv(self._basis))
        if not total(self._comm, (coefficients < self._low) | (coefficients > self._high)):
            return np.clip(u, self._low, self._high)
        wanted = amount(u) if amount else total(self._comm, self._masses @ coefficients)
        for _ in range(_SWEEPS):
            coefficients = self._swept(coefficients)
        coefficients = np.clip(coefficients, self._low, self._high)

        def of(values: Array) -> float:
            if amount:
                return amount(self._converted(values, self._basis))
            return total(self._comm, self._masses @ values)

        coefficients = self._restored(coefficients, of, wanted)
        return np.clip(self._converted(coefficients, self._basis), self._low, self._high)

    def _converted(self, values: Array, matrix: Array) -> Array:
        if self._places is None:
            return values
        cells, nodes = self._places
        return np.asarray((self._space.on_cells([values]) @ matrix.T)[cells, nodes])

    def _around(self, values: Array) -> Array:
        """The sum over the nodes of each node's cells."""
        shared: Any = self._shared
        nodes, sums = self._cell_nodes, np.zeros(len(shared.array))
        if self._comm.size > 1:
            shared.array[: self._owned] = values
            shared.scatter_forward()
            values = shared.array
        self._loops.call("sum_around", *nodes.shape, nodes, values, sums)
        if self._comm.size == 1:
            return sums
        shared.array[:] = sums
        shared.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(shared.array[: self._owned])

    def _swept(self, coefficients: Array) -> Array:
        masses, inside = self._masses, np.clip(coefficients, self._low, self._high)
        result, homeless = inside.copy(), masses * (coefficients - inside)
        for sign, bound in ((-1, self._low), (1, self._high)):
            if math.isfinite(bound):
                gaps = bound - inside
                room = np.maximum(self._around(sign * masses * gaps), 1e-300)
                placed = np.clip(sign * homeless, 0, room)
                result += gaps * self._around(placed / room)
                homeless -= sign * placed
        return result + self._around(homeless / self._masses_around)

    def _restored(self, values: Array, amount: Amount, wanted: float) -> Array:
        """Nodes at a bound stay there if the others can make up the amount."""
        missing = wanted - amount(values)
        below, above = values - self._low, self._high - values
        ways = [math.copysign(1, missing) * np.minimum(below, above)]
        if math.isfinite(bound := self._high if missing > 0 else self._low):
            ways.append(bound - values)
        for way in ways:
            if abs(missing) <= 1e-15 * abs(wanted):
                break
            if (amount(values + way) - wanted) * missing >= 0:
                return with_amount(values, way, amount, wanted)
        return values


def with_amount(values: Array, way: Array, amount: Amount, wanted: float) -> Array:
    """`values` and so much of `way` that they have the wanted amount, by the secant method."""
    shares, misses = [0.0, 1e-3], [amount(values) - wanted, amount(values + 1e-3 * way) - wanted]
    for _ in range(_SECANT_STEPS):
        if misses[-1] == misses[-2] or abs(misses[-1]) <= 1e-14 * abs(wanted):
            break
        shares.append(
            shares[-1] - misses[-1] * (shares[-1] - shares[-2]) / (misses[-1] - misses[-2])
        )
        misses.append(amount(values + shares[-1] * way) - wanted)
    return np.asarray(values + shares[int(np.abs(misses).argmin())] * way)
