"""A square transport system on its own."""

from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.petsc import Blocks, Owner, scale, solve_checked, unit_diagonal_scale
from hpc_asfem.linalg.transport import Nodes, TransportPlan, TransportSolver
from hpc_asfem.parallel import Array, Comm, largest

_FULL_RTOL, _LEAST_RTOL = 1e-10, 1e-11


def solve_mass(comm: Comm, matrix: Any, load: Array) -> Array:
    """Solve with a mass matrix by conjugate gradients, to rounding, and destroy the matrix.

    Collective.
    """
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
        self._rhs, self._solution = map(self.own, self._matrix.createVecs())
        self._has_options = any(name.startswith("ksp_") for name in PETSc.Options().getAll())
        self.iterations = self.inner_iterations = 0
        self._outers: dict[bool, Any] = {}

    @cached_property
    def _transport(self) -> TransportSolver:
        return self.own(
            TransportSolver(self.comm, self._matrix, self._plan, 1 / self._factors, self._nodes)
        )

    def _outer(self, transpose: bool) -> Any:
        if transpose in self._outers:
            return self._outers[transpose]
        ksp = self._outers[transpose] = self.own(PETSc.KSP().create(self.comm))
        ksp.setOperators(self.transposed(self._matrix) if transpose else self._matrix)
        ksp.setType("fgmres")
        ksp.setTolerances(atol=1e-300, divtol=1e30, max_it=20)
        ksp.setInitialGuessNonzero(True)
        self._transport.attach(ksp.getPC(), transpose)
        ksp.setFromOptions()
        return ksp

    def solve(self, load: Array, rtol: float | None, transpose: bool = False) -> Array:
        """To the relative residual `rtol`."""
        transport, rtol = self._transport, min(rtol or _FULL_RTOL, 0.1)
        np.multiply(load, self._factors, out=self._rhs.array_w)
        transport.rtol, self.iterations = max(rtol, _LEAST_RTOL), 0
        if self._has_options:
            self._solution.zeroEntries()
        else:
            transport.solve(self._rhs, self._solution, transpose)
            self.iterations = 1
        if self._has_options or rtol < _LEAST_RTOL or not transport.is_beyond_doubt(self._solution):
            outer, advice = self._outer(transpose), "Check that the problem is well-posed."
            if not PETSc.Options().hasName("ksp_rtol"):
                outer.setTolerances(rtol=2 * rtol)
            self.iterations += solve_checked(
                outer, self._rhs, self._solution, "the linear solve", advice
            )
        self.inner_iterations = transport.iterations
        return np.asarray(self._solution.array_r * self._factors)
