"""Small helpers around petsc4py."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc

from hpc_asfem.errors import RunError
from hpc_asfem.parallel import Array, Comm

#: The blocks of a matrix by (row, column). A symmetric matrix has only those with column ≥ row.
Blocks = dict[tuple[int, int], Any]
T = TypeVar("T")
# One restart mends a residual that has drifted. A solve that two do not mend has another fault.
_ATTEMPTS = 3


class Owner:
    """Destroys its PETSc objects in `close`, as the garbage collector is not collective."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self._owned: list[Any] = []

    def own(self, thing: T) -> T:
        self._owned.append(thing)
        return thing

    def close(self) -> None:
        """Collective."""
        while self._owned:
            thing = self._owned.pop()
            thing.close() if isinstance(thing, Owner) else thing.destroy()

    def vector(self, parts: Sequence[Array]) -> Any:
        """Make a vector whose local part is these arrays in turn. Collective."""
        values = np.concatenate(parts)
        return self.own(PETSc.Vec().createWithArray(values, (len(values), None), comm=self.comm))

    def krylov(
        self, kind: str, matrix: Any = None, context: Any = None, **tolerances: float
    ) -> Any:
        """Make a KSP with no absolute tolerance and no test for divergence. Collective.

        The `context` is that of a Python preconditioner.
        """
        ksp = self.own(PETSc.KSP().create(self.comm))
        ksp.setType(kind)
        ksp.setOperators(matrix)
        ksp.setTolerances(atol=1e-300, divtol=1e30, **tolerances)
        if context:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(context)
        return ksp

    def nest(self, rows: Sequence[Sequence[Any]]) -> Any:
        """Make a MatNest that works on ordinary vectors. Collective."""
        matrix = self.own(PETSc.Mat().createNest(rows, comm=self.comm))
        matrix.setVecType("standard")
        return matrix

    def transposed(self, matrix: Any, copy: bool = False) -> Any:
        """Make the transpose, which without `copy` shares the matrix's entries. Collective."""
        return self.own(
            matrix.transpose(PETSc.Mat()) if copy else PETSc.Mat().createTranspose(matrix)
        )

    def merged(self, rows: Sequence[Sequence[Any]]) -> Any:
        """Copy the blocks into one AIJ matrix. Collective."""
        nest = PETSc.Mat().createNest(rows, comm=self.comm)
        matrix = self.own(nest.convert("aij", PETSc.Mat()))
        nest.destroy()
        return matrix


class Preconditioner(Owner):
    """The context of a PETSc Python preconditioner."""

    description = ""

    def solve(self, transpose: bool, rhs: Any, solution: Any) -> None:
        """Collective."""
        raise NotImplementedError

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        self.solve(False, rhs, solution)

    def applyTranspose(self, _pc: Any, rhs: Any, solution: Any) -> None:
        self.solve(True, rhs, solution)

    def view(self, _pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  {self.description}\n")


class Stalled(RunError):
    """An iteration did not converge."""


def split_like(values: Array, parts: Sequence[Array]) -> list[Array]:
    """Undo the concatenation of arrays as long as `parts`."""
    return np.split(values, np.cumsum([len(part) for part in parts[:-1]], dtype=int))


def unit_diagonal_scale(matrix: Any) -> Array:
    """Find the factors for rows and columns alike that make the diagonal ±1. Collective."""
    diagonal = matrix.getDiagonal()
    sizes = np.abs(diagonal.array_r)
    diagonal.destroy()
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


def scale(matrix: Any, rows: Array, columns: Array) -> None:
    """Multiply rows and columns in place. Collective."""
    right, left = matrix.createVecs()
    left.array[:], right.array[:] = rows, columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def equilibrate(matrix: Any) -> Array:
    """Scale a matrix in place to a diagonal of ±1, and give the factors. Collective."""
    factors = unit_diagonal_scale(matrix)
    scale(matrix, factors, factors)
    return factors


def _residual_norm(matrix: Any, rhs: Any, solution: Any) -> float:
    residual = rhs.duplicate()
    matrix.mult(solution, residual)
    residual.axpy(-1, rhs)
    norm = residual.norm()
    residual.destroy()
    return norm


def is_solved(matrix: Any, rhs: Any, solution: Any, rtol: float, atol: float = 0) -> bool:
    """Tell whether the true residual is within ten times the tolerance, or rounding. Collective."""
    size = rhs.norm()
    # The cap on what rounding may leave keeps the huge solution of a singular system from passing.
    rounding = 1e-13 * size + min(1e-12 * solution.norm(), 1e-6 * size)
    return _residual_norm(matrix, rhs, solution) <= 10 * max(rtol * size, atol) + rounding


def solve_checked(ksp: Any, rhs: Any, solution: Any, what: str, advice: str) -> int:
    """Solve and return the iterations; raise unless the true residual is small. Collective.

    In a long iteration PETSc's own residual drifts below the true one, which a restart mends.
    """
    matrix, has_guess, iterations = ksp.getOperators()[0], ksp.getInitialGuessNonzero(), 0
    for _ in range(_ATTEMPTS):
        ksp.solve(rhs, solution)
        reason = ksp.getConvergedReason()
        iterations += ksp.getIterationNumber()
        if reason > 0 and is_solved(matrix, rhs, solution, ksp.rtol, ksp.atol):
            ksp.setInitialGuessNonzero(has_guess)
            return iterations
        if reason <= 0 or ksp.getType() == "preonly":
            break
        ksp.setInitialGuessNonzero(True)
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
    cause = names.get(reason, reason) if reason <= 0 else "the true residual is too large"
    residual = _residual_norm(matrix, rhs, solution) / (rhs.norm() or 1)
    raise Stalled(
        f"{what} did not converge ({cause}; {iterations} iterations, relative "
        f"residual {residual:.1e}). {advice}"
    )


@contextmanager
def options(values: Mapping[str, object], *, forced: bool = False) -> Iterator[None]:
    """Set PETSc options for a while. Those the user has set stay, unless `forced`."""
    database = PETSc.Options()
    before = {name: database.getString(name) for name in values if database.hasName(name)}
    changed = [name for name in values if forced or name not in before]
    for name in changed:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in changed:
            database.setValue(name, before[name]) if name in before else database.delValue(name)
