"""Restricted additive Schwarz, with an incomplete LU along the flow on each rank."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.block_ilu import BlockIlu
from hpc_asfem.linalg.petsc import Preconditioner
from hpc_asfem.parallel import Array, Comm, RowFetcher


class Schwarz(Preconditioner):
    """Every function here is collective."""

    def __init__(self, comm: Comm, matrix: Any, sites: Array, drop: float, overlap: int) -> None:
        """`sites` holds the position and the flow's direction at each owned unknown."""
        super().__init__(comm)
        self.description = (
            f"additive Schwarz with block ILU along the flow: drop {drop:g}, overlap {overlap}"
        )
        self._gather: Any = None
        if comm.size > 1:
            matrix, sites = self._overlapping_block(matrix, sites, overlap)
        self._factors = BlockIlu(comm, matrix, sites, drop)
        if comm.size > 1:
            matrix.destroy()
        #: False if the factors grew too large on some rank; they must not be used then.
        self.fits = comm.allreduce(not self._factors.fits) == 0

    def _overlapping_block(self, matrix: Any, sites: Array, overlap: int) -> tuple[Any, Array]:
        first, end = matrix.getOwnershipRange()
        owned = np.arange(first, end, dtype=PETSc.IntType)
        rows = self.own(PETSc.IS().createGeneral(owned, comm=PETSc.COMM_SELF))
        matrix.increaseOverlap(rows, overlap)
        rows.sort()
        indices = rows.getIndices()
        (block,) = matrix.createSubMatrices([rows])
        start = int(np.searchsorted(indices, first))
        self._owned_part = slice(start, start + end - first)
        self._local = self.own(PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF))
        template = matrix.createVecRight()
        self._gather = self.own(PETSc.Scatter().create(template, rows, self._local, None))
        template.destroy()
        return self.own(block), RowFetcher(self.comm, len(sites), indices.astype(np.int64))(sites)

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        if self._gather is None:
            self._factors.solve(transpose, rhs.array_r, solution.array_w)
            return
        self._gather.scatter(rhs, self._local)
        local = self._local.array
        self._factors.solve(transpose, local, local)
        solution.array_w[:] = local[self._owned_part]

    def close(self) -> None:
        self.__dict__.pop("_factors", None)
        super().close()
