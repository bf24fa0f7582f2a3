"""The smallest eigenvalue of B^T G⁻¹ B x = λ M x, with SLEPc."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.errors import RunError
from hpc_asfem.linalg.factorisation import factorise
from hpc_asfem.linalg.saddle import SaddleSolver
from hpc_asfem.parallel import Array


class _Inverse:
    """M S⁻¹ M for S = B^T G⁻¹ B. A saddle-point solve with the goal q gives u = -S⁻¹ q."""

    def __init__(self, solver: SaddleSolver, mass: Any, no_load: list[Array]) -> None:
        self._solver, self._mass, self._no_load = solver, mass, no_load
        self._work = solver.own(mass.createVecRight())

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        self._mass.mult(x, self._work)
        _, u = self._solver.solve(self._no_load, self._work.array_r.copy(), 1e-10, 1)
        self._work.array[:] = -u
        self._mass.mult(self._work, y)


def smallest_eigenvalue(solver: SaddleSolver, mass: Any, test_sizes: list[int]) -> float:
    """Find λ for the solver's G and B and the matrix M. The solver owns the work. Collective."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise RunError("slepc4py is missing. Install the one that goes with your PETSc.") from None
    inverse = _Inverse(solver, mass, [np.zeros(size) for size in test_sizes])
    operator = solver.own(PETSc.Mat().createPython(mass.getSizes(), inverse, comm=solver.comm))
    operator.setUp()
    eps = solver.own(SLEPc.EPS().create(solver.comm))
    eps.setOperators(operator, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(1, min(40, mass.getSize()[0]))
    # An eigenvalue's error is at most the residual, and usually near its square.
    eps.setTolerances(1e-5, 500)
    eps.getST().setKSP(factorise(solver, mass, "st_", symmetric=True))
    eps.setFromOptions()
    eps.solve()
    if eps.getConverged() < 1:
        raise RunError("the eigenvalue solve did not converge. Raise -eps_max_it or -eps_tol.")
    return 1 / eps.getEigenvalue(0).real
