"""A small matrix, factorised whole on every rank.

A distributed solve of a few hundred unknowns is all latency; this one takes a single gather.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.factorisation import factorise
from hpc_asfem.linalg.petsc import Preconditioner
from hpc_asfem.parallel import Comm, collectively


class ReplicatedFactors(Preconditioner):
    """Every function here is collective."""

    description = "direct factors of a copy of the whole matrix on each rank"

    def __init__(self, comm: Comm, matrix: Any, prefix: str) -> None:
        super().__init__(comm)
        starts, columns, values = matrix.getValuesCSR()
        parts = comm.allgather((np.diff(starts), columns, values))
        lengths, columns, values = map(np.concatenate, zip(*parts, strict=True))
        starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
        whole = self.own(
            PETSc.Mat().createAIJWithArrays(
                len(lengths), (starts, columns, values), comm=PETSc.COMM_SELF
            )
        )
        with collectively(comm):
            self._ksp = self.own(factorise(whole, prefix, quick=True))
        self._rhs, self._solution = map(self.own, whole.createVecs())
        self._counts = [len(part[0]) for part in parts]
        self._owned_part = slice(*matrix.getOwnershipRange())

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        self.comm.Allgatherv(rhs.array_r, [self._rhs.array_w, self._counts])
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._rhs, self._solution)
        solution.array_w[:] = self._solution.array_r[self._owned_part]
