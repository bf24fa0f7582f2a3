"""The problem's data on one mesh at one time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.assembly.integral import Integral, Regions, whole_regions
from hpc_asfem.assembly.subdivision import Subdivider, Subdivision
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.probes import Located
from hpc_asfem.kernels.kernel import Cells, Kernel
from hpc_asfem.model.flatness import Flatness
from hpc_asfem.model.interfaces import Misfit
from hpc_asfem.model.weighted_points import WeightedPoints
from hpc_asfem.parallel import Array

NO_ENTRY = -1


class SolvedFlow(NamedTuple):
    """A computed flow on one mesh at one time."""

    values: Mapping[Any, Array]
    """The values of the symbols in its velocities and normal flows."""
    wells: WeightedPoints | None
    doubts: Array
    """Each owned cell's share of the relative error that the flow gives u."""
    shifts: Array
    """How far the velocity's error moves u in each owned cell, over the cell's size."""
    head: Field | None


@dataclass(frozen=True)
class Snapshot:
    """A grid with everything that kernels read on it."""

    grid: Grid
    time: float | None
    cells: Cells
    volumes: Array
    diameters: Array
    speeds: tuple[Array, Array]
    """The least and the largest in each owned cell. The least is NaN where b is not finite."""
    entries: Array
    """The index in `Problem.boundary` that holds mid-facet on the boundary, or NO_ENTRY."""
    directions: Array
    """The direction of the flow in each cell, ghosts included."""
    diagonal: float
    weights: Array | None
    """The thickness or the circumference at the owned cells' vertices, or at the first if it is
    constant by cell. `volumes` include it."""
    point_sources: Located | None
    flatness: Flatness
    flow: SolvedFlow | None = None
    wells: WeightedPoints | None = None
    """The points at which the wells of a computed flow act."""
    doubts: Array | None = None
    """Each owned cell's share of the relative error that the flow and the zones' edges give u."""
    misfit: Misfit | None = None
    """How the true interfaces differ from the mesh's, if there are any."""
    softening: Array | None = None
    """By what share u⁺ has changed κ on each owned cell, for what the mesh does not follow."""

    def integrals(self, field: Field) -> Array:
        """Integrate a scalar field over each owned cell."""
        dim, values = self.grid.dim, field.values[: self.grid.owned]
        moments = simplex.moments(dim, field.degree)
        if self.weights is None or self.weights.shape[1] == 1:
            return self.volumes * (values @ moments.sum(axis=1))
        shares = self.weights / self.weights.mean(axis=1, keepdims=True)
        return self.volumes * np.einsum("ij,ij->i", values @ moments, shares)

    def in_cells(self, kernel: Kernel) -> Array:
        """Run a kernel on each owned cell."""
        return kernel(self.cells, self.grid.cell_slots())

    def on_boundary(self, kernel: Kernel) -> Array:
        """Run a `facet_kernel`. The rows are the facets' areas, and then each datum's integrals."""
        return kernel(self.cells, self.grid.facets.boundary).T

    def tensors(self, integral: Integral, regions: Regions, *shape: int) -> Array:
        """Sum the element tensors of each owned cell, over its pieces and its boundary facets."""
        sums = np.zeros((self.grid.owned, *shape))
        for slots, tensors in integral.chunks(self.cells, regions):
            np.add.at(sums, slots[:, 0] // (self.grid.dim + 1), tensors.reshape(-1, *shape))
        return sums

    def regions(self) -> dict[str, Subdivision]:
        """This rank's cells and facets, all whole."""
        return whole_regions(self.grid)

    def subdivide(
        self, kind: str, subdivider: Subdivider, cells: Cells | None = None, floor: Any = 0.0
    ) -> Subdivision:
        """The cells or boundary facets in pieces that resolve the subdivider's data. Collective."""
        slots = self.regions()[kind].whole
        sizes = self.diameters[slots[:, 0] // (self.grid.dim + 1)] / self.diagonal
        return subdivider(cells or self.cells, slots, sizes, floor)

    def needs_subdivision(self, subdivider: Subdivider) -> bool:
        """Whether whole cells miss the subdivider's tolerance, or hide a feature. Collective."""
        finer = self.subdivide("cell", subdivider)
        return finer.refined or subdivider.defect(self.cells, self.grid.cell_slots()) > 1
