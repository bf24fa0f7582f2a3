"""Which rank owns which cell."""

from typing import Any, cast

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hpc_asfem import compat
from hpc_asfem.exchange import Route, RowFetcher, owners_of
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.simplex import CELL_TYPES
from hpc_asfem.parallel import Array, Comm, first_row, reduce_array

MAX_IMBALANCE = 1.15
_BINS = 64
_ROUNDS = 7
# Cuts are tilted a little, so that the cells of a structured mesh do not tie.
_TILT = np.eye(4) + 1e-4 * np.sin(np.arange(16.0) ** 2).reshape(4, 4)


def bisect(comm: Comm, centres: Array) -> Array:
    """A rank for each cell, by recursive coordinate bisection. Collective."""
    return _bisect(comm, centres @ _TILT[: centres.shape[1], : centres.shape[1]])


def _bisect(comm: Comm, points: Array) -> Array:
    """Each half of the points goes to a half of the ranks, which cuts it further."""
    if comm.size == 1:
        return np.zeros(len(points), np.int64)
    *sums, count = reduce_array(comm, [*(x.sum() for x in points.T), len(points)])
    offsets = points - np.divide(sums, max(count, 1))
    spreads = reduce_array(comm, np.einsum("ij,ij->j", offsets, offsets))
    position = offsets[:, spreads.argmax()] / (2.02 * np.sqrt(spreads.max()) + 1e-300) + 0.5
    lower = comm.size // 2
    above = _above_quantile(comm, position, round(count * lower / comm.size))
    if comm.size == 2:
        return above.astype(np.int64)
    destinations = np.empty(len(points), np.int64)
    for side, first, ranks in (~above, 0, lower), (above, lower, comm.size - lower):
        own = int(side.sum())
        places = first_row(comm, own) + np.arange(own)
        destinations[side] = first + places * ranks // max(comm.allreduce(own), 1)
    route, first = Route(comm, destinations), lower * (comm.rank >= lower)
    half = cast(Comm, comm.Split(first))
    owners = first + _bisect(half, route.send(points))
    half.Free()
    return route.reply(owners)


def _above_quantile(comm: Comm, position: Array, wanted: float) -> Array:
    """Whether a position in (0, 1) is past the `wanted` lowest, by nested histograms."""
    above, undecided = np.ones(len(position), bool), np.arange(len(position))
    for _ in range(_ROUNDS):
        position, bins = np.modf(position * _BINS)
        counts = reduce_array(comm, np.bincount(bins.astype(np.int64), minlength=_BINS))
        split_bin = np.count_nonzero(counts.cumsum() <= wanted)
        wanted -= counts[:split_bin].sum()
        above[undecided[bins < split_bin]] = False
        keep = bins == split_bin
        undecided, position = undecided[keep], position[keep]
    return above


def partitioner(comm: Comm, owners: Array | None = None) -> Any:
    """A DOLFINx partitioner that sends cells to `owners`, or leaves them, and adds the ghosts."""
    if comm.size == 1:
        return None

    def destinations(_comm: MPI.Comm, _parts: int, graph: Any, _ghosts: bool) -> Any:
        offsets, neighbours = graph.offsets, graph.array
        count = len(offsets) - 1
        if owners is None:
            owner, first = np.full(count, comm.rank, np.int32), first_row(comm, count)
            links = np.flatnonzero((neighbours < first) | (neighbours >= first + count))
            others = owners_of(comm, count, neighbours[links])
        else:
            owner = owners.astype(np.int32)
            others = RowFetcher(comm, count, neighbours)(owner)
            links = np.flatnonzero(others != np.repeat(owner, np.diff(offsets)))
            others = others[links]
        cells = np.searchsorted(offsets, links, side="right") - 1
        cells, ghost_ranks = np.divmod(np.unique(cells * comm.size + others), comm.size)
        starts = np.concatenate([[0], np.cumsum(1 + np.bincount(cells, minlength=count))])
        ranks = np.insert(owner, cells + 1, ghost_ranks)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks, starts.astype(np.int32))

    return compat.cell_partitioner(destinations)


def distribute(
    comm: Comm, cells: Array, points: Array, centres: Array
) -> tuple[dolfinx.mesh.Mesh, RowFetcher]:
    """A balanced, ghosted mesh from the ranks' cells and points, and a mover of cell data.

    Collective.
    """
    dim = cells.shape[1] - 1
    domain = ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))
    placement = partitioner(comm, bisect(comm, centres))
    mesh = compat.create_mesh(comm, cells, np.array(points[:, :dim]), domain, placement)
    return mesh, RowFetcher(comm, len(cells), np.asarray(mesh.topology.original_cell_index))


def owned_part(grid: Grid) -> tuple[Array, Array]:
    """This rank's cells, by the global numbers of their nodes, and its points."""
    geometry = grid.mesh.geometry
    node_map, local_nodes = geometry.index_map(), compat.cell_nodes(grid.mesh)[: grid.owned]
    cells = node_map.local_to_global(local_nodes.ravel()).reshape(local_nodes.shape)
    return cells, geometry.x[: node_map.size_local]


def redistributed(grid: Grid, places: Field | None = None) -> Grid:
    """The same grid, partitioned afresh in its own coordinates or in `places`. Collective."""
    corners = (
        grid.vertices if places is None else places.values.reshape(-1, grid.dim + 1, *places.shape)
    )
    centres = np.einsum("ijk->ik", corners[: grid.owned]) / (grid.dim + 1)
    mesh, move = distribute(grid.comm, *owned_part(grid), centres)
    fields = {name: f._replace(values=move(f.values)) for name, f in grid.fields.items()}
    return Grid(grid.comm, mesh, move(grid.cell_markers), move(grid.facet_markers), fields)


def balanced(grid: Grid, places: Field | None = None) -> Grid:
    """The grid itself, or a redistributed one if it lacks ghosts or is uneven. Collective."""
    comm = grid.comm
    if comm.size == 1:
        return grid
    mean = grid.cell_map.size_global / comm.size
    most, ghosts = reduce_array(comm, [grid.owned, grid.cell_map.num_ghosts], MPI.MAX)
    even = most <= max(MAX_IMBALANCE * mean, mean + 1)
    return grid if even and ghosts else redistributed(grid, places)
