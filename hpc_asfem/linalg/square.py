"""Solvers for square systems: a transport matrix on its own, and a mass matrix."""

from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.multilevel import Nodes
from hpc_asfem.linalg.petsc import Owner, equilibrate, is_solved, solve_checked
from hpc_asfem.linalg.transport import Regime, TransportSolver
from hpc_asfem.parallel import Array, Comm, largest

# The relative residual of a full solve. One pass of GMRES reaches a digit more before rounding
# parts its own residual from the true one.
_FULL_RTOL, _LEAST_RTOL = 1e-10, 1e-11


def solve_mass(comm: Comm, matrix: Any, load: Array) -> Array:
    """Solve with a mass matrix by conjugate gradients, to rounding, and destroy the matrix.

    Collective.
    """
    with closing(Owner(comm)) as work:
        factors = equilibrate(work.own(matrix))
        size = largest(comm, np.abs(load * factors)) or 1
        ksp = work.krylov("cg", matrix, rtol=1e-14, max_it=2000)
        ksp.getPC().setType("none")
        rhs, solution = work.vector([load * factors / size]), work.vector([0 * load])
        solve_checked(ksp, rhs, solution, "a projection", "Check that the capacity is positive.")
        return solution.array_r * factors * size


class SquareSolver(Owner):
    """Scales a matrix, solves with it and checks the result. Every function here is collective."""

    def __init__(self, comm: Comm, matrix: Any, regime: Regime | None, nodes: Nodes) -> None:
        """Take over the matrix, which is factorised if there is no regime."""
        super().__init__(comm)
        self._matrix = self.own(matrix)
        self._factors = equilibrate(matrix)
        self._rhs, self._solution = map(self.own, matrix.createVecs())
        self._transposed = self.transposed(matrix)
        self._has_options = any(name.startswith("ksp_") for name in PETSc.Options().getAll())
        self.transport = self.own(TransportSolver(comm, matrix, regime, 1 / self._factors, nodes))
        #: The outer iterations of the last solve.
        self.iterations = 0

    def solve(self, load: Array, rtol: float | None, transpose: bool = False) -> Array:
        """Solve to the relative residual `rtol`, or in full.

        An outer iteration follows only if the transport solver falls short, or if the user's
        PETSc options are meant for one.
        """
        rhs, solution = self._rhs, self._solution
        matrix = self._transposed if transpose else self._matrix
        rtol = min(rtol or _FULL_RTOL, 0.1)
        np.multiply(load, self._factors, out=rhs.array_w)
        self.transport.rtol = max(rtol, _LEAST_RTOL)
        if self._has_options:
            solution.zeroEntries()
            self.iterations = self._iterate(matrix, rtol, transpose)
        else:
            self.transport.solve(rhs, solution, transpose)
            self.iterations = 1
            if not is_solved(matrix, rhs, solution, rtol):
                self.iterations += self._iterate(matrix, rtol, transpose)
        return solution.array_r * self._factors

    def _iterate(self, matrix: Any, rtol: float, transpose: bool) -> int:
        """Improve the solution by GMRES round the transport solver, and count its iterations."""
        with closing(Owner(self.comm)) as work:
            ksp = work.krylov("fgmres", matrix, rtol=2 * rtol, max_it=20)
            ksp.setInitialGuessNonzero(True)
            self.transport.attach(ksp.getPC(), transpose)
            ksp.setFromOptions()
            advice = "Check that the problem is well-posed."
            return solve_checked(ksp, self._rhs, self._solution, "the linear solve", advice)
