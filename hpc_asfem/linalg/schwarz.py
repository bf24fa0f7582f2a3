"""Restricted additive Schwarz, with an incomplete LU along the flow on each rank."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from hpc_asfem.exchange import RowFetcher
from hpc_asfem.linalg.block_ilu import BlockIlu, Csr, groups_along_the_flow
from hpc_asfem.linalg.petsc import Preconditioner, own_block
from hpc_asfem.parallel import Array, Comm, total

_ORDERS: WeakKeyDictionary[Any, tuple[tuple[int, ...], Array]] = WeakKeyDictionary()


class Schwarz(Preconditioner):
    """Every function here is collective."""

    def __init__(
        self,
        comm: Comm,
        matrix: Any,
        numbering: Any,
        sites: Callable[[], Array],
        drop: float,
        overlap: int,
    ) -> None:
        """`sites` gives the position and the flow's direction at each owned unknown."""
        super().__init__(comm)
        self.description = (
            f"additive Schwarz with block ILU along the flow: drop {drop:g}, overlap {overlap}"
        )
        self._gather: Any = None
        csr, others = own_block(matrix), np.zeros(0, np.int64)
        if comm.size > 1:
            shared = numbering.sum_to_owners(np.ones(numbering.local)) > 1
            csr, others = self._overlapping_block(matrix, shared, overlap)
        # Any order of so many unknowns is right, and one for so many entries is likely to be good.
        sizes, (known, members) = (len(csr[0]), len(csr[1])), _ORDERS.get(numbering, ((), None))
        if total(comm, sizes != known) or members is None:
            own = sites()
            if comm.size > 1:
                own = np.concatenate(
                    [own, RowFetcher(comm, len(own), others.astype(np.int64))(own)]
                )
            members = groups_along_the_flow(comm, csr, own)
            _ORDERS[numbering] = sizes, members
        self._factors = BlockIlu(comm, csr, members, drop)
        self._local = np.empty(len(csr[0]) - 1)
        #: False if the factors grew too large on some rank; they must not be used then.
        self.fits = not total(comm, not self._factors.fits)

    def _overlapping_block(self, matrix: Any, shared: Array, overlap: int) -> tuple[Csr, Array]:
        """The owned rows and columns, then those of the overlap, whose indices come with it.

        PETSc handles only the band along the interface: on the whole block it costs as much as the
        factorisation.
        """
        (first, end), count = matrix.getOwnershipRange(), len(shared)
        band = self._index_set(first + np.flatnonzero(shared))
        matrix.increaseOverlap(band, overlap)
        band.sort()
        indices = band.getIndices()
        is_other = (indices < first) | (indices >= end)
        others = indices[is_other]
        places = np.where(is_other, count + np.cumsum(is_other) - 1, indices - first)
        band_starts, band_columns, band_values = self.own(
            matrix.createSubMatrices([band])[0]
        ).getValuesCSR()
        rows, columns = np.repeat(places, np.diff(band_starts)), places[band_columns]
        (new,) = np.nonzero((rows >= count) | (columns >= count))
        new = new[np.lexsort([columns[new], rows[new]])]

        starts, *entries = own_block(matrix)
        starts = np.pad(starts, (0, len(others)), "edge")
        entries = [
            np.insert(old, starts[rows[new] + 1], added[new])
            for old, added in zip(entries, (columns, band_values), strict=True)
        ]
        starts[1:] += np.cumsum(np.bincount(rows[new], minlength=len(starts) - 1))

        self._others = self.own(PETSc.Vec().createSeq(len(others), comm=PETSc.COMM_SELF))
        template = matrix.createVecRight()
        self._gather = self.own(
            PETSc.Scatter().create(template, self._index_set(others), self._others, None)
        )
        template.destroy()
        return (starts, entries[0], entries[1]), others

    def _index_set(self, indices: Array) -> Any:
        return self.own(
            PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        )

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        if self._gather is None:
            self._factors.solve(transpose, rhs.array_r, solution.array_w)
            return
        self._gather.scatter(rhs, self._others)
        local = np.concatenate([rhs.array_r, self._others.array_r], out=self._local)
        self._factors.solve(transpose, local, local)
        solution.array_w[:] = local[: rhs.getLocalSize()]

    def close(self) -> None:
        self.__dict__.pop("_factors", None)
        super().close()
