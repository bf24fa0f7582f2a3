"""Which rank owns which cell."""

from dataclasses import dataclass
from typing import Any, cast

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hpc_asfem import compat
from hpc_asfem.exchange import Route, RowFetcher
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.joining import SAME, whole_mesh
from hpc_asfem.grid.simplex import CELL_TYPES
from hpc_asfem.parallel import Array, Comm, first_row, largest, reduce_array, total

#: The microseconds of a level that are worth a part of their own: about what each level costs a
#: rank in Python and in waiting, however small its part.
WORK_OF_A_PART = 4e4
# On one rank, a mesh of more cells than this is built without DOLFINx's dual graph. Its cells are
# ordered in 4,096 tiles, which keeps neighbours close in memory.
_LARGE, _TILES = 20_000, 4096
# Cells move once a rank would have 4 % more than the mean, which is about what moving them costs.
_MOST_IMBALANCE = 1.04
# Seven nested histograms of 64 bins place a cut to 2e-13 of the points' spread.
_BINS, _ROUNDS = 64, 7
# Cuts are tilted a little, so that the cells of a structured mesh do not tie.
_TILT = np.eye(3) + 1e-4 * np.sin(np.arange(16.0) ** 2).reshape(4, 4)[:3, :3]


@dataclass(frozen=True)
class Sharing:
    """How many ranks get cells, and when these move. Every function here is collective."""

    least_cells: float = 0
    """The fewest cells that a rank gets. A small mesh leaves the last ranks empty."""

    def parts(self, comm: Comm, cells: float) -> int:
        return int(min(max(cells // max(self.least_cells, 1), 1), comm.size))

    def is_even(self, comm: Comm, own: int) -> bool:
        """Tell whether the cells are shared evenly enough, given this rank's number of them."""
        cells, used = reduce_array(comm, [own, own > 0])
        mean = cells / (parts := self.parts(comm, cells))
        return bool(used <= parts) and largest(comm, own) <= max(_MOST_IMBALANCE * mean, mean + 1)

    def owners(self, grid: Grid, weights: Array) -> Array:
        """Choose a rank for each owned cell, which counts as often as its weight says."""
        comm = grid.comm
        if self.is_even(comm, int(weights.sum())):
            return np.full(grid.owned, comm.rank, np.int32)
        parts = self.parts(comm, total(comm, weights))
        return bisect(comm, np.einsum("ijk->ik", grid.vertices[: grid.owned]), parts, weights)


def bisect(comm: Comm, centres: Array, parts: int = 0, weights: Array | None = None) -> Array:
    """Choose one of the first `parts` ranks for each cell, by recursive coordinate bisection.

    Collective.
    """
    points = centres @ _TILT[: centres.shape[1], : centres.shape[1]]
    weights = np.ones(len(points)) if weights is None else weights.astype(float)
    return _bisect(comm, points, weights, parts or comm.size).astype(np.int32)


def _bisect(comm: Comm, points: Array, weights: Array, parts: int) -> Array:
    """Each half of the points goes to a half of the ranks, which cuts it further."""
    if parts == 1:
        return np.zeros(len(points), np.int64)
    *sums, count = reduce_array(comm, [*(weights @ points), weights.sum()])
    offsets = points - np.divide(sums, max(count, 1))
    spreads = reduce_array(comm, weights @ np.square(offsets))
    position = offsets[:, spreads.argmax()] / (2.02 * np.sqrt(spreads.max()) + 1e-300) + 0.5
    lower = parts // 2
    above = _above_quantile(comm, position, weights, round(count * lower / parts))
    if parts == 2:
        return above.astype(np.int64)
    destinations = np.empty(len(points), np.int64)
    for side, first, ranks in (~above, 0, lower), (above, lower, parts - lower):
        own = int(side.sum())
        places = first_row(comm, own) + np.arange(own)
        destinations[side] = first + places * ranks // max(comm.allreduce(own), 1)
    route, first = Route(comm, destinations), lower * (comm.rank >= lower)
    half, parts = cast(Comm, comm.Split(first)), parts - lower if first else lower
    owners = first + _bisect(half, route.send(points), route.send(weights), parts)
    half.Free()
    return route.reply(owners)


def _above_quantile(comm: Comm, position: Array, weights: Array, wanted: float) -> Array:
    """Tell which positions in (0, 1) lie above the lowest ones that together weigh `wanted`."""
    above, undecided = np.ones(len(position), bool), np.arange(len(position))
    for _ in range(_ROUNDS):
        position, bins = np.modf(position * _BINS)
        counts = reduce_array(comm, np.bincount(bins.astype(np.int64), weights, _BINS))
        split_bin = np.count_nonzero(counts.cumsum() <= wanted)
        wanted -= counts[:split_bin].sum()
        above[undecided[bins < split_bin]] = False
        keep = bins == split_bin
        undecided, position, weights = undecided[keep], position[keep], weights[keep]
    return above


def owners_across(grid: Grid, owners: Array) -> Array:
    """Give the owner behind each facet of the owned cells, as `joined` needs it. Collective."""
    corners, facets = grid.dim + 1, grid.facets
    everyone = grid.with_ghosts(owners[:, None])[:, 0].astype(np.int32)
    across = np.full(len(everyone) * corners, SAME, np.int32)
    across[facets.boundary] = everyone[facets.boundary // corners]
    for pairs in (facets.interior, facets.borrowed):
        sides = everyone.take(pairs // corners)
        cut = sides[:, 0] != sides[:, 1]
        across[pairs[cut]] = sides[cut, ::-1]
    return across.reshape(-1, corners)[: grid.owned]


def _partitioner(comm: Comm, owners: Array) -> Any:
    """Make a DOLFINx partitioner that sends cells to `owners`, and adds the ghosts."""
    if comm.size == 1:
        return None

    def destinations(_comm: MPI.Comm, _parts: int, graph: Any, _ghosts: bool) -> Any:
        offsets, count = graph.offsets, len(owners)
        others = RowFetcher(comm, count, graph.array)(owners)
        links = np.flatnonzero(others != np.repeat(owners, np.diff(offsets)))
        cells = np.searchsorted(offsets, links, side="right") - 1
        cells, ghost_ranks = np.divmod(np.unique(cells * comm.size + others[links]), comm.size)
        starts = np.concatenate([[0], np.cumsum(1 + np.bincount(cells, minlength=count))])
        ranks = np.insert(owners, cells + 1, ghost_ranks)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks, starts.astype(np.int32))

    return compat.cell_partitioner(destinations)


def distribute(
    comm: Comm, cells: Array, points: Array, centres: Array, parts: int = 0
) -> tuple[dolfinx.mesh.Mesh, RowFetcher]:
    """Make a balanced, ghosted mesh from the ranks' cells and points, and a mover of cell data.

    Collective.
    """
    if comm.size == 1 and len(cells) > _LARGE:
        return _on_one_rank(comm, cells, points, centres)
    dim = cells.shape[1] - 1
    domain = ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))
    placement = _partitioner(comm, bisect(comm, centres, parts))
    mesh = compat.create_mesh(comm, cells, np.array(points[:, :dim]), domain, placement)
    return mesh, RowFetcher(comm, len(cells), mesh.topology.original_cell_index)


def _on_one_rank(
    comm: Comm, cells: Array, points: Array, centres: Array
) -> tuple[dolfinx.mesh.Mesh, RowFetcher]:
    """Build a mesh on one rank, with its cells ordered tile by tile.

    This avoids the dual graph, which takes DOLFINx most of its time.
    """
    dim, tiles = cells.shape[1] - 1, np.zeros(len(cells), np.uint16)
    across = int(_TILES ** (1 / dim))
    for x in centres.T[:dim]:
        tiles = tiles * across + ((x - x.min()) * ((across - 0.5) / (np.ptp(x) or 1))).astype(
            np.uint16
        )
    order, is_used = np.argsort(tiles, kind="stable"), np.zeros(len(points), bool)
    is_used[cells] = True
    nodes = (np.cumsum(is_used, dtype=np.int32) - 1).take(cells.take(order, axis=0))
    mesh, _ = whole_mesh(comm, nodes, points[is_used])
    return mesh, RowFetcher(comm, len(cells), order)


def owned_part(grid: Grid) -> tuple[Array, Array]:
    """Give this rank's cells, by the global numbers of their nodes, and its points."""
    geometry = grid.mesh.geometry
    return grid.node_numbers()[: grid.owned], geometry.x[: geometry.index_map().size_local]


def redistributed(grid: Grid, parts: int = 0) -> Grid:
    """Partition the grid afresh. Collective."""
    centres = np.einsum("ijk->ik", grid.vertices[: grid.owned])
    mesh, move = distribute(grid.comm, *owned_part(grid), centres, parts)
    fields = {name: f._replace(values=move(f.values)) for name, f in grid.fields.items()}
    return Grid(grid.comm, mesh, move(grid.cell_markers), move(grid.facet_markers), fields)


def balanced(grid: Grid, sharing: Sharing) -> Grid:
    """Redistribute the grid if it lacks ghosts or is uneven. Collective."""
    if (comm := grid.comm).size == 1:
        return grid
    parts = sharing.parts(comm, grid.cell_map.size_global)
    has_ghosts = total(comm, grid.cell_map.num_ghosts) > 0 or parts == 1
    return grid if sharing.is_even(comm, grid.owned) and has_ghosts else redistributed(grid, parts)
