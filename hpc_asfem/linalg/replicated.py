"""A matrix factorised whole on every rank.

A distributed solve of a few hundred unknowns is all latency; this one takes a single gather.
"""

from typing import Any

import numpy as np

from hpc_asfem.linalg.petsc import Preconditioner
from hpc_asfem.parallel import Comm


class ReplicatedFactors(Preconditioner):
    """Every function here is collective."""

    description = "SuperLU on a copy of the whole matrix on each rank"

    def __init__(self, comm: Comm, matrix: Any) -> None:
        """Raises RuntimeError if the matrix is singular."""
        from scipy.sparse import csc_array, linalg  # Slow to import.

        super().__init__(comm)
        starts, columns, values = matrix.getValuesCSR()
        parts = comm.allgather((np.diff(starts), columns, values))
        lengths, columns, values = map(np.concatenate, zip(*parts, strict=True))
        starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
        transposed = csc_array((values, columns.astype(np.int32), starts), matrix.getSize())
        self._factors = linalg.splu(transposed)
        self._rhs, self._counts = np.empty(len(lengths)), [len(part[0]) for part in parts]
        self._owned_part = slice(*matrix.getOwnershipRange())

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        self.comm.Allgatherv(rhs.array_r, [self._rhs, self._counts])
        whole = self._factors.solve(self._rhs, "N" if transpose else "T")
        solution.array_w[:] = whole[self._owned_part]
