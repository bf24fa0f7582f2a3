"""A square transport system on its own."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.petsc import (
    Blocks,
    Owner,
    scale,
    solve_checked,
    split_like,
    unit_diagonal_scale,
)
from hpc_asfem.linalg.transport import Nodes, TransportPlan, TransportSolver
from hpc_asfem.parallel import Array, Comm, largest

_FULL_RTOL = 1e-10


def solve_mass(comm: Comm, matrix: Any, load: Array) -> Array:
    """By conjugate gradients, to rounding. It destroys the matrix. Collective."""
    with closing(Owner(comm)) as work:
        factors = unit_diagonal_scale(work.own(matrix))
        scale(matrix, factors, factors)
        size = largest(comm, np.abs(load * factors)) or 1
        ksp = work.own(PETSc.KSP().create(comm))
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=1e-14, atol=1e-300, max_it=2000)
        rhs, solution = work.vector([load * factors / size]), work.vector([0 * load])
        solve_checked(ksp, rhs, solution, "a projection", "Check that the capacity is positive.")
        return np.asarray(solution.array_r * factors * size)


class SquareSolver(Owner):
    """Takes over the blocks of the matrix. Every function here is collective."""

    def __init__(
        self, comm: Comm, blocks: Blocks, plan: TransportPlan | None, nodes: Nodes
    ) -> None:
        super().__init__(comm)
        count = max(row for row, _ in blocks) + 1
        rows = [[self.own(blocks[i, j]) for j in range(count)] for i in range(count)]
        self._matrix = rows[0][0] if count == 1 else self.merged(rows)
        self._plan, self._nodes = plan, nodes
        self._factors = unit_diagonal_scale(self._matrix)
        scale(self._matrix, self._factors, self._factors)
        self._ksp: Any = None
        self.iterations = self.inner_iterations = 0

    def _set_up(self) -> None:
        self._transport = self.own(
            TransportSolver(self.comm, self._matrix, self._plan, 1 / self._factors, self._nodes)
        )
        self._ksp = self.own(PETSc.KSP().create(self.comm))
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setTolerances(atol=1e-300, divtol=1e30, max_it=20)
        self._transport.attach(self._ksp.getPC())
        self._ksp.setFromOptions()

    def solve(self, load: Sequence[Array], rtol: float | None) -> list[Array]:
        """To the relative residual `rtol`."""
        if self._ksp is None:
            self._set_up()
        ksp, transport, rtol = self._ksp, self._transport, min(rtol or _FULL_RTOL, 0.1)
        with closing(Owner(self.comm)) as work:
            rhs = work.vector([np.concatenate(load) * self._factors])
            solution = work.vector([0 * self._factors])
            transport.rtol = max(rtol / 2, 1e-11)
            if not PETSc.Options().hasName("ksp_rtol"):
                ksp.setTolerances(rtol=rtol)
            advice = "Check that the problem is well-posed."
            self.iterations = solve_checked(ksp, rhs, solution, "the linear solve", advice)
            self.inner_iterations = transport.iterations
            return split_like(solution.array_r * self._factors, load)
