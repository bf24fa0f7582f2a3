"""Residual minimisation onto the bubble-enriched test space, or onto the upwind dG one."""

from contextlib import closing

import numpy as np

from hpc_asfem.assembly.operators import SaddleAssembler, SaddleMatrices
from hpc_asfem.assembly.spaces import Numbering, Space
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.linalg.saddle import SaddleSolver
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.forms import UpwindForms
from hpc_asfem.methods.streamlines import StreamCoordinates
from hpc_asfem.methods.system import Solution, System
from hpc_asfem.parallel import Array, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Method, Solver

# The residual left by a solve without `rtol`, relative to that of the plain CIP solution.
_REDUCTION = 0.05
_FINE_REDUCTION = 1e-3  # For a goal without the weight, and for the paper's ill-conditioned norm.
# How much more the residual counts against U than against the bubbles, in the weighted norm.
_TRIAL_WEIGHT = 1000
_SMALL_SYSTEM = 2000  # Up to this many dofs, a full solve costs no more than the overhead.


class Minimisation(Discretisation):
    """The bubble method. Every function here is collective."""

    def __init__(self, problem: Problem, method: Method, solver: Solver) -> None:
        super().__init__(problem, method, solver)
        forms, test = self.forms, self.forms.test_element
        self.trial_weight = _TRIAL_WEIGHT if method.is_guarded and forms.has_bubbles else 1
        self._stream_coordinates = (
            StreamCoordinates(self.data, forms.p) if self.data.flows else None
        )
        self.assembler = SaddleAssembler(self.comm, self.data.domain, forms, self.subdivided)
        if problem.goal is not None:
            # The weight leaves next to nothing of the adjoint in the bubbles, and they cost much.
            self.adjoint_degree = forms.p if self.trial_weight > 1 else forms.test_degree
            self._adjoint = adjoint = self.data.binder.symbol(self.adjoint_degree)
            self._adjoint_action = self.integral(
                lambda kind, v: forms.operator(kind, adjoint, v), [test], subdivided=True
            )

    def test_space(self, grid: Grid, trial: Space) -> Space:
        bubbles = self.forms.test_element.dim - trial.width
        return Space([Numbering.cell_by_cell(grid, bubbles), *trial.blocks])

    def dofs(self, system: System) -> int:
        return system.test.size + system.trial.size

    def assemble(self, system: System) -> SaddleMatrices:
        return self.assembler(system.layout)

    def linear_solver(
        self,
        system: System,
        matrices: SaddleMatrices,
        name: str | None = None,
        weighted: bool = True,
    ) -> SaddleSolver:
        """A solver that takes over the matrices; close it after use."""
        return SaddleSolver(
            self.comm,
            matrices.gram,
            matrices.operator,
            direct=(name or self.solver.name) == "direct",
            weak_norm=not self.forms.streamline,
            plan=self.plan,
            nodes=system.nodes,
            trial_weight=self.trial_weight if weighted else 1,
        )

    def solve(self, system: System, matrices: SaddleMatrices) -> Solution:
        test, rtol = system.test, self.solver.rtol
        if rtol is None and self.dofs(system) <= _SMALL_SYSTEM:
            rtol = 1e-12
        is_delicate = self.trial_weight == 1 and (system.goal or not self.forms.streamline)
        reduction = _FINE_REDUCTION if is_delicate else _REDUCTION
        no_load = [np.zeros_like(part) for part in system.load]
        no_goal = np.zeros(system.trial.blocks[0].owned)
        with closing(self.linear_solver(system, matrices)) as solver:
            residual, u = solver.solve(system.load, no_goal, rtol, reduction)
            solution = Solution(system, u, solver.iterations, solver.inner_iterations, matrices)
            solution.residual = test.on_cells(solver.in_norm(residual))
            if self._stream_coordinates and solver.follows_the_flow:
                solution.stream_coordinates = self._stream_coordinates(
                    system, solver.solve_roughly, uncut=self.plan.stalled_at > 0
                )
            if system.goal is not None:
                goal = self.on_trial_space(system, system.goal)
                adjoint, _ = solver.solve(no_load, goal, rtol, reduction)
                solution.goal = total(self.comm, goal @ u) + system.goal_offset
                products = [a @ b for a, b in zip(system.load, adjoint, strict=True)]
                solution.adjoint_goal = total(self.comm, products) + system.goal_offset
                if self.trial_weight > 1:
                    adjoint[0][:], products = 0, products[1:]
                solution.adjoint_load = total(self.comm, products)
                solution.adjoint = self.in_lagrange_basis(
                    test.on_cells(adjoint), self.adjoint_degree
                )
                action = self._apply_adjoint(system, solution.adjoint)
                defect = [q - a for q, a in zip(system.goal, action, strict=True)]
                solution.adjoint_residual = test.on_cells(solver.solve_gram(defect))
        return solution

    def _apply_adjoint(self, system: System, adjoint: Array) -> list[Array]:
        """a(v, adjoint) for each v of the test space."""
        cells = system.stage.cells.including({self._adjoint: adjoint})
        chunks = self._adjoint_action.chunks(cells, system.regions)
        return system.test.assemble(chunks, self.data.dim + 1)

    def squares(self, solution: Solution, values: Array | None) -> Array:
        """g(v, v) on each owned cell, for one of the solution's functions in the test space."""
        assert solution.matrices is not None
        assert values is not None
        return self.assembler.squares(solution.system.layout, solution.matrices, values)

    def in_lagrange_basis(self, values: Array, degree: int) -> Array:
        """A test function's values at the Lagrange nodes of a degree."""
        nodes = simplex.nodes(self.data.dim, degree)
        nodal: Array = values @ simplex.basis_at(self.forms.test_element, nodes).T
        return nodal


class UpwindMinimisation(Minimisation):
    """The dG test space of Calo, Ern, Muga and Rojas."""

    forms_type = UpwindForms

    def test_space(self, grid: Grid, trial: Space) -> Space:
        return Space([Numbering.cell_by_cell(grid, trial.width)])

    def on_trial_space(self, system: System, functional: list[Array]) -> Array:
        grid = system.stage.grid
        by_cell = functional[0].reshape(grid.owned, system.trial.width)
        return system.trial.assemble([(grid.cell_slots(), by_cell)], grid.dim + 1)[0]
