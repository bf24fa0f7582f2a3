"""A level's grid with the values of the problem's symbols on it."""

from dataclasses import dataclass
from typing import Any

from hpc_asfem.assembly.integral import whole_regions
from hpc_asfem.assembly.subdivision import Subdivider, Subdivision
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells
from hpc_asfem.parallel import Array

NO_ENTRY = -1


@dataclass(frozen=True)
class Stage:
    """A level's grid with everything that kernels read on it."""

    grid: Grid
    cells: Cells
    volumes: Array
    diameters: Array
    entries: Array
    """The index in `Problem.boundary` that holds mid-facet on the boundary, or NO_ENTRY."""
    directions: Array
    """Of the flow in each cell, ghosts included."""
    origin: Array
    diagonal: float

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
