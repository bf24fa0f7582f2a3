"""The fast assembly of the bubble method's cell terms; see kernels/cells.c."""

from typing import Any

import basix
import numpy as np
import ufl

from hpc_asfem.assembly.matrices import BlockMatrix
from hpc_asfem.assembly.terms import CellTerms, Layout
from hpc_asfem.grid import simplex
from hpc_asfem.kernels.kernel import Rule, cell_rule, point_kernel
from hpc_asfem.kernels.loops import Loops, addresses
from hpc_asfem.parallel import Array, Comm

_LANES = 4


class CellAssembler:
    """Gives the same matrices as the generated cell kernels of g and a."""

    def __init__(
        self, comm: Comm, domain: ufl.Mesh, terms: CellTerms, element: Any, nodes: int
    ) -> None:
        """The element's last `nodes` functions are those of the trial space. Collective."""
        dim = terms.velocity.ufl_shape[0]
        diffuses = not isinstance(terms.diffusion, ufl.classes.Zero)
        points, _ = rule = cell_rule(dim, terms.degree)
        sizes = {"BUBBLES": element.dim - nodes, "NODES": nodes, "POINTS": len(points)}
        self._loops = Loops(
            comm,
            "cells",
            DIM=dim,
            LANES=_LANES,
            DIFFUSES=int(diffuses),
            BY_PARTS=int(terms.by_parts),
            **sizes,
        )
        self._tables = _tables(element, dim, rule)

        measure = abs(ufl.JacobianDeterminant(domain)) * terms.weight
        to_reference = ufl.JacobianInverse(domain)
        sample = [*(measure * to_reference * terms.velocity), measure * terms.reaction]
        sample += [terms.transit_time / measure, measure * terms.sigma]
        if diffuses:
            diffusion = measure * to_reference * terms.diffusion * to_reference.T
            sample += [diffusion[i, j] for i in range(dim) for j in range(dim)]
        self._samples = point_kernel(comm, ufl.as_vector(sample), points)

    def add(self, gram: BlockMatrix, operator: BlockMatrix, layout: Layout) -> Array:
        """Add the owned cells, leaving a on subdivided ones. Returns what `squares` needs."""
        grid, width = layout.grid, layout.test.width
        corners = grid.dim + 1
        whole = np.zeros(grid.owned, bool)
        whole[layout.regions["cell"].whole[:, 0] // corners] = True
        arrays = [(*gram.csr(0, 0), np.empty(0))]
        arrays += [(*gram.csr(row, 1), operator.values[row, 0]) for row in (0, 1)]
        matrices = addresses(arrays)
        trial = layout.trial.blocks[0]
        cell_grams = np.empty((grid.owned, width * (width + 1) // 2))
        work = np.empty(trial.local, np.int32)
        fixed = (self._tables, trial.cell_dofs, whole, matrices, work, cell_grams)
        for slots, samples in self._samples.chunks(layout.cells, grid.cell_slots()):
            self._loops.call("add_cells", slots[0, 0] // corners, len(slots), samples, *fixed)
        return cell_grams

    def squares(self, cell_grams: Array, values: Array) -> Array:
        """The cell terms of g(v, v) on each owned cell."""
        squares = np.empty(len(cell_grams))
        self._loops.call("cell_squares", len(squares), cell_grams, values, squares)
        return squares


def _tables(element: Any, dim: int, rule: Rule) -> Array:
    """The reference tables in the layout of `tables_t`."""
    points, weights = rule
    table = element.basix_element.tabulate(1, points)[..., 0]
    exact_points, exact_weights = basix.make_quadrature(
        simplex.CELL_TYPES[dim], 2 * element.embedded_superdegree
    )
    basis = element.basix_element.tabulate(0, exact_points)[0, ..., 0]
    rows = [table[0], table[1:].swapaxes(0, 1), basis.T * exact_weights @ basis]
    stacked = np.vstack([part.reshape(-1, element.dim) for part in rows])
    return np.append(weights, np.pad(stacked, [(0, 0), (0, -element.dim % _LANES)]))
