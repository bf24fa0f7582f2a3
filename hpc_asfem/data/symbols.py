"""The coefficients, boundary data and mesh sizes that the forms are written in."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from hpc_asfem.data.binding import Binder, choose, is_zero
from hpc_asfem.data.stage import NO_ENTRY, Stage
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.kernels.kernel import Cells, form_kernel, point_kernel
from hpc_asfem.kernels.loops import Loops
from hpc_asfem.parallel import Array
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
        self.entry, self.has_value = binder.symbol(), binder.symbol()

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
        self._bind_boundary(problem)

        corners = np.eye(dim + 1)
        self.sample_points = simplex.just_inside(np.vstack([corners, (1 - corners) / dim]))[:, 1:]
        self._velocity_samples = point_kernel(self.comm, self.velocity, self.sample_points.copy())
        self._loops = Loops(self.comm)

    def _bind_boundary(self, problem: Problem) -> None:
        binder = self.binder
        self.boundary = list(problem.boundary)
        self.value, self.flux = ufl.zero(), ufl.zero()
        self.entry_markers, conditions = [], []
        for index, entry in enumerate(self.boundary):
            key, applies = f"boundary[{index}]", ufl.eq(self.entry, index)
            if entry.value is not None:
                value = binder.coefficient(f"{key}.value", entry.value, [()])
                self.value = choose(applies, value, self.value)
            else:
                flux = binder.coefficient(f"{key}.flux", entry.flux, [()])
                self.flux = choose(applies, flux, self.flux)
            tags = entry.on
            markers = None if tags is None else binder.facet_tags.select(f"{key}.on", tags)
            self.entry_markers.append(markers)
            conditions.append(binder.condition(f"{key}.where", entry.where))
        if not self.diffuses:
            self.flux = ufl.zero()

        self._holds_at_midpoint = None
        if any(entry.where is not None for entry in self.boundary):
            # One more output, always 1, keeps the form from being empty.
            element = simplex.lagrange(self.dim, 0, (len(conditions) + 1,))
            outputs = ufl.TestFunction(ufl.FunctionSpace(self.domain, element))
            integrand = ufl.dot(ufl.as_vector([*conditions, 1]), outputs)
            self._holds_at_midpoint = form_kernel(
                self.comm, self.domain, "boundary", [(integrand, 1)]
            )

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
        facets = grid.facets
        cells = Cells(grid.vertices, self.binder.values(grid))

        of_cell, of_facet = np.empty((count, 3)), np.empty((count, corners, 3))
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

        entries = self._match_entries(grid, cells)
        gives_value = np.array([entry.value is not None for entry in self.boundary] + [False])
        # Only boundary slots are written or read, so the rest of these arrays takes no memory.
        on_boundary = np.zeros((count * corners, 2))
        on_boundary[facets.boundary[:, 0]] = np.column_stack([entries, gives_value[entries]])
        data: dict[Any, Array] = {}
        for symbols, values in [
            ((self.diameter, self.speed), of_cell),
            ((self.facet_diameter, self.facet_speed, self.height), of_facet),
            ((self.entry, self.has_value), on_boundary.reshape(count, corners, 2)),
        ]:
            data |= {symbol: values[..., i : i + 1] for i, symbol in enumerate(symbols)}
        owned = of_cell[: grid.owned]
        origin = np.pad(grid.bounds[0], (0, 3 - self.dim))
        return Stage(
            grid,
            cells.including(data),
            owned[:, 2],
            owned[:, 0],
            entries,
            directions,
            origin,
            grid.diagonal(),
        )

    def _match_entries(self, grid: Grid, cells: Cells) -> Array:
        slots = grid.facets.boundary
        markers = grid.facet_markers.ravel()[slots[:, 0]]
        holds = np.ones((len(slots), len(self.boundary)), bool)
        if self._holds_at_midpoint is not None:
            holds = self._holds_at_midpoint(cells, slots) > 0
        entries = np.full(len(slots), NO_ENTRY)
        for index, wanted in reversed(list(enumerate(self.entry_markers))):
            entries[holds[:, index] & (wanted is None or np.isin(markers, wanted))] = index
        return entries
