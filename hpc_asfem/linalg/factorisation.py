"""Direct solvers: MUMPS, or what there is in its place."""

import os
from typing import Any

from petsc4py import PETSc

from hpc_asfem.errors import RunError
from hpc_asfem.linalg.petsc import Owner, Preconditioner, options
from hpc_asfem.linalg.replicated import SINGULAR, ReplicatedFactors
from hpc_asfem.settings import check_choice

# These are the error codes of MUMPS.
_OUT_OF_WORKSPACE = {-8, -9, -14, -15, -17, -20}
_OUT_OF_MEMORY = {-5, -7, -11, -13, -19}
# Delayed pivots may outgrow the workspace. It is then tried with these percentages more.
_MARGINS = (200, 800, 3200)
# In 2D, approximate minimum fill beats nested dissection up to about this many unknowns.
_QUICK_ORDERING_UP_TO = 200_000


def direct_package() -> str:
    """Choose MUMPS, SuperLU_DIST, or SciPy's SuperLU on a copy of the matrix on each rank."""
    present = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    chosen = os.environ.get("HPC_ASFEM_DIRECT") or [*present, "scipy"][0]
    check_choice("HPC_ASFEM_DIRECT", chosen, [*present, "scipy"])
    return chosen


def factorise(
    owner: Owner, matrix: Any, prefix: str, symmetric: bool = False, quick: bool = False
) -> Any:
    """Make a KSP that holds the factors, which `owner` destroys. Collective.

    `quick` is an ordering for 2D meshes. Options -mat_mumps_*, with or without the prefix, win.
    """
    if (package := direct_package()) == "mumps":
        return owner.own(_with_mumps(matrix, prefix, symmetric, quick))
    if package == "scipy":
        factors: Preconditioner = ReplicatedFactors(owner.comm, matrix)
    else:
        factors = _SuperLu(owner.comm, matrix, prefix)
    ksp = owner.krylov("preonly", matrix, owner.own(factors))
    ksp.setUp()
    return ksp


class _SuperLu(Preconditioner):
    """SuperLU_DIST. PETSc cannot solve with its transpose, so that is factorised apart."""

    description = "SuperLU_DIST"

    def __init__(self, comm: Any, matrix: Any, prefix: str) -> None:
        super().__init__(comm)
        self._matrix, self._prefix = matrix, prefix
        self._solvers = {False: self._factorised(matrix)}
        if self._solvers[False].getPC().getFailedReason():
            self.close()
            raise RunError(f"SuperLU_DIST could not factorise the matrix. {SINGULAR}")

    def _factorised(self, matrix: Any) -> Any:
        # Some builds end the process if a diagonal entry is not stored.
        matrix, diagonal = self.own(matrix.copy()), self.own(matrix.getDiagonal())
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        matrix.setDiagonal(diagonal)
        with options({f"{self._prefix}mat_superlu_dist_replacetinypivot": True}):
            return self.own(_attempt(matrix, self._prefix, False, "superlu_dist"))

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        if transpose not in self._solvers:
            self._solvers[transpose] = self._factorised(self.transposed(self._matrix, copy=True))
        self._solvers[transpose].solve(rhs, solution)


def _with_mumps(matrix: Any, prefix: str, symmetric: bool, quick: bool) -> Any:
    presets = {"icntl_14": 40}
    if quick and matrix.getSize()[0] <= _QUICK_ORDERING_UP_TO:
        presets["icntl_7"] = 2
    if symmetric:
        presets |= {"icntl_6": 0, "icntl_12": 1}  # The matching step stalls on saddle points.
    presets |= PETSc.Options("mat_mumps_").getAll()
    forced: dict[str, object] = {}
    with options({f"{prefix}mat_mumps_{name}": value for name, value in presets.items()}):
        for margin in (*_MARGINS, None):
            with options(forced, forced=True):
                ksp = _attempt(matrix, prefix, symmetric)
            if not ksp.getPC().getFailedReason():
                return ksp
            factors = ksp.getPC().getFactorMatrix()
            code = factors.getMumpsInfog(1) if ksp.getPC().getFactorSolverType() == "mumps" else -10
            ksp.destroy()
            if code not in _OUT_OF_WORKSPACE:
                break
            forced = {f"{prefix}mat_mumps_icntl_14": margin}
    if code in _OUT_OF_WORKSPACE | _OUT_OF_MEMORY:
        raise RunError(
            f"MUMPS ran out of memory (error {code}). Use more nodes, the field-split solver or a "
            "smaller adapt.max_dofs, and remove any -mat_mumps_icntl_23 limit."
        )
    raise RunError(f"the matrix could not be factorised (MUMPS error {code}). {SINGULAR}")


def _attempt(matrix: Any, prefix: str, symmetric: bool, package: str = "mumps") -> Any:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if symmetric else "lu")
    ksp.getPC().setFactorSolverType(package)
    ksp.setFromOptions()
    ksp.setUp()
    return ksp
