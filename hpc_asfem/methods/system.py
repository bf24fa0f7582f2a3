"""One level's discrete problem, and its solution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.assembly.integral import Regions
from hpc_asfem.assembly.operators import SaddleMatrices
from hpc_asfem.assembly.spaces import Numbering, Space
from hpc_asfem.assembly.terms import Layout
from hpc_asfem.data.goal import GoalQuadrature
from hpc_asfem.data.stage import Stage
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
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

    def including(self, values: Mapping[Any, Array]) -> "System":
        """The same with these values for some symbols."""
        return replace(self, stage=replace(self.stage, cells=self.stage.cells.including(values)))

    @property
    def goal_offset(self) -> float:
        return self.goal_quadrature.offset if self.goal_quadrature else 0.0

    @property
    def nodes(self) -> "Nodes":
        return Nodes(self.stage, self.degree, self.trial.blocks[0])

    def too_coarse(self) -> Array:
        """Whether each owned cell is much larger than a feature of the data or the goal in it."""
        grid, goal = self.stage.grid, self.goal_quadrature
        found = np.zeros(grid.owned, bool)
        for region in (*self.regions.values(), *(goal.pieces.values() if goal else ())):
            found[region.too_coarse // (grid.dim + 1)] = True
        return found


@dataclass(frozen=True)
class Nodes:
    """The unknowns of a continuous space, as the linear solver needs to know them."""

    stage: Stage
    degree: int
    numbering: Numbering

    def places(self) -> tuple[Array, Array]:
        """A cell, and a node of that cell, for each owned unknown."""
        numbering = self.numbering
        slots = np.empty(numbering.local, np.int32)
        slots[numbering.cell_dofs.ravel()] = np.arange(numbering.cell_dofs.size, dtype=np.int32)
        cells, nodes = np.divmod(slots[: numbering.owned], numbering.width)
        return cells, nodes

    def sites(self) -> Array:
        """The position and the flow's direction at each owned unknown, of order one."""
        grid, (cells, nodes) = self.stage.grid, self.places()
        weights = simplex.nodes(grid.dim, self.degree)[nodes]
        sites = np.empty((len(cells), 6), np.float32)
        positions = np.einsum("ij,ijk->ik", weights, grid.vertices.take(cells, axis=0))
        sites[:, :3] = (positions - self.stage.origin) / self.stage.diagonal
        sites[:, 3:] = self.stage.directions.take(cells, axis=0)
        return sites

    def linear(self) -> tuple["Nodes", Array, Array]:
        """The nodes of degree 1, and the global ones and weights that give each owned value.

        Collective.
        """
        grid, (cells, nodes) = self.stage.grid, self.places()
        (coarse,) = lagrange_space(grid, 1).blocks
        columns = coarse.to_global(coarse.cell_dofs[cells].ravel()).reshape(-1, grid.dim + 1)
        return Nodes(self.stage, 1, coarse), columns, simplex.nodes(grid.dim, self.degree)[nodes]

    def owned_values(self, values: Array, degree: int) -> Array:
        """The interpolant of a continuous function, given by cell at the nodes of its degree."""
        dim, (cells, nodes) = self.stage.grid.dim, self.places()
        basis = simplex.interpolation(dim, degree, self.degree).T
        return np.asarray(np.einsum("ij,ij->i", basis[nodes], values[cells]))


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
    adjoint: Array | None = None
    """z, at the Lagrange nodes."""
    adjoint_load: float = 0.0
    """l(z)."""
    adjoint_residual: Array | None = None
    goal: float | None = None
    adjoint_goal: float | None = None
    stream_coordinates: Field | None = None
    newton_steps: int = 0

    @cached_property
    def on_cells(self) -> Array:
        """u as (cells, nodes). Collective."""
        return self.system.trial.on_cells([self.u])
