"""The coefficients, boundary data and mesh sizes that the forms are written in."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.data.binding import Binder, is_zero
from hpc_asfem.data.conditions import Conditions
from hpc_asfem.data.stage import Stage
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, point_kernel
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.problem import Problem


class Data:
    """A problem in symbols. `stage` gives the symbols their values on a level."""

    def __init__(self, problem: Problem) -> None:
        """Collective."""
        self.binder = binder = Binder(problem.tagged_domain)
        self.comm, self.dim, self.domain = binder.comm, binder.dim, binder.ufl_domain
        dim = self.dim
        self.normal = ufl.FacetNormal(self.domain)
        self.diameter, self.speed = binder.symbol(), binder.symbol()
        self.facet_diameter, self.facet_speed, self.height = (binder.symbol() for _ in range(3))
        self.crossing_rate, self.thickness = binder.symbol(), binder.symbol()

        self.velocity = binder.coefficient("equation.velocity", problem.velocity, [(dim,)])
        self.reaction = binder.coefficient("equation.reaction", problem.reaction, [()])
        self.diffusion = binder.coefficient(
            "equation.diffusion", problem.diffusion, [(), (dim, dim)]
        )
        self.source = binder.coefficient("equation.source", problem.source, [()])
        self.exact: Any = None
        if problem.exact is not None:
            self.exact = binder.coefficient("equation.exact", problem.exact, [()])
        self.diffuses = not is_zero(self.diffusion)
        if is_zero(self.velocity):
            self.velocity = binder.constant(np.zeros(dim))
        binder.velocity = self.velocity
        self.conditions = conditions = Conditions(binder, problem.boundary, self.diffuses)
        self.value, self.flux = conditions.value, conditions.flux
        self.has_value = conditions.has_value

        corners = np.eye(dim + 1)
        self.sample_points = simplex.just_inside(np.vstack([corners, (1 - corners) / dim]))[:, 1:]
        self._velocity_samples = point_kernel(self.comm, self.velocity, self.sample_points.copy())
        self._loops = Loops(self.comm)
        #: Constant on each cell.
        self.mean_reaction, self._reaction_samples = self.reaction, None
        if polynomial_degree(self.reaction) != 0:
            self.mean_reaction = binder.symbol()
            inner_points = self.sample_points[: dim + 1] / 2 + 0.5 / (dim + 1)
            self._reaction_samples = point_kernel(
                self.comm, ufl.as_vector([self.reaction]), inner_points
            )

    @property
    def largest_diffusion(self) -> Any:
        """κ, or the trace of the tensor."""
        return ufl.tr(self.diffusion) if self.diffusion.ufl_shape else self.diffusion

    def normal_diffusion(self) -> tuple[Any, Any]:
        """κn and n·κn on a facet, as the cell sees them even where an expression jumps there."""
        x = ufl.SpatialCoordinate(self.domain)
        inward = {x: x - 1e-6 * self.height * self.normal}
        conditions = extract_type(self.diffusion, ufl.classes.Condition)
        moved = {condition: ufl.replace(condition, inward) for condition in conditions}
        diffusion = ufl.replace(self.diffusion, moved) if moved else self.diffusion
        conormal = diffusion * self.normal
        return conormal, ufl.dot(conormal, self.normal) if diffusion.ufl_shape else diffusion

    def stage(self, grid: Grid) -> Stage:
        """Collective."""
        count, corners = grid.facet_markers.shape
        cells = Cells(grid.vertices, self.binder.values(grid))

        of_cell, of_facet = np.empty((count, 5)), np.empty((count, corners, 3))
        directions = np.empty((count, 3), np.float32)
        for slots, samples in self._velocity_samples.chunks(cells, grid.cell_slots(ghosts=True)):
            first = slots[0, 0] // corners
            rest = (
                grid.vertices[first:],
                samples,
                of_cell[first:],
                of_facet[first:],
                directions[first:],
            )
            self._loops.call("measure_cells", len(slots), self.dim, *rest)

        data = self.conditions.values(grid)
        for symbols, values in [
            ((self.diameter, self.speed, None, self.crossing_rate, self.thickness), of_cell),
            ((self.facet_diameter, self.facet_speed, self.height), of_facet),
        ]:
            data |= {s: values[..., i : i + 1] for i, s in enumerate(symbols) if s is not None}
        if self._reaction_samples:
            samples = self._reaction_samples(cells, grid.cell_slots(ghosts=True))
            data[self.mean_reaction] = samples.mean(axis=1)
        cells = cells.including(data)
        owned = of_cell[: grid.owned]
        origin = np.pad(grid.bounds[0], (0, 3 - self.dim))
        return Stage(
            grid,
            cells,
            owned[:, 2],
            owned[:, 0],
            self.conditions.at_midpoints(grid, cells),
            directions,
            origin,
            grid.diagonal(),
        )
