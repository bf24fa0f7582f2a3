"""Remeshing a distributed grid: whole on rank 0, or the ranks' pieces side by side.

Every function here is collective.
"""

from collections.abc import Sequence

import numpy as np

from hpc_asfem.exchange import Route, RowFetcher
from hpc_asfem.grid.grid import UNTAGGED, Field, Grid
from hpc_asfem.grid.partition import Sharing, distribute, redistributed
from hpc_asfem.parallel import Array, Comm, collectively, distinct, first_row, total
from hpc_asfem.remeshing import mmg

_METRIC = "(metric)"
# The pieces of the second pass are cut along these axes, so they hold the first one's interfaces.
_TURNED = {
    2: np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]]),
    3: np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3,
}


def remeshed(
    grid: Grid, metric: Field, materials: Sequence[str], whole: bool, sharing: Sharing
) -> Grid:
    """Make a new mesh for the metric, with the tags but no fields.

    The fields in `materials` keep the places where they jump.
    """
    grid = grid.with_fields({_METRIC: metric, **{name: grid.fields[name] for name in materials}})
    if not whole:
        grid = _one_pass(redistributed(grid), materials, whole, _TURNED[grid.dim], Sharing())
    return _one_pass(grid, materials, whole, np.eye(3), sharing).with_fields({})


def _one_pass(
    grid: Grid, materials: Sequence[str], whole: bool, axes: Array, sharing: Sharing
) -> Grid:
    comm, dim, owned = grid.comm, grid.dim, grid.owned
    columns = [grid.cell_markers[:, None], *(grid.fields[name].values for name in materials)]
    kinds, regions = _classes(comm, np.hstack(columns)[:owned])
    markers = np.array(sorted({UNTAGGED, *distinct(comm, grid.facet_markers)}))
    piece = _piece(grid, regions, markers, whole)
    diagonal = grid.diagonal()
    with collectively(comm, slow=True):
        new = mmg.remesh(piece, diagonal)

    points, numbers = _numbered(grid, new)
    centres = new.points[new.cells].mean(axis=1) @ axes
    parts = sharing.parts(comm, total(comm, len(centres)))
    mesh, move = distribute(comm, numbers[new.cells], points, centres, parts)
    metric = new.metric[new.cells].reshape(len(new.cells), (dim + 1) * dim**2)
    fields = {_METRIC: Field(move(metric), 1, (dim, dim))}
    cell_markers, *values = np.hsplit(
        kinds[move(new.regions.astype(np.int64))], np.cumsum([c.shape[1] for c in columns[:-1]])
    )
    fields |= {n: grid.fields[n]._replace(values=v) for n, v in zip(materials, values, strict=True)}
    facet_markers = markers[np.maximum(move(new.facets.astype(np.int64)) - 1, 0)]
    return Grid(
        comm, mesh, cell_markers[:, 0].astype(np.int32), facet_markers.astype(np.int32), fields
    )


def _classes(comm: Comm, rows: Array) -> tuple[Array, Array]:
    """Find the few different rows of all ranks, and which of them each given row is."""
    own, which = np.unique(rows.astype(float), axis=0, return_inverse=True)
    kinds = comm.allreduce(own, lambda *both: np.unique(np.vstack(both), axis=0))
    places = np.unique(np.vstack([kinds, own]), axis=0, return_inverse=True)[1].ravel()
    return kinds, places[len(kinds) + which.ravel()]


def _piece(grid: Grid, regions: Array, markers: Array, whole: bool) -> mmg.Piece:
    dim, owned, facets = grid.dim, grid.owned, grid.facets
    frozen = np.zeros((owned, dim + 1), bool)
    if not whole:
        inner = np.vstack([facets.interior, facets.borrowed])
        frozen.ravel()[inner[inner[:, 1] >= frozen.size, 0]] = True
    kept = frozen | (grid.facet_markers[:owned] != UNTAGGED)
    kept.ravel()[facets.boundary] = True
    piece = mmg.Piece(
        grid.vertices[:owned],
        grid.node_numbers()[:owned],
        grid.fields[_METRIC].values[:owned].reshape(owned, dim + 1, dim, dim),
        regions,
        kept * (1 + np.searchsorted(markers, grid.facet_markers[:owned])),
        frozen,
    )
    if not whole:
        return piece
    return mmg.Piece(*map(Route(grid.comm, np.zeros(owned, np.int32)).send, piece))


def _numbered(grid: Grid, new: mmg.Remeshed) -> tuple[Array, Array]:
    """Give this rank's share of all points, old ones first, and number the new mesh's points."""
    comm, geometry = grid.comm, grid.mesh.geometry
    old, is_new = geometry.x[: geometry.index_map().size_local], new.nodes == mmg.NEW
    points = np.vstack([old, new.points[is_new]])
    own = first_row(comm, len(points)) + np.arange(len(points))
    numbers = np.empty(len(is_new), np.int64)
    numbers[~is_new] = RowFetcher(comm, len(old), new.nodes[~is_new])(own)
    numbers[is_new] = own[len(old) :]
    return points, numbers
