"""Refinement that keeps ghost cells, tags and fields, and does not depend on the partition."""

from collections.abc import Iterator
from contextlib import contextmanager

import basix
import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.exchange import RowFetcher
from hpc_asfem.grid import simplex
from hpc_asfem.grid.curving import follow_shape
from hpc_asfem.grid.grid import SHAPE, UNTAGGED, Field, Grid, cell_entities
from hpc_asfem.grid.partition import partitioner
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array

# DOLFINx bisects each triangle's longest edge and settles ties by vertex number, which depends on
# the partition. It is shown the mesh under this slight shear, where no two directions tie.
_SHEAR = np.eye(3) + 1e-6 * np.array(
    [[0, 0, 0], [0.7548777, 0.5698403, 0], [0.3247180, 0.2207441, 1.3802776]]
)


def refine(grid: Grid, marked: Array, bisect: bool | Array = False) -> Grid:
    """Split the marked owned cells' edges: all, or where `bisect` holds the longest. Collective.

    Neighbours are split as far as a conforming mesh needs. Children stay on their parents' ranks.
    """
    cell_edges = cell_entities(grid.mesh, 1)
    split = np.zeros(cell_edges.max(initial=-1) + 1, bool)
    split[cell_edges[: grid.owned][marked & np.logical_not(bisect)]] = True
    (halved,) = np.nonzero(marked & bisect)
    start, end = np.transpose(basix.topology(simplex.CELL_TYPES[grid.dim])[1])
    sides = (grid.vertices[halved][:, end] - grid.vertices[halved][:, start]) @ _SHEAR
    split[cell_edges[halved, np.einsum("ijk,ijk->ij", sides, sides).argmax(axis=1)]] = True
    coarse_vertices = grid.vertices
    with _sheared(grid.mesh):
        edges = np.flatnonzero(split).astype(np.int32)
        mesh, parents = compat.refine(grid.mesh, edges, partitioner(grid.comm))
    children = np.asarray(mesh.topology.original_cell_index)
    of_parent = RowFetcher(grid.comm, len(parents), children, source_rows=parents)

    mesh.geometry.x[:] = mesh.geometry.x @ np.linalg.inv(_SHEAR)
    nodes = compat.cell_nodes(mesh)
    corners = np.zeros((*nodes.shape, grid.dim + 1), np.float32)
    arguments = (nodes, of_parent(coarse_vertices), mesh.geometry.x, corners)
    Loops(grid.comm).call("snap_to_parents", *nodes.shape, *arguments)

    fields = {
        name: Field(simplex.restrict(of_parent(values), degree, corners), degree, shape)
        for name, (values, degree, shape) in grid.fields.items()
    }
    if SHAPE in fields:
        follow_shape(mesh, fields[SHAPE])
    facet_markers = _inherited_markers(of_parent(grid.facet_markers), corners)
    return Grid(grid.comm, mesh, of_parent(grid.cell_markers), facet_markers, fields)


@contextmanager
def _sheared(mesh: dolfinx.mesh.Mesh) -> Iterator[None]:
    original = mesh.geometry.x.copy()
    mesh.geometry.x[:] = original @ _SHEAR
    try:
        yield
    finally:
        mesh.geometry.x[:] = original


def _inherited_markers(parent_markers: Array, corners: Array) -> Array:
    """A child's facet lies in the parent's facet j if none of its corners has weight at j."""
    markers = np.full_like(parent_markers, UNTAGGED)
    cells, facets = np.nonzero(parent_markers != UNTAGGED)
    lifted = corners[cells, :, facets] > 0
    on_facet = lifted.sum(axis=1) == 1
    inherited = parent_markers[cells, facets]
    markers[cells[on_facet], lifted[on_facet].argmax(axis=1)] = inherited[on_facet]
    return markers
