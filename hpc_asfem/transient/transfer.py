"""The state on a mesh: from the initial data, or from a finer mesh. Collective throughout."""

from contextlib import closing

import basix
import numpy as np

from hpc_asfem.adapt.bisection import indicator_decay
from hpc_asfem.adapt.level import Level
from hpc_asfem.assembly.integral import Integral
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.partition import balanced
from hpc_asfem.grid.refinement import refine
from hpc_asfem.methods.discretisation import Discretisation
from hpc_asfem.methods.forms import Forms
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, total
from hpc_asfem.remeshing.sampling import Sampler
from hpc_asfem.transient.stepper import Equations, Stepper

#: The fields that hold the state: u, u⁺, and the error that the steps have left in u.
U, RICHER, TIME_ERROR = "(u)", "(richer)", "(time error)"
_MARGIN = 8  # Cells are joined while their indicators stay so many times below the typical one.
_WORTHWHILE = 0.3  # Of the cells, before bisection's closure about doubles them.


class Transfer:
    def __init__(
        self, scheme: Discretisation, forms: tuple[Forms, Forms], equations: list[Equations]
    ) -> None:
        """`forms` and `equations` are those of u and of u⁺."""
        self._scheme, self._equations, data = scheme, equations, scheme.data
        self._given = scheme.initial.stage.grid
        self._degree = degree = forms[1].test_degree
        self._old = data.binder.symbol(degree)
        self._resolve = Subdivider(
            scheme.comm, data.domain, "cell", [data.capacity * data.initial], 1e-5, 5
        )
        pieces = ["cell"] * (self._resolve.is_needed or "cell" in scheme.subdivided)
        self._from_initial, self._from_old = (
            [
                Integral(
                    scheme.comm,
                    data.domain,
                    lambda kind, v, each=each, function=function: each.mass(kind, v, function),
                    [each.test_element],
                    pieces,
                    data.weight,
                )
                for each in forms
            ]
            for function in (data.initial, self._old)
        )
        self._mass = scheme.integral(
            lambda kind: forms[0].mass(kind, 1, self._old), subdivided=True
        )

    def mass(self, system: System, field: Field) -> float:
        """∫ c u."""
        cells = system.stage.cells.including({self._old: self._raised(field)})
        return total(self._scheme.comm, self._mass.local_sum(cells, system.regions))

    def _raised(self, field: Field) -> Array:
        return np.asarray(
            field.values @ simplex.interpolation(self._given.dim, field.degree, self._degree)
        )

    def initial(self, system: System) -> tuple[Grid, Array]:
        """The grid with the projected initial state, and its cells that are too coarse for that."""
        stage, grid = system.stage, system.stage.grid
        regions = dict(system.regions)
        if self._resolve.is_needed:
            regions["cell"] = stage.subdivide("cell", self._resolve)
        state = {}
        for name, equations, load in zip(
            (U, RICHER), self._equations, self._from_initial, strict=True
        ):
            with closing(Stepper(equations, system)) as stepper:
                values = stepper.project(load, stage.cells, regions)
                state[name] = Field(stepper.system.trial.on_cells([values]), equations.degree)
        state[TIME_ERROR] = state[U]._replace(values=0 * state[U].values)
        too_coarse = np.isin(np.arange(grid.owned), regions["cell"].too_coarse // (grid.dim + 1))
        return grid.with_fields({**grid.fields, **state}), too_coarse

    def coarsened(self, level: Level) -> Grid:
        """The level's grid, or if much of it is no longer needed, one made anew from the given."""
        old, comm = level.state.grid, self._scheme.comm
        volumes, squares = simplex.measures(old.vertices[: old.owned]), level.state.squares
        typical = total(comm, squares**2) / (total(comm, squares) or 1) / _MARGIN
        room = typical / np.maximum(level.state.marking, 1e-30 * typical + 1e-300)
        wanted = volumes * np.maximum(room, 1) ** (1 / indicator_decay(self._degree - 1, old.dim))
        cells = total(comm, volumes / wanted) + self._given.cell_map.size_global / 2
        if cells > _WORTHWHILE * level.cells:
            return old
        grid, centres = self._given, old.vertices[: old.owned].mean(axis=1)
        while True:
            allowed = Sampler(grid).least(centres, wanted)
            marked = simplex.measures(grid.vertices[: grid.owned]) > 1.2 * allowed
            if not total(comm, marked):
                return self._carried(level, grid)
            grid = refine(grid, marked, bisect=True)
            self._scheme.data.curves.project(grid)
            grid = balanced(grid)

    def _carried(self, level: Level, grid: Grid) -> Grid:
        """By L² projection. What its quadrature loses of the mass is given back in proportion."""
        old, system = level.state.grid, self._scheme.system(grid)
        points, weights = map(
            np.asarray,
            basix.make_quadrature(
                simplex.CELL_TYPES[grid.dim], 2 * self._degree, basix.QuadratureType.gauss_jacobi
            ),
        )
        points = simplex.barycentric(points)
        weighted = (
            simplex.basis_at(simplex.lagrange(grid.dim, self._degree), points)
            * np.sqrt(weights)[:, None]
        )
        fit = (np.linalg.pinv(weighted) * np.sqrt(weights)).T
        names = (U, RICHER, TIME_ERROR)
        together = np.dstack([self._raised(old.fields[name]) for name in names])
        field = Field(together.reshape(len(together), 3 * fit.shape[1]), self._degree, (3,))
        samples = Sampler(old).at(field, grid, points).reshape(grid.owned, len(points), 3)
        state = {}
        for index, name in enumerate(names):
            equations, load = self._equations[name == RICHER], self._from_old[name == RICHER]
            cells = system.stage.cells.including({self._old: samples[..., index] @ fit})
            with closing(Stepper(equations, system)) as stepper:
                values = stepper.project(load, cells, system.regions)
                state[name] = Field(stepper.system.trial.on_cells([values]), equations.degree)
        u, degree = state[U].values, state[U].degree
        size = self.mass(system, Field(np.abs(u), degree))
        lost = level.mass - self.mass(system, state[U])
        state[U] = Field(u + lost / (size or np.inf) * np.abs(u), degree)
        return system.stage.grid.with_fields({**system.stage.grid.fields, **state})
