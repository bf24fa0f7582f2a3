"""One DOLFINx mesh, with its ghost cells, from cells whose neighbours' ranks are known.

DOLFINx's own way finds the neighbours anew, at several times the cost. Every function here is
collective.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.exchange import Route
from hpc_asfem.parallel import Array, Comm, first_row, largest

#: This marks a facet whose two cells go to the same rank.
SAME = -1


class Piece(NamedTuple):
    """A piece has cells that no other rank has, and points that other ranks may have too."""

    cells: Array
    points: Array
    keys: Array
    """A point has the same key on all ranks. Near points should have near keys."""


class Mover(Protocol):
    def __call__(self, rows: Array, chosen: Array | None = None) -> Array:
        """Bring the rows of the piece's cells, `rows[chosen]`, to the cells of the mesh."""


def route_by_blocks(comm: Comm, numbers: Array) -> tuple[Route, int]:
    """Route each number to the rank of its block, and give the size of the equal blocks."""
    block = int(max(largest(comm, numbers), 0)) // comm.size + 1
    return Route(comm, numbers // block), block


def whole_mesh(comm: Comm, cells: Array, points: Array) -> tuple[dolfinx.mesh.Mesh, Mover]:
    """Make a mesh on a communicator of one rank."""
    maps = (dolfinx.common.IndexMap(comm, len(each)) for each in (cells, points))
    mesh = compat.mesh_of(comm, cells, points, *maps)
    return mesh, lambda rows, chosen=None: rows if chosen is None else rows.take(chosen, axis=0)


def joined(
    comm: Comm, piece: Piece, owners: Array, across: Array
) -> tuple[dolfinx.mesh.Mesh, Mover]:
    """Send the pieces' cells to their `owners`, and make one mesh of them with ghost cells.

    `across` has the owner behind each facet of a cell. This is SAME where both cells have one
    owner, and the cell's own owner at the boundary.
    """
    stays = owners == comm.rank
    (slots,), (kept,), (leaving,) = map(np.nonzero, (across.ravel() != SAME, stays, ~stays))
    on_rim = np.zeros(len(owners), bool)
    on_rim[near := slots // across.shape[1]] = True
    pairs = np.append(near, leaving) * comm.size + np.append(across.ravel()[slots], owners[leaving])
    sent, ranks = np.divmod(np.unique(pairs), comm.size)
    is_copy = (ranks != comm.rank) | ~stays[sent]
    sent, ranks = sent[is_copy], ranks[is_copy]
    route = Route(comm, ranks)
    their_owners = route.send(owners[sent])
    order = np.argsort(their_owners != comm.rank, kind="stable")
    gained = np.count_nonzero(their_owners == comm.rank)

    def move(rows: Array, chosen: Array | None = None) -> Array:
        own, others = (kept, sent) if chosen is None else (chosen[kept], chosen[sent])
        moved = np.empty((len(kept) + len(order), *rows.shape[1:]), rows.dtype)
        rows.take(own, axis=0, out=moved[: len(kept)], mode="clip")
        moved[len(kept) :] = route.send(rows[others])[order]
        return moved

    owned = len(kept) + int(gained)
    numbers, first = np.empty(len(owners), np.int64), first_row(comm, owned)
    numbers[kept] = first + np.arange(len(kept))
    given = route.reply(first + len(kept) + np.argsort(order))
    numbers[sent[ranks == owners[sent]]] = given[ranks == owners[sent]]
    ghosts = order[gained:]
    cell_map = compat.index_map(
        comm, owned, route.send(numbers[sent])[ghosts], their_owners[ghosts]
    )
    local = _merged(piece, kept, sent, lambda rows: route.send(rows)[order])
    return _with_shared_points(comm, local, move(on_rim), cell_map), move


def _merged(piece: Piece, kept: Array, sent: Array, send: Callable[[Array], Array]) -> Piece:
    """List the cells that stay, and then those that have come. Some points may be left unused."""
    leaving, count = piece.cells[sent], len(piece.keys)
    new_keys, new_points = send(piece.keys[leaving]), send(piece.points[leaving])
    keys = np.append(piece.keys, new_keys)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    arrived = first[which[count:]].reshape(new_keys.shape).astype(np.int32)
    points = np.empty((len(keys), 3))
    points[:count], points[arrived] = piece.points, new_points
    return Piece(np.vstack([piece.cells.take(kept, axis=0), arrived]), points, keys)


def _with_shared_points(
    comm: Comm, piece: Piece, on_rim: Array, cell_map: dolfinx.common.IndexMap
) -> dolfinx.mesh.Mesh:
    """Number the points, each of which belongs to the lowest rank that owns a cell at it.

    A point's key chooses the rank that collects the claims to the point.
    """
    is_own, is_shared = np.zeros((2, len(piece.keys)), bool)
    is_own[piece.cells[: cell_map.size_local]] = is_shared[piece.cells[on_rim]] = True
    (shared,) = np.nonzero(is_shared)
    keys = piece.keys[shared]
    route, _ = route_by_blocks(comm, keys)
    distinct, which = np.unique(route.send(keys), return_inverse=True)

    def least(offers: Array) -> Array:
        best = np.full(len(distinct), np.iinfo(np.int64).max)
        np.minimum.at(best, which, route.send(offers.astype(np.int64)))
        return route.reply(best[which])

    owners = least(np.where(is_own[shared], comm.rank, comm.size))
    is_own[shared] = is_mine = owners == comm.rank
    order = np.append(np.flatnonzero(is_own), shared[~is_mine])
    places, owned = np.empty(len(is_own), np.int32), int(np.count_nonzero(is_own))
    places[order] = np.arange(len(order))
    offers = first_row(comm, owned) + places[shared].astype(np.int64)
    numbers = least(np.where(is_mine, offers, np.iinfo(np.int64).max))
    point_map = compat.index_map(comm, owned, numbers[~is_mine], owners[~is_mine])
    points = piece.points.take(order, axis=0)
    return compat.mesh_of(comm, places.take(piece.cells), points, cell_map, point_map)
