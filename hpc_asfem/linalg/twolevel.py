"""A preconditioner of one smoothing step after a solve in a coarse space."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg.petsc import Owner, Preconditioner, scale, unit_diagonal_scale
from hpc_asfem.parallel import Array, Comm

Solve = Callable[[bool, Any, Any], None]


class TwoLevel(Preconditioner):
    """Every function here is collective. Set `solve_coarse` once `coarse` has a solver."""

    description = "a coarse correction, then block ILU along the flow"
    solve_coarse: Solve

    def __init__(
        self, comm: Comm, matrix: Any, smooth: Solve, columns: Array, weights: Array, count: int
    ) -> None:
        """A row of `weights` combines `columns` of the coarse space, `count` of which are owned."""
        super().__init__(comm)
        self._matrix, self._smooth = matrix, smooth
        self._prolongation = _prolongation(self, columns, weights, count)
        self.coarse = self.own(matrix.ptap(self._prolongation))
        factors = unit_diagonal_scale(self.coarse)
        scale(self.coarse, factors, factors)
        scale(self._prolongation, np.ones(len(weights)), factors)
        #: The coarse vector of u = 1.
        self.constants = 1 / factors
        self._small = [self.own(vector) for vector in self.coarse.createVecs()]
        self._large = [self.own(vector) for vector in matrix.createVecs()]

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        (residual, step), (small_rhs, small_solution) = self._large, self._small
        self._prolongation.multTranspose(rhs, small_rhs)
        self.solve_coarse(transpose, small_rhs, small_solution)
        self._prolongation.mult(small_solution, solution)
        (self._matrix.multTranspose if transpose else self._matrix.mult)(solution, residual)
        residual.aypx(-1, rhs)
        self._smooth(transpose, residual, step)
        solution.axpy(1, step)


def _prolongation(owner: Owner, columns: Array, weights: Array, count: int) -> Any:
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(array, order, axis=1) for array in (columns, weights))
    used = np.abs(weights) > 1e-9 * np.abs(weights).max(axis=1, keepdims=True)
    starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(PETSc.IntType)
    csr = (starts, columns[used].astype(PETSc.IntType), weights[used])
    sizes = ((len(weights), None), (count, None))
    return owner.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=owner.comm))
