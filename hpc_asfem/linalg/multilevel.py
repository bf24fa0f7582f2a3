"""Preconditioners that smooth by Schwarz's method, and correct in a coarse space.

Every function here is collective.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg import aggregation
from hpc_asfem.linalg.aggregation import Unknowns
from hpc_asfem.linalg.overlap import OWN_ROWS, Csr, OwnRows, for_petsc
from hpc_asfem.linalg.petsc import Owner, Preconditioner, scale, unit_diagonal_scale
from hpc_asfem.linalg.schwarz import Schwarz
from hpc_asfem.parallel import Array, Comm

Solve = Callable[[bool, Any, Any], None]
_COARSE_ITERATIONS, _COARSE_RTOL = 2, 0.1
_NEARLY_EXACT = 1e-5
_LEAST_COARSENING = 2.2  # With less, the two visits would make a coarser level the dearer.
_OVERLAP = {2: 3, 3: 1}


class TwoLevel(Preconditioner):
    """Set `solve_coarse` once `coarse` has a solver."""

    description = "a coarse correction, with block ILU along the flow"
    solve_coarse: Solve

    def __init__(
        self, comm: Comm, matrix: Any, smooth: Solve, weights: Csr, count: int, twice: bool = False
    ) -> None:
        """`weights` prolong from a space of which `count` are owned. It may smooth `twice`."""
        super().__init__(comm)
        self._matrix, self._smooth, self._twice = matrix, smooth, twice
        csr = for_petsc(*weights)
        sizes = ((rows := len(csr[0]) - 1, None), (count, None))
        self._prolongation = self.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))
        self.coarse = self.own(matrix.ptap(self._prolongation))
        #: By which the coarse unknowns have been scaled.
        self.factors = unit_diagonal_scale(self.coarse)
        scale(self.coarse, self.factors, self.factors)
        scale(self._prolongation, np.ones(rows), self.factors)
        self._small = [self.own(vector) for vector in self.coarse.createVecs()]
        self._large = [self.own(vector) for vector in matrix.createVecs()]

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        (residual, step), (small_rhs, small_solution) = self._large, self._small

        def left() -> Any:
            (self._matrix.multTranspose if transpose else self._matrix.mult)(solution, residual)
            residual.aypx(-1, rhs)
            return residual

        self._smooth(transpose, rhs, solution) if self._twice else solution.zeroEntries()
        self._prolongation.multTranspose(left() if self._twice else rhs, small_rhs)
        self.solve_coarse(transpose, small_rhs, small_solution)
        self._prolongation.multAdd(small_solution, solution, solution)
        self._smooth(transpose, left(), step)
        solution.axpy(1, step)


def interpolating(columns: Array, weights: Array) -> Csr:
    """The prolongation whose rows combine `columns` with `weights`."""
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(array, order, axis=1) for array in (columns, weights))
    used = np.abs(weights) > 1e-9 * np.abs(weights).max(axis=1, keepdims=True)
    return np.append(0, np.cumsum(used.sum(axis=1))), columns[used], weights[used]


def k_cycle(
    owner: Owner, matrix: Any, unknowns: Unknowns, smoother: Schwarz, is_first: bool = True
) -> Preconditioner:
    """Each coarser level is solved by two steps of GMRES with the next.

    A V-cycle would lose with each level, as the clusters' polynomials are not smoothed.
    """
    comm, dim = owner.comm, unknowns.modes.shape[1] - 1
    # The first clusters must be larger, to hold more nodes than polynomials.
    weights, coarse = aggregation.coarsened(comm, matrix, unknowns, dim - 1 + is_first)
    both = owner.own(TwoLevel(comm, matrix, smoother.solve, weights, len(coarse.nodes), twice=True))
    coarse, size = coarse.scaled(both.factors), both.coarse.getSize()[0]
    both.coarse.setAttr(OWN_ROWS, OwnRows.of(both.coarse))
    is_small = size < 2 * aggregation.LEAST_PART
    drop = _NEARLY_EXACT if is_small else smoother.drop
    rest = _OVERLAP[dim], coarse.flatness
    while not (below := owner.own(Schwarz(comm, both.coarse, coarse, drop, *rest))).fits:
        drop *= 10
    ksp = owner.own(PETSc.KSP().create(comm))
    ksp.setOperators(both.coarse)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(_COARSE_ITERATIONS)
    ksp.setTolerances(rtol=_COARSE_RTOL, atol=1e-300, divtol=1e30, max_it=_COARSE_ITERATIONS)
    ksp.getPC().setType("python")
    is_last = is_small or _LEAST_COARSENING * size > matrix.getSize()[0]
    inner = below if is_last else k_cycle(owner, both.coarse, coarse, below, is_first=False)
    ksp.getPC().setPythonContext(inner)
    solves = (ksp.solve, ksp.solveTranspose)
    both.solve_coarse = lambda transpose, *vectors: solves[transpose](*vectors)
    return both
