"""Element matrices summed into CSR arrays that PETSc then uses in place."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.assembly.owned_rows import owned_rows
from hpc_asfem.assembly.spaces import Chunks, Numbering, Space
from hpc_asfem.errors import RunError
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.linalg.overlap import OWN_ROWS
from hpc_asfem.linalg.replicated import Replica
from hpc_asfem.parallel import Array, collectively


@dataclass(frozen=True)
class Pattern:
    """A pattern is the CSR structure of a matrix in local indices, ghost rows included."""

    rows: Numbering
    columns: Numbering
    starts: Array
    indices: Array
    _replicas: dict[int, Replica] = field(default_factory=dict, init=False)

    @cached_property
    def row_of_entry(self) -> Array:
        return np.repeat(np.arange(self.rows.local, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> Array:
        """Find the places of the diagonal entries among all entries."""
        return np.flatnonzero(self.row_of_entry == self.indices)

    def replica(self, count: int) -> Replica:
        """Prepare to copy a matrix whose entries are `count` by `count` blocks to all ranks.

        Collective.
        """
        if count not in self._replicas:
            rows = count * self.rows.to_global(self.row_of_entry)[:, None, None]
            columns = count * self.columns.to_global(self.indices)[:, None, None]
            within = np.arange(count)
            rows, columns = np.broadcast_arrays(rows + within[:, None], columns + within)
            owned = count * self.rows.owned
            self._replicas[count] = Replica(self.rows.comm, rows.ravel(), columns.ravel(), owned)
        return self._replicas[count]

    def interleaved(self, entries: Array) -> tuple["Pattern", Array]:
        """Expand blocks (entries, count, count) to a scalar pattern and values, without zeros."""
        if (count := entries.shape[1]) == 1:
            return self, entries.ravel()
        from scipy.sparse import bsr_array  # Slow to import.

        rows, columns = self.rows.repeated(count), self.columns.repeated(count)
        shape = (rows.local, columns.local)
        matrix = bsr_array((entries, self.indices, self.starts), shape=shape).tocsr()
        matrix.eliminate_zeros()
        starts, indices = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        return Pattern(rows, columns, starts, indices), matrix.data


class Patterns:
    """Each sparsity pattern of a level is built once here, and shared by the level's matrices."""

    def __init__(self, grid: Grid) -> None:
        """Collective."""
        self.comm = grid.comm
        self.loops = Loops(grid.comm)
        self.corners = grid.dim + 1
        self._neighbours = np.full(grid.facet_markers.size, -1, np.int32)
        self._neighbours[grid.facets.interior] = grid.facets.interior[:, ::-1] // self.corners
        self._built: dict[tuple[Numbering, Numbering, bool], Pattern] = {}

    def get(self, rows: Numbering, columns: Numbering, across_facets: bool) -> Pattern:
        """Give the pattern that couples unknowns within cells, and perhaps across facets.

        Collective.
        """
        key = (rows, columns, across_facets)
        if key not in self._built:
            with collectively(self.comm):
                self._built[key] = self._build(*key)
        return self._built[key]

    def _build(self, rows: Numbering, columns: Numbering, across_facets: bool) -> Pattern:
        dofs, facets = columns.cell_dofs, self.corners if across_facets else 0
        cells_of = self._transposed(np.arange(len(dofs) + 1) * columns.width, dofs, columns.local)
        # Memory that the pattern does not reach is never touched, so it costs nothing.
        found = np.empty(dofs.size * (facets + 1) * rows.width + 1, np.int32)
        starts = np.zeros(columns.local + 1, np.int64)
        couplings = (facets, self._neighbours, rows.width, rows.cell_dofs)
        work = np.zeros(rows.local, np.int32), np.zeros(len(dofs), np.int32)
        self.loops.call("find_pattern", columns.local, *cells_of, *couplings, *work, starts, found)
        if starts[-1] >= 2**31:
            raise RunError("one rank's share of the matrix is too large. Run on more ranks.")
        return Pattern(rows, columns, *self._transposed(starts, found, rows.local))

    def _transposed(self, starts: Array, indices: Array, width: int) -> tuple[Array, Array]:
        """Transpose a CSR pattern that has `width` columns, which sorts it too."""
        new = np.zeros(width + 2, np.int32), np.empty(starts[-1], np.int32)
        self.loops.call("transpose_pattern", len(starts) - 1, starts, indices, width, *new)
        return new[0][:-1], new[1]

    def matrix(self, pattern: Pattern, values: Array) -> PETSc.Mat:
        """Sum all ranks' entries into a PETSc matrix, which takes over the values. Collective."""
        comm, rows, columns = self.comm, pattern.rows, pattern.columns
        own = owned_rows(self.loops, rows, columns, (pattern.starts, pattern.indices, values))
        csr: Any = own.inner
        if outer := own.outer:  # PETSc renumbers these columns in place.
            csr = (csr, (outer[0], outer[1].copy(), outer[2]))
        sizes = ((rows.owned, rows.size), (columns.owned, columns.size))
        block_size = rows.block_size if rows is columns else 1
        matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, bsize=block_size, comm=comm)
        matrix.setAttr(OWN_ROWS, own)
        return matrix


class BlockMatrix:
    """A block matrix maps between two spaces. A symmetric one keeps only the blocks (i, j ≥ i)."""

    def __init__(
        self,
        patterns: Patterns,
        rows: Space,
        columns: Space,
        *,
        symmetric: bool = False,
        across_facets: bool = True,
    ) -> None:
        """Collective."""
        self._patterns, self._rows, self._columns = patterns, rows, columns
        self.structure = {
            (i, j): patterns.get(row_block, column_block, across_facets)
            for i, row_block in enumerate(rows.blocks)
            for j, column_block in enumerate(columns.blocks)
            if j >= i or not symmetric
        }
        self.values = {key: np.zeros(len(p.indices)) for key, p in self.structure.items()}

    def csr(self, i: int, j: int) -> tuple[Array, Array, Array]:
        """Give a block's row starts, columns and values, in local indices."""
        return self.structure[i, j].starts, self.structure[i, j].indices, self.values[i, j]

    def add(self, chunks: Chunks) -> None:
        """Add element matrices."""
        work = np.empty(max(block.local for block in self._columns.blocks), np.int32)
        row_offsets, column_offsets = self._rows.offsets, self._columns.offsets
        for slots, tensors in chunks:
            line = tensors.shape[2]
            for (i, j), pattern in self.structure.items():
                self._patterns.loops.call(
                    "scatter",
                    *slots.shape,
                    np.ascontiguousarray(slots, np.int32),
                    self._patterns.corners,
                    tensors.ravel()[row_offsets[i] * line + column_offsets[j] :],
                    self._rows.width,
                    self._columns.width,
                    pattern.rows.width,
                    pattern.rows.cell_dofs,
                    pattern.columns.width,
                    pattern.columns.cell_dofs,
                    *self.csr(i, j),
                    work,
                )

    def release(self) -> dict[tuple[int, int], PETSc.Mat]:
        """Hand the blocks over to PETSc; the caller destroys them. Collective."""
        matrix = self._patterns.matrix
        return {key: matrix(each, self.values.pop(key)) for key, each in self.structure.items()}
