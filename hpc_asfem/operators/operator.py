"""The residual σ (m(u) - past) + F(u, t) on one mesh, and its derivatives.

The shift σ is zero in a steady problem. Functions are arrays of (species, owned nodes), and
functionals of (species, owned test functions). Every result depends only on its arguments, though
matrices and loads are kept for as long as their data are the same. Every function is collective.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple, NoReturn

import numpy as np

from hpc_asfem.assembly.integral import Integral
from hpc_asfem.assembly.matrices import BlockMatrix, Pattern, Patterns
from hpc_asfem.assembly.saddle import SaddleMatrices
from hpc_asfem.assembly.spaces import Numbering
from hpc_asfem.grid.grid import Field
from hpc_asfem.model.bad_load import report_bad_load
from hpc_asfem.model.blocks import Discrete
from hpc_asfem.model.system import System, lagrange_space
from hpc_asfem.operators.equations import Equations
from hpc_asfem.operators.loads import Load
from hpc_asfem.parallel import Array, reduce_array, total

Group = tuple[int, ...]
#: This rank's entries of a matrix, by block of the test space.
Entries = list[Array]


class Residual(NamedTuple):
    vector: Array
    terms: Array
    """For each species, this rank's sum of the magnitudes of its sources and its storage."""


class Operator:
    """Plain CIP, the minimiser or u⁺, as its `Equations` are."""

    def __init__(self, equations: Equations, discrete: Discrete, time: float | None) -> None:
        self.equations, self.discrete, self.grid = equations, discrete, discrete.grid
        self.comm, self.trial, self.test = self.grid.comm, discrete.trial, discrete.test
        if equations.is_enriched:
            self.trial = self.test = lagrange_space(self.grid, equations.degree)
        (self.numbering,) = self.trial.blocks
        used = {index for each in equations.species for index in each.reads}
        #: What the kernels read of the unknowns.
        self._values = {index: np.zeros(self.numbering.cell_dofs.shape) for index in used}
        # The C loops are bound to these arrays once, as a small problem's time is in the calls.
        count = len(equations.species)
        self._u, self._to_store = np.zeros((2, count, self.numbering.local))
        self._sums = np.zeros((3, count, self.test.local))
        self._carried, self._loads, self._stored = self._sums
        self._keepers = list(map(Load, equations.species, self._loads))
        self._data: Sequence[System] = ()
        self._systems: list[System] = []
        self._matrices: dict[Any, Any] = {}
        self._adders: dict[int, Any] = {}
        self.everyone: Group = tuple(range(count))
        self._set_time(time)
        self.nodes = max(self._systems, key=lambda each: each.snapshot.flatness.diffuses).nodes

    def systems(self, u: Array, time: float | None) -> list[System]:
        """Give the systems at u and a time, with this operator's spaces."""
        self._set(self.everyone, u, time)
        return self._systems

    def _set(self, group: Group, u: Array, time: float | None) -> None:
        """Give the kernels and the products the time, and what a group needs of u."""
        self._set_time(time)
        needed = self.equations.needed_by[group]
        self._u[needed] = self.numbering.with_ghosts(u.take(needed, axis=0))
        for index in self._values.keys() & needed.tolist():
            self._u[index].take(self.numbering.cell_dofs, out=self._values[index], mode="clip")

    def _set_time(self, time: float | None) -> None:
        if (data := self.discrete.at(time)) is not self._data:
            symbols, degree = self.equations.symbols, self.equations.degree
            values = {symbols[index]: each for index, each in self._values.items()}
            self._data, self._adders = data, {}
            self._systems = [
                replace(system, degree=degree, trial=self.trial, test=self.test).including(values)
                for system in data
            ]
            if self.equations.model.matrices_vary:
                self._matrices = {}

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns(self.grid)

    def pattern(self, rows: Numbering) -> Pattern:
        """Give the sparsity pattern of the matrices' rows in one block of the test space."""
        return self.patterns.get(rows, self.numbering, self.equations.is_across_facets)

    @cached_property
    def volumes(self) -> Array:
        """Each node's share of the mesh's volume; they add up to one."""
        volumes = self._systems[0].snapshot.volumes
        return self._summed(volumes / (self.trial.width * total(self.comm, volumes)))

    def mean_around(self, values: Array) -> Array:
        """Average a value on each owned cell over the cells round each node."""
        return self._summed(values) / self._summed(np.ones(len(values)))

    def _summed(self, values: Array) -> Array:
        nodes = self.numbering.cell_dofs[: self.grid.owned].ravel()
        sums = np.bincount(nodes, np.repeat(values, self.trial.width), self.numbering.local)
        return self.numbering.sum_to_owners(sums.astype(float))

    def sizes(self, functions: Array, units: Array) -> Array:
        """Root mean squares along the last axis. `units` keep the squares from underflowing."""
        squares = np.square(functions / units[:, None]) @ self.volumes
        return units * np.sqrt(reduce_array(self.comm, squares))

    def owned(self, fields: Sequence[Field]) -> Array:
        return np.array([self.nodes.owned_values(each.values, each.degree) for each in fields])

    def fields(self, u: Array) -> list[Field]:
        return [Field(self.trial.on_cells([values]), self.equations.degree) for values in u]

    def residual(
        self, group: Group, u: Array, time: float | None, shift: float, past: Array | None
    ) -> Residual:
        """Give the rows of a group of species. `u` and `past` have those of all."""
        self._set(group, u, time)
        rows, terms = np.array(group), np.array([self._load(index) for index in group])
        for index in group:
            self._product(index, "transport")()
        if past is None:
            return Residual(self.test.sum_to_owners(self._carried[rows] - self._loads[rows]), terms)
        is_linear, past = self.equations.are_amounts_linear, past.take(rows, axis=0)
        self._store(group, u.take(rows, axis=0) - past if is_linear else u[rows])
        carried, loads, stored = self.test.sum_to_owners(self._sums.take(rows, axis=1))
        gain = shift * (stored if is_linear else stored - past)
        return Residual(carried - loads + gain, terms + np.add.reduce(np.abs(gain), axis=1))

    def assemble(self) -> None:
        """Assemble each A ahead of its use, so that the time for it is counted apart."""
        for index in self.everyone:
            self._fixed(index, "transport")

    def load(self, index: int, u: Array, time: float | None) -> Array:
        """Give the load s(u, t) of one species."""
        self._set(self.everyone, u, time)
        self._load(index)
        return self.test.sum_to_owners(self._loads[index].copy())

    def amounts(self, u: Array, time: float | None) -> Array:
        """Give m(u) in a form that can be combined linearly. If m is linear, that is u itself."""
        if self.equations.are_amounts_linear:
            return u
        self._set(self.everyone, u, time)
        self._store(self.everyone, u)
        return self.test.sum_to_owners(self._stored.copy())

    def as_functional(self, amounts: Array, time: float | None) -> Array:
        """Turn a combination of `amounts` into a functional."""
        if not self.equations.are_amounts_linear:
            return amounts
        self._set_time(time)
        self._store(self.everyone, amounts)
        return self.test.sum_to_owners(self._stored.copy())

    def check_loads(self, time: float | None) -> None:
        """Refuse data that make a load infinite, as far as that shows without the solution."""
        u = np.zeros((len(self.everyone), self.numbering.owned))
        for index, equation in enumerate(self.equations.species):
            if not equation.uses and self._has_bad_load(index, u, time):
                self.report_bad_load((index,), u, time)

    def _has_bad_load(self, index: int, u: Array, time: float | None) -> bool:
        return total(self.comm, ~np.isfinite(self.load(index, u, time))) > 0

    def report_bad_load(self, group: Group, u: Array, time: float | None) -> NoReturn:
        """Raise an error that names the datum which has made a group's residual infinite."""
        index = max(group, key=lambda index: self._has_bad_load(index, u, time))
        system = self._keepers[index].weighted(self._systems[index])
        equation = self.equations.species[index]
        report_bad_load(equation.scheme.data.keys, equation.load, system.snapshot, system.regions)

    def derivatives(
        self, group: Group, u: Array, time: float | None, shift: float, take: bool = False
    ) -> dict[tuple[int, int], Entries]:
        """The blocks of σ m′ + F′ that are not zero. With `take`, A is not kept for later."""
        self._set(group, u, time)
        found = {}
        for row, index in enumerate(group):
            equation = self.equations.species[index]
            for column, other in enumerate(group):
                parts = [(1.0, self._fixed(index, "transport"))] * (other == index)
                if other in equation.load_derivatives:
                    parts.append((-1, self._entries(index, equation.load_derivatives[other])))
                if shift and (storage := self._storage_derivative(index, other)):
                    parts.append((shift, storage))
                if take and len(parts) == 1 and other == index:
                    found[row, column] = parts[0][1]
                elif parts:
                    blocks = range(len(self.test.blocks))
                    found[row, column] = [
                        np.asarray(sum(f * e[i] for f, e in parts)) for i in blocks
                    ]
        if take:
            self._matrices = {}
        return found

    def linear_parts(self, time: float) -> tuple[dict[tuple[int, int], Entries], ...]:
        """Give the blocks of m′ and of F′, for equations that are linear."""
        zeros = np.zeros((len(self.everyone), self.numbering.owned))
        stiffness = self.derivatives(self.everyone, zeros, time, 0)
        return {(i, i): self._fixed(i, "mass") for i in self.everyone}, stiffness

    def times(self, entries: Entries, functions: Iterable[Array]) -> Array:
        """Multiply functions with their ghosts by this rank's part of a block. Not collective."""
        local, flat, products = np.empty(self.numbering.local), np.empty(self.test.local), []
        multiply = self._multiplier(entries, local, flat)
        for local[:] in functions:
            multiply()
            products.append(flat.copy())
        return np.array(products)

    def storage_derivatives(
        self, group: Group, u: Array, time: float | None
    ) -> Callable[[Array], Array]:
        """Give a function that multiplies by a group's m′(u)."""
        self._set(group, u, time)
        local, part = np.zeros((len(group), self.numbering.local)), np.zeros(self.test.local)
        products = [
            (row, self._multiplier(entries, local[column], part))
            for row, index in enumerate(group)
            for column, other in enumerate(group)
            if (entries := self._storage_derivative(index, other))
        ]

        def times(functions: Array) -> Array:
            local[:] = self.numbering.with_ghosts(functions)
            sums = np.zeros((len(group), self.test.local))
            for row, multiply in products:
                multiply()
                sums[row] += part
            return self.test.sum_to_owners(sums)

        return times

    def storage_transposed(self, z: Array, u: Array, time: float | None) -> Array:
        """Multiply z by the transpose of m′(u)."""
        self._set(self.everyone, u, time)
        return self._transposed(z, product(self.everyone, self.everyone), self._storage_derivative)

    def coupling_transposed(
        self, group: Group, z: Array, u: Array, time: float | None, shift: float
    ) -> Array:
        """Multiply z by the transpose of the group's rows of σ m′ + F′ in the other columns."""
        species = self.equations.species
        pairs = [(i, j) for i in group for j in sorted(species[i].uses.difference(group))]
        if not pairs:
            return np.zeros_like(z)
        self._set(group, u, time)
        stored = self._transposed(z, pairs * bool(shift), self._storage_derivative)
        return shift * stored - self._transposed(z, pairs, self._load_derivative)

    def _transposed(
        self, z: Array, pairs: Iterable[tuple[int, int]], block: Callable[..., Entries | None]
    ) -> Array:
        """Multiply z by the transposes of some blocks. The test space must be the trial space."""
        numbering = self.numbering
        pattern, local = self.pattern(numbering), numbering.with_ghosts(z)
        sums = np.zeros_like(local)
        for row, column in pairs:
            for values in block(row, column) or ():
                terms = values * local[row].take(pattern.row_of_entry)
                sums[column] += np.bincount(pattern.indices, terms, numbering.local)
        return numbering.sum_to_owners(sums)

    def _load_derivative(self, index: int, other: int) -> Entries | None:
        equation = self.equations.species[index]
        if other not in equation.load_derivatives:
            return None
        store = self._matrices if equation.is_linear_in((other,)) else {}
        if (key := ("slope", index, other)) not in store:
            store[key] = self._entries(index, equation.load_derivatives[other])
        return store[key]

    def saddles(self, group: Group, u: Array, time: float | None) -> list[SaddleMatrices]:
        """Give the minimiser's matrices for each species of a group."""
        self._set(group, u, time)
        return [self._saddle(index) for index in group]

    def _saddle(self, index: int) -> SaddleMatrices:
        equation, system = self.equations.species[index], self._systems[index]
        store = {} if equation.transport else self._matrices
        if (key := ("saddle", index)) not in store:
            assert equation.minimiser is not None
            across = self.equations.is_across_facets
            store[key] = equation.minimiser(system.layout, self.patterns, across)
            store[key].operator.add(equation.flow_terms(system))
        return store[key]

    def _load(self, index: int) -> float:
        """Bring a species' row of `_loads` up to date, and return the size of its cell terms."""
        return self._keepers[index].update(
            self._systems[index], partial(self._derivative_product, index)
        )

    def _derivative_product(self, index: int, other: int, flat: Array) -> Callable[[], None]:
        entries = self._entries(index, self.equations.species[index].load_derivatives[other])
        return self._multiplier(entries, self._u[other], flat, drops_zeros=True)

    def _store(self, group: Group, functions: Array) -> None:
        """Fill the group's rows of `_stored`. A nonlinear m is taken of the u that is set."""
        for index, values in zip(group, self.numbering.with_ghosts(functions), strict=True):
            if integral := self.equations.species[index].stored:
                system, sums = self._systems[index], self._stored[index]
                if index not in self._adders:
                    cells, dofs = system.snapshot.cells, self.test.cell_dofs
                    self._adders[index] = integral.adder(cells, system.regions, dofs, sums)
                sums.fill(0)
                self._adders[index]()
            else:
                self._to_store[index] = values
                self._product(index, "mass")()

    def _storage_derivative(self, index: int, other: int) -> Entries | None:
        equation = self.equations.species[index]
        if other in equation.stored_derivatives:
            return self._entries(index, equation.stored_derivatives[other])
        return self._fixed(index, "mass") if other == index and not equation.stored else None

    def _entries(self, index: int, integral: Integral) -> Entries:
        system, across = self._systems[index], self.equations.is_across_facets
        matrix = BlockMatrix(self.patterns, self.test, self.trial, across_facets=across)
        matrix.add(integral.chunks(system.snapshot.cells, system.regions))
        if integral is (equation := self.equations.species[index]).transport:
            matrix.add(equation.flow_terms(system))
            if equation.jumps:
                equation.jumps.add(matrix, system.layout)
        return list(matrix.values.values())

    def _fixed(self, index: int, kind: str) -> Entries:
        """Give a species' "transport" or "mass" matrix, which do not depend on u."""
        equation = self.equations.species[index]
        if (integral := getattr(equation, kind)) is None:
            return list(self._saddle(index).operator.values.values())
        if (key := (kind, getattr(equation, f"{kind}_key"))) not in self._matrices:
            self._matrices[key] = self._entries(index, integral)
        return self._matrices[key]

    def _product(self, index: int, kind: str) -> Callable[[], None]:
        """The product that takes `_u` to `_carried`, or `_to_store` to `_stored`."""
        if (key := (kind, index, "product")) not in self._matrices:
            is_mass, entries = kind == "mass", self._fixed(index, kind)
            source, target = (self._to_store, self._stored) if is_mass else (self._u, self._carried)
            self._matrices[key] = self._multiplier(entries, source[index], target[index], is_mass)
        return self._matrices[key]

    def _multiplier(
        self, entries: Entries, local: Array, flat: Array, drops_zeros: bool = False
    ) -> Callable[[], None]:
        """A function that puts the product with the local values in a flat vector."""
        products, loops = [], self.patterns.loops
        for rows, values in zip(self.test.blocks, entries, strict=True):
            pattern = self.pattern(rows)
            csr = (pattern.starts, pattern.indices, values)
            if drops_zeros and 2 * np.count_nonzero(values) < len(values):
                (places,) = np.nonzero(values)
                starts = np.searchsorted(places, pattern.starts).astype(np.int32)
                csr = (starts, pattern.indices[places], values[places])
            products.append(loops.bound("multiply", rows.local, *csr, local, flat))
            flat = flat[rows.local :]

        def multiply() -> None:
            for each in products:
                each()

        return multiply
