"""The fast assembly of j, for a diffusion that is constant on each cell; see kernels/jumps.c."""

import itertools
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.matrices import BlockMatrix
from hpc_asfem.assembly.terms import Layout
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.kernel import form_kernel
from hpc_asfem.kernels.loops import Loops, addresses
from hpc_asfem.parallel import Array, Comm


class JumpAssembler:
    """The assembler gives the same matrix as FFCx's kernel of the jump term j would."""

    def __init__(
        self, comm: Comm, domain: ufl.Mesh, terms: tuple[Any, list[Any]], element: Any, nodes: int
    ) -> None:
        """`terms` are γ and each side's direction of the derivative that jumps. Collective."""
        strength, directions = terms
        dim = directions[0].ufl_shape[0]
        self._gradients = _facet_gradients(element, dim)
        sizes = {"BUBBLES": element.dim - nodes, "NODES": nodes}
        self._loops = Loops(comm, "jumps", DIM=dim, POINTS=self._gradients.shape[-1], **sizes)

        # The midpoint rule multiplies by the facet's area, of which D needs the root.
        scale = ufl.sqrt(strength / ufl.FacetArea(domain)("+") if dim > 1 else strength)
        space = ufl.FunctionSpace(domain, simplex.lagrange(dim, 0, (dim,)))
        outputs, to_reference = ufl.TestFunction(space), ufl.JacobianInverse(domain)
        integrand = sum(
            scale * ufl.dot(to_reference(side) * direction, outputs(side))
            for side, direction in zip("+-", directions, strict=True)
        )
        self._directions = form_kernel(comm, domain, "interior", [(integrand, 1)])

    def add(self, matrix: BlockMatrix, layout: Layout) -> None:
        """Add this rank's interior facets."""
        assert self._directions is not None
        grid, trial = layout.grid, layout.trial.blocks[0]
        matrices = addresses([matrix.csr(*block) for block in matrix.values])
        work = np.empty(max(block.local for block in layout.test.blocks), np.int32)
        fixed = (grid.nodes, trial.cell_dofs, self._gradients, matrices, work)
        for slots, directions in self._directions.chunks(layout.cells, grid.facets.interior):
            self._loops.call("add_jumps", len(slots), slots, directions, *fixed)


def _facet_gradients(element: Any, dim: int) -> Array:
    """Tabulate √weight times the reference gradients, for each order of a facet's corners."""
    degree = 2 * element.embedded_superdegree - 2
    points, weights = simplex.quadrature(dim - 1, degree)
    roots = np.sqrt(weights / weights.sum())
    vertices = np.eye(dim + 1)[:, 1:]
    table = np.zeros((*[dim + 1] * dim, dim, element.dim, len(weights)))
    for corners in itertools.permutations(range(dim + 1), dim):
        on_facet = simplex.barycentric(points) @ vertices[list(corners)]
        table[corners] = (
            element.basix_element.tabulate(1, on_facet)[1:, :, :, 0].swapaxes(1, 2) * roots
        )
    return np.pad(table, [(0, 0)] * (dim + 2) + [(0, len(weights) % 2)])
