"""The preconditioner with coarse levels: a K-cycle that smooths by Schwarz's method.

Every function here is collective.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from hpc_asfem.linalg import aggregation
from hpc_asfem.linalg.aggregation import Unknowns
from hpc_asfem.linalg.overlap import OWN_ROWS, Csr, OwnRows, for_petsc
from hpc_asfem.linalg.petsc import Owner, Preconditioner, equilibrate, scale
from hpc_asfem.linalg.schwarz import Schwarz, Sited
from hpc_asfem.parallel import Array

# Each coarser level gets two steps of GMRES, or one if that gains a digit. A V-cycle would lose
# with each level, as the clusters' polynomials are not smoothed.
_COARSE_ITERATIONS, _COARSE_RTOL = 2, 0.1
# The level of degree 1 may take more steps for its digit, and has no smoothing before it. On two
# ranks with flat cells, that cuts the outer iterations from 43 to 81 down to 8 to 15.
_LINEAR_ITERATIONS = 20
# With this drop tolerance, the ILU of the small last level is all but a direct solver.
_NEARLY_EXACT = 1e-5
# A level is visited twice as often as the one above it, so it must be less than half as large.
_LEAST_COARSENING = 2.2
# The layers by which subdomains overlap on a coarse level, by dimension. Rows are long in 3D.
_OVERLAP = {2: 3, 3: 1}


class Nodes(Sited, Protocol):
    """What the iterative solvers need to know of the unknowns, besides the matrix."""

    @property
    def degree(self) -> int: ...

    def positions(self) -> Array:
        """The place of each owned unknown, in units of the mesh's size."""

    def flatness(self) -> Array:
        """How many times weaker than usual each owned unknown's weak couplings are."""

    def linear(self) -> tuple["Nodes", Array, Array]:
        """The nodes of degree 1, and the columns and weights that interpolate from those."""


def multilevel(
    owner: Owner,
    matrix: Any,
    nodes: Nodes,
    constants: Array,
    smoother: Schwarz,
    lowers_degree: bool,
) -> Preconditioner:
    """Build all levels below a matrix.

    If it `lowers_degree`, the first coarse level is that of degree 1 on the same mesh. Where
    diffusion dominates, this is up to four times as fast as to form clusters at once.
    """

    def unknowns(nodes: Nodes, constants: Array) -> Unknowns:
        flatness = None if smoother.flatness is None else nodes.flatness()
        modes = constants[:, None] * np.column_stack([np.ones(len(constants)), nodes.positions()])
        count = nodes.numbering.block_size  # The species of a node stand side by side.
        node, species = np.divmod(np.arange(len(modes)), count)
        sites = nodes.sites()[::count].copy()
        return Unknowns(modes, node, species, sites, flatness, are_nodal=True)

    if lowers_degree:
        linear, columns, weights = nodes.linear()
        prolongation = _interpolation(columns, weights * constants[:, None])
        coarse = unknowns(linear, np.ones(linear.numbering.owned))
    else:
        prolongation, coarse = aggregation.coarsened(owner.comm, matrix, unknowns(nodes, constants))
    return owner.own(_Level(matrix, smoother, prolongation, coarse))


class _Level(Preconditioner):
    """Corrects on the next coarser level, and smooths after that and mostly before it too."""

    description = "coarse levels, with additive Schwarz and a block ILU along the flow on each"

    def __init__(self, matrix: Any, smoother: Schwarz, weights: Csr, unknowns: Unknowns) -> None:
        """`weights` are those of the prolongation from the coarser level's `unknowns`."""
        super().__init__(smoother.comm)
        self._matrix, self._smoother = matrix, smoother
        rows = len(weights[0]) - 1
        sizes = ((rows, None), (len(unknowns.nodes), None))
        self._prolongation = self.own(
            PETSc.Mat().createAIJ(sizes, csr=for_petsc(*weights), comm=self.comm)
        )
        coarse = self.own(matrix.ptap(self._prolongation))
        factors = equilibrate(coarse)
        scale(self._prolongation, np.ones(rows), factors)
        coarse.setAttr(OWN_ROWS, OwnRows.of(coarse))
        self._coarse_vectors = [self.own(vector) for vector in coarse.createVecs()]
        self._fine_vectors = [self.own(vector) for vector in matrix.createVecs()]
        below = self._below(coarse, replace(unknowns, modes=unknowns.modes / factors[:, None]))
        self._lowers_degree = unknowns.are_nodal
        most = _LINEAR_ITERATIONS if self._lowers_degree else _COARSE_ITERATIONS
        self._ksp = self.krylov("fgmres", coarse, below, rtol=_COARSE_RTOL, max_it=most)
        self._ksp.setGMRESRestart(most)

    def _below(self, coarse: Any, unknowns: Unknowns) -> Preconditioner:
        """Make the preconditioner of the coarse matrix: another level, or the smoother alone."""
        size = coarse.getSize()[0]
        is_small = size < 2 * aggregation.LEAST_PART
        drop = _NEARLY_EXACT if is_small else self._smoother.drop
        overlap = _OVERLAP[unknowns.dim]
        smoother = self.own(Schwarz(self.comm, coarse, unknowns, drop, overlap, unknowns.flatness))
        if is_small or _LEAST_COARSENING * size > self._matrix.getSize()[0]:
            return smoother
        return self.own(
            _Level(coarse, smoother, *aggregation.coarsened(self.comm, coarse, unknowns))
        )

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        residual, step = self._fine_vectors
        coarse_rhs, coarse_solution = self._coarse_vectors

        def update_residual() -> None:
            (self._matrix.multTranspose if transpose else self._matrix.mult)(solution, residual)
            residual.aypx(-1, rhs)

        if self._lowers_degree:
            solution.zeroEntries()
            rhs.copy(residual)
        else:
            self._smoother.solve(transpose, rhs, solution)
            update_residual()
        self._prolongation.multTranspose(residual, coarse_rhs)
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(coarse_rhs, coarse_solution)
        self._prolongation.multAdd(coarse_solution, solution, solution)
        update_residual()
        self._smoother.solve(transpose, residual, step)
        solution.axpy(1, step)


def _interpolation(columns: Array, weights: Array) -> Csr:
    """Build the sparse matrix whose rows combine `columns` with `weights`, without its zeros."""
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(array, order, axis=1) for array in (columns, weights))
    used = np.abs(weights) > 1e-9 * np.abs(weights).max(axis=1, keepdims=True)
    return np.append(0, np.cumsum(used.sum(axis=1))), columns[used], weights[used]
