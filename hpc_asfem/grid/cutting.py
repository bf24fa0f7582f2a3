"""Cutting a mesh along the zero set of a function, and undoing the cuts.

A function is given by its values at the mesh's nodes, and is linear along each edge. Every
function here is collective.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hpc_asfem.grid.curving import move_vertices, planes_at_nodes
from hpc_asfem.grid.grid import (
    UNTAGGED,
    Field,
    Grid,
    cell_entities,
    is_among,
    largest_of_each,
    summed_at_nodes,
)
from hpc_asfem.grid.joining import route_by_blocks
from hpc_asfem.grid.partition import Sharing, distribute
from hpc_asfem.grid.refinement import longest_first, marked_edges, split_edges
from hpc_asfem.parallel import Array, distinct, largest, total

#: The field in which each cell of a cut mesh holds the whole cell that it is a part of.
PARENT = "(parent)"
#: The corners at the ends of each edge of a cell, by dimension and in the order of Basix.
EDGE_ENDS = {dim: np.array([*itertools.combinations(range(dim + 1), 2)][::-1]) for dim in (1, 2, 3)}
# A cut within this share of an edge's end would leave a sliver, so that end moves instead. The
# number is irrational, as a round one would tie with the cuts of a box.
_NEAR = 20**-0.5
_NEWTON_STEPS = 6  # From a fifth of a cell, these steps reach a resolved surface to rounding.


def cut(grid: Grid, values: Array, needed: Array, sharing: Sharing) -> Grid:
    """Split the edges of the `needed` cells where the function vanishes.

    The edge over which the function changes least goes first, which keeps angles away from 180
    degrees. All cells agree on this order, so the mesh conforms and does not depend on the
    partition.
    """
    at_corners = values[grid.nodes[: grid.owned]]
    changes_sign = np.sign(at_corners[needed])[:, EDGE_ENDS[grid.dim]].prod(axis=2) < 0
    edges = cell_entities(grid.mesh, 1)[: grid.owned][needed]
    crossed = marked_edges(grid, edges[changes_sign])
    if not total(grid.comm, crossed):
        return grid
    order = longest_first(grid)
    # Single precision makes ties of the changes that differ only by rounding.
    changes = np.ptp(at_corners[:, EDGE_ENDS[grid.dim]], axis=2) / largest(grid.comm, abs(values))
    keys = np.take_along_axis(changes.astype(np.float32), order, axis=1)
    order = np.take_along_axis(order, np.argsort(keys, axis=1, kind="stable"), axis=1)
    return split_edges(grid, order, crossed, sharing, np.abs(at_corners))


def _ranks(planes: Array) -> Array:
    """Count the different planes that meet at each node."""
    ranks, has_any = np.zeros(len(planes), int), planes.any(axis=(1, 2))
    ranks[has_any] = (np.linalg.eigvalsh(planes[has_any]) > 1e-10).sum(axis=1)
    return ranks


class Snapper:
    """A snapper moves nodes that nearly lie on a surface onto the surface.

    The domain and its tags keep their shape. The mesh is changed in place, so it must be the
    caller's own.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, markers = grid, grid.facet_markers.ravel()
        outer, inner = grid.facets.boundary[:, 0], grid.facets.interior
        #: The sum of n nᵀ over the planes in which each node must stay.
        self._planes = np.zeros((len(grid.points), 3, 3))
        counts = np.zeros(len(self._planes), int)
        for marker in distinct(grid.comm, markers[outer]):
            planes = planes_at_nodes(grid, outer[markers[outer] == marker])
            self._planes += planes
            counts += _ranks(planes)
        # If a node has one plane under two tags, a tag ends there within a flat side.
        self._planes[counts > _ranks(self._planes)] = np.eye(3)
        regions = grid.cell_markers[inner // (grid.dim + 1)]
        is_tagged = (regions[:, 0] != regions[:, 1]) | (markers[inner[:, 0]] != UNTAGGED)
        self._planes[is_among(grid.mesh, grid.facet_nodes(inner[is_tagged, 0]))] = np.eye(3)

    def hold(self, at: Callable[[Array], Array], slope: Callable[[Array], Array]) -> None:
        """Keep the nodes on the zero set of `at` there. `slope` is the gradient of `at`."""
        x = self.grid.points
        normals = slope(x[is_on := at(x) == 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        self._planes[is_on] += normals[:, :, None] * normals[:, None]

    def snap(
        self, needed: Array, at: Callable[[Array], Array], slope: Callable[[Array], Array]
    ) -> None:
        """Move the `needed` cells' nodes that are near the zero set of `at` there for good."""
        grid, x = self.grid, np.array(self.grid.points)
        ends = grid.nodes[: grid.owned][needed][:, EDGE_ENDS[grid.dim]].reshape(-1, 2)
        ends = np.vstack([ends, ends[:, ::-1]])
        near, far = at(x)[ends].T
        is_close = (near * far < 0) & (abs(near) < _NEAR * abs(near - far))
        ends = ends[is_close]
        lengths = np.linalg.norm(x[ends[:, 0]] - x[ends[:, 1]], axis=1)
        sums = summed_at_nodes(
            grid.mesh, ends[:, 0], np.column_stack([np.ones(len(ends)), lengths])
        )
        (chosen,) = np.nonzero(sums[:, 0])
        planes, targets = self._planes[chosen], x[chosen]
        freedom = np.eye(3) - np.linalg.pinv(planes, 1e-10, hermitian=True) @ planes
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                along = np.einsum("ijk,ik->ij", freedom, normals := slope(targets))
                along[np.einsum("ij,ij->i", along, along) < 1e-6 * (normals**2).sum(axis=1)] = 0
                steps = at(targets) / np.einsum("ij,ij->i", along, normals)
                targets = targets - np.nan_to_num(steps, posinf=0, neginf=0)[:, None] * along
            ways = np.linalg.norm(targets - x[chosen], axis=1)
            moves = (ways < _NEAR * sums[chosen, 1] / sums[chosen, 0]) & (at(targets) == 0)
        x[chosen[moves]] = targets[moves]
        move_vertices(grid.mesh, x)
        self.grid = replace(grid)
        self.hold(at, slope)


def as_parents(grid: Grid) -> Field:
    """Pack the field `PARENT`, for a mesh that is about to be cut."""
    cells = np.arange(len(grid.cell_markers), dtype=np.int32)
    columns = [grid.cell_map.local_to_global(cells), grid.cell_markers, grid.facet_markers]
    columns += [grid.node_numbers(), grid.vertices.reshape(len(cells), 3 * (grid.dim + 1))]
    rows = np.column_stack([*columns, *(grid.fields[name].values for name in sorted(grid.fields))])
    return Field(rows, 0, rows.shape[1:])


def uncut(
    grid: Grid, values: Array, fields: Mapping[str, Field], sharing: Sharing
) -> tuple[Grid, Array]:
    """Rebuild the mesh of the parents, and give each the largest of its parts' `values`.

    `fields` gives the names and the shapes of the fields that `as_parents` has packed.
    """
    comm, corners, rows = grid.comm, grid.dim + 1, grid.fields[PARENT].values[: grid.owned]
    route, _ = route_by_blocks(comm, rows[:, 0].astype(np.int64))
    rows, values = route.send(rows), route.send(values)
    order = largest_of_each(rows[:, 0], values)
    names = sorted(fields)
    widths = [1, 1, corners, corners, 3 * corners, *(fields[n].values.shape[1] for n in names)]
    _, markers, facets, cells, x, *rest = np.hsplit(rows[order], np.cumsum(widths[:-1]))
    cells, x = cells.astype(np.int64), x.reshape(-1, corners, 3)
    route, block = route_by_blocks(comm, cells.ravel())
    points = np.zeros((block, 3))
    points[route.send(cells.ravel()) % block] = route.send(x.reshape(-1, 3))
    parts = sharing.parts(comm, total(comm, len(cells)))
    mesh, move = distribute(comm, cells, points, x.mean(axis=1), parts)
    kept = {n: fields[n]._replace(values=move(each)) for n, each in zip(names, rest, strict=True)}
    whole = Grid(
        comm, mesh, move(markers[:, 0]).astype(np.int32), move(facets).astype(np.int32), kept
    )
    return whole, move(values[order])[: whole.owned]
