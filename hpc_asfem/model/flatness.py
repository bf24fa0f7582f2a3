"""How much more weakly diffusion couples the nodes of a cell in one direction than in another."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.spaces import Numbering
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, Kernel, point_kernel
from hpc_asfem.parallel import Array, Comm

# Bisecting a regular cell leads to this ratio of the couplings, so up to here no cell is flat.
_ORDINARY = 4
# The flatness is capped here, because single precision cannot hold a coupling that is weaker.
_MOST = 1e6


class Flatness:
    """The square of a cell's aspect ratio, in the coordinates in which κ is isotropic."""

    def __init__(self, comm: Comm, domain: ufl.Mesh, diffusion: Any, velocity: Any) -> None:
        """No cell counts as flat if `diffusion` is None."""
        self._comm, self._domain, self.diffuses = comm, domain, diffusion is not None
        self._diffusion, self._velocity = diffusion, velocity

    @cached_property
    def kernel(self) -> Kernel:
        """The strongest and the weakest coupling, which a regular cell has alike. Collective."""
        edges, slopes = ufl.Jacobian(self._domain), ufl.JacobianInverse(self._domain)
        dim, tensor = edges.ufl_shape[0], self._diffusion
        tensor = tensor if tensor.ufl_shape else tensor * ufl.Identity(dim)
        # With this, a sum over the edges at one corner becomes one over all.
        regular = np.eye(dim) + 1
        strong = ufl.inner(slopes * tensor * slopes.T, ufl.as_matrix(regular.tolist()))
        spread = ufl.as_matrix(np.linalg.inv(regular).tolist())
        weak = ufl.det(tensor) / ufl.inner(edges.T * ufl.cofac(tensor) * edges, spread)
        # The flow couples nodes along a cell too.
        weak += ufl.sqrt(ufl.dot(self._velocity, self._velocity) / ufl.inner(edges, edges)) / dim
        both = abs(ufl.JacobianDeterminant(self._domain)) * ufl.as_vector([strong / dim**2, weak])
        return point_kernel(self._comm, both, np.full((1, dim), 1 / (dim + 1)))

    def at_nodes(self, grid: Grid, cells: Cells, numbering: Numbering) -> Array:
        """Give the flatness of the cells round each owned node together, or 1 if they are ordinary.

        Collective.
        """
        if not self.diffuses:
            return np.ones(numbering.owned)
        couplings = np.nan_to_num(self.kernel(cells, grid.cell_slots(ghosts=True))[:, 0])
        strong, weak = (
            sum(np.bincount(dofs, each, numbering.local) for dofs in numbering.cell_dofs.T)
            for each in couplings.T
        )
        ratios: Any = strong / (_ORDINARY * np.abs(weak) + strong / _MOST + 1e-300)
        return np.maximum(ratios[: numbering.owned], 1)
