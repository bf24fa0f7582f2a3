"""Moving new vertices onto curved walls."""

import dolfinx
import numpy as np

from hpc_asfem import compat
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid, cell_vertices, is_among, summed_at_nodes
from hpc_asfem.parallel import Array, total

# A cell keeps at least this share of its volume when vertices move, so that it is no sliver.
_LEAST_VOLUME = 0.2
# A step that still crushes a cell at this attempt, when under 1 % of it is left, is dropped.
_ATTEMPTS = 8


def follow_shape(mesh: dolfinx.mesh.Mesh, shape: Field) -> None:
    """Put each vertex where the shape has it. Collective."""
    dim, x = mesh.topology.dim, mesh.geometry.x
    targets = x.copy()
    corners = shape.values[:, : dim * (dim + 1)].reshape(-1, dim + 1, dim)
    targets[compat.cell_nodes(mesh), :dim] = corners
    move_vertices(mesh, targets)


def planes_at_nodes(grid: Grid, slots: Array) -> Array:
    """Sum n nᵀ at each node, over those of the boundary facets `slots` that touch it. Collective.

    A node stays in the planes of all these facets if it moves within the null space of its sum.
    """
    cells, facets = np.divmod(slots, grid.dim + 1)
    normals = simplex.outward_normals(grid.points[grid.nodes[cells]], facets)
    squares = (normals[:, :, None] * normals[:, None]).reshape(-1, 1, 9)
    return summed_at_nodes(grid.mesh, grid.facet_nodes(slots), squares).reshape(-1, 3, 3)


def move_vertices(mesh: dolfinx.mesh.Mesh, targets: Array, freedom: Array | None = None) -> None:
    """Move the vertices as far towards the targets as leaves every cell a sound volume. Collective.

    `freedom` projects onto the directions in which each vertex may give way to the others.
    """
    x, nodes = mesh.geometry.x, compat.cell_nodes(mesh)
    start, before = x.copy(), simplex.signed_volumes(cell_vertices(mesh))
    steps = targets - start
    steps[np.abs(steps) < 1e-13 * np.abs(start).max(axis=1, keepdims=True)] = 0
    comm, owned = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local

    def crushed() -> Array:
        x[:] = start + steps
        shares = simplex.signed_volumes(x[nodes[:owned]]) / before[:owned]
        return nodes[:owned][shares < _LEAST_VOLUME]

    # Thin cells along a wall are pushed ahead of it, layer by layer.
    while freedom is not None and total(comm, len(cells := crushed())):
        moves = steps.any(axis=1)
        distances = np.linalg.norm(start[cells][:, :, None] - start[cells][:, None], axis=3)
        weights = moves[cells][:, None] / np.where(distances > 0, distances, np.inf) ** 8
        # Only a cell's nearest vertex gives way: the others may stand under another facet.
        pulls = weights.sum(axis=2) * ~moves[cells]
        weights *= (pulls >= pulls.max(axis=1, keepdims=True) / 2)[..., None]
        steps_and_ones = np.pad(steps, ((0, 0), (0, 1)), constant_values=1)
        pushes = summed_at_nodes(mesh, cells, weights @ steps_and_ones[cells])
        (pushed,) = np.nonzero(~moves & (pushes[:, 3] > 0))
        wanted = pushes[pushed, :3] / pushes[pushed, 3:]
        steps[pushed] = np.einsum("ijk,ik->ij", freedom[pushed], wanted)
        if not total(comm, steps[pushed].any(axis=1)):
            break
    attempt = 0
    while total(comm, len(cells := crushed())):
        attempt += 1
        steps[is_among(mesh, cells)] *= 0.5 if attempt < _ATTEMPTS else 0
