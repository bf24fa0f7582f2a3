"""Moving new vertices onto curved walls."""

from typing import Any

import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, cell_vertices
from hpc_asfem.parallel import Array, total

_LEAST_VOLUME = 0.2  # Of what a cell has before its vertices move.
_ATTEMPTS = 8


def follow_shape(mesh: dolfinx.mesh.Mesh, shape: Field) -> None:
    """Put each vertex where the shape has it. Collective."""
    dim, x = mesh.topology.dim, mesh.geometry.x
    targets = x.copy()
    corners = shape.values[:, : dim * (dim + 1)].reshape(-1, dim + 1, dim)
    targets[compat.cell_nodes(mesh), :dim] = corners
    move_vertices(mesh, targets)


def move_vertices(mesh: dolfinx.mesh.Mesh, targets: Array) -> None:
    """As far towards the targets as leaves every cell a sound volume. Collective."""
    x, nodes = mesh.geometry.x, compat.cell_nodes(mesh)
    start, before = x.copy(), simplex.signed_volumes(cell_vertices(mesh))
    steps = targets - start
    steps[np.abs(steps) < 1e-13 * np.abs(start).max(axis=1, keepdims=True)] = 0
    comm: Any = mesh.comm
    flags = dolfinx.la.vector(mesh.geometry.index_map())
    attempt = 0
    while True:
        x[:] = start + steps
        crushed = simplex.signed_volumes(cell_vertices(mesh)) / before < _LEAST_VOLUME
        if not total(comm, crushed):
            return
        flags.array[:] = 0
        flags.array[nodes[crushed]] = 1
        flags.scatter_reverse(dolfinx.la.InsertMode.add)
        flags.scatter_forward()
        attempt += 1
        steps[flags.array > 0] *= 0.5 if attempt < _ATTEMPTS else 0
