"""The solver for the Jacobian of several species. Every function here is collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import bsr_array

from hpc_asfem.assembly.matrices import Pattern
from hpc_asfem.assembly.spaces import Numbering
from hpc_asfem.coupling.discrete import Discrete
from hpc_asfem.errors import RunError
from hpc_asfem.grid.grid import extend_to_ghosts
from hpc_asfem.linalg.petsc import Owner
from hpc_asfem.linalg.square import SquareSolver
from hpc_asfem.linalg.transport import TransportPlan
from hpc_asfem.methods.system import Nodes
from hpc_asfem.parallel import Array, largest, total

_WEAK = 1e-2  # Of a row's largest multiplier. Less is not worth the entries that it adds.


class Jacobian(Owner):
    """The species of a node stand side by side, each in units of its own size.

    A fast reaction makes their rows nearly dependent, which no incomplete factors survive. So each
    node's rows are first combined to make its diagonal block a multiple of the identity.
    """

    def __init__(
        self,
        discrete: Discrete,
        entries: Array,
        sizes: Array,
        diagonal: Array | None,
        plan: TransportPlan | None,
    ) -> None:
        """`entries` is (pattern, species, species), and is taken over. `diagonal` is added."""
        super().__init__(discrete.grid.comm)
        if total(self.comm, ~np.isfinite(entries)):
            raise RunError("the derivative of the data by u was not finite.")
        pattern, numbering, count = discrete.pattern, discrete.numbering, len(sizes)
        self._sizes, self._combination = sizes[:, None], None
        rows = np.repeat(np.arange(numbering.local, dtype=np.int32), np.diff(pattern.starts))
        places = np.flatnonzero(rows == pattern.indices)
        if diagonal is not None:
            entries[places[: numbering.owned]] += diagonal[:, None, None] * np.eye(count)
        nodes = _Nodes(discrete.systems[0].nodes, count)
        blocks = _Nodes(nodes.single, count**2).numbering.sum_to_owners(entries[places].ravel())
        blocks = blocks.reshape(-1, count, count)
        #: The magnitudes, as (species, owned nodes).
        self.diagonal = np.abs(np.einsum("ijj->ji", blocks))
        if count > 1:
            scales = sizes / sizes[:, None]
            self._combination = _combination(blocks * scales)
            shared = extend_to_ghosts(numbering.index_map, count**2, self._combination.ravel())
            entries = shared.reshape(-1, count, count)[rows] @ (entries * scales)
            entries[places] += 1e-300 * np.eye(count)
            matrix = bsr_array(
                (entries, pattern.indices, pattern.starts), shape=(nodes.numbering.local,) * 2
            ).tocsr()
            matrix.eliminate_zeros()
            indices = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
            pattern, entries = Pattern(nodes.numbering, nodes.numbering, *indices), matrix.data
        matrix = discrete.patterns.matrix(pattern, entries.ravel())
        self._solver = self.own(SquareSolver(self.comm, {(0, 0): matrix}, plan, nodes))

    def solve(self, rhs: Array, rtol: float, guess: Array | None = None) -> Array:
        """Arrays are (species, owned nodes). Only one species alone may have a guess."""
        rhs = (rhs / self._sizes).T
        if self._combination is not None:
            rhs = np.einsum("ijk,ik->ij", self._combination, rhs)
        # In the tail of a pulse, the squares of the data underflow.
        size = largest(self.comm, np.abs(rhs))
        if size < 1e-280:
            return np.zeros(rhs.T.shape)
        start = None if guess is None else (guess / self._sizes).ravel() / size
        (solution,) = self._solver.solve([rhs.ravel() / size], rtol, start)
        return np.asarray(solution.reshape(rhs.shape).T * size * self._sizes)

    @property
    def iterations(self) -> tuple[int, int]:
        """The outer ones of the last solve, and all inner ones."""
        return self._solver.iterations, self._solver.inner_iterations


def _combination(blocks: Array) -> Array:
    magnitudes = np.abs(blocks).max(axis=2, keepdims=True) + 1e-300
    blocks, identity = blocks / magnitudes, np.eye(blocks.shape[1])
    inverses = np.linalg.inv(np.where(np.linalg.det(blocks)[:, None, None] != 0, blocks, identity))
    inverses = np.where(
        np.abs(inverses) > _WEAK * np.abs(inverses).max(axis=2, keepdims=True), inverses, 0
    )
    inverses /= magnitudes.swapaxes(1, 2)
    return np.asarray(inverses / np.abs(inverses).max(axis=(1, 2), keepdims=True))


@dataclass(frozen=True)
class _Nodes:
    """Each of them `count` times."""

    single: Nodes
    count: int

    @property
    def degree(self) -> int:
        return self.single.degree

    @cached_property
    def numbering(self) -> Numbering:
        single = self.single.numbering
        return Numbering(single.cell_dofs, single.index_map, self.count)

    def sites(self) -> Array:
        return np.repeat(self.single.sites(), self.count, axis=0)

    def linear(self) -> tuple["_Nodes", Array, Array]:
        nodes, columns, weights = self.single.linear()
        columns = self.count * columns[:, None] + np.arange(self.count)[:, None]
        weights = np.repeat(weights, self.count, axis=0)
        return _Nodes(nodes, self.count), columns.reshape(weights.shape), weights
