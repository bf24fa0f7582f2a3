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
# A backward error above this shows a singular matrix, as a sound solve leaves about 1e-15.
_RTOL = 1e-8


class Replica:
    """Where all ranks' entries go in the whole matrix, by columns. Collective."""

    def __init__(self, comm: Comm, rows: Array, columns: Array, owned: int) -> None:
        """This rank has entries at these global places, and owns so many rows."""
        *parts, counts = zip(*comm.allgather((rows, columns, owned)), strict=True)
        self.comm, self._lengths, self._counts = comm, list(map(len, parts[0])), list(counts)
        self.owned = slice(first := sum(counts[: comm.rank]), first + owned)
        self.size = sum(counts)
        keys = np.concatenate(parts[1]).astype(np.int64) * self.size + np.concatenate(parts[0])
        keys, self._places = np.unique(keys, return_inverse=True)
        self.columns, self.rows = (each.astype(np.int32) for each in np.divmod(keys, self.size))

    def entries(self, values: Array) -> Array:
        return np.bincount(self._places, self._gathered(values, self._lengths), len(self.rows))

    def vector(self, owned: Array) -> Array:
        return self._gathered(owned, self._counts)

    def _gathered(self, values: Array, lengths: list[int]) -> Array:
        if self.comm.size == 1:
            return values
        self.comm.Allgatherv(values, [whole := np.empty(sum(lengths)), lengths])
        return whole


class ReplicatedLu:
    """An LU factorisation by SuperLU, with pivoting, that every rank holds whole.

    Every function here is collective.
    """

    def __init__(self, replica: Replica, values: Array) -> None:
        """Factorise the sum of all ranks' entries."""
        from scipy.sparse import csc_array, linalg  # Slow to import.

        self._replica, size = replica, replica.size
        (kept,) = np.nonzero(entries := replica.entries(values))
        rows, columns, entries = replica.rows[kept], replica.columns[kept], entries[kept]
        diagonal = np.abs(np.bincount(rows, entries * (rows == columns), size))
        self._scales = scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
        entries *= scales[rows] * scales[columns]
        starts = np.searchsorted(columns, np.arange(size + 1)).astype(np.int32)
        self._matrix = csc_array((entries, rows, starts), (size, size))
        self._size = float(np.abs(entries).max(initial=0))
        try:
            self._factors = linalg.splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise RunError(f"the matrix could not be factorised ({error}). {SINGULAR}") from None

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        whole = self._replica.vector(rhs) * self._scales
        solution = self._factors.solve(whole, "T" if transpose else "N")
        residual = (self._matrix.T if transpose else self._matrix) @ solution - whole
        left, given, found = np.abs([residual, whole, solution]).max(axis=1).tolist()
        if not left <= _RTOL * (given + self._size * found):
            raise RunError(f"the direct solve left a large residual. {SINGULAR}")
        return (solution * self._scales)[self._replica.owned]


class ReplicatedFactors(Preconditioner):
    """The direct solver for a PETSc that has none of its own."""

    description = "SuperLU on a copy of the whole matrix on each rank"

    def __init__(self, comm: Comm, matrix: Any) -> None:
        super().__init__(comm)
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
        self._factors = ReplicatedLu(Replica(comm, rows, columns, len(starts) - 1), values)

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        try:
            solution.array_w[:] = self._factors.solve(rhs.array_r, transpose)
        except RunError:  # An exception must not pass through PETSc.
            solution.set(float("nan"))
