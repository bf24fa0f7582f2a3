"""A rational Krylov space for the linear system M u′ + K u = f(t), and its projection onto that.

The space is spanned by chains of repeated solves with σM + K, one for each shift σ. Each species
has a basis of its own, which holds the constant, so the projection keeps each species' mass. Every
function here is collective.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from hpc_asfem.advance.implicit import Implicit, Stage, quietly
from hpc_asfem.grid.grid import Field
from hpc_asfem.operators.operator import Entries
from hpc_asfem.parallel import Array, reduce_array, total

#: A space is made by at most this many solves. A front that needs more travels so far that steps
#: on a mesh which follows it cost less.
MOST_SOLVES = 200
# An inexact solve slows the convergence but biases nothing. This residual keeps the partition out
# of the results.
_RTOL = 1e-7
# What is new in a solve's result is noise if it is below the first share of that result, or below
# the second share of the initial state.
_DEPENDENT, _ROUNDING = 1e-7, 1e-13
# The projected matrices are summed over so many vectors at a time, which bounds the memory.
_BATCH = 16


@dataclass
class _Chain:
    """Arnoldi's process for the whole system, with one shift."""

    waiting: deque[Array]
    """The loads that are still to be solved for."""
    vectors: list[Array] = field(default_factory=list)
    """Its orthonormal vectors, each by its coordinates as (species, place)."""


class Basis:
    """Orthonormal vectors for each species. Coordinates list those of one species after another.

    They are in the species' `units`, so their norm is about a relative root mean square.
    """

    def __init__(
        self,
        solver: Implicit,
        time: float,
        start: Array,
        loads: Array,
        units: Array,
        error: Array | None = None,
        is_adjoint: bool = False,
    ) -> None:
        """The space holds the state `start` and its `error`, and grows from the `loads`."""
        self._solver, self.operator = solver, solver.operator
        self._time, self._units, self._is_adjoint = time, units, is_adjoint
        self._mass, self._stiffness = self.operator.linear_parts(time)
        numbering = self.operator.numbering
        # The vectors have their ghosts. Memory is only taken as they are filled in.
        self._vectors = np.empty((len(start), MOST_SOLVES + 3, numbering.local))
        self._sizes = np.zeros(len(start), int)
        self._add(units[:, None] * np.ones(numbering.owned), 0, 0)
        self._start = self._add(start, _ROUNDING, 0)
        self._error = self._add(0 * start if error is None else error, _DEPENDENT, 0)
        self._given = self._sizes.copy()
        self._loads = [load for load in loads if total(solver.comm, load != 0)]
        self._chains: dict[float, _Chain] = {}
        self.solves = 0

    @property
    def species(self) -> Array:
        """The species of each coordinate."""
        return np.repeat(np.arange(len(self._sizes)), self._sizes)

    @property
    def places(self) -> Array:
        """The place of each coordinate among those of its species. The constant has the first."""
        return np.concatenate([np.arange(size) for size in self._sizes])

    def release(self) -> None:
        """Free what only the growth of the space needs."""
        self._stiffness, self._chains = {}, {}

    @property
    def start(self) -> Array:
        """The coordinates of the initial state."""
        return self._packed(self._start)

    @property
    def error(self) -> Array:
        return self._packed(self._error)

    def uniform(self, values: Array) -> Array:
        """Give the coordinates of a function that has one value for each species."""
        return (self.places == 0) * (values / self._units)[self.species]

    def norms(self, coordinates: Array) -> Array:
        """Give the root mean square of each species, for each row of coordinates."""
        members = np.equal.outer(self.species, np.arange(len(self._units)))
        return np.sqrt(coordinates**2 @ members) * self._units

    def _packed(self, by_species: Array) -> Array:
        return np.concatenate([own[:n] for own, n in zip(by_species, self._sizes, strict=True)])

    @property
    def width(self) -> int:
        """The number of loads that are not zero, which take turns in each chain."""
        return len(self._loads)

    def length(self, shift: float) -> float:
        """The length of a shift's chain. It is infinite once further solves would add nothing."""
        chain = self._chains.setdefault(shift, _Chain(deque(self._loads)))
        return len(chain.vectors) if chain.waiting else np.inf

    def without_the_last(self, share: float) -> Array:
        """Give orthonormal columns of coordinates that span all but this share of each chain."""
        kept = [self._start]
        for chain in self._chains.values():
            kept += chain.vectors[: int(len(chain.vectors) * (1 - share * bool(chain.waiting)))]
        species, columns = self.species, []
        for index, (size, first) in enumerate(zip(self._sizes, self._given, strict=True)):
            own = np.array([each[index, :size] for each in kept]).T
            # The first coordinates are of the constant and the given state, and stay as they are.
            directions, weights, _ = np.linalg.svd(own[first:], full_matrices=False)
            directions = directions[:, weights > _DEPENDENT * weights.max(initial=0)]
            block = np.zeros((len(species), first + directions.shape[1]))
            places = np.flatnonzero(species == index)
            block[places[:first], :first], block[places[first:], first:] = np.eye(first), directions
            columns.append(block)
        return np.hstack(columns)

    @quietly()
    def extend(self, shift: float) -> None:
        """Solve for a chain's next load, and queue M times the result's new part as a load."""
        chain, self.solves = self._chains[shift], self.solves + 1
        response = self._solved(chain.waiting.popleft().copy(), Stage(self._time, shift))
        found = self._add(response, _DEPENDENT, _ROUNDING * np.linalg.norm(self._start))
        size, known = np.linalg.norm(found), np.reshape(chain.vectors, (-1, *found.shape))
        for _ in range(2):
            found -= np.tensordot(np.tensordot(known, found), known, 1)
        if (rest := np.linalg.norm(found)) > _DEPENDENT * size:
            chain.vectors.append(found / rest)
            u = self.owned(self._packed(found / rest))
            chain.waiting.append(shift * self.operator.as_functional(u, self._time))

    def _solved(self, load: Array, stage: Stage) -> Array:
        """Solve with σM + K, one group of species after another."""
        operator, solver, found = self.operator, self._solver, np.zeros_like(load)
        typical = self._units[:, None] * np.ones_like(load)
        if self._is_adjoint:
            return solver.solve_transposed(load, 1 / typical, stage, np.zeros(len(load)))
        for group in operator.equations.groups:
            for (row, column), entries in self._stiffness.items():
                if row in group and column not in group:
                    known = operator.numbering.with_ghosts(found[column])
                    load[row] -= operator.test.sum_to_owners(operator.times(entries, [known])[0])
            found[list(group)] = solver.solve_for(load[list(group)], group, typical, stage, _RTOL)
        return found

    def _add(self, u: Array, share: float, least: float) -> Array:
        """Add what is new in each species to its vectors, and give the coordinates by species.

        It is new if it is more than this `share` of u, and more than the `least`.
        """
        operator, found = self.operator, np.zeros(self._vectors.shape[:2])
        comm, volumes, rests = operator.comm, operator.volumes, u / self._units[:, None]
        for index, rest in enumerate(rests):
            known = self._vectors[index, : self._sizes[index], : len(rest)]
            for _ in range(2):  # One pass of Gram and Schmidt loses orthogonality.
                parts = reduce_array(comm, known @ (volumes * rest))
                rest -= parts @ known
                found[index, : len(known)] += parts
            size = np.sqrt(total(comm, volumes @ rest**2))
            if size > max(share * np.linalg.norm(found[index]), least):
                self._vectors[index, len(known)] = operator.numbering.with_ghosts(rest / size)
                found[index, len(known)] = size
                self._sizes[index] += 1
        return found

    def _of(self, index: int) -> Array:
        return self._vectors[index, : self._sizes[index]]

    def _with_ghosts(self, coordinates: Array) -> list[Array]:
        parts = np.split(coordinates, np.cumsum(self._sizes)[:-1], axis=-1)
        return [(self._units[i] * own) @ self._of(i) for i, own in enumerate(parts)]

    def owned(self, coordinates: Array) -> Array:
        """Give the function that has these coordinates, or one function for each row of them."""
        return np.stack(self._with_ghosts(coordinates), -2)[..., : self.operator.numbering.owned]

    def fields(self, coordinates: Array) -> list[Field]:
        dofs, degree = self.operator.numbering.cell_dofs, self.operator.equations.degree
        return [Field(each.take(dofs), degree) for each in self._with_ghosts(coordinates)]

    def vectors(self, place: int) -> list[Field]:
        """Give each species' vector at this place, in its units, or zero if it has fewer."""
        dofs, degree = self.operator.numbering.cell_dofs, self.operator.equations.degree
        return [
            Field(unit * own[place].take(dofs) if place < size else np.zeros(dofs.shape), degree)
            for own, size, unit in zip(self._vectors, self._sizes, self._units, strict=True)
        ]

    def tested(self, functionals: Array) -> Array:
        """Project an array of (loads, species, owned values) to one of (loads, coordinates)."""
        owned = functionals.shape[-1]
        parts = [
            functionals[:, index] @ self._of(index)[:, :owned].T / unit
            for index, unit in enumerate(self._units)
        ]
        return reduce_array(self.operator.comm, np.hstack(parts))

    def matrices(self) -> Array:
        """Project M and K, or for an adjoint their transposes."""
        return reduce_array(
            self.operator.comm, [self._projected(self._mass), self._projected(self._stiffness)]
        )

    def _projected(self, blocks: dict[tuple[int, int], Entries]) -> Array:
        species = self.species
        found, starts = np.zeros((len(species),) * 2), np.cumsum([0, *self._sizes])
        for (row, column), entries in blocks.items():
            block = found[starts[row] : starts[row + 1], starts[column] : starts[column + 1]]
            for first in range(0, self._sizes[column], _BATCH):
                products = self.operator.times(entries, self._of(column)[first : first + _BATCH])
                block[:, first : first + _BATCH] = self._of(row) @ products.T
        units = self._units[species]
        return (found.T if self._is_adjoint else found) * (units / units[:, None])
