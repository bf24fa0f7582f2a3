"""Cutting a mesh along the zero set of a function, and undoing the cuts.

A function is given by its values at the mesh's nodes, and is linear along each edge. Every
function here is collective.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.exchange import Route
from hpc_asfem.grid import simplex
from hpc_asfem.grid.curving import move_vertices
from hpc_asfem.grid.grid import UNTAGGED, Field, Grid, cell_entities
from hpc_asfem.grid.partition import Sharing, distribute
from hpc_asfem.grid.refinement import longest_first, on_all_ranks, split_edges
from hpc_asfem.parallel import Array, distinct, largest, total

#: The field in which each cell of a cut mesh holds the whole cell that it is a part of.
PARENT = "(parent)"
#: The corners at the ends of each edge of a cell, by dimension and in the order of Basix.
EDGE_ENDS = {dim: np.array([*itertools.combinations(range(dim + 1), 2)][::-1]) for dim in (1, 2, 3)}
# A cut within this share of an edge's end would leave a sliver, so that end moves instead. The
# number is irrational, as a round one would tie with the cuts of a box.
_NEAR = 20**-0.5
_NEWTON_STEPS = 6  # From a fifth of a cell, they reach a resolved surface to rounding.


def crossed_edges(grid: Grid, values: Array, needed: Array) -> Array:
    """Whether each edge belongs to a `needed` owned cell, and has ends of opposite signs."""
    signs = np.sign(values)[compat.cell_nodes(grid.mesh)[: grid.owned][needed]]
    edges = cell_entities(grid.mesh, 1)[: grid.owned][needed]
    edge_map = grid.mesh.topology.index_map(1)
    crossed = np.zeros(edge_map.size_local + edge_map.num_ghosts, bool)
    crossed[edges[signs[:, EDGE_ENDS[grid.dim]].prod(axis=2) < 0]] = True
    return on_all_ranks(grid, crossed)


def cut(grid: Grid, values: Array, needed: Array, sharing: Sharing) -> Grid:
    """Split the edges of the `needed` cells where the function vanishes.

    The edge over which it changes least goes first, which keeps angles away from 180 degrees. All
    cells agree on that order, so the mesh conforms and does not depend on the partition.
    """
    crossed = crossed_edges(grid, values, needed)
    if not total(grid.comm, crossed):
        return grid
    at_corners = values[compat.cell_nodes(grid.mesh)[: grid.owned]]
    order = longest_first(grid)
    # Single precision makes ties of the changes that differ only by rounding.
    changes = np.ptp(at_corners[:, EDGE_ENDS[grid.dim]], axis=2) / largest(grid.comm, abs(values))
    keys = np.take_along_axis(changes.astype(np.float32), order, axis=1)
    order = np.take_along_axis(order, np.argsort(keys, axis=1, kind="stable"), axis=1)
    return split_edges(grid, order, crossed, sharing, np.abs(at_corners))


def summed_at_nodes(grid: Grid, nodes: Array, rows: Array) -> Array:
    """The sum of all ranks' rows at each node."""
    shared = dolfinx.la.vector(grid.mesh.geometry.index_map(), rows.shape[-1])
    np.add.at(shared.array.reshape(-1, rows.shape[-1]), nodes, rows)
    shared.scatter_reverse(dolfinx.la.InsertMode.add)
    shared.scatter_forward()
    return np.array(shared.array.reshape(-1, rows.shape[-1]))


def _ranks(planes: Array) -> Array:
    """How many different planes meet at each node."""
    ranks, has_any = np.zeros(len(planes), int), planes.any(axis=(1, 2))
    ranks[has_any] = (np.linalg.eigvalsh(planes[has_any]) > 1e-10).sum(axis=1)
    return ranks


class Snapper:
    """Moves nodes that nearly lie on a surface onto it. The domain and its tags keep their shape.

    It changes the mesh in place, so the mesh must be the caller's own.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, corners = grid, grid.dim + 1
        nodes = compat.cell_nodes(grid.mesh)[:, simplex.facet_corners(grid.dim)]
        nodes, markers = nodes.reshape(-1, grid.dim), grid.facet_markers.ravel()
        outer, inner = grid.facets.boundary[:, 0], grid.facets.interior
        normals = simplex.outward_normals(grid.vertices[outer // corners], outer % corners)
        squares = (normals[:, :, None] * normals[:, None]).reshape(-1, 1, 9)
        #: The sum of n nᵀ over the planes in which each node must stay.
        self._planes = np.zeros((len(grid.mesh.geometry.x), 3, 3))
        counts = np.zeros(len(self._planes), int)
        for marker in distinct(grid.comm, markers[outer]):
            own = markers[outer] == marker
            planes = summed_at_nodes(grid, nodes[outer[own]], squares[own]).reshape(-1, 3, 3)
            self._planes += planes
            counts += _ranks(planes)
        # If a node has one plane under two tags, a tag ends there within a flat side.
        self._planes[counts > _ranks(self._planes)] = np.eye(3)
        regions = grid.cell_markers[inner // corners]
        is_tagged = (regions[:, 0] != regions[:, 1]) | (markers[inner[:, 0]] != UNTAGGED)
        on_tags = summed_at_nodes(grid, nodes[inner[is_tagged, 0]], np.ones(1))[:, 0] > 0
        self._planes[on_tags] = np.eye(3)

    def hold(self, at: Callable[[Array], Array], slope: Callable[[Array], Array]) -> None:
        """Keep the nodes that lie on the zero set of `at` there. `slope` is its gradient."""
        x = np.asarray(self.grid.mesh.geometry.x)
        normals = slope(x[is_on := at(x) == 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        self._planes[is_on] += normals[:, :, None] * normals[:, None]

    def snap(
        self, needed: Array, at: Callable[[Array], Array], slope: Callable[[Array], Array]
    ) -> None:
        """Move the nodes of the `needed` cells that are near that zero set, and hold them."""
        grid, x = self.grid, np.array(self.grid.mesh.geometry.x)
        ends = compat.cell_nodes(grid.mesh)[: grid.owned][needed][:, EDGE_ENDS[grid.dim]]
        ends = np.vstack([ends.reshape(-1, 2), ends.reshape(-1, 2)[:, ::-1]])
        near, far = at(x)[ends].T
        is_close = (near * far < 0) & (abs(near) < _NEAR * abs(near - far))
        ends = ends[is_close]
        lengths = np.linalg.norm(x[ends[:, 0]] - x[ends[:, 1]], axis=1)
        sums = summed_at_nodes(grid, ends[:, 0], np.column_stack([1 + 0 * lengths, lengths]))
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
    """The field `PARENT`, for a mesh that is about to be cut."""
    cells, nodes = np.arange(len(grid.cell_markers), dtype=np.int32), compat.cell_nodes(grid.mesh)
    numbers = grid.mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    columns = [grid.cell_map.local_to_global(cells), grid.cell_markers, grid.facet_markers, numbers]
    columns += [grid.vertices.reshape(len(cells), 3 * (grid.dim + 1))]
    rows = np.column_stack([*columns, *(grid.fields[name].values for name in sorted(grid.fields))])
    return Field(rows, 0, rows.shape[1:])


def uncut(
    grid: Grid, values: Array, fields: Mapping[str, Field], sharing: Sharing
) -> tuple[Grid, Array]:
    """The mesh of the parents, and the largest of the cells' `values` in each.

    `fields` gives the names and the shapes of the fields that `as_parents` has packed.
    """
    comm, corners, rows = grid.comm, grid.dim + 1, grid.fields[PARENT].values[: grid.owned]

    def gathered(numbers: Array) -> tuple[Route, int]:
        """The route to ranks that each take an equal block of the numbers, and a block's size."""
        block = int(largest(comm, numbers)) // comm.size + 1
        return Route(comm, numbers // block), block

    route, _ = gathered(rows[:, 0].astype(np.int64))
    rows, values = route.send(rows), route.send(values)
    order = np.lexsort([-values, rows[:, 0]])
    order = order[np.diff(rows[order, 0], prepend=-1) > 0]
    names = sorted(fields)
    widths = [1, 1, corners, corners, 3 * corners, *(fields[n].values.shape[1] for n in names)]
    _, markers, facets, cells, x, *rest = np.hsplit(rows[order], np.cumsum(widths[:-1]))
    cells, x = cells.astype(np.int64), x.reshape(-1, corners, 3)
    route, block = gathered(cells.ravel())
    points = np.zeros((block, 3))
    points[route.send(cells.ravel()) % block] = route.send(x.reshape(-1, 3))
    parts = sharing.parts(comm, total(comm, len(cells)))
    mesh, move = distribute(comm, cells, points, x.mean(axis=1), parts)
    kept = {n: fields[n]._replace(values=move(each)) for n, each in zip(names, rest, strict=True)}
    whole = Grid(
        comm, mesh, move(markers[:, 0]).astype(np.int32), move(facets).astype(np.int32), kept
    )
    return whole, move(values[order])[: whole.owned]
