"""One level's discrete problem, and its solution."""

from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np

from hpc_asfem.assembly.integral import Regions
from hpc_asfem.assembly.operators import SaddleMatrices
from hpc_asfem.assembly.spaces import Numbering, Space
from hpc_asfem.assembly.terms import Layout
from hpc_asfem.data.goal import GoalQuadrature
from hpc_asfem.data.stage import Stage
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.parallel import Array


@dataclass(frozen=True)
class System:
    """One level's spaces and vectors."""

    stage: Stage
    regions: Regions
    degree: int
    trial: Space
    test: Space
    load: list[Array]
    goal: list[Array] | None
    goal_quadrature: GoalQuadrature | None

    @property
    def layout(self) -> Layout:
        return Layout(self.stage.grid, self.stage.cells, self.regions, self.trial, self.test)

    def sites(self) -> Array:
        """The position and the flow's direction at each owned trial unknown, of order one."""
        grid, trial = self.stage.grid, self.trial.blocks[0]
        slots = np.empty(trial.local, np.int32)
        slots[trial.cell_dofs.ravel()] = np.arange(trial.cell_dofs.size, dtype=np.int32)
        cells, nodes = np.divmod(slots[: trial.owned], trial.width)
        weights = simplex.nodes(grid.dim, self.degree)[nodes]
        sites = np.empty((trial.owned, 6), np.float32)
        positions = np.einsum("ij,ijk->ik", weights, grid.vertices.take(cells, axis=0))
        sites[:, :3] = (positions - self.stage.origin) / self.stage.diagonal
        sites[:, 3:] = self.stage.directions.take(cells, axis=0)
        return sites


def lagrange_space(grid: Grid, degree: int) -> Space:
    """Continuous polynomials. Collective."""
    element = simplex.lagrange(grid.dim, degree, continuous=True)
    return Space([Numbering.of(dolfinx.fem.functionspace(grid.mesh, element))])


@dataclass
class Solution:
    """The owned values of u; all other functions as (cells, basis functions of the test space)."""

    system: System
    u: Array
    iterations: int
    inner_iterations: int
    matrices: SaddleMatrices | None = None
    residual: Array | None = None
    adjoint_residual: Array | None = None
    goal: float | None = None
    adjoint_goal: float | None = None

    @cached_property
    def on_cells(self) -> Array:
        """u as (cells, nodes). Collective."""
        return self.system.trial.on_cells([self.u])
