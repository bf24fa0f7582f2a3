"""An incomplete LU of one rank's transport matrix, in blocks ordered along the flow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_asfem.kernels.loops import Loops, address, addresses
from hpc_asfem.linalg.overlap import Csr
from hpc_asfem.parallel import Array, Comm

# The C code works on blocks of 4 × 4 single-precision numbers, which fill one cache line.
_GROUP = 4
# L and U may each hold this many numbers for each entry of the matrix. Beyond that, they cost about
# the memory of a direct solver.
_MOST_FILL = 24
_CACHE_LINE = 64


def compile_factorisation(comm: Comm) -> None:
    """Compile the C code now, as large levels may run where there is no compiler. Collective."""
    for name in ("block_ilu", "downwind", "overlap"):
        Loops(comm, name)


class BlockIlu:
    """The factors of one rank's matrix. kernels/downwind.c and block_ilu.c do the work."""

    def __init__(
        self, comm: Comm, parts: Sequence[Csr], members: Array, drop: Any, further: Array
    ) -> None:
        """Factorise the sum of `parts`, which have 32-bit indices.

        `members` come from `groups_along_the_flow`.
        `drop` is a number, or one for each unknown.
        The last unknowns have their right-hand side in `further`, and their solution is not wanted.
        Collective, only because the C files may have to be compiled.
        """
        loops = Loops(comm, "block_ilu")
        size, groups = len(parts[0][0]) - 1, len(members)
        place = np.empty(size + 1, np.int32)  # The last is for the places that groups leave empty.
        place[members.ravel()] = np.arange(members.size)

        # Memory that the factors do not reach is never touched, so it costs nothing.
        capacity = _MOST_FILL * sum(len(part[1]) for part in parts) // _GROUP**2 + 1
        self._triangles = [
            (np.empty(groups + 1, np.int64), np.empty(capacity, np.int32), _blocks(capacity))
            for _ in "LU"
        ]
        # The factorisation leaves `work` as zeros, so the solves use it too.
        work, present = _blocks(groups), np.zeros(groups // 64 + 1, np.uint64)
        work[:] = 0
        factors = (addresses(self._triangles), _blocks(groups), work)
        drops = np.append(drop, 1)[members].min(axis=1) if np.ndim(drop) else np.full(groups, drop)
        arguments = (groups, len(parts), addresses(parts), members, place, drops, capacity)
        #: False if the factors grew too large; they must not be used then.
        self.fits = bool(loops.call("factorise_incomplete", *arguments, *factors, present))
        given = (groups, size - len(further), len(further), further, place)
        #: `solve(transpose, rhs, solution)` applies the inverse of the factors or their transpose.
        self.solve = loops.bound("solve_incomplete", *given, *factors)


def neighbour_groups(comm: Comm, parts: Sequence[Csr], sites: Array) -> tuple[Array, Array, Array]:
    """Give the unknowns of each group, the group of each unknown, and their sites. Collective.

    `sites` has the position and the flow's direction at each row. -1 fills up a small group.
    """
    size, matrix = len(sites), (len(parts), addresses(parts))
    groups = (np.empty((size, _GROUP), np.int32), np.empty(size, np.int32), np.empty_like(sites))
    count = Loops(comm, "downwind").call("form_groups", size, *matrix, sites, *groups)
    return groups[0][:count], groups[1], groups[2][:count]


def groups_along_the_flow(comm: Comm, parts: Sequence[Csr], sites: Array) -> Array:
    """List the unknowns of the `neighbour_groups`, each after those upstream of it. Collective."""
    loops, groups = Loops(comm, "downwind"), neighbour_groups(comm, parts, sites)
    count, entries = len(groups[0]), sum(len(part[1]) for part in parts)
    links = (np.empty(count + 1, np.int32), np.empty(entries + 1, np.int32))
    matrix = (len(parts), addresses(parts))
    loops.call("link_groups", count, *matrix, *groups, np.zeros(count, np.int32), *links)
    order = np.empty(count, np.int32)
    loops.call("order_groups", count, *links, np.zeros(3 * count, np.int32), order)
    return groups[0].take(order, axis=0)


def _blocks(count: int) -> Array:
    """Allocate blocks, each on a cache line of its own."""
    memory = np.empty((count + 1) * _CACHE_LINE, np.uint8)
    start = -address(memory) % _CACHE_LINE
    return memory[start : start + count * _CACHE_LINE].view(np.float32)
