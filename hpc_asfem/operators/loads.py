"""One species' load on one mesh. What cannot have changed is not integrated again."""

from collections.abc import Callable

import numpy as np

from hpc_asfem.assembly.integral import KINDS
from hpc_asfem.model.system import System
from hpc_asfem.operators.equations import Equation
from hpc_asfem.parallel import Array

#: Gives a function that puts the slope by a species, times that species, in an array.
DerivativeProduct = Callable[[int, Array], Callable[[], None]]


class Load:
    """Assembles s(u, t). It keeps what is free of u, and the parts of a load that separates."""

    def __init__(self, equation: Equation, sums: Array) -> None:
        """The load is kept in `sums`, a flat vector of the test space."""
        self._equation, self._sums = equation, sums
        self._system: System | None = None
        self._parts: tuple[Array, Array] | None = None
        self._adders: list[Callable[[], float]] = []
        self._given, self._size = sums, 0.0

    def update(self, system: System, product: DerivativeProduct) -> float:
        """Assemble the load for the present unknowns, and return the size of its cell terms."""
        if system is not self._system:
            self._set_up(system, product)
        if not self._adders:
            return self._size
        self._sums[:] = self._given
        return self._size + sum(add() for add in self._adders)

    def weighted(self, system: System, weights: Array | None = None) -> System:
        """Give the system these weights of the load's separation, or else those of its time."""
        if (separation := self._equation.separation) is None:
            return system
        weights = separation.at(system.snapshot.time) if weights is None else weights
        shape = (len(system.grid.cell_markers), len(weights))
        return system.including({separation.weights: np.broadcast_to(weights, shape)})

    def _set_up(self, system: System, product: DerivativeProduct) -> None:
        equation, snapshot, self._system = self._equation, system.snapshot, system
        if equation.is_affine:
            self._adders = self._adders or [
                self._by_derivative(i, product) for i in equation.load_derivatives
            ]
        elif equation.varying_kinds:
            self._adders = [self._adder(system, self._sums, equation.varying_kinds)]
        self._given = given = np.zeros_like(self._sums) if self._adders else self._sums
        if equation.separation:
            parts, sizes = self._parts = self._parts or self._separate(system)
            weights = equation.separation.at(snapshot.time)
            given[:], self._size = weights @ parts, float(np.abs(weights) @ sizes)
        else:
            given.fill(0)
            self._size = self._add_given(system, given)
        for slots, vectors in equation.forms.point_loads(snapshot):
            np.add.at(given, system.test.cell_dofs[slots[:, 0] // (system.grid.dim + 1)], vectors)

    def _add_given(self, system: System, sums: Array) -> float:
        """Add the terms that are free of the unknowns, and return the size of those in cells."""
        equation = self._equation
        if not equation.is_affine:
            return self._adder(system, sums, set(KINDS) - equation.varying_kinds)()
        zeros = np.broadcast_to(np.zeros(system.trial.width), system.trial.cell_dofs.shape)
        without = system.including(dict.fromkeys(equation.symbols, zeros))
        return self._adder(without, sums, set(KINDS))()

    def _adder(self, system: System, sums: Array, kinds: set[str]) -> Callable[[], float]:
        cells, dofs = system.snapshot.cells, system.test.cell_dofs
        return self._equation.load.adder(cells, system.regions, dofs, sums, kinds)

    def _by_derivative(self, other: int, product: DerivativeProduct) -> Callable[[], float]:
        part, sums = np.empty_like(self._sums), self._sums
        multiply = product(other, part)

        def add() -> float:
            multiply()
            np.add(sums, part, out=sums)
            return float(np.add.reduce(np.abs(part)))

        return add

    def _separate(self, system: System) -> tuple[Array, Array]:
        """Assemble the load, and the size of its cell terms, for each weight of the separation."""
        assert self._equation.separation is not None
        units = np.eye(self._equation.separation.weights.ufl_shape[0])
        parts = np.zeros((len(units), len(self._sums)))
        sizes = [
            self._add_given(self.weighted(system, unit), sums)
            for unit, sums in zip(units, parts, strict=True)
        ]
        return parts, np.array(sizes)
