"""These checks refuse meshes that look right and are not."""

from functools import reduce
from itertools import combinations, product
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.meshfiles.keys import repeated, scrambled
from hpc_asfem.meshfiles.parts import merging_distance
from hpc_asfem.meshfiles.tags import meeting
from hpc_asfem.parallel import Array, Comm, collectively, reduce_array, smallest

#: A volume below this share of the cube around a cell is little more than rounding error.
_FLATNESS = 1e-12
#: The corners of so many tetrahedra take 2 MB, and so stay in the processor's cache. Without
#: chunks, reading 280,000 tetrahedra from XDMF took 13 % longer.
_CHUNK = 20_000
#: Points are probed at this share of a cell's height from a facet: beyond rounding, but close by.
_NEAR = 1e-3


def check_cells(comm: Comm, cells: Array, vertices: Array) -> None:
    """Refuse flat cells, and cells that lie on the same side of a facet. Collective."""
    dim = cells.shape[1] - 1
    is_flat, keys = np.empty(len(cells), bool), np.empty(cells.shape, np.uint64)
    for part in _chunks(len(cells)):
        volumes = simplex.signed_volumes(vertices[part])
        low, high = _bounds(vertices[part])
        is_flat[part] = np.abs(volumes) <= _FLATNESS * np.maximum.reduce((high - low).T) ** dim
        keys[part] = _sided_facets(cells[part], volumes > 0)

    def refuse(bad: Any, fault: str) -> None:
        with collectively(comm):
            if bad.any():
                raise InputError(
                    fault.format(format_point(vertices[bad.argmax(), :, :dim].mean(0)))
                )

    refuse(is_flat, "the cell at {} is degenerate: it is flat. Mesh that part again.")
    arrived = keys.ravel()
    if comm.size > 1:
        arrived = meeting(comm, arrived >> np.uint64(1)).send(arrived)
    twice = _gathered(comm, repeated(arrived)[:1])
    refuse(
        np.isin(keys, twice).any(axis=1),
        "cells overlap near {}: three or more share a facet, or one is folded over its "
        "neighbour, or is too concave to be split. Mesh that part again.",
    )


def _chunks(count: int) -> list[slice]:
    """Divide a range into slices that are small enough to stay in the cache."""
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _bounds(vertices: Array) -> tuple[Array, Array]:
    corners = vertices.swapaxes(0, 1)
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _sided_facets(cells: Array, is_positive: Array) -> Array:
    """Give each facet a key, whose last bit tells on which side of it the cell lies."""
    nodes = np.ascontiguousarray(cells.T)
    mixed, sides = scrambled(nodes), np.tile(is_positive, (len(nodes), 1))
    sides[1::2] ^= True
    for i, j in combinations(range(len(nodes)), 2):
        sides[[k for k in range(len(nodes)) if k not in (i, j)]] ^= nodes[i] > nodes[j]
    return ((mixed.sum(axis=0) - mixed) & ~np.uint64(1) | sides).T


def _cells_near(grid: Grid, points: Array) -> Array:
    """Find the owned cells whose boxes meet a voxel with one of the points in it.

    A summed-area table counts the occupied voxels in each box. With a search tree of all cells
    instead, reading 280,000 tetrahedra from XDMF took 50 % longer.
    """
    dim, (start, end) = grid.dim, grid.bounds
    across = int(grid.owned ** (1 / dim)) + 1

    def voxels(x: Array) -> Array:
        places = (x[:, :dim] - start) * (across / (end - start))
        return places.clip(0, across - 1).astype(np.int32).T

    counts = np.zeros((across + 1,) * dim, np.int32)
    counts[*voxels(points) + 1] = 1
    for axis in range(dim):
        counts = counts.cumsum(axis, np.int32)
    found = np.zeros(grid.owned, np.int32)
    for part in _chunks(grid.owned):
        low, high = map(voxels, _bounds(grid.vertices[: grid.owned][part]))
        for ends in product((False, True), repeat=dim):
            corner = tuple(high[i] + 1 if is_high else low[i] for i, is_high in enumerate(ends))
            found[part] += (-1) ** (dim - sum(ends)) * counts[corner]
    return np.flatnonzero(found).astype(np.int32)


def has_repeated_points(grid: Grid) -> bool:
    """Tell whether two nodes of the boundary are in one place. Collective."""
    corners = grid.facet_vertices(grid.facets.boundary)
    nodes = grid.facet_nodes(grid.facets.boundary[:, 0])
    numbers = grid.mesh.geometry.index_map().local_to_global(nodes.ravel())
    _, first = np.unique(_gathered(grid.comm, numbers), return_index=True)
    points = _gathered(grid.comm, corners.reshape(-1, 3))[first]
    shortest = smallest(grid.comm, np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1))
    from scipy.spatial import KDTree  # Slow to import.

    gaps = KDTree(points).query(points, k=[2])[0]
    return gaps.min() <= merging_distance(points, shortest)


def check_parts(grid: Grid, may_touch: bool) -> None:
    """Refuse a boundary facet with another part of the mesh over it or beside it. Collective."""
    cells, facets = np.divmod(grid.facets.boundary[:, 0], grid.dim + 1)
    # Off the middle, which may lie on an edge of the other part.
    weights = np.array([0.382, 0.618] if grid.dim == 2 else [0.283, 0.332, 0.385])
    places = weights @ grid.facet_vertices(grid.facets.boundary)
    inward = _NEAR * (grid.vertices[cells, facets] - places)
    places, inward = _gathered(grid.comm, places), _gathered(grid.comm, inward)
    near = _cells_near(grid, np.vstack([places + inward, places - inward]))
    bb_tree: Any = dolfinx.geometry.bb_tree
    tree = bb_tree(grid.mesh, grid.dim, entities=near, padding=0.0)

    def depth(points: Array) -> Array:
        """Count the cells that hold each point."""
        hits = dolfinx.geometry.compute_collisions_points(tree, points)
        which = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        within = simplex.locate(grid.vertices[hits.array], points[which, None]).min(axis=2) > 0
        return reduce_array(grid.comm, np.bincount(which[within[:, 0]], minlength=len(points)))

    if (overlaps := depth(places + inward) > 1).any():
        raise InputError(
            f"two parts of it overlap at {format_point(places[overlaps.argmax(), : grid.dim])}. "
            "Unite or fragment the shapes (in Gmsh, BooleanFragments or Coherence), and mesh again."
        )
    if not may_touch and (touches := depth(places - inward) > 0).any():
        raise InputError(
            f"two parts of it touch at {format_point(places[touches.argmax(), : grid.dim])} "
            "without sharing facets, so nothing would cross. Mesh them together, with no hanging "
            "nodes (in Gmsh, BooleanFragments). For a real crack, set mesh.merge = false."
        )


def _gathered(comm: Comm, rows: Array) -> Array:
    return np.concatenate(comm.allgather(rows))
