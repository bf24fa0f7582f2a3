"""Meshes that look right and are not. Every function here is collective."""

from typing import Any

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from hpc_asfem import compat
from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.meshfiles.keys import scrambled
from hpc_asfem.meshfiles.parts import merging_distance
from hpc_asfem.meshfiles.tags import meeting
from hpc_asfem.parallel import Array, Comm, collectively, reduce_array, smallest

_FLATNESS = 1e-12
_NEAR = 1e-3  # Of a cell's height.


def check_cells(comm: Comm, cells: Array, vertices: Array) -> None:
    """Refuse flat cells, and facets that do not lie between two cells."""
    dim = cells.shape[1] - 1
    edges = vertices[:, 1:, :dim] - vertices[:, :1, :dim]
    volumes = simplex.signed_volumes(vertices)

    def refuse(bad: Array, fault: str) -> None:
        with collectively(comm):
            if bad.any():
                raise InputError(
                    fault.format(format_point(vertices[bad.argmax(), :, :dim].mean(0)))
                )

    refuse(
        np.abs(volumes) <= _FLATNESS * np.abs(edges).max(axis=(1, 2), initial=0) ** dim,
        "the cell at {} is degenerate: it is flat. Mesh that part again.",
    )
    mixed = scrambled(cells)
    keys = (mixed.sum(axis=1, keepdims=True, dtype=np.uint64) - mixed).ravel()
    # With its nodes in ascending order, a facet has its two cells on opposite sides.
    ranks = cells.argsort(axis=1).argsort(axis=1)
    swaps = sum(cells[:, i] > cells[:, j] for j in range(dim + 1) for i in range(j))
    sides = ((swaps + (volumes > 0))[:, None] + ranks).ravel() % 2
    keys = (keys & ~np.uint64(1)) | sides.astype(np.uint64)
    route = meeting(comm, keys >> np.uint64(1))
    ascending = np.sort(arrived := route.send(keys))
    twice = ascending[1:][ascending[1:] == ascending[:-1]]
    refuse(
        route.reply(np.isin(arrived, twice).astype(np.int8)).reshape(cells.shape).any(axis=1),
        "cells overlap near {}: three or more share a facet, or one is folded over its "
        "neighbour, or is too concave to be split. Mesh that part again.",
    )


def has_repeated_points(grid: Grid) -> bool:
    """Whether two nodes of the boundary are in one place."""
    corners = grid.facet_vertices(grid.facets.boundary)
    cells, facets = np.divmod(grid.facets.boundary[:, 0], grid.dim + 1)
    nodes = compat.cell_nodes(grid.mesh)[cells[:, None], simplex.facet_corners(grid.dim)[facets]]
    numbers = grid.mesh.geometry.index_map().local_to_global(nodes.ravel())
    _, first = np.unique(_gathered(grid.comm, numbers), return_index=True)
    points = _gathered(grid.comm, corners.reshape(-1, 3))[first]
    shortest = smallest(grid.comm, np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1))
    gaps = KDTree(points).query(points, k=[2])[0]
    return bool(gaps.min() <= merging_distance(points, shortest))


def check_parts(grid: Grid, may_touch: bool) -> None:
    """Refuse a boundary facet that has another part of the mesh over it, or right beside it."""
    cells, facets = np.divmod(grid.facets.boundary[:, 0], grid.dim + 1)
    # Off the middle, which may lie on an edge of the other part.
    weights = np.array([0.382, 0.618] if grid.dim == 2 else [0.283, 0.332, 0.385])
    places = weights @ grid.facet_vertices(grid.facets.boundary)
    inward = _NEAR * (grid.vertices[cells, facets] - places)
    places, inward = _gathered(grid.comm, places), _gathered(grid.comm, inward)
    owned = np.arange(grid.owned, dtype=np.int32)
    bb_tree: Any = dolfinx.geometry.bb_tree
    tree = bb_tree(grid.mesh, grid.dim, entities=owned, padding=0.0)

    def depth(points: Array) -> Array:
        """How many cells hold each point."""
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        which = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        within = simplex.locate(grid.vertices[near.array], points[which, None]).min(axis=2) > 0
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
