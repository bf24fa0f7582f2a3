"""Solves with a transport matrix A, and with its transpose from the same factors.

There are three solvers: a direct one, GMRES with additive Schwarz and an incomplete LU on each
rank, and GMRES with that and coarse levels. `first_solver` chooses among them, and docs/solver.md
has its rule as a table. Every function here is collective.
"""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from hpc_asfem.errors import RunError, notify
from hpc_asfem.linalg.factorisation import factorise
from hpc_asfem.linalg.multilevel import Nodes, multilevel
from hpc_asfem.linalg.petsc import Owner, Preconditioner, options
from hpc_asfem.linalg.schwarz import Schwarz
from hpc_asfem.parallel import Array, Comm, total
from hpc_asfem.settings import check_choice

PREFIX = "transport_"
DIRECT, ILU, MULTILEVEL = "direct", "ilu", "multilevel"
#: Up to this many unknowns, a factorisation costs less than it does to set up an ILU.
SMALL = 1500
# The iterations for each digit at which a solver gives way to the next. The ILU alone costs what
# coarse levels do at 6 to 8 (`benchmarks/iterations.py solvers`). Coarse levels need 1 to 4 when
# they work, and are followed by the direct solver, which may not fit in memory.
_PATIENCE = {ILU: 8, MULTILEVEL: 40}
# An iteration may be this many digits behind, as it gains little until it has crossed the parts.
_LAG = 2
# The ILU drops blocks below this share of their rows' largest entry, by dimension. In 3D, more fill
# costs more than the iterations that it saves.
_DROP = {2: 3e-3, 3: 3e-2}
# Cells count as flat if 1 % of the nodes have a flatness above 10. Without so many times the fill,
# by dimension, the factors of flat, obtuse cells are unstable at times.
_FLAT, _SHARE_OF_NODES, _FILL_IF_FLAT = 10, 0.01, {2: 10, 3: 30}


@dataclass(frozen=True)
class Regime:
    """What the choice of a solver needs to know of the equation behind a matrix."""

    dim: int
    diffusion_dominates: bool
    in_time: bool = False
    fill: float = 1.0
    """This divides the ILU's drop tolerance. A matrix that serves many solves deserves more."""


def first_solver(regime: Regime | None, size: int) -> str:
    """Choose the solver for a matrix of this size. Without a regime it is the direct one."""
    given = PETSc.Options(PREFIX)
    if regime is None or regime.dim == 1 or given.getString("pc_type", "") == "lu":
        return DIRECT
    if given.hasName("pc_type"):
        return ILU
    if name := given.getString("solver", ""):
        check_choice(f"-{PREFIX}solver", name, (DIRECT, ILU, MULTILEVEL))
        return name
    if size <= SMALL and not regime.in_time:
        return DIRECT
    return MULTILEVEL if regime.diffusion_dominates else ILU


class TransportSolver(Owner):
    """Solves with one matrix. A solver that stalls gives way: ILU, then coarse levels, then LU."""

    def __init__(
        self, comm: Comm, matrix: Any, regime: Regime | None, constants: Array, nodes: Nodes
    ) -> None:
        """`constants` is the vector of u = 1, in the scaling that the matrix has."""
        super().__init__(comm)
        self._matrix, self._regime, self._constants, self._nodes = matrix, regime, constants, nodes
        #: The relative residual to which the next solves go.
        self.rtol = 1e-11
        #: The sum over all solves so far.
        self.iterations = 0
        #: An error that arose while PETSc was calling, and so could not be raised.
        self.failure: RunError | None = None
        self._has_given_rtol = PETSc.Options(PREFIX).hasName("ksp_rtol")
        self._first_residual = 0.0
        self._set_up(first_solver(regime, matrix.getSize()[0]))

    def _set_up(self, name: str) -> None:
        self._name, regime = name, self._regime
        if name == DIRECT or regime is None:
            is_planar = bool(regime and regime.dim < 3)
            with options({f"{PREFIX}pc_type": "lu", f"{PREFIX}ksp_type": "preonly"}, forced=True):
                self.ksp = factorise(self, self._matrix, PREFIX, quick=is_planar)
            return
        flatness = self._flatness() if name == MULTILEVEL else None
        is_users = PETSc.Options(PREFIX).hasName("pc_type")
        preconditioner = None if is_users else self._preconditioner(regime, flatness)
        self.ksp = ksp = self.krylov("fgmres", self._matrix, preconditioner)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setGMRESRestart(100)
        ksp.setConvergenceTest(self._converged)
        # Where ranks share a line of strong couplings, Schwarz leaves jumps along it. They make the
        # Krylov vectors so nearly parallel that one pass of Gram and Schmidt is too few.
        twice = {f"{PREFIX}ksp_gmres_cgs_refinement_type": "refine_always"}
        with options({} if flatness is None else twice):
            ksp.setFromOptions()
        ksp.setUp()

    def _flatness(self) -> Array | None:
        """Give the cells' flatness at each owned unknown, or None if the cells are ordinary."""
        flatness = self._nodes.flatness()
        count = total(self.comm, flatness > _FLAT)
        return flatness if count > _SHARE_OF_NODES * self._matrix.getSize()[0] else None

    def _preconditioner(self, regime: Regime, flatness: Array | None) -> Preconditioner:
        nodes, given = self._nodes, PETSc.Options(PREFIX)
        fill = regime.fill if flatness is None else _FILL_IF_FLAT[regime.dim] * max(regime.fill, 1)
        overlap = 3
        if regime.dim == 3:
            # The rows of a high degree reach further, and have many small entries that add up.
            overlap = 2 if nodes.degree == 1 else 1
            fill *= max((nodes.degree - 1) / 2, 1)
        drop = given.getReal("drop", _DROP[regime.dim] / fill)
        overlap = given.getInt("overlap", overlap)
        smoother = self.own(Schwarz(self.comm, self._matrix, nodes, drop, overlap, flatness))
        if self._name == ILU:
            return smoother
        lowers_degree = regime.diffusion_dominates and nodes.degree > 1
        return multilevel(self, self._matrix, nodes, self._constants, smoother, lowers_degree)

    def _converged(self, ksp: Any, iteration: int, residual: float) -> int:
        """PETSc's test of convergence. It gives up as soon as the iteration has fallen behind."""
        reasons = PETSc.KSP.ConvergedReason
        if iteration == 0:
            self._first_residual = residual
        if residual <= max(ksp.rtol * self._first_residual, ksp.atol):
            return reasons.CONVERGED_RTOL
        allowed = self._first_residual * 10 ** (_LAG - iteration / _PATIENCE[self._name])
        return reasons.ITERATING if residual < allowed else reasons.DIVERGED_MAX_IT

    def solve(self, rhs: Any, solution: Any, transpose: bool = False) -> None:
        """Solve to the relative residual `rtol`."""
        while True:
            if not self._has_given_rtol:
                self.ksp.rtol = self.rtol
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(rhs, solution)
            self.iterations += self.ksp.getIterationNumber()
            if self.ksp.getConvergedReason() > 0:
                return
            if self._name == DIRECT:
                raise RunError("the solve with the transport matrix failed: it may be singular.")
            if self._name == MULTILEVEL:
                notify("the iteration stalled on the transport matrix; now using a direct solver.")
            self.close()
            self._set_up(MULTILEVEL if self._name == ILU else DIRECT)

    def attach(self, pc: Any, transpose: bool = False) -> None:
        """Make a PETSc preconditioner apply the inverse of A or of its transpose."""
        pc.setType("python")
        pc.setPythonContext(_Inverse(self, transpose))


class _Inverse:
    """The context of a PETSc preconditioner that calls the transport solver."""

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
