"""Refinement that keeps ghost cells, tags and fields, and does not depend on the partition."""

import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.grid import simplex
from hpc_asfem.grid.curving import follow_shape
from hpc_asfem.grid.grid import SHAPE, UNTAGGED, Field, Grid, cell_entities
from hpc_asfem.grid.joining import SAME, Piece, joined, whole_mesh
from hpc_asfem.grid.partition import Sharing, owners_across
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array, Comm, total

#: The barycentric coordinates of the places in kernels/refine.c.
_WEIGHTS = (np.eye(4, dtype=np.float32)[:, None] + np.eye(4, dtype=np.float32)).reshape(16, 4) / 2


def compile_refinement(comm: Comm) -> None:
    """Ahead of a run, which may be where there is no compiler. Collective."""
    Loops(comm, "refine")


def refine(grid: Grid, marked: Array, bisect: bool | Array, sharing: Sharing) -> Grid:
    """Split the marked owned cells' edges: all, or where `bisect` holds the longest. Collective.

    Neighbours are split as far as sound angles need. Children go where their parent is sent.
    """
    comm, loops, edges = grid.comm, Loops(grid.comm, "refine"), cell_entities(grid.mesh, 1)
    order = np.empty((grid.owned, edges.shape[1]), np.uint8)
    loops.call("order_edges", grid.owned, grid.dim, grid.vertices, order)
    edge_map = grid.mesh.topology.index_map(1)
    split = np.zeros(edge_map.size_local + edge_map.num_ghosts, bool)
    split[edges[: grid.owned][marked & np.logical_not(bisect)]] = True
    (halved,) = np.nonzero(marked & bisect)
    split[edges[halved, order[halved, 0]]] = True
    _close(grid, loops, order, split)

    piece, parents, places = _children(grid, loops, order, split)
    if comm.size == 1:
        mesh, move = whole_mesh(comm, piece)
    else:
        owners = sharing.owners(grid, np.bincount(parents, minlength=grid.owned))
        across = _inherited(owners_across(grid, owners).take(parents, axis=0), places, SAME)
        mesh, move = joined(comm, piece, owners[parents], across)
    places = move(places)
    fields = {
        name: Field(_restricted(loops, move(values, parents), degree, places), degree, shape)
        for name, (values, degree, shape) in grid.fields.items()
    }
    if SHAPE in fields:
        follow_shape(mesh, fields[SHAPE])
    facet_markers = _inherited(move(grid.facet_markers, parents), places, UNTAGGED)
    return Grid(comm, mesh, move(grid.cell_markers, parents), facet_markers, fields)


def _close(grid: Grid, loops: Loops, order: Array, split: Array) -> None:
    """Mark the longest edge of every triangle that has a marked one, on all ranks alike."""
    arguments = (grid.owned, grid.dim, cell_entities(grid.mesh, 1), order, split)
    loops.call("close_marks", *arguments)
    if grid.comm.size == 1:
        return
    shared = dolfinx.la.vector(grid.mesh.topology.index_map(1), dtype=np.float32)
    while True:
        shared.array[:] = split
        shared.scatter_reverse(dolfinx.la.InsertMode.add)
        shared.scatter_forward()
        np.greater(shared.array, 0, out=split)
        if not total(grid.comm, loops.call("close_marks", *arguments)):
            return


def _children(grid: Grid, loops: Loops, order: Array, split: Array) -> tuple[Piece, Array, Array]:
    """With the parent of each, and the places of its corners there."""
    mesh, (cut,) = grid.mesh, np.nonzero(split)
    node_map, count = mesh.geometry.index_map(), len(mesh.geometry.x)
    midpoints = np.full(len(split), -1, np.int32)
    midpoints[cut] = count + np.arange(len(cut))
    points = np.pad(mesh.geometry.x, ((0, len(cut)), (0, 0)))
    room = (2**grid.dim * grid.owned, grid.dim + 1)
    found = (np.empty(room[0], np.int32), np.empty(room, np.int32), np.empty(room, np.uint8))
    given = (compat.cell_nodes(mesh), cell_entities(mesh, 1), order, midpoints, points)
    used = loops.call("split_cells", grid.owned, grid.dim, *given, *found)
    parents, cells, places = (each[:used] for each in found)
    keys = [
        node_map.local_to_global(np.arange(count, dtype=np.int32)),
        mesh.topology.index_map(1).local_to_global(cut.astype(np.int32)) + node_map.size_global,
    ]
    return Piece(cells, points, np.concatenate(keys)), parents, places


def _restricted(loops: Loops, of_parents: Array, degree: int, places: Array) -> Array:
    if degree > 1:
        corners = _WEIGHTS[:, : places.shape[1]].take(places, axis=0)
        return simplex.restrict(of_parents, degree, corners)
    if degree == 1:
        of_parents = np.asarray(of_parents, np.float64)
        width = of_parents.shape[1] // places.shape[1]
        loops.call("to_children", *places.shape, width, places, of_parents)
    return of_parents


def _inherited(of_parents: Array, places: Array, nothing: int) -> Array:
    """A child's facet lies in the parent's facet j if none of its corners has weight at j."""
    markers = np.full_like(of_parents, nothing)
    cells, facets = np.divmod(np.flatnonzero(of_parents != nothing), places.shape[1])
    lifted = _WEIGHTS[places[cells], facets[:, None]] > 0
    on_facet = lifted.sum(axis=1) == 1
    inherited = of_parents[cells, facets]
    markers[cells[on_facet], lifted[on_facet].argmax(axis=1)] = inherited[on_facet]
    return markers
