"""Solves with the CIP matrix A and with its transpose, from one set of factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from hpc_asfem.errors import RunError, notify
from hpc_asfem.linalg.factorisation import direct_package, factorise, replicated
from hpc_asfem.linalg.petsc import Owner, options
from hpc_asfem.linalg.schwarz import Schwarz
from hpc_asfem.linalg.twolevel import TwoLevel
from hpc_asfem.parallel import Array, Comm

PREFIX = "transport_"
# Below these numbers of unknowns MUMPS is the faster; see docs/performance.md.
_SMALL = 1500
_MODERATE_2D = 400_000
_FEW_RANKS = 8
_FORGIVEN_AFTER = 3
_DROP = {2: 3e-3, 3: 3e-2}
_SMOOTHER_FILL = {2: 0.3, 3: 1}
_COARSE_RTOL = 1e-2
_SHORT, _DRIFT = 30, 1e-13  # In so many iterations, of the size of the solution.
_NAMES = {
    "direct": "a direct solver",
    "multigrid": "multigrid",
    "downwind": "the ILU along the flow",
    "more fill": "an ILU with more fill",
    "two levels": "the ILU with a coarse level",
    "options": "the preconditioner of -transport_pc_type",
}


def is_small(size: int) -> bool:
    """Whether a matrix is best factorised whole on each rank, unless the user has chosen."""
    return size <= _SMALL and not PETSc.Options(PREFIX).hasName("pc_type")


class Nodes(Protocol):
    """What the solvers need to know of the unknowns, besides the matrix."""

    @property
    def degree(self) -> int: ...

    @property
    def numbering(self) -> Any: ...

    def sites(self) -> Array: ...

    def linear(self) -> tuple["Nodes", Array, Array]: ...


@dataclass
class TransportPlan:
    """What is known of the matrices of a run, and which solvers have stalled on them so far."""

    dim: int
    elliptic: bool
    stalled: set[str] = field(default_factory=set)
    stalled_at: int = 0
    """The size of the last matrix that one stalled on."""
    fill: float = 1.0
    """Divides the ILU's drop tolerance. A matrix that is solved once deserves less."""
    in_time: bool = False
    """Whether the matrices are those of stages, which are near the mass matrix and serve long."""

    @cached_property
    def linear(self) -> "TransportPlan":
        """The plan for the coarse matrices of degree 1."""
        return TransportPlan(self.dim, self.elliptic)

    def choices(self, size: int, ranks: int, degree: int) -> list[str]:
        """The solvers to try in turn."""
        if chosen := PETSc.Options(PREFIX).getString("pc_type", ""):
            return ["direct"] if chosen == "lu" else ["options", "direct"]
        # Closed streamlines stall the iteration where a partition cuts them; a later one may not.
        if ranks > 1 and size > _FORGIVEN_AFTER * self.stalled_at:
            self.stalled &= {"fieldsplit"}
        moderate = self.dim == 2 and size <= _MODERATE_2D and ranks <= _FEW_RANKS
        moderate &= ranks == 1 or direct_package() != "scipy"
        if size <= _SMALL and ranks > 1:
            return ["replicated"]
        if (size <= _SMALL and not self.in_time) or (moderate and self.elliptic and degree == 1):
            return ["direct"]
        iterative = ["multigrid" if degree == 1 else "two levels"] * self.elliptic + ["downwind"]
        iterative += ["two levels"] * (
            degree > 1 and not self.elliptic and not (self.in_time and moderate)
        )
        iterative += ["more fill"] * (not moderate)
        return [choice for choice in iterative if choice not in self.stalled] + ["direct"]

    def patience(self, choice: str, ranks: int) -> int:
        """Iterations for each digit, past which the next choice is likely to be the faster."""
        base = {"downwind": 6, "two levels": 8}.get(choice, 40) if self.dim == 2 else 40
        if self.in_time and self.dim == 2 and ranks <= _FEW_RANKS and choice == "downwind":
            base = 1
        return base + math.ceil(2 * math.sqrt(ranks))


class TransportSolver(Owner):
    """A direct solver or preconditioned GMRES. When GMRES stalls, the next choice takes over."""

    def __init__(
        self,
        comm: Comm,
        matrix: Any,
        plan: TransportPlan | None,
        constants: Array,
        nodes: Nodes,
    ) -> None:
        """Without a plan, direct. `constants` is the vector of u = 1. Collective."""
        super().__init__(comm)
        self._matrix, self._plan, self._constants, self._nodes = matrix, plan, constants, nodes
        self._choices = ["direct"]
        if plan:
            self._choices = plan.choices(matrix.getSize()[0], comm.size, nodes.degree)
        self.rtol = 1e-11
        self.iterations = 0
        self._limits, self._is_own_gmres, self._first_residual = (0.0, ""), False, 0.0
        self.failure: RunError | None = None
        self.ksp = self._set_up()

    def _set_up(self) -> Any:
        builders: dict[str, Callable[[], Any]] = {
            "direct": self._direct,
            "replicated": lambda: replicated(self, self._matrix),
            "multigrid": self._multigrid,
            "downwind": lambda: self._downwind(1),
            "more fill": lambda: self._downwind(5),
            "two levels": self._two_levels,
            "options": self._krylov,
        }
        return builders[self._choices[0]]() or self._fall_back()

    def _direct(self) -> Any:
        planar = bool(self._plan and self._plan.dim == 2)
        with options({f"{PREFIX}pc_type": "lu", f"{PREFIX}ksp_type": "preonly"}, forced=True):
            return factorise(self, self._matrix, PREFIX, quick=planar)

    def _multigrid(self) -> Any:
        width = self._nodes.numbering.block_size
        parts = [
            self._constants * (np.arange(len(self._constants)) % width == i) for i in range(width)
        ]
        constants = [self.vector([part]) for part in parts]
        for vector in constants:
            vector.normalize()
        near_null = PETSc.NullSpace().create(vectors=constants, comm=self.comm)
        self._matrix.setNearNullSpace(self.own(near_null))
        return self._krylov("gamg")

    def _downwind(self, fill: float) -> Any:
        """None if the factors grow too large."""
        factors = self._schwarz(fill)
        return self._krylov("python", factors) if factors.fits else None

    def _two_levels(self) -> Any:
        assert self._plan is not None
        smoother = self._schwarz(_SMOOTHER_FILL[self._plan.dim])
        if not smoother.fits:
            return None
        nodes, columns, weights = self._nodes.linear()
        weights = weights * self._constants[:, None]
        both = self.own(
            TwoLevel(
                self.comm, self._matrix, smoother.solve, columns, weights, nodes.numbering.owned
            )
        )
        coarse = self.own(
            TransportSolver(self.comm, both.coarse, self._plan.linear, both.constants, nodes)
        )
        coarse.rtol = _COARSE_RTOL
        both.solve_coarse = lambda transpose, *vectors: TransportSolve(coarse, transpose).apply(
            None, *vectors
        )
        return self._krylov("python", both)

    def _schwarz(self, fill: float) -> Schwarz:
        assert self._plan is not None
        dim, given = self._plan.dim, PETSc.Options(PREFIX)
        overlap = given.getInt("overlap", 3 if dim == 2 else 1)
        # The rows of a high degree have many small entries, which add up.
        fill *= self._plan.fill * (max(self._nodes.degree / 2 - 0.5, 1) if dim == 3 else 1)
        drop = given.getReal("drop", _DROP[dim] / fill)
        return self.own(Schwarz(self.comm, self._matrix, self._nodes, drop, overlap))

    def _krylov(self, pc_type: str = "", context: Any = None) -> Any:
        ksp = self.own(PETSc.KSP().create(self.comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._matrix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(100)
        if pc_type:
            ksp.getPC().setType(pc_type)
        if context:
            ksp.getPC().setPythonContext(context)
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _fall_back(self) -> Any:
        if self._plan is None or len(self._choices) == 1:
            raise RunError("the solve with the transport matrix failed: it may be singular.")
        self._plan.stalled.add(failed := self._choices.pop(0))
        self._plan.stalled_at = self._matrix.getSize()[0]
        successor = _NAMES[self._choices[0]]
        notify(f"{_NAMES[failed]} stalled on the transport matrix; now using {successor}.")
        self.close()
        return self._set_up()

    def solve(self, rhs: Any, solution: Any, transpose: bool = False) -> None:
        """Collective."""
        while True:
            if self._plan and self._limits != (self.rtol, self._choices[0]):
                self._set_limits(self._plan)
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(rhs, solution)
            self.iterations += self.ksp.getIterationNumber()
            if self.ksp.getConvergedReason() > 0:
                self._first_residual = rhs.norm()
                return
            self.ksp = self._fall_back()

    def _set_limits(self, plan: TransportPlan) -> None:
        self._limits, given = (self.rtol, self._choices[0]), PETSc.Options(PREFIX)
        if not given.hasName("ksp_rtol"):
            self.ksp.setTolerances(rtol=self.rtol, atol=1e-300)
        if not given.hasName("ksp_max_it"):
            digits = max(4, math.ceil(-math.log10(self.rtol)))
            self.ksp.setTolerances(max_it=digits * plan.patience(self._choices[0], self.comm.size))
        self._is_own_gmres = self.ksp.getType() == "fgmres" and not given.getAll()

    def is_beyond_doubt(self, solution: Any) -> bool:
        """Whether the last solve's own residual is the true one, but for rounding. Collective.

        That of flexible GMRES is, while the solution is not far larger than the right-hand side.
        """
        if not self._is_own_gmres or self.ksp.getIterationNumber() > _SHORT:
            return False
        return bool(_DRIFT * solution.norm() <= self.rtol * self._first_residual)

    @property
    def follows_the_flow(self) -> bool:
        has_stalled = self._plan is not None and "downwind" in self._plan.stalled
        return self.comm.size > 1 and (self._choices[0] == "downwind" or has_stalled)

    def attach(self, pc: Any, transpose: bool = False) -> None:
        """Make `pc` apply the inverse of A or of its transpose."""
        pc.setType("python")
        pc.setPythonContext(TransportSolve(self, transpose))


class TransportSolve:
    """A PETSc preconditioner that calls the transport solver."""

    def __init__(self, solver: TransportSolver, transpose: bool) -> None:
        self._solver, self._transpose = solver, transpose

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        try:
            self._solver.solve(rhs, solution, self._transpose)
        except RunError as error:
            # An exception must not pass through PETSc: the outer solve stops on this instead.
            self._solver.failure = error
            solution.set(float("nan"))

    def view(self, _pc: Any, viewer: Any) -> None:
        if self._transpose:
            viewer.printfASCII("  transposed solve with the solver of the next split\n")
        else:
            self._solver.ksp.view(viewer)
