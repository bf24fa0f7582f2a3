"""A matrix factorised whole on every rank.

A distributed solve of a few hundred unknowns is all latency; this one takes a single gather.
"""

from typing import Any

import numpy as np

from hpc_asfem.errors import RunError
from hpc_asfem.linalg.petsc import Preconditioner
from hpc_asfem.parallel import Array, Comm

SINGULAR = (
    "It is probably singular: check that inflow data, a reaction or diffusion determine u "
    "everywhere."
)
_RTOL = 1e-8  # The backward error.


class ReplicatedLu:
    """By SuperLU, which pivots. Every function here is collective."""

    def __init__(self, comm: Comm, rows: Array, columns: Array, values: Array, owned: int) -> None:
        """Of the sum of all ranks' entries, at global places. This rank owns so many rows."""
        from scipy.sparse import csc_array, linalg  # Slow to import.

        *parts, counts = zip(*comm.allgather((rows, columns, values, owned)), strict=True)
        rows, columns, values = map(np.concatenate, parts)
        self._comm, self._counts, size = comm, list(counts), sum(counts)
        self._owned_part = slice(first := sum(counts[: comm.rank]), first + owned)
        diagonal = np.abs(np.bincount(rows, values * (rows == columns), size))
        self._scales = scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
        places = (rows.astype(np.int32), columns.astype(np.int32))
        self._matrix = csc_array((values * scales[rows] * scales[columns], places), (size, size))
        self._matrix.eliminate_zeros()
        self._size = np.abs(self._matrix.data).max(initial=0)
        try:
            self._factors = linalg.splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise RunError(f"the matrix could not be factorised ({error}). {SINGULAR}") from None

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        whole = rhs
        if self._comm.size > 1:
            self._comm.Allgatherv(rhs, [whole := np.empty(len(self._scales)), self._counts])
        solution = self._factors.solve(whole := whole * self._scales, "T" if transpose else "N")
        residual = (self._matrix.T if transpose else self._matrix) @ solution - whole
        if not np.abs(residual).max() <= _RTOL * (
            np.abs(whole).max() + self._size * np.abs(solution).max()
        ):
            raise RunError(f"the direct solve left a large residual. {SINGULAR}")
        return np.asarray((solution * self._scales)[self._owned_part])


class ReplicatedFactors(Preconditioner):
    """The same for a PETSc matrix."""

    description = "SuperLU on a copy of the whole matrix on each rank"

    def __init__(self, comm: Comm, matrix: Any) -> None:
        super().__init__(comm)
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
        self._factors = ReplicatedLu(comm, rows, columns, values, len(starts) - 1)

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        try:
            solution.array_w[:] = self._factors.solve(rhs.array_r, transpose)
        except RunError:  # An exception must not pass through PETSc.
            solution.set(float("nan"))
