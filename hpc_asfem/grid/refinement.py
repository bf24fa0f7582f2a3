"""Refinement that keeps ghost cells, tags and fields, and does not depend on the partition."""

import numpy as np

from hpc_asfem.grid import simplex
from hpc_asfem.grid.curving import follow_shape
from hpc_asfem.grid.grid import SHAPE, UNTAGGED, Grid, cell_entities, summed_over_ranks
from hpc_asfem.grid.joining import SAME, Piece, joined, whole_mesh
from hpc_asfem.grid.partition import Sharing, owners_across
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array, Comm, total

#: A cell of this share of its coordinates has edges of seven digits. Rounding spoils a smaller one.
SMALLEST_CELL = 1e-9
# Row 4 a + b is the barycentric point halfway between corners a and b, as in kernels/refine.c.
_WEIGHTS = (np.eye(4)[:, None] + np.eye(4)).reshape(16, 4) / 2


def compile_refinement(comm: Comm) -> None:
    """Compile the refinement ahead of a run, whose nodes may have no compiler. Collective."""
    Loops(comm, "refine")


def refine(grid: Grid, marked: Array, bisect: bool | Array, sharing: Sharing) -> Grid:
    """Split the marked owned cells' edges: all, or where `bisect` holds the longest. Collective.

    Neighbours are split as far as sound angles need. Children go where their parent is sent.
    """
    edges, order = cell_entities(grid.mesh, 1), longest_first(grid)
    (halved,) = np.nonzero(marked & bisect)
    of_others = edges[: grid.owned][marked & np.logical_not(bisect)]
    split = marked_edges(grid, np.append(of_others, edges[halved, order[halved, 0]]))
    # The longest edge of every triangle that has a marked one is marked too, on all ranks alike.
    loops = Loops(grid.comm, "refine")
    while total(grid.comm, loops.call("close_marks", grid.owned, grid.dim, edges, order, split)):
        split = marked_edges(grid, split)
    finer = split_edges(grid, order, split, sharing)
    if SHAPE in finer.fields:
        follow_shape(finer.mesh, finer.fields[SHAPE])
    return finer


def longest_first(grid: Grid) -> Array:
    """Sort each owned cell's edges, the longest first. Collective."""
    order = np.empty((grid.owned, grid.dim * (grid.dim + 1) // 2), np.uint8)
    Loops(grid.comm, "refine").call("order_edges", grid.owned, grid.dim, grid.vertices, order)
    return order


def split_edges(
    grid: Grid, order: Array, split: Array, sharing: Sharing, distances: Array | None = None
) -> Grid:
    """Split the edges that are marked in `split`, which each owned cell takes in its `order`.

    An edge is halved, or divided in the ratio of the `distances` at the corners of its cell.

    Collective.
    """
    comm = grid.comm
    piece, parents, places = _children(grid, order, split)
    if distances is None:
        corners = _WEIGHTS[:, : grid.dim + 1].take(places, axis=0)
    else:
        corners = _divided(places, distances[parents])
        piece.points[piece.cells] = _positions(corners, grid.vertices[parents])
    if comm.size == 1:
        mesh, move = whole_mesh(comm, piece.cells, piece.points)
    else:
        owners = sharing.owners(grid, np.bincount(parents, minlength=grid.owned))
        across = _inherited(owners_across(grid, owners).take(parents, axis=0), corners, SAME)
        mesh, move = joined(comm, piece, owners[parents], across)
    corners = move(corners)
    fields = {
        name: field._replace(
            values=simplex.restrict(move(field.values, parents), field.degree, corners)
        )
        for name, field in grid.fields.items()
    }
    facet_markers = _inherited(move(grid.facet_markers, parents), corners, UNTAGGED)
    return Grid(comm, mesh, move(grid.cell_markers, parents), facet_markers, fields)


def _divided(places: Array, distances: Array) -> Array:
    """Give the children's barycentric corners. An edge's nearer end has the larger weight."""
    first, second = np.divmod(places, 4)
    near, far = (np.take_along_axis(distances, end, axis=1) for end in (first, second))
    near, far = (np.where(first == second, 1, each)[..., None] for each in (near, far))
    units = np.eye(places.shape[1])
    return (far * units[first] + near * units[second]) / (near + far)


def _positions(corners: Array, vertices: Array) -> Array:
    """Place each corner by a step from its edge's nearer end, so that flat sides stay flat."""
    nearer = np.take_along_axis(vertices, corners.argmax(axis=2)[..., None], axis=1)
    return nearer + (corners[..., None] * (vertices[:, None] - nearer[:, :, None])).sum(2)


def marked_edges(grid: Grid, chosen: Array) -> Array:
    """Tell for each local edge whether any rank has chosen it, by index or by mask. Collective."""
    edge_map = grid.mesh.topology.index_map(1)
    marks = np.zeros(edge_map.size_local + edge_map.num_ghosts, bool)
    marks[chosen] = True
    return marks if grid.comm.size == 1 else summed_over_ranks(edge_map, marks) > 0


def _children(grid: Grid, order: Array, split: Array) -> tuple[Piece, Array, Array]:
    """Split the cells, and give each child's parent and the places of its corners in the parent."""
    mesh, (cut,) = grid.mesh, np.nonzero(split)
    node_map, count = mesh.geometry.index_map(), len(grid.points)
    midpoints = np.full(len(split), -1, np.int32)
    midpoints[cut] = count + np.arange(len(cut))
    points = np.pad(grid.points, ((0, len(cut)), (0, 0)))
    room = (2**grid.dim * grid.owned, grid.dim + 1)
    found = (np.empty(room[0], np.int32), np.empty(room, np.int32), np.empty(room, np.uint8))
    given = (grid.nodes, cell_entities(mesh, 1), order, midpoints, points)
    used = Loops(grid.comm, "refine").call("split_cells", grid.owned, grid.dim, *given, *found)
    parents, cells, places = (each[:used] for each in found)
    keys = [
        node_map.local_to_global(np.arange(count, dtype=np.int32)),
        mesh.topology.index_map(1).local_to_global(cut.astype(np.int32)) + node_map.size_global,
    ]
    return Piece(cells, points, np.concatenate(keys)), parents, places


def _inherited(of_parents: Array, corners: Array, nothing: int) -> Array:
    """Hand facet markers down. A facet lies in its parent's facet j if no corner weighs on j."""
    markers = np.full_like(of_parents, nothing)
    cells, facets = np.divmod(np.flatnonzero(of_parents != nothing), corners.shape[1])
    lifted = corners[cells, :, facets] > 0
    on_facet = lifted.sum(axis=1) == 1
    inherited = of_parents[cells, facets]
    markers[cells[on_facet], lifted[on_facet].argmax(axis=1)] = inherited[on_facet]
    return markers


def are_smallest(grid: Grid, cells: Array) -> Array:
    """Tell whether each of these cells is too small for double precision to split. Collective."""
    least = SMALLEST_CELL * np.abs(grid.bounds).max()
    edges = grid.vertices[cells, 1] - grid.vertices[cells, 0]
    found = np.einsum("ij,ij->i", edges, edges) < least**2
    # A cut can leave one short edge in a cell that is long.
    found[found] = np.ptp(grid.vertices[cells[found]], axis=1).max(axis=1) < 4 * least
    return found
