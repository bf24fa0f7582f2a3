"""Rectangles and boxes with tagged sides."""

import math
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from hpc_asfem.capacity import Capacity
from hpc_asfem.case.casefile import check_points
from hpc_asfem.errors import InputError
from hpc_asfem.grid.convert import to_domain, to_grid
from hpc_asfem.grid.grid import cell_vertices
from hpc_asfem.grid.partition import distribute
from hpc_asfem.parallel import Array, Comm
from hpc_asfem.problem import Domain
from hpc_asfem.settings import checked_integer

SIDES = ("left", "right", "bottom", "top", "front", "back")


def box_domain(comm: Comm, corners: Any, cells: Any) -> Domain:
    """Mesh a box, whose sides are tagged from 1 in the order of SIDES. Collective."""
    check_points("mesh.box", corners)
    if [len(corner) for corner in corners] not in ([1, 1], [2, 2], [3, 3]):
        raise InputError("mesh.box: give two corners with 1 to 3 coordinates, as [[0, 0], [1, 1]].")
    box = np.array(corners, float)
    dim = box.shape[1]
    if not (box[0] < box[1]).all():
        raise InputError("mesh.box: make each coordinate of the second corner the larger one.")
    counts = cells if isinstance(cells, list) else [cells] * dim
    if len(counts) != dim:
        raise InputError(
            f"mesh.cells: it has {len(counts)} numbers. Give {dim}, one for each axis."
        )
    counts = [checked_integer("mesh.cells", count, 1, 1e18) for count in counts]
    fewest_dofs = math.prod(counts) * (math.factorial(dim) + 2)
    Capacity(comm).check(fewest_dofs, "mesh.cells: this mesh", InputError)

    grid = to_grid(Domain(_create(comm, box, np.array(counts))), {})
    slots = grid.facets.boundary
    vertices = grid.facet_vertices(slots)[..., :dim]
    # How far each facet is from each side, in the order of SIDES.
    distances = (np.abs(vertices[..., None] - box.T) / (box[1] - box[0])[:, None]).max(axis=1)
    grid.facet_markers.ravel()[slots[:, 0]] = distances.reshape(-1, 2 * dim).argmin(axis=1) + 1
    return to_domain(grid, {}, {name: tag for tag, name in enumerate(SIDES[: 2 * dim], 1)}, [])


def _create(comm: Comm, box: Array, counts: Array) -> dolfinx.mesh.Mesh:
    """Make a share of the cells on each rank, where DOLFINx would use rank 0. Collective."""
    dim = len(counts)
    create = getattr(dolfinx.mesh, f"create_unit_{('interval', 'square', 'cube')[dim - 1]}")
    unit = create(MPI.COMM_SELF, *[1] * dim)
    order = np.argsort(unit.topology.original_cell_index)
    template = cell_vertices(unit)[order, :, :dim].round().astype(np.int64)

    def share(shape: Array) -> Array:
        first, end = (int(shape.prod()) * (comm.rank + i) // comm.size for i in (0, 1))
        return np.column_stack(np.unravel_index(np.arange(first, end), tuple(shape)))

    def position(steps: Array) -> Array:
        x = box[0] * (1 - steps / counts) + box[1] * (steps / counts)
        return np.pad(x, ((0, 0), (0, 3 - dim)))

    corners = (share(counts)[:, None, None] + template).reshape(-1, dim + 1, dim)
    cells: Any = np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), tuple(counts + 1))
    return distribute(comm, cells, position(share(counts + 1)), position(corners.mean(axis=1)))[0]
