"""A mesh together with its tags and fields, held cell by cell."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array, Comm, reduce_array

UNTAGGED = -1
#: The field that gives each point of a straight cell its place in the curved one.
SHAPE = "(shape)"
# The corners of this many tetrahedra take 400 kB, which stay in the cache while they are used.
_CELLS_IN_CACHE = 4096


class Field(NamedTuple):
    """A field is a polynomial on each cell. Its `values` are (cells, nodes * components)."""

    values: Array
    degree: int
    shape: tuple[int, ...] = ()

    def lowered(self, dim: int, degree: int) -> "Field":
        """Interpolate a scalar field to a degree that is no higher than its own."""
        if degree == self.degree:
            return self
        return Field(self.values @ simplex.interpolation(dim, self.degree, degree), degree)


class Facets(NamedTuple):
    """Each array lists facets as (facets, sides) of slots, cell * (dim + 1) + local facet."""

    boundary: Array
    interior: Array
    """Each interior facet, on one rank only."""
    borrowed: Array
    """The remaining facets of owned cells, which a neighbouring rank has in `interior`."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid's arrays cover the owned cells and then the ghosts, so data move with their cell."""

    comm: Comm
    mesh: dolfinx.mesh.Mesh
    cell_markers: Array
    facet_markers: Array
    fields: Mapping[str, Field]

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim

    @property
    def cell_map(self) -> Any:
        return self.mesh.topology.index_map(self.dim)

    @property
    def owned(self) -> int:
        """Count the cells that this rank owns."""
        return self.cell_map.size_local

    @property
    def nodes(self) -> Array:
        """Give the rows of `points` that are each cell's corners."""
        return compat.cell_nodes(self.mesh)

    @property
    def points(self) -> Array:
        """Give the mesh's own array of coordinates, as (nodes, 3)."""
        return self.mesh.geometry.x

    @cached_property
    def vertices(self) -> Array:
        """Give the coordinates of the cells' corners, as (cells, dim + 1, 3)."""
        return cell_vertices(self.mesh)

    def measures(self) -> Array:
        """Compute the lengths, areas or volumes of the owned cells."""
        nodes, x = self.nodes[: self.owned], self.points
        parts = np.array_split(nodes, len(nodes) // _CELLS_IN_CACHE + 1)
        return np.concatenate([simplex.measures(x.take(part, axis=0)) for part in parts])

    def with_fields(self, fields: Mapping[str, Field]) -> "Grid":
        """Give the same mesh with other fields, and with all that has been cached for the mesh."""
        other = copy.copy(self)
        object.__setattr__(other, "fields", fields)
        return other

    def cell_slots(self, ghosts: bool = False) -> Array:
        """List the first slot of each owned cell, or of each local one."""
        count = len(self.cell_markers) if ghosts else self.owned
        return np.arange(0, count * (self.dim + 1), self.dim + 1, dtype=np.int32)[:, None]

    @property
    def facets(self) -> Facets:
        """List the boundary facets and the interior ones. Collective."""
        if self.mesh not in _FACETS:
            _FACETS[self.mesh] = _facets_of(self)
        return _FACETS[self.mesh]

    def node_numbers(self) -> Array:
        """Give the global numbers of each cell's nodes."""
        numbers = self.mesh.geometry.index_map().local_to_global(self.nodes.ravel())
        return numbers.reshape(self.nodes.shape)

    def facet_nodes(self, slots: Array) -> Array:
        """Give the local nodes of the facets in a flat array of slots, as (facets, dim)."""
        cells, facets = np.divmod(slots, self.dim + 1)
        corners = simplex.facet_corners(self.dim)[facets]
        return self.nodes[cells[:, None], corners]

    def facet_vertices(self, slots: Array) -> Array:
        """Give the coordinates of the facets' corners, as (facets, dim, 3)."""
        return self.points.take(self.facet_nodes(slots[:, 0]), axis=0)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Give the corners of the bounding box. Collective."""
        return bounding_box(self.comm, self.points[:, : self.dim])

    def diagonal(self) -> float:
        """Give the length of the bounding box's diagonal. Collective."""
        low, high = self.bounds
        return float(np.linalg.norm(high - low))

    def with_ghosts(self, values: Array) -> Array:
        """Extend (owned cells, width) to the ghost cells. Collective."""
        width = values.shape[1]
        return extend_to_ghosts(self.cell_map, width, values.ravel()).reshape(-1, width)


_FACETS: WeakKeyDictionary[dolfinx.mesh.Mesh, Facets] = WeakKeyDictionary()


def _facets_of(grid: Grid) -> Facets:
    corners, topology = grid.dim + 1, grid.mesh.topology
    nodes = topology.connectivity(grid.dim, 0).array
    work = np.zeros(nodes.max(initial=-1) + 1, np.int32), np.empty((len(nodes) + 1, 2), np.int64)
    across = np.empty_like(nodes)
    Loops(grid.comm).call("pair_facets", len(nodes) // corners, corners, nodes, *work, across)
    # Taken in the order of the slots, which keeps assembly within the cache.
    slots = np.arange(grid.owned * corners, dtype=np.int32)
    leads = slots.compress(across[: len(slots)] > slots)
    boundary = slots[across[: len(slots)] == slots, None]
    both = np.column_stack([leads, across.take(leads)])
    borrowed = both[:, 1] >= len(slots)
    ghosts = both[borrowed, 1] // corners - grid.owned
    borrowed[borrowed] = grid.cell_map.owners[ghosts] < grid.comm.rank
    return Facets(boundary, both[~borrowed] if len(ghosts) else both, both[borrowed])


def bounding_box(comm: Comm, points: Array) -> tuple[Array, Array]:
    """Find the lowest and highest coordinates of all ranks' points. Collective."""
    low = reduce_array(comm, [x.min(initial=np.inf) for x in points.T], MPI.MIN)
    return low, reduce_array(comm, [x.max(initial=-np.inf) for x in points.T], MPI.MAX)


def extend_to_ghosts(index_map: Any, block_size: int, owned: Array) -> Array:
    """Copy the owned values, and append the values of the ghosts. Collective."""
    vector = dolfinx.la.vector(index_map, block_size)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return np.array(vector.array)


def summed_over_ranks(index_map: Any, rows: Array) -> Array:
    """Sum the rows that all ranks hold for each owned or ghost entity. Collective."""
    vector = dolfinx.la.vector(index_map, math.prod(rows.shape[1:]))
    vector.array[:] = rows.ravel()
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return np.array(vector.array).reshape(rows.shape)


def summed_at_nodes(mesh: dolfinx.mesh.Mesh, nodes: Array, rows: Array) -> Array:
    """Add each row to its node, and give every node the sum over all ranks. Collective."""
    sums = np.zeros((len(mesh.geometry.x), rows.shape[-1]))
    np.add.at(sums, nodes, rows)
    return summed_over_ranks(mesh.geometry.index_map(), sums)


def is_among(mesh: dolfinx.mesh.Mesh, nodes: Array) -> Array:
    """Tell for each node whether any rank lists it in `nodes`. Collective."""
    return summed_at_nodes(mesh, nodes, np.ones(1))[:, 0] > 0


def largest_of_each(groups: Array, values: Array) -> Array:
    """Find the place of the largest value in each group, in the order of the groups' numbers."""
    order = np.lexsort([-values, groups])
    return order[np.diff(groups[order], prepend=-1) > 0]


def cell_vertices(mesh: dolfinx.mesh.Mesh) -> Array:
    """Give the coordinates of the cells' corners, as (cells, dim + 1, 3)."""
    return mesh.geometry.x.take(compat.cell_nodes(mesh), axis=0)


def cell_entities(mesh: dolfinx.mesh.Mesh, dim: int) -> Array:
    """List each cell's edges (dim = 1) or facets. Facet i lies opposite corner i. Collective."""
    topology = mesh.topology
    if dim == topology.dim:
        return np.arange(len(compat.cell_nodes(mesh)), dtype=np.int32)[:, None]
    topology.create_entities(dim)
    per_cell = math.comb(topology.dim + 1, dim + 1)
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)
    return entities if dim else np.ascontiguousarray(entities[:, ::-1])
