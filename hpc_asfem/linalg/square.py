"""A square transport system on its own."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.petsc import (
    Blocks,
    Owner,
    residual_norm,
    scale,
    solve_checked,
    split_like,
    unit_diagonal_scale,
)
from hpc_asfem.linalg.transport import Nodes, TransportPlan, TransportSolver
from hpc_asfem.parallel import Array, Comm

_FULL_RTOL = 1e-10
_ROUNDING = 1e-13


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

    def solve(
        self, load: Sequence[Array], rtol: float | None, guess: Array | None = None
    ) -> list[Array]:
        """To the residual `rtol`, relative to that of the guess."""
        if self._ksp is None:
            self._set_up()
        ksp, transport, rtol = self._ksp, self._transport, rtol or _FULL_RTOL
        with closing(Owner(self.comm)) as work:
            rhs = work.vector([np.concatenate(load) * self._factors])
            solution = work.vector([0 * self._factors if guess is None else guess / self._factors])
            start = 1.0
            if guess is not None and rhs.norm() > 0:
                start = residual_norm(self._matrix, rhs, solution) / rhs.norm()
            target = min(max(rtol * start, min(rtol, _ROUNDING)), 0.1)
            transport.rtol = min(max(target / (start or 1) / 2, 1e-11), 0.1)
            ksp.setInitialGuessNonzero(guess is not None)
            if not PETSc.Options().hasName("ksp_rtol"):
                ksp.setTolerances(rtol=target)
            advice = "Check that the problem is well-posed."
            self.iterations = solve_checked(ksp, rhs, solution, "the linear solve", advice)
            self.inner_iterations = transport.iterations
            return split_like(solution.array_r * self._factors, load)
