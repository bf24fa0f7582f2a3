"""Points in the mesh, and the values of a field there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from hpc_asfem.errors import InputError, format_point
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.parallel import Array, reduce_array

# A point on the boundary may be rounded to the outside, by up to this share of the domain's size.
_SLACK = 1e-9
# Up to this many points are compared with every cell, which spares building a search tree.
_FEW_POINTS = 3


class Located(NamedTuple):
    """These arrays pair points with the owned cells that hold them; a facet's point has several."""

    points: Array
    cells: Array
    weights: Array
    """These are the barycentric coordinates of the point in the cell."""
    hits: Array
    """For each point, how many cells on all ranks hold it."""

    def values(self, grid: Grid, field: Field) -> Array:
        """Evaluate a continuous scalar field at the points, with NaN outside the mesh.

        Collective.
        """
        basis = simplex.basis_at(simplex.lagrange(grid.dim, field.degree), self.weights)
        own = np.einsum("ij,ij->i", basis, field.values[self.cells])
        sums = reduce_array(grid.comm, np.bincount(self.points, own, len(self.hits)))
        return sums / np.where(self.hits > 0, self.hits, np.nan)


class CellBoxes:
    """This is a search tree of the owned cells' bounding boxes, each widened by `padding`."""

    def __init__(self, grid: Grid, padding: float) -> None:
        owned = np.arange(grid.owned, dtype=np.int32)
        self._tree = dolfinx.geometry.bb_tree(grid.mesh, grid.dim, entities=owned, padding=padding)

    def around(self, points: Array) -> tuple[Array, Array]:
        """List each pair of a point's index and a cell whose box holds the point."""
        near = dolfinx.geometry.compute_collisions_points(self._tree, points)
        return np.repeat(np.arange(len(points)), np.diff(near.offsets)), np.array(near.array)


def locate(grid: Grid, points: Any, reach: float = 0) -> Located:
    """Find the cells that hold the points. Collective.

    A point outside the mesh counts for its nearest cell if it is within `reach` times the cell's
    height.
    """
    points = np.pad(np.asarray(points, float).reshape(-1, grid.dim), ((0, 0), (0, 3 - grid.dim)))
    slack = _SLACK * grid.diagonal()
    which, cells = _candidates(grid, points, slack)
    vertices = grid.vertices[cells]
    weights = simplex.locate(vertices, points[which, None])[:, 0]
    inside = weights.min(axis=1) * np.ptp(vertices, axis=1).max(axis=1) >= -slack
    hits = reduce_array(grid.comm, np.bincount(which[inside], minlength=len(points)))
    found = Located(which[inside], cells[inside], weights[inside], hits)
    return _with_nearest(grid, points, found, reach) if reach and not hits.all() else found


def _candidates(grid: Grid, points: Array, slack: float) -> tuple[Array, Array]:
    if len(points) <= _FEW_POINTS or grid.owned == 0:
        corners = grid.vertices[: grid.owned].swapaxes(0, 1)
        low, high = np.minimum.reduce(corners) - slack, np.maximum.reduce(corners) + slack
        which, cells = np.nonzero(
            ((low <= points[:, None]) & (points[:, None] <= high)).all(axis=2)
        )
        return which, cells
    return CellBoxes(grid, slack).around(points)


def _with_nearest(grid: Grid, points: Array, found: Located, reach: float) -> Located:
    """Add the nearest cells of points outside, as a curved wall bulges past its facets."""
    (missing,) = np.nonzero(found.hits == 0)
    cells = np.unique(grid.facets.boundary[:, 0] // (grid.dim + 1))
    weights = simplex.locate(grid.vertices[cells], points[missing])
    outside = -weights.min(axis=2)
    least = reduce_array(grid.comm, outside.min(axis=0, initial=np.inf), MPI.MIN)
    rows, which = np.nonzero((outside <= least + 1e-9) & (outside < reach))
    hits = found.hits + reduce_array(grid.comm, np.bincount(missing[which], minlength=len(points)))
    more = (missing[which], cells[rows], weights[rows, which])
    points, cells, weights = (np.concatenate(pair) for pair in zip(found, more, strict=False))
    return Located(points, cells, weights, hits)


def locate_all(
    grid: Grid, key: str, points: Sequence[Sequence[float]] | Array, reach: float = 0
) -> Located:
    """Locate the points, and refuse any that is not in the mesh. Collective."""
    for point in points:
        if len(point) != grid.dim:
            raise InputError(f"{key}: give {format_point(point)} {grid.dim} coordinates.")
    found = locate(grid, points, reach)
    if not found.hits.all():
        outside = format_point(points[int(found.hits.argmin())])
        raise InputError(f"{key}: {outside} is outside the mesh. Move it or remove it.")
    return found


def probe(
    grid: Grid, field: Field, points: Sequence[Sequence[float]], reach: float = 0
) -> list[float]:
    """Evaluate a continuous scalar field at the points, alike on every rank. Collective."""
    if len(points) == 0:
        return []
    return locate_all(grid, "output.probes", points, reach).values(grid, field).tolist()
