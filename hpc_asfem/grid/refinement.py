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

#: Of the size of its coordinates. In a smaller cell, rounding spoils the geometry.
SMALLEST_CELL = 1e-9
#: The barycentric coordinates of the places in kernels/refine.c.
_WEIGHTS = (np.eye(4, dtype=np.float32)[:, None] + np.eye(4, dtype=np.float32)).reshape(16, 4) / 2


def compile_refinement(comm: Comm) -> None:
    """Ahead of a run, which may be where there is no compiler. Collective."""
    Loops(comm, "refine")


def refine(grid: Grid, marked: Array, bisect: bool | Array, sharing: Sharing) -> Grid:
    """Split the marked owned cells' edges: all, or where `bisect` holds the longest. Collective.

    Neighbours are split as far as sound angles need. Children go where their parent is sent.
    """
    edges, order = cell_entities(grid.mesh, 1), longest_first(grid)
    edge_map = grid.mesh.topology.index_map(1)
    split = np.zeros(edge_map.size_local + edge_map.num_ghosts, bool)
    split[edges[: grid.owned][marked & np.logical_not(bisect)]] = True
    (halved,) = np.nonzero(marked & bisect)
    split[edges[halved, order[halved, 0]]] = True
    _close(grid, order, split)
    finer = split_edges(grid, order, split, sharing)
    if SHAPE in finer.fields:
        follow_shape(finer.mesh, finer.fields[SHAPE])
    return finer


def longest_first(grid: Grid) -> Array:
    """The order of each owned cell's edges. Collective."""
    order = np.empty((grid.owned, grid.dim * (grid.dim + 1) // 2), np.uint8)
    Loops(grid.comm, "refine").call("order_edges", grid.owned, grid.dim, grid.vertices, order)
    return order


def split_edges(
    grid: Grid, order: Array, split: Array, sharing: Sharing, distances: Array | None = None
) -> Grid:
    """Each owned cell takes the edges that are to be `split` in its `order`. Collective.

    An edge is halved, or divided in the ratio of the `distances` at the corners of its cell.
    """
    comm, loops = grid.comm, Loops(grid.comm, "refine")
    piece, parents, places = _children(grid, loops, order, split)
    corners = None
    if distances is not None:
        corners = _divided(places, distances[parents])
        piece.points[piece.cells] = _positions(corners, grid.vertices[parents])
    if comm.size == 1:
        mesh, move = whole_mesh(comm, piece)
    else:
        owners = sharing.owners(grid, np.bincount(parents, minlength=grid.owned))
        across = _inherited(owners_across(grid, owners).take(parents, axis=0), places, SAME)
        mesh, move = joined(comm, piece, owners[parents], across)
    places, corners = move(places), None if corners is None else move(corners)
    fields = {}
    for name, (values, degree, shape) in grid.fields.items():
        values = move(values, parents)
        if corners is None:
            fields[name] = Field(_restricted(loops, values, degree, places), degree, shape)
        else:
            fields[name] = Field(simplex.restrict(values, degree, corners), degree, shape)
    facet_markers = _inherited(move(grid.facet_markers, parents), places, UNTAGGED)
    return Grid(comm, mesh, move(grid.cell_markers, parents), facet_markers, fields)


def _divided(places: Array, distances: Array) -> Array:
    """The barycentric corners of children. The nearer end of an edge has the larger weight."""
    first, second = np.divmod(places, 4)
    near, far = (np.take_along_axis(distances, end, axis=1) for end in (first, second))
    near, far = (np.where(first == second, 1, each)[..., None] for each in (near, far))
    units = np.eye(places.shape[1])
    return np.asarray((far * units[first] + near * units[second]) / (near + far))


def _positions(corners: Array, vertices: Array) -> Array:
    """Each is a step from the nearer end of its edge, so that a side of the domain stays flat."""
    nearer = np.take_along_axis(vertices, corners.argmax(axis=2)[..., None], axis=1)
    return np.asarray(
        nearer + (corners[..., None] * (vertices[:, None] - nearer[:, :, None])).sum(2)
    )


def on_all_ranks(grid: Grid, marks: Array) -> Array:
    """Whether any rank has marked each edge. Collective."""
    shared = dolfinx.la.vector(grid.mesh.topology.index_map(1), dtype=np.float32)
    shared.array[:] = marks
    shared.scatter_reverse(dolfinx.la.InsertMode.add)
    shared.scatter_forward()
    return np.asarray(shared.array > 0)


def _close(grid: Grid, order: Array, split: Array) -> None:
    """Mark the longest edge of every triangle that has a marked one, on all ranks alike."""
    loops = Loops(grid.comm, "refine")
    arguments = (grid.owned, grid.dim, cell_entities(grid.mesh, 1), order, split)
    loops.call("close_marks", *arguments)
    while grid.comm.size > 1:
        split[:] = on_all_ranks(grid, split)
        if not total(grid.comm, loops.call("close_marks", *arguments)):
            return


def _children(grid: Grid, loops: Loops, order: Array, split: Array) -> tuple[Piece, Array, Array]:
    """Split the cells. Each child also gets its parent, and the places of its corners in that."""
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


def are_smallest(grid: Grid, cells: Array) -> Array:
    """Whether each of these cells is too small for double precision to split. Collective."""
    least = SMALLEST_CELL * np.abs(grid.bounds).max()
    edges = grid.vertices[cells, 1] - grid.vertices[cells, 0]
    found = np.einsum("ij,ij->i", edges, edges) < least**2
    # A cut can leave one short edge in a cell that is long.
    found[found] = np.ptp(grid.vertices[cells[found]], axis=1).max(axis=1) < 4 * least
    return np.asarray(found)
