"""Solves with the CIP matrix A and with its transpose, from one set of factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from hpc_asfem.errors import RunError, notify
from hpc_asfem.linalg.aggregation import Unknowns
from hpc_asfem.linalg.factorisation import direct_package, factorise, replicated
from hpc_asfem.linalg.multilevel import TwoLevel, interpolating, k_cycle
from hpc_asfem.linalg.petsc import Owner, options
from hpc_asfem.linalg.schwarz import Schwarz
from hpc_asfem.parallel import Array, Comm, total

PREFIX = "transport_"
# Below these numbers of unknowns MUMPS is the faster; see docs/performance.md.
_SMALL = 1500
_MODERATE_2D = 400_000
_FEW_RANKS = 8
_FORGIVEN_AFTER = 8
_OVERLAP = (3, 2, 1)  # By `_kind`.
#: Iterations for each digit at which the ILU alone costs what coarse levels do, by `_kind`.
_PATIENCE = (6, 4, 8)
_LAG = 2  # Digits. An iteration gains little until it has crossed the parts.
_DROP = {1: 3e-3, 2: 3e-3, 3: 3e-2}
_SMOOTHER_FILL = {2: 0.3, 3: 1}
_COARSE_RTOL = 1e-2
_FILL_IF_FLAT = 10  # With less, the factors of obtuse cells are unstable at times.
_FLAT, _FEW_NODES = 10, 0.01  # GAMG copes with this flatness, and with more at this share.
_SHORT, _DRIFT = 30, 1e-13  # In so many iterations, of the size of the solution.
_NAMES = {
    "direct": "a direct solver",
    "multigrid": "multigrid",
    "flat cells": "the ILU for flat cells",
    "downwind": "the ILU along the flow",
    "more fill": "an ILU with more fill",
    "two levels": "the ILU with a coarse level",
    "multilevel": "the ILU with coarse levels",
    "options": "the preconditioner of -transport_pc_type",
}


def is_small(size: int) -> bool:
    """Whether a matrix is best factorised whole on each rank, unless the user has chosen."""
    return size <= _SMALL and not PETSc.Options(PREFIX).hasName("pc_type")


def _kind(dim: int, degree: int) -> int:
    """0 in 1D and 2D. In 3D, 1 for degree 1, and 2 above it."""
    return (dim == 3) * min(degree, 2)


class Nodes(Protocol):
    """What the solvers need to know of the unknowns, besides the matrix."""

    @property
    def degree(self) -> int: ...

    @property
    def numbering(self) -> Any: ...

    def sites(self) -> Array: ...

    def positions(self) -> Array: ...

    def flatness(self) -> Array:
        """Give how many times weaker than usual each owned unknown's weak couplings are."""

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
        """The solvers to try in turn, if so many ranks have rows."""
        if chosen := PETSc.Options(PREFIX).getString("pc_type", ""):
            return ["direct"] if chosen == "lu" else ["options", "direct"]
        if self.dim == 1:
            return ["direct"]
        # On larger parts, fewer cuts cross a streamline for each unknown.
        if ranks > 1 and size > _FORGIVEN_AFTER * self.stalled_at:
            self.forgive()
        moderate = self.dim == 2 and size <= _MODERATE_2D and ranks <= _FEW_RANKS
        moderate &= ranks == 1 or direct_package() != "scipy"
        if size <= _SMALL and ranks > 1 and not (self.in_time and self.dim == 3):
            return ["replicated" if self.in_time or ranks > _FEW_RANKS else "direct"]
        if (size <= _SMALL and not self.in_time) or (moderate and self.elliptic and degree == 1):
            return ["direct"]
        iterative = ["flat cells", "multigrid" if degree == 1 else "two levels"] * self.elliptic
        iterative += ["downwind"]
        iterative += ["multilevel"] * (not (self.in_time and moderate))
        iterative += ["more fill"] * (not moderate)
        return [choice for choice in iterative if choice not in self.stalled] + ["direct"]

    def forgive(self) -> None:
        """Let all solvers of the transport matrix try again."""
        self.stalled &= {"fieldsplit"}

    def learn_from(self, other: "TransportPlan", ranks: int) -> None:
        """A partition that stalls the ILU on one matrix of a mesh stalls it on the next."""
        if ranks > 1 and "downwind" in other.stalled:
            self.stalled.add("downwind")
            self.stalled_at = max(self.stalled_at, 2**self.dim * other.stalled_at)

    def patience(self, choices: list[str], ranks: int, degree: int) -> int:
        """Iterations for each digit, past which the next choice is likely to be the faster."""
        if choices[:2] == ["downwind", "multilevel"]:
            return _PATIENCE[_kind(self.dim, degree)]
        base = {"downwind": 6, "two levels": 8}.get(choices[0], 40) if self.dim == 2 else 40
        if self.in_time and self.dim == 2 and ranks <= _FEW_RANKS and choices[0] == "downwind":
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
        """Set up the solver, which is direct if there is no plan.

        `constants` is the vector of u = 1. Collective.
        """
        super().__init__(comm)
        self._matrix, self._plan, self._constants, self._nodes = matrix, plan, constants, nodes
        self._choices, self._parts = ["direct"], int(total(comm, len(constants) > 0))
        if plan:
            self._choices = plan.choices(matrix.getSize()[0], self._parts, nodes.degree)
        #: The ILU that has stalled alone, for the coarse levels to smooth with.
        self._smoother: Schwarz | None = None
        self.rtol = 1e-11
        self.iterations = 0
        self._limits, self._is_own_gmres, self._first_residual = (0.0, ""), False, 0.0
        self.failure: RunError | None = None
        self.ksp = self._set_up()

    def _set_up(self) -> Any:
        if self._choices[0] == "flat cells":
            if ksp := self._for_flat_cells():
                return ksp
            self._choices.pop(0)
            self.close()
        builders: dict[str, Callable[[], Any]] = {
            "direct": self._direct,
            "replicated": lambda: replicated(self, self._matrix),
            "multigrid": self._multigrid,
            "downwind": lambda: self._downwind(1),
            "more fill": lambda: self._downwind(5),
            "two levels": self._two_levels,
            "multilevel": self._after_the_ilu,
            "options": self._krylov,
        }
        return builders[self._choices[0]]() or self._fall_back()

    def _direct(self) -> Any:
        planar = bool(self._plan and self._plan.dim < 3)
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
        self._smoother = factors = self._schwarz(fill)
        return self._krylov("python", factors) if factors.fits else None

    def _for_flat_cells(self) -> Any:
        """None if the cells are ordinary, or the factors grow too large."""
        if (flatness := self._flatness()) is None:
            return None
        return (self._multilevel if self._nodes.degree == 1 else self._two_levels)(flatness)

    def _flatness(self) -> Array | None:
        """None if the cells are ordinary."""
        flatness = self._nodes.flatness()
        is_flat = total(self.comm, flatness > _FLAT) > _FEW_NODES * self._matrix.getSize()[0]
        return flatness if is_flat else None

    def _after_the_ilu(self) -> Any:
        """Coarse levels. A steady flow through flat cells first gets a smoother made for them."""
        assert self._plan is not None
        if self._plan.elliptic or self._plan.in_time or (flatness := self._flatness()) is None:
            return self._multilevel()
        self._smoother = None
        self.close()
        if ksp := self._multilevel(flatness):
            return ksp
        self.close()
        return self._multilevel()

    def _two_levels(self, flatness: Array | None = None) -> Any:
        assert self._plan is not None
        smoother = self._schwarz(_SMOOTHER_FILL[self._plan.dim], flatness)
        if not smoother.fits:
            return None
        nodes, columns, weights = self._nodes.linear()
        prolongation = interpolating(columns, weights * self._constants[:, None])
        count = nodes.numbering.owned
        both = self.own(TwoLevel(self.comm, self._matrix, smoother.solve, prolongation, count))
        coarse = self.own(
            TransportSolver(self.comm, both.coarse, self._plan.linear, 1 / both.factors, nodes)
        )
        coarse.rtol = _COARSE_RTOL
        both.solve_coarse = lambda transpose, *vectors: TransportSolve(coarse, transpose).apply(
            None, *vectors
        )
        return self._krylov("python", both, flatness is not None)

    def _multilevel(self, flatness: Array | None = None) -> Any:
        assert self._plan is not None
        if not (smoother := self._smoother or self._schwarz(1, flatness)).fits:
            return None
        nodes, dim = self._nodes, self._plan.dim
        places = (nodes.sites(), nodes.positions()[:, :dim])
        unknowns = Unknowns.at(*places, self._constants, nodes.numbering.block_size, flatness)
        cycle = k_cycle(self, self._matrix, unknowns, smoother)
        return self._krylov("python", cycle, flatness is not None)

    def _schwarz(self, fill: float, flatness: Array | None = None) -> Schwarz:
        assert self._plan is not None
        dim, given = self._plan.dim, PETSc.Options(PREFIX)
        overlap = given.getInt("overlap", _OVERLAP[_kind(dim, self._nodes.degree)])
        # The rows of a high degree have many small entries, which add up.
        fill *= self._plan.fill * (max(self._nodes.degree / 2 - 0.5, 1) if dim == 3 else 1)
        fill *= 1 if flatness is None else _FILL_IF_FLAT
        drop = given.getReal("drop", _DROP[dim] / fill)
        return self.own(Schwarz(self.comm, self._matrix, self._nodes, drop, overlap, flatness))

    def _krylov(self, pc_type: str = "", context: Any = None, is_flat: bool = False) -> Any:
        ksp = self.own(PETSc.KSP().create(self.comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._matrix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(100)
        if pc_type:
            ksp.getPC().setType(pc_type)
        if context:
            ksp.getPC().setPythonContext(context)
        # Where ranks share a line of strong couplings, Schwarz leaves jumps along it. They make the
        # Krylov vectors so nearly parallel that one pass of Gram and Schmidt is too few.
        twice = {f"{PREFIX}ksp_gmres_cgs_refinement_type": "refine_always"}
        with options(twice if is_flat else {}):
            ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _fall_back(self) -> Any:
        if self._plan is None or len(self._choices) == 1:
            raise RunError("the solve with the transport matrix failed: it may be singular.")
        self._plan.stalled.add(failed := self._choices.pop(0))
        self._plan.stalled_at = self._matrix.getSize()[0]
        if self._choices[0] != "multilevel":  # That is the usual way on many ranks.
            self._smoother = None
            successor = _NAMES[self._choices[0]]
            notify(f"{_NAMES[failed]} stalled on the transport matrix; now using {successor}.")
        self.close_all_but(self._smoother)
        return self._set_up()

    def solve(self, rhs: Any, solution: Any, transpose: bool = False) -> None:
        """Collective."""
        goes_on = False
        while True:
            if self._plan and self._limits != (self.rtol, self._choices[0]):
                self._set_limits(self._plan)
            self.ksp.setInitialGuessNonzero(goes_on)
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(rhs, solution)
            self.iterations += self.ksp.getIterationNumber()
            if self.ksp.getConvergedReason() > 0:
                self._first_residual = rhs.norm()
                return
            goes_on = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            self.ksp = self._fall_back()
            goes_on &= self._choices[0] == "multilevel" and self.ksp.getType() != "preonly"

    def _set_limits(self, plan: TransportPlan) -> None:
        self._limits, given = (self.rtol, self._choices[0]), PETSc.Options(PREFIX)
        if not given.hasName("ksp_rtol"):
            self.ksp.setTolerances(rtol=self.rtol, atol=1e-300)
        if not given.hasName("ksp_max_it"):
            digits = max(4, math.ceil(-math.log10(self.rtol)))
            patience = plan.patience(self._choices, self._parts, self._nodes.degree)
            self.ksp.setTolerances(max_it=digits * patience)
            has_own_test = given.hasName("ksp_atol") or given.hasName("ksp_convergence_test")
            may_give_up = self._parts > 1 and self._choices[:2] == ["downwind", "multilevel"]
            if may_give_up and not has_own_test:
                self.ksp.setConvergenceTest(_Impatient(patience))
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
        return self._parts > 1 and (self._choices[0] == "downwind" or has_stalled)

    def attach(self, pc: Any, transpose: bool = False) -> None:
        """Make `pc` apply the inverse of A or of its transpose."""
        pc.setType("python")
        pc.setPythonContext(TransportSolve(self, transpose))


class _Impatient:
    """A KSP's test that also gives up on an iteration that has fallen behind."""

    def __init__(self, patience: int) -> None:
        self._patience, self._first = patience, 0.0

    def __call__(self, ksp: Any, iteration: int, residual: float) -> int:
        reasons, self._first = PETSc.KSP.ConvergedReason, self._first if iteration else residual
        if residual <= ksp.rtol * self._first:
            return int(reasons.CONVERGED_RTOL)
        is_on_time = residual < self._first * 10 ** (_LAG - iteration / self._patience)
        return int(reasons.ITERATING if is_on_time else reasons.DIVERGED_MAX_IT)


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
