"""The correction that minimises the linearised residual in the dual norm of the test space.

In a stage or a Newton step this is a steady problem whose reaction is raised by σ m′, and so is
the weight of the L² term in its norm. Every function here is collective.
"""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.assembly.matrices import BlockMatrix
from hpc_asfem.assembly.spaces import Chunks
from hpc_asfem.linalg.saddle import SaddleSolver
from hpc_asfem.model.system import Solution
from hpc_asfem.operators.jacobian import Jacobian
from hpc_asfem.operators.operator import Group, Operator
from hpc_asfem.parallel import Array, total

# The residual left by a solve without `rtol`, relative to that of the plain CIP solution.
# u is then as good as the direct solver's (`tests/test_solvers.py`). A goal without the weight, and
# the paper's ill-conditioned norm, need the second.
_REDUCTION, _FINE_REDUCTION = 0.05, 1e-3
# Up to this many dofs, a full solve costs no more than the overhead.
_SMALL_SYSTEM = 2000


class Minimiser(Jacobian):
    """The saddle-point system of a group of species, linearised at one u."""

    def __init__(
        self,
        operator: Operator,
        group: Group,
        u: Array,
        time: float | None,
        shift: float,
        sizes: Array,
        *,
        direct: bool,
        take: bool,
        weighted: bool = True,
    ) -> None:
        """Set up the saddle point at u.

        `take` moves the matrices here, so that the operator keeps none.
        """
        systems, saddles = operator.systems(u, time), operator.saddles(group, u, time)
        derivatives = operator.derivatives(group, u, time, shift, take)
        super().__init__(operator, derivatives, sizes)
        self._group, self._shift, self._systems = group, shift, systems
        self._equation = first = operator.equations.species[group[0]]
        self._weight = first.forms.trial_weight if weighted else 1
        grams = [self._norm(i, each.gram, take) for i, each in zip(group, saddles, strict=True)]
        structure, matrix = saddles.pop().gram.structure, operator.patterns.matrix
        del saddles
        gram = {
            key: matrix(*pattern.interleaved(_diagonal([each.pop(key) for each in grams])))
            for key, pattern in structure.items()
        }
        blocks = {
            (i, 0): matrix(*operator.pattern(rows).interleaved(self._by_node(derivatives, i)))
            for i, rows in enumerate(operator.test.blocks)
        }
        self.solver = self.own(
            SaddleSolver(
                self.comm,
                gram,
                blocks,
                direct=direct,
                weak_norm=not first.forms.streamline,
                regime=operator.equations.regime(group),
                nodes=self._nodes,
                trial_weight=self._weight,
            )
        )
        self._multiplier: list[Array] = []

    def _norm(self, index: int, steady: BlockMatrix, take: bool) -> dict[tuple[int, int], Array]:
        if not self._shift:
            return steady.values if take else {k: v.copy() for k, v in steady.values.items()}
        operator = self._operator
        mass = BlockMatrix(operator.patterns, operator.test, operator.test, symmetric=True)
        mass.add(self._test_masses(index))
        return {key: steady.values[key] + self._shift * each for key, each in mass.values.items()}

    def _test_masses(self, index: int) -> Chunks:
        snapshot, equation = self._systems[index].snapshot, self._operator.equations.species[index]
        return equation.test_mass.chunks(snapshot.cells, snapshot.regions())

    def _solved(
        self, load: Sequence[Array], goal: Array, rtol: float | None
    ) -> tuple[list[Array], Array]:
        if rtol is None and self._operator.discrete.dofs <= _SMALL_SYSTEM:
            rtol = 1e-12
        is_delicate = self._systems[0].goal or not self._equation.forms.streamline
        reduction = _FINE_REDUCTION if self._weight == 1 and is_delicate else _REDUCTION
        return self.solver.solve(load, goal, rtol, reduction)

    def solve(self, rhs: Array, rtol: float | None) -> Array:
        load = [part.T.ravel() for part in self._operator.test.split(rhs / self._sizes)]
        self._multiplier, u = self._solved(load, np.zeros(self._nodes.numbering.owned), rtol)
        self.iterations = (self.solver.iterations, self.solver.inner_iterations)
        return u.reshape(-1, len(self._group)).T * self._sizes

    def residuals(self) -> dict[int, tuple[Array, Array]]:
        """Give each species' ε of the last solve on the cells, and g(ε, ε) on each owned cell."""
        parts = self.solver.in_norm(self._multiplier)
        blocks = [part.reshape(-1, len(self._group)).T * self._sizes for part in parts]
        found = {}
        for row, index in enumerate(self._group):
            values = self._operator.test.on_cells([block[row] for block in blocks])
            found[index] = values, self._squares(index, values)
        return found

    def _squares(self, index: int, values: Array) -> Array:
        equation, system = self._operator.equations.species[index], self._systems[index]
        assert equation.minimiser is not None
        squares = equation.minimiser.squares(system.layout, values)
        if self._shift:
            for slots, masses in self._test_masses(index):
                own = values[cells := slots[:, 0] // (system.grid.dim + 1)]
                squares[cells] += self._shift * np.einsum("ci,cij,cj->c", own, masses, own)
        return squares

    def add_adjoint(self, solution: Solution, load: Array) -> None:
        """Add the goal's adjoint to the solution of one linear equation with this `load`."""
        system, equation = solution.system, self._equation
        scheme, test = equation.scheme, system.test
        assert system.goal is not None
        loads = test.split(load)
        goal = scheme.on_trial_space(system, system.goal)
        adjoint, _ = self._solved([np.zeros_like(part) for part in loads], goal, scheme.solver.rtol)
        products = [a @ b for a, b in zip(loads, adjoint, strict=True)]
        solution.adjoint_goal = total(self.comm, products) + system.goal_offset
        if self._weight > 1:
            adjoint[0][:], products = 0, products[1:]
        solution.adjoint_load = total(self.comm, products)
        solution.adjoint = scheme.in_lagrange_basis(
            test.on_cells(adjoint), equation.forms.adjoint_degree
        )
        cells = system.snapshot.cells.including({equation.adjoint: solution.adjoint})
        action = test.assemble(
            equation.adjoint_action.chunks(cells, system.regions), system.grid.dim + 1
        )
        defect = [q - a for q, a in zip(system.goal, action, strict=True)]
        solution.adjoint_squares = self._squares(0, test.on_cells(self.solver.solve_gram(defect)))


def _diagonal(by_species: list[Array]) -> Array:
    if len(by_species) == 1:
        return by_species[0][:, None, None]
    return np.transpose(by_species)[:, :, None] * np.eye(len(by_species))
