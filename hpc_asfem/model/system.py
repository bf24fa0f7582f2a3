"""One species' data and spaces on a mesh, and its solution there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from hpc_asfem.assembly.integral import Regions
from hpc_asfem.assembly.spaces import Numbering, Space
from hpc_asfem.assembly.terms import Layout
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.refinement import are_smallest
from hpc_asfem.model.goal import GoalQuadrature
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.parallel import Array


@dataclass(frozen=True)
class System:
    """One species on one mesh at one time."""

    snapshot: Snapshot
    regions: Regions
    degree: int
    trial: Space
    test: Space
    goal: list[Array] | None = None
    goal_quadrature: GoalQuadrature | None = None

    @property
    def grid(self) -> Grid:
        return self.snapshot.grid

    @property
    def layout(self) -> Layout:
        return Layout(self.snapshot.grid, self.snapshot.cells, self.regions, self.trial, self.test)

    def including(self, values: Mapping[Any, Array]) -> "System":
        """The same system, with these values for some symbols."""
        return replace(
            self, snapshot=replace(self.snapshot, cells=self.snapshot.cells.including(values))
        )

    @property
    def goal_offset(self) -> float:
        return self.goal_quadrature.offset if self.goal_quadrature else 0.0

    @property
    def goal_cut(self) -> float:
        """The relative error that the goal's quadrature leaves in cells which its region cuts."""
        return self.goal_quadrature.error if self.goal_quadrature else 0.0

    @property
    def nodes(self) -> "Nodes":
        return Nodes(self.snapshot, self.degree, self.trial.blocks[0])

    def too_coarse(self) -> Array:
        """Whether each owned cell is much larger than a feature of the data or the goal in it.

        Collective.
        """
        grid, goal = self.snapshot.grid, self.goal_quadrature
        misfit = self.snapshot.misfit
        found = misfit.too_coarse[: grid.owned].copy() if misfit else np.zeros(grid.owned, bool)
        for region in (*self.regions.values(), *(goal.pieces.values() if goal else ())):
            found[region.too_coarse // (grid.dim + 1)] = True
        # A run must not wait for cells that cannot be split.
        found[found] = ~are_smallest(grid, np.flatnonzero(found))
        return found


@dataclass(frozen=True)
class Nodes:
    """The unknowns of a continuous space, as the linear solver needs to know them."""

    snapshot: Snapshot
    degree: int
    of_one: Numbering
    """The numbering of one species."""
    species: int = 1
    """The number of species, whose unknowns stand side by side at each node."""

    @property
    def numbering(self) -> Numbering:
        return self.of_one.repeated(self.species)

    def places(self) -> tuple[Array, Array]:
        """A cell, and a node of that cell, for each owned node."""
        return self.of_one.places

    def sites(self) -> Array:
        """The position and the flow's direction at each owned unknown, of order one."""
        sites = np.zeros((self.numbering.owned, 6), np.float32)
        sites[:, : self.snapshot.grid.dim] = self.positions()
        sites[:, 3:] = self._repeated(self.snapshot.directions.take(self.places()[0], axis=0))
        return sites

    def positions(self) -> Array:
        """The place of each owned unknown, in units of the mesh's size."""
        grid, (cells, nodes) = self.snapshot.grid, self.places()
        weights = simplex.nodes(grid.dim, self.degree)[nodes]
        positions = np.einsum("ij,ijk->ik", weights, grid.vertices.take(cells, axis=0))
        return self._repeated((positions[:, : grid.dim] - grid.bounds[0]) / self.snapshot.diagonal)

    def flatness(self) -> Array:
        """How many times weaker than usual each owned unknown's weak couplings are."""
        snapshot = self.snapshot
        flatness = snapshot.flatness.at_nodes(snapshot.grid, snapshot.cells, self.of_one)
        return self._repeated(flatness)

    def linear(self) -> tuple["Nodes", Array, Array]:
        """The nodes of degree 1, and the global columns and weights that give each owned value.

        Collective.
        """
        grid, (cells, nodes) = self.snapshot.grid, self.places()
        (coarse,) = lagrange_space(grid, 1).blocks
        corners = coarse.to_global(coarse.cell_dofs[cells].ravel()).reshape(-1, 1, grid.dim + 1)
        columns = self.species * corners + np.arange(self.species)[:, None]
        weights = self._repeated(simplex.nodes(grid.dim, self.degree)[nodes])
        return replace(self, degree=1, of_one=coarse), columns.reshape(weights.shape), weights

    def _repeated(self, rows: Array) -> Array:
        return rows if self.species == 1 else np.repeat(rows, self.species, axis=0)

    def owned_values(self, values: Array, degree: int) -> Array:
        """The interpolant of a continuous function, given by cell at the nodes of its degree."""
        dim, (cells, nodes) = self.snapshot.grid.dim, self.places()
        if degree == self.degree:
            return values[cells, nodes]
        basis = simplex.interpolation(dim, degree, self.degree).T
        return np.einsum("ij,ij->i", basis[nodes], values[cells])


def lagrange_space(grid: Grid, degree: int) -> Space:
    """Continuous polynomials. Collective."""
    element = simplex.lagrange(grid.dim, degree, continuous=True)
    return Space([Numbering.of(dolfinx.fem.functionspace(grid.mesh, element))])


@dataclass
class Solution:
    """One species' solution. u has the owned values, and the other functions are by cell."""

    system: System
    u: Array
    residual: Array | None = None
    """ε, of the minimiser."""
    squares: Array | None = None
    """g(ε, ε) on each owned cell."""
    adjoint: Array | None = None
    """z, at the Lagrange nodes."""
    adjoint_load: float = 0.0
    """l(z)."""
    adjoint_squares: Array | None = None
    """The squared norm of the adjoint's residual on each owned cell."""
    adjoint_goal: float | None = None
    """The goal as the adjoint gives it."""

    @cached_property
    def on_cells(self) -> Array:
        """u as (cells, nodes). Collective."""
        return self.system.trial.on_cells([self.u])
