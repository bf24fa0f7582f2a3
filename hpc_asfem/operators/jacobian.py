"""Solves with σ m′ + F′ for a group of species. Every function here is collective.

The species of a node stand side by side, each in units of its own size.
"""

from dataclasses import replace

import numpy as np

from hpc_asfem.errors import RunError
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.linalg.replicated import ReplicatedLu
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.linalg.transport import SMALL, Regime
from hpc_asfem.operators.operator import Entries, Group, Operator
from hpc_asfem.parallel import Array, largest, total

Derivatives = dict[tuple[int, int], Entries]
# A multiplier below this share of its row's largest is not worth the entries that it adds.
_WEAK = 1e-2


class Jacobian(Owner):
    """A solver that takes over some derivatives. Arrays are (species, owned values)."""

    #: The magnitudes of the diagonal, where Newton's method needs them.
    diagonal: Array | float = 0.0
    #: The outer iterations of the last solve, and all inner ones.
    iterations = (0, 0)

    def __init__(self, operator: Operator, derivatives: Derivatives, sizes: Array) -> None:
        super().__init__(operator.comm)
        if total(self.comm, [not np.isfinite(e).all() for d in derivatives.values() for e in d]):
            raise RunError("the derivative of the data by u was not finite.")
        self._operator, self._sizes = operator, sizes[:, None] / sizes.max()
        self._nodes = replace(operator.nodes, species=len(sizes))

    def solve(self, rhs: Array, rtol: float | None) -> Array:
        raise NotImplementedError

    def _by_node(self, derivatives: Derivatives, block: int) -> Array:
        """Arrange the derivatives as (entries of the pattern, species, species)."""
        if len(sizes := self._sizes[:, 0]) == 1:
            return derivatives[0, 0][block][:, None, None]
        entries = np.zeros((len(derivatives[0, 0][block]), len(sizes), len(sizes)))
        for (row, column), values in derivatives.items():
            entries[:, row, column] = values[block] * (sizes[column] / sizes[row])
        return entries


class SquareJacobian(Jacobian):
    """The Jacobian of plain CIP or of u⁺, whose test space is the trial space."""

    def __init__(
        self,
        operator: Operator,
        derivatives: Derivatives,
        sizes: Array,
        group: Group,
        regime: Regime | None,
    ) -> None:
        """Set up the solver, which factorises the matrix if there is no regime."""
        super().__init__(operator, derivatives, sizes)
        numbering, count, equations = operator.numbering, len(sizes), operator.equations
        pattern, entries = operator.pattern(numbering), self._by_node(derivatives, 0)
        self._combination: Array | None = None
        self._small = self._solver = None
        is_linear = group in equations.linear_groups
        if count > 1 or not is_linear:
            blocks = numbering.repeated(count**2).sum_to_owners(entries[pattern.diagonal].ravel())
            blocks = blocks.reshape(-1, count, count)
            self.diagonal = np.abs(np.einsum("ijj->ji", blocks))
        # In time, the ILU is the quicker for one species, unless ranks must talk for little work.
        talks = self.comm.size > 1 and equations.model.dim < 3
        is_direct = count > 1 or talks if equations.model.span else not is_linear
        if is_direct and count * numbering.size <= SMALL:
            self._small = ReplicatedLu(pattern.replica(count), entries.ravel())
            return
        if count > 1:
            self._combination = _combination(blocks)
            shared = numbering.repeated(count**2).with_ghosts(self._combination.ravel())
            entries = shared.reshape(-1, count, count)[pattern.row_of_entry] @ entries
            entries[pattern.diagonal] += 1e-300 * np.eye(count)
        matrix = operator.patterns.matrix(*pattern.interleaved(entries))
        self._solver = self.own(SquareSolver(self.comm, matrix, regime, self._nodes))

    def solve(self, rhs: Array, rtol: float | None) -> Array:
        rhs = (rhs / self._sizes).T
        if self._combination is not None:
            rhs = np.einsum("ijk,ik->ij", self._combination, rhs)
        return self._solved(rhs, rtol, transpose=False).T * self._sizes

    def solve_transposed(self, rhs: Array, rtol: float | None) -> Array:
        solution = self._solved((rhs * self._sizes).T, rtol, transpose=True)
        if self._combination is not None:
            solution = np.einsum("ikj,ik->ij", self._combination, solution)
        return solution.T / self._sizes

    def _solved(self, rhs: Array, rtol: float | None, transpose: bool) -> Array:
        """Solve for a right-hand side that has the shape (owned nodes, species)."""
        if self._small:
            self.iterations = (1, 0)
            return self._small.solve(rhs.ravel(), transpose).reshape(rhs.shape)
        assert self._solver is not None
        # In the tail of a pulse, the squares of the data underflow.
        if (size := largest(self.comm, np.abs(rhs))) < 1e-280:
            return np.zeros(rhs.shape)
        solution = self._solver.solve(rhs.ravel() / size, rtol, transpose)
        self.iterations = (self._solver.iterations, self._solver.transport.iterations)
        return solution.reshape(rhs.shape) * size


def _combination(blocks: Array) -> Array:
    """Find the combination of each node's rows that makes its diagonal block the identity.

    A fast reaction makes its rows nearly dependent, which no incomplete factors survive.
    """
    magnitudes = np.abs(blocks).max(axis=2, keepdims=True) + 1e-300
    blocks, identity = blocks / magnitudes, np.eye(blocks.shape[1])
    inverses = np.linalg.inv(np.where(np.linalg.det(blocks)[:, None, None] != 0, blocks, identity))
    inverses[np.abs(inverses) <= _WEAK * np.abs(inverses).max(axis=2, keepdims=True)] = 0
    inverses /= magnitudes.swapaxes(1, 2)
    return inverses / np.abs(inverses).max(axis=(1, 2), keepdims=True)
