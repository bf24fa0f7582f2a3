"""Restricted additive Schwarz, with an incomplete LU along the flow on each rank."""

from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.block_ilu import BlockIlu, groups_along_the_flow
from hpc_asfem.linalg.overlap import Overlap
from hpc_asfem.linalg.petsc import Preconditioner
from hpc_asfem.parallel import Array, Comm, largest, total

# The order along the flow is kept for each numbering, as the matrices of a run in time share it.
_ORDERS: WeakKeyDictionary[Any, tuple[tuple[int, ...], Array]] = WeakKeyDictionary()


class Sited(Protocol):
    """Unknowns that know where they are."""

    @property
    def numbering(self) -> Any: ...

    def sites(self) -> Array:
        """The position and the flow's direction at each owned unknown."""


class Schwarz(Preconditioner):
    """Each subdomain overlaps its neighbours by some layers of the matrix graph. Collective."""

    def __init__(
        self,
        comm: Comm,
        matrix: Any,
        nodes: Sited,
        drop: float,
        layers: int,
        flatness: Array | None = None,
    ) -> None:
        """The `flatness` at each owned unknown divides its `drop`, so that weak couplings stay."""
        super().__init__(comm)
        self.drop, self.flatness = drop, flatness
        self.description = (
            f"additive Schwarz with block ILU along the flow: drop {drop:g}, overlap {layers}"
        )
        least = drop if flatness is None else drop / largest(comm, flatness)
        overlap = Overlap(comm, matrix, layers, least)
        drops: Any = drop if flatness is None else drop / overlap.extended(flatness)
        # Any order of so many unknowns is right, and one for so many entries is likely to be good.
        sizes = (len(overlap.parts[0][0]), *(len(part[1]) for part in overlap.parts))
        known, members = _ORDERS.get(nodes.numbering, ((), None))
        if total(comm, sizes != known) or members is None:
            members = groups_along_the_flow(comm, overlap.parts, overlap.extended(nodes.sites()))
            _ORDERS[nodes.numbering] = sizes, members
        further, self._gather = np.empty(len(overlap.others)), None
        if comm.size > 1:
            self._further = self.own(PETSc.Vec().createWithArray(further, comm=PETSc.COMM_SELF))
            others = overlap.others.astype(PETSc.IntType)
            indices = PETSc.IS().createGeneral(others, PETSc.COMM_SELF)
            template = matrix.createVecRight()
            self._gather = self.own(
                PETSc.Scatter().create(template, self.own(indices), self._further, None)
            )
            template.destroy()
        self._factors = BlockIlu(comm, overlap.parts, members, drops, further)
        while total(comm, not self._factors.fits):
            drops *= 10
            self._factors = BlockIlu(comm, overlap.parts, members, drops, further)

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        if self._gather:
            self._gather.scatter(rhs, self._further)
        self._factors.solve(transpose, rhs.array_r, solution.array_w)

    def close(self) -> None:
        self.__dict__.pop("_factors", None)
        super().close()
