"""The equations of all species on one mesh, with the matrices and vectors that are still valid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_asfem.assembly.matrices import Patterns
from hpc_asfem.assembly.operators import SquareAssembler
from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.coupling.equations import Equations
from hpc_asfem.grid.grid import extend_to_ghosts
from hpc_asfem.methods.system import System, lagrange_space
from hpc_asfem.parallel import Array


class Discrete:
    """Vectors hold the owned values. Every function here is collective."""

    def __init__(self, equations: Equations, systems: Sequence[System]) -> None:
        self.equations, first = equations, systems[0]
        self.grid, degree = first.stage.grid, equations.degree
        self.space = first.trial if degree == first.degree else lagrange_space(self.grid, degree)
        (self.numbering,) = self.space.blocks
        self.patterns = Patterns(self.grid)
        self._moment: Sequence[System] = ()
        self._entries: dict[Any, Array] = {}
        self._products: dict[Any, Any] = {}
        self._values: dict[Any, Array] = {}
        #: The supplies that depend on no other species.
        self.loads: dict[int, Array] = {}
        self.set_moment(systems)

    def set_moment(self, systems: Sequence[System]) -> bool:
        """Take the data of another time. True if the matrices change with them."""
        if systems is self._moment:
            return False
        self._moment, self.loads = systems, {}
        self.systems = [
            replace(system, degree=self.equations.degree, trial=self.space, test=self.space)
            for system in systems
        ]
        if self.equations.vary_in_time:
            self._entries, self._products = {}, {}
        return self.equations.vary_in_time

    def set_values(self, species: Sequence[int], u: Array) -> None:
        """Give the coefficients these values of the unknowns."""
        for index, values in zip(species, u, strict=True):
            if any(index in each.uses for each in self.equations.species):
                self._values[self.equations.symbols[index]] = self.space.on_cells([values])

    def frozen(self, index: int) -> System:
        return self.systems[index].including(self._values)

    @cached_property
    def pattern(self) -> Any:
        return self.patterns.get(self.numbering, self.numbering, self.equations.is_across_facets)

    @cached_property
    def volumes(self) -> Array:
        """Each node's share of the mesh."""
        shares = np.repeat(self.systems[0].stage.volumes[:, None], self.space.width, axis=1)
        return self.summed([(self.grid.cell_slots(), shares / self.space.width)])

    def summed(self, chunks: Chunks) -> Array:
        return self.space.assemble(chunks, self.grid.dim + 1)[0]

    def entries(self, index: int, assembler: SquareAssembler) -> Array:
        """This rank's entries of a matrix of one species, in `pattern`."""
        layout = self.frozen(index).layout
        return assembler.entries(layout, self.patterns, self.equations.is_across_facets)

    def _fixed(self, index: int, kind: str) -> tuple[Any, Array]:
        equation = self.equations.species[index]
        key = (kind, getattr(equation, f"{kind}_key"))
        if key not in self._entries:
            self._entries[key] = self.entries(index, getattr(equation, kind))
        return key, self._entries[key]

    def times(self, index: int, kind: str, values: Array) -> Array:
        """The product with a species' "operator" or "mass"."""
        key, entries = self._fixed(index, kind)
        numbering, pattern = self.numbering, self.pattern
        if key not in self._products:
            arrays = (entries, pattern.indices, pattern.starts)
            matrix = csr_array(arrays, shape=(numbering.local,) * 2, copy=kind == "mass")
            if kind == "mass":
                matrix.eliminate_zeros()
            self._products[key] = matrix
        if self.grid.comm.size == 1:
            return np.asarray(self._products[key] @ values)
        local = extend_to_ghosts(numbering.index_map, 1, values)
        return numbering.sum_to_owners(self._products[key] @ local)

    def supply(self, index: int) -> tuple[Array, float]:
        """With the sum of the magnitudes of this rank's cell terms."""
        equation, system = self.equations.species[index], self.frozen(index)
        sizes = []

        def chunks() -> Chunks:
            for kind in equation.supply.kernels:
                for slots, vectors in equation.supply.chunks(
                    system.stage.cells, system.regions, [kind]
                ):
                    sizes.append(np.abs(vectors).sum() * (kind == "cell"))
                    yield slots, vectors
            points = equation.scheme.data.point_sources
            yield from points.load(system.stage.point_sources, equation.element)

        with np.errstate(invalid="ignore", over="ignore"):
            return self.summed(chunks()), float(sum(sizes))

    def stored(self, index: int, values: Array) -> Array:
        """m(u), after `set_values` if it is not linear."""
        integral, system = self.equations.species[index].stored, self.frozen(index)
        if integral is None:
            return self.times(index, "mass", values)
        with np.errstate(invalid="ignore", over="ignore"):
            return self.summed(integral.chunks(system.stage.cells, system.regions))

    def jacobian(self, row: int, column: int, shift: float) -> Array | None:
        """The entries of one block; None if it is zero."""
        equation = self.equations.species[row]
        parts = [(1.0, self._fixed(row, "operator")[1])] if row == column else []
        if row == column and shift and equation.stored is None:
            parts.append((shift, self._fixed(row, "mass")[1]))
        for factor, slopes in ((-1, equation.slopes), (shift, equation.stored_slopes)):
            if column in slopes:
                parts.append((factor, self.entries(row, slopes[column])))
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(sum(factor * entries for factor, entries in parts)) if parts else None
