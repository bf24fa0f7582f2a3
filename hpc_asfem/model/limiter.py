"""A solution within bounds: what lies beyond them goes to the nearest nodes that have room.

It works on Bernstein coefficients, because their masses are positive and they bound the function
between its nodes too. They also leave the bounds by O(h²) where a smooth function merely touches
one, so clipping them all would lower the order. Unless it is strict, the limiter therefore clips
them only as far as the function's own values need.
"""

import math
from collections.abc import Callable

import numpy as np

from hpc_asfem.assembly.integral import Integral
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.model.ranges import Range
from hpc_asfem.model.system import System
from hpc_asfem.parallel import Array, total

# Each sweep moves mass by one cell, and an overshoot is a few cells wide. Any mass that is left
# after the sweeps is shared by all nodes.
_SWEEPS = 6
# The secant method stops at rounding, in one step if the amount is linear. This is a safeguard.
_SECANT_STEPS = 30
# A value that is out by less than this share of its cell's largest excess asks for only a part of
# the clipping. So the solvers' noise, which differs with the ranks, cannot switch all clipping on
# or off.
_SLIGHT = 1e-3
Amount = Callable[[Array], float]


class Limiter:
    """A limiter keeps the functions on one mesh within bounds. Every function is collective."""

    def __init__(self, bounds: Range, weights: Integral, system: System, is_strict: bool) -> None:
        """`weights` integrates each basis function with the capacity."""
        self._bounds = bounds
        self._space, grid, degree = system.trial, system.grid, system.degree
        (numbering,) = system.trial.blocks
        self._grid, self._comm, self._numbering = grid, grid.comm, numbering
        self._basis = simplex.bernstein(grid.dim, degree)
        self._inverse = np.linalg.inv(self._basis)
        self._places = system.nodes.places() if degree > 1 else None
        #: The Bernstein polynomials at the points where the values are checked, if they are.
        self._at_samples = None
        if degree > 1 and not is_strict:
            self._at_samples = self._basis.T @ simplex.interpolation(grid.dim, degree, 2 * degree)
        chunks = weights.chunks(system.snapshot.cells, system.regions)
        (self._masses,) = system.trial.assemble(
            ((slots, vectors @ self._basis) for slots, vectors in chunks), grid.dim + 1
        )
        self._loops, self._cell_nodes = Loops(grid.comm), numbering.cell_dofs[: grid.owned]
        self._masses_around = self._around(self._masses)

    def __call__(self, u: Array, amount: Amount | None = None) -> Array:
        """Bring the owned values within the bounds, keeping their `amount`, by default ∫ c u."""
        coefficients = self._converted(u, self._inverse)
        excess = coefficients - coefficients.clip(*self._bounds)
        if not total(self._comm, excess != 0):
            return u.clip(*self._bounds)
        of_values = amount or self._mass
        wanted, kept = of_values(u), self._harmless(coefficients, excess)
        coefficients = coefficients - kept
        for _ in range(_SWEEPS):
            coefficients = self._swept(coefficients)
        coefficients = coefficients.clip(*self._bounds) + kept
        if self._at_samples is not None:
            values = self._converted(coefficients, self._basis).clip(*self._bounds)
            return self._restored(values, of_values, wanted)
        coefficients = self._restored(
            coefficients, lambda each: of_values(self._converted(each, self._basis)), wanted
        )
        return self._converted(coefficients, self._basis).clip(*self._bounds)

    def _mass(self, values: Array) -> float:
        return total(self._comm, self._masses @ self._converted(values, self._inverse))

    def _harmless(self, coefficients: Array, excess: Array) -> Array:
        """Find the part of each coefficient's excess that leaves the samples within the bounds.

        Each cell asks for the share of the clipping that brings its own samples in. A node heeds
        the sum of its cells' shares, which leaves a margin for the values between the samples.
        """
        if self._at_samples is None:
            return np.zeros(len(excess))
        by_cell = self._space.on_cells([coefficients])[: self._grid.owned]
        beyond = by_cell - by_cell.clip(*self._bounds)
        (cells,) = np.nonzero(beyond.any(axis=1))
        values, sizes = by_cell[cells] @ self._at_samples, abs(beyond[cells])
        needed = abs(values - values.clip(*self._bounds))
        gained = sizes @ self._at_samples + _SLIGHT * sizes.max(axis=1, keepdims=True)
        shares = (needed / np.maximum(gained, 1e-300)).max(axis=1, keepdims=True)
        chunk = self._grid.cell_slots()[cells], np.repeat(shares, by_cell.shape[1], axis=1)
        (sums,) = self._space.assemble([chunk], self._grid.dim + 1)
        return excess * np.maximum(1 - sums, 0)

    def _converted(self, values: Array, matrix: Array) -> Array:
        """Change the basis of the owned values, between Lagrange's and Bernstein's."""
        if self._places is None:
            return values
        return (self._space.on_cells([values]) @ matrix.T)[self._places]

    def _around(self, values: Array) -> Array:
        """Sum the values over the nodes of each node's cells."""
        nodes, numbering = self._cell_nodes, self._numbering
        sums = np.zeros(numbering.local)
        self._loops.call("sum_around", *nodes.shape, nodes, numbering.with_ghosts(values), sums)
        return numbering.sum_to_owners(sums)

    def _swept(self, coefficients: Array) -> Array:
        """Move each node's excess mass to its neighbours, in proportion to their room."""
        masses, inside = self._masses, coefficients.clip(*self._bounds)
        result, homeless = inside.copy(), masses * (coefficients - inside)
        for sign, bound in zip((-1, 1), self._bounds, strict=True):
            if math.isfinite(bound):
                gaps = bound - inside
                room = np.maximum(self._around(sign * masses * gaps), 1e-300)
                placed = np.clip(sign * homeless, 0, room)
                result += gaps * self._around(placed / room)
                homeless -= sign * placed
        return result + self._around(homeless / self._masses_around)

    def _restored(self, values: Array, amount: Amount, wanted: float) -> Array:
        """Add the missing amount to the values, in the first direction that has room for it.

        The first direction leaves the nodes at a bound as they are. The second moves all nodes
        towards one bound.
        """
        missing = wanted - amount(values)
        low, high = self._bounds
        ways = [math.copysign(1, missing) * np.minimum(values - low, high - values)]
        if math.isfinite(bound := high if missing > 0 else low):
            ways.append(bound - values)
        for way in ways:
            if abs(missing) <= 1e-15 * abs(wanted):
                break
            if (amount(values + way) - wanted) * missing >= 0:
                return with_amount(values, way, amount, wanted)
        return values


def with_amount(values: Array, way: Array, amount: Amount, wanted: float) -> Array:
    """Add so much of `way` to the values that they have the wanted amount, by the secant method."""
    shares, misses = [0.0, 1e-3], [amount(values) - wanted, amount(values + 1e-3 * way) - wanted]
    for _ in range(_SECANT_STEPS):
        if misses[-1] == misses[-2] or abs(misses[-1]) <= 1e-14 * abs(wanted):
            break
        shares.append(
            shares[-1] - misses[-1] * (shares[-1] - shares[-2]) / (misses[-1] - misses[-2])
        )
        misses.append(amount(values + shares[-1] * way) - wanted)
    return values + shares[np.abs(misses).argmin()] * way
