"""The saddle-point system G ε + B u = l, B^T ε = q."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from hpc_asfem.errors import notify
from hpc_asfem.linalg import fieldsplit
from hpc_asfem.linalg.factorisation import factorise
from hpc_asfem.linalg.multilevel import Nodes
from hpc_asfem.linalg.petsc import (
    Blocks,
    Owner,
    Stalled,
    scale,
    solve_checked,
    split_like,
    unit_diagonal_scale,
)
from hpc_asfem.linalg.transport import Regime, TransportSolver
from hpc_asfem.parallel import Array, Comm

# The relative residuals of a full solve, and of the solves with A that give the starting point. Two
# digits fewer are enough for u, which is solved for its change from the last level's solution.
_FULL_RTOL, _START_RTOL, _FIRST_RTOL = 1e-11, 1e-10, 1e-8
# No solve is asked for a relative residual below this, which is what rounding leaves.
_ROUNDING = 1e-13
# Inner iterations depend on the partition. Kept this far below the first residual, their errors do
# not reach the marking, so an early stop of the outer iteration gives the same meshes on any ranks.
_INNER_ACCURACY = 1e-6
# The outer iteration counts as stalled after this many steps. It usually takes under 20.
_PATIENCE = 240
_OUTER_OPTIONS = ("ksp_max_it", "ksp_type", "ksp_convergence_test", "pc_", "fieldsplit_")
_ADVICE = 'Try solver.name = "direct" or a larger solver.rtol, and check any PETSc options.'


class SaddleSolver(Owner):
    """Takes over the blocks of G and B. Every function here is collective.

    The test space has one block (dG), or two: the bubbles and the trial space. The system is scaled
    so that G has a unit diagonal; residuals then depend on neither the units nor the grading.
    """

    def __init__(
        self,
        comm: Comm,
        gram: Blocks,
        operator: Blocks,
        *,
        direct: bool,
        weak_norm: bool,
        regime: Regime,
        nodes: Nodes,
        trial_weight: float = 1,
    ) -> None:
        """The equations that the trial space tests count `trial_weight` times in the norm."""
        super().__init__(comm)
        self._gram = {key: self.own(block) for key, block in gram.items()}
        self._operator = {key: self.own(block) for key, block in operator.items()}
        self._direct, self._weak_norm, self._regime, self._nodes = direct, weak_norm, regime, nodes
        self._planar = regime.dim < 3
        self._count = len(operator)
        self._test_scales = [unit_diagonal_scale(gram[i, i]) for i in range(self._count)]
        for (i, j), block in gram.items():
            rows = self._test_scales[i] / trial_weight ** (i + j)
            scale(block, rows, self._test_scales[j])
        self._weight = trial_weight
        self._trial_scale = self._scale_operator()
        self._transport: TransportSolver | None = None
        self._ksp: Any = None
        self._inner_error = 0.0
        self.iterations = self.inner_iterations = 0

    def _scale_operator(self) -> Array:
        if self._count == 2:
            for (i, _), block in self._operator.items():
                scale(block, self._test_scales[i], self._test_scales[1])
            return self._test_scales[1]
        block = self._operator[0, 0]
        ones = np.ones(block.getLocalSize()[1])
        scale(block, self._test_scales[0], ones)
        size = block.norm(PETSc.NormType.INFINITY)
        block.scale(1 / size)
        return ones / size

    def _gram_rows(self, copy: bool = True) -> list[list[Any]]:
        gram, count = self._gram, self._count
        return [
            [gram[i, j] if i <= j else self.transposed(gram[j, i], copy) for j in range(count)]
            for i in range(count)
        ]

    def _symmetric_rows(self) -> list[list[Any]]:
        columns = [self._operator[i, 0] for i in range(self._count)]
        rows = [[*row, block] for row, block in zip(self._gram_rows(), columns, strict=True)]
        return [*rows, [*(self.transposed(block, copy=True) for block in columns), None]]

    def _set_up(self, is_brief: bool) -> Any:
        slow = self._weak_norm or self._count == 1
        ksp = self.krylov("fgmres", max_it=2000 if slow else _PATIENCE)
        # PETSc makes vectors ten at a time, and with a weight the default solve needs one.
        ksp.setGMRESRestart(400 if slow else 3 if is_brief and self._weight > 1 else 60)
        given = PETSc.Options().getString("pc_type", "")
        if self._direct or given in ("lu", "cholesky"):
            self._direct = True
            matrix = self.merged(self._symmetric_rows())
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            ksp.setOperators(matrix)
            # On the large fronts of 3D, LU is the faster although it has twice the operations.
            symmetric = given != "lu" if given else self._planar
            # With bubbles, the quick ordering delays so many pivots that it costs ten times more.
            quick = self._planar and self._count == 1
            ksp.setPC(factorise(self, matrix, "direct_", symmetric, quick).getPC())
            ksp.setTolerances(max_it=20)
            ksp.setFromOptions()
        elif self._count == 1:
            ksp.setOperators(self.nest(self._symmetric_rows()))
            fieldsplit.configure_upwind_split(self, ksp)
        else:
            constants, plain = 1 / self._trial_scale, self._operator[1, 0]
            transport = TransportSolver(self.comm, plain, self._regime, constants, self._nodes)
            self._transport = self.own(transport)
            ksp.setOperators(fieldsplit.bubble_matrix(self, self._gram, self._operator))
            ksp.setInitialGuessNonzero(True)
            bubbles = "factors" if self._weak_norm else "cg" if self._weight > 1 else "blocks"
            fieldsplit.configure_bubble_split(self, ksp, transport, bubbles)
            ksp.setMonitor(self._loosen_inner_solves)
        return ksp

    def _loosen_inner_solves(self, _ksp: Any, iteration: int, residual: float) -> None:
        """Raise the tolerance of the transport solver as the outer residual falls."""
        assert self._transport is not None
        if iteration == 0:
            # With a weight, what these solves give reaches u and the bubbles divided by it.
            self._inner_error = _INNER_ACCURACY * max(self._weight / 3, 1) * residual
        self._transport.rtol = min(self._inner_error / (residual or 1), 1e-2)

    def solve(
        self, load: Sequence[Array], goal: Array, rtol: float | None, reduction: float
    ) -> tuple[list[Array], Array]:
        """Solve for ε and u, to the relative residual `rtol`.

        Without `rtol`, the field split starts from the plain CIP solution, whose residual is about
        the size of the estimate, and stops when that has fallen by the factor `reduction`.
        """
        try:
            return self._solve(load, goal, rtol, reduction)
        except Stalled:
            given = PETSc.Options().getAll()
            if self._direct or any(name.startswith(_OUTER_OPTIONS) for name in given):
                raise
        notify("the field-split iteration stalled; now solving the whole system directly.")
        self._direct, self._ksp, self._transport = True, None, None
        return self._solve(load, goal, rtol, reduction)

    def in_norm(self, multiplier: Sequence[Array]) -> list[Array]:
        """Rescale the ε of a `solve`, so that its norm is that of the weighted residual."""
        return [multiplier[0], *(part / self._weight for part in multiplier[1:])]

    def _solve(
        self, load: Sequence[Array], goal: Array, rtol: float | None, reduction: float
    ) -> tuple[list[Array], Array]:
        if self._ksp is None:
            self._ksp = self._set_up(is_brief=rtol is None)
        ksp, transport = self._ksp, self._transport
        scales = [*self._test_scales, self._trial_scale]
        parts = [part * factors for part, factors in zip([*load, goal], scales, strict=True)]
        # The field split has its last two block rows the other way round.
        with closing(Owner(self.comm)) as work:
            rhs = work.vector([parts[0], parts[2], parts[1]] if transport else parts)
            solution = work.vector([np.zeros_like(part) for part in parts])
            if transport and rhs.norm() > 0:
                start = self._start(work, transport, parts, solution) / rhs.norm()
                rtol = rtol or min(max(reduction * start, _ROUNDING), reduction)
            if not PETSc.Options().hasName("ksp_rtol"):
                ksp.setTolerances(rtol=rtol or _FULL_RTOL)
            try:
                self.iterations = solve_checked(ksp, rhs, solution, "the linear solve", _ADVICE)
            finally:
                if transport and transport.failure:
                    raise transport.failure
            self.inner_iterations = transport.iterations if transport else 0
            *residual, u = split_like(solution.array_r * np.concatenate(scales), parts)
        return residual, u

    def _start(
        self, work: Owner, transport: TransportSolver, parts: Sequence[Array], solution: Any
    ) -> float:
        """Solve the rows of the trial space with the bubbles at zero; returns the residual left."""
        left, load, goal = (work.vector([-parts[0]]), *(work.vector([part]) for part in parts[1:]))
        residual, u, rest, step = (work.own(load.duplicate()) for _ in range(4))
        residual.zeroEntries()
        transport.rtol = _START_RTOL if goal.norm() > 0 else _FIRST_RTOL
        if goal.norm() > 0:
            transport.solve(goal, residual, transpose=True)
            self._gram[1, 1].mult(residual, u)
            load.axpy(-1, u)
            self._gram[0, 1].multAdd(residual, left, left)
        transport.solve(load, u)
        self._operator[0, 0].multAdd(u, left, left)
        # What this solve leaves depends on the partition, so it must be far below `left`.
        self._operator[1, 0].mult(u, rest)
        rest.aypx(-1, load)
        wanted = max(_INNER_ACCURACY * left.norm() / 10, _ROUNDING / 100 * load.norm())
        if rest.norm() > 3 * wanted:
            transport.rtol = max(wanted / rest.norm(), _START_RTOL)
            transport.solve(rest, step)
            u.axpy(1, step)
            self._operator[0, 0].multAdd(step, left, left)
        solution.array[len(parts[0]) :] = np.concatenate([residual.array_r, u.array_r])
        return left.norm()

    def solve_gram(self, load: Sequence[Array]) -> list[Array]:
        """Solve for the Riesz representative G⁻¹ load; with a weight, among the bubbles alone."""
        parts = [part * factors for part, factors in zip(load, self._test_scales, strict=True)]
        unused = [np.zeros_like(parts.pop())] if self._weight > 1 else []
        ksp = self.krylov("cg", rtol=1e-8, max_it=20_000)
        ksp.setOptionsPrefix("gram_")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        if self._count == 1 or self._weak_norm:
            matrix = self.merged(self._gram_rows())
            ksp.setOperators(matrix)
            ksp.setPC(factorise(self, matrix, "gram_factors_", True, self._planar).getPC())
        elif unused:
            ksp.setOperators(self._gram[0, 0])
            ksp.getPC().setType("pbjacobi")
        else:
            self._split_gram(ksp)
        ksp.setFromOptions()
        rhs = self.vector(parts)
        solution = self.own(rhs.duplicate())
        solve_checked(ksp, rhs, solution, "the solve for the adjoint residual", _ADVICE)
        values = np.concatenate([solution.array_r, *unused]) * np.concatenate(self._test_scales)
        return split_like(values, load)

    def _split_gram(self, ksp: Any) -> None:
        ksp.setOperators(self.nest(self._gram_rows(copy=False)))
        pc = fieldsplit.split_nest(ksp, ("bubbles", "trial"), PETSc.PC.CompositeType.ADDITIVE)
        pc.setUp()
        bubbles, trial = pc.getFieldSplitSubKSP()
        bubbles.getPC().setType("pbjacobi")
        if self._planar:
            trial.setPC(
                factorise(self, self._gram[1, 1], "gram_factors_", True, quick=True).getPC()
            )
        else:
            trial.getPC().setType("sor")
