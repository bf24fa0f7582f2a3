"""Which rank owns which cell."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hpc_asfem import compat
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.simplex import CELL_TYPES
from hpc_asfem.parallel import Array, Comm, RowFetcher, owners_of, range_starts, reduce_array

MAX_IMBALANCE = 1.15
_BINS = 64
_ROUNDS = 7
# Cuts are tilted a little, so that the cells of a structured mesh do not tie.
_TILT = np.eye(4) + 1e-4 * np.sin(np.arange(16.0) ** 2).reshape(4, 4)


def bisect(comm: Comm, centres: Array) -> Array:
    """A rank for each cell, by recursive coordinate bisection with reductions only. Collective."""
    first = np.zeros(len(centres), np.int64)  # Each part is named after the first of its ranks.
    ranks = np.zeros(comm.size, np.int64)
    ranks[0] = comm.size
    tilted = centres @ _TILT[: centres.shape[1], : centres.shape[1]]

    def per_part(weights: Array | None) -> Array:
        return reduce_array(comm, np.bincount(first, weights, comm.size))

    while ranks.max() > 1:
        counts = per_part(None)
        means = np.array([per_part(x) for x in tilted.T]) / np.maximum(counts, 1)
        offsets = tilted - means.T[first]
        spreads = np.array([per_part(x**2) for x in offsets.T])
        position = offsets[np.arange(len(first)), spreads.argmax(axis=0)[first]]
        reach = np.sqrt(spreads.max(axis=0)) * 1.01 + 1e-300
        lower_ranks = ranks // 2
        wanted = np.round(counts * lower_ranks / np.maximum(ranks, 1))
        upper = _above_quantile(comm, first, position / reach[first] / 2 + 0.5, wanted)
        first += upper * lower_ranks[first]
        parts = np.flatnonzero(ranks > 1)
        ranks[parts + lower_ranks[parts]] = ranks[parts] - lower_ranks[parts]
        ranks[parts] = lower_ranks[parts]
    return first


def _above_quantile(comm: Comm, part: Array, position: Array, wanted: Array) -> Array:
    """Whether a position in (0, 1) is past its part's `wanted` lowest, by nested histograms."""
    above = np.ones(len(part), bool)
    undecided = np.arange(len(part))
    for _ in range(_ROUNDS):
        position, bins = np.modf(position * _BINS)
        keys = part * _BINS + bins.astype(np.int64)
        counts = reduce_array(comm, np.bincount(keys, minlength=comm.size * _BINS))
        counts = counts.reshape(comm.size, _BINS)
        fits = counts.cumsum(axis=1) <= wanted[:, None]
        wanted = wanted - (counts * fits).sum(axis=1)
        split_bin = fits.sum(axis=1)[part]
        above[undecided[bins < split_bin]] = False
        keep = bins == split_bin
        undecided, part, position = undecided[keep], part[keep], position[keep]
    return above


def partitioner(comm: Comm, owners: Array | None = None) -> Any:
    """A DOLFINx partitioner that sends cells to `owners`, or leaves them, and adds the ghosts."""
    if comm.size == 1:
        return None

    def destinations(_comm: MPI.Comm, _parts: int, graph: Any, _ghosts: bool) -> Any:
        offsets, neighbours = graph.offsets, graph.array
        count = len(offsets) - 1
        if owners is None:
            owner, firsts = np.full(count, comm.rank, np.int32), range_starts(comm, count)
            first, end = firsts[comm.rank : comm.rank + 2]
            links = np.flatnonzero((neighbours < first) | (neighbours >= end))
            others = owners_of(firsts, neighbours[links])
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
