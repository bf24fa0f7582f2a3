"""The state on a mesh: from the initial data, or from another mesh. Collective throughout."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import basix
import numpy as np

from hpc_asfem.adapt.bisection import indicator_decay
from hpc_asfem.adapt.level import Level, state_field
from hpc_asfem.assembly.integral import Integral
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.coupling.equations import Equations
from hpc_asfem.coupling.mixture import Mixture
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.grid.partition import balanced
from hpc_asfem.grid.refinement import refine
from hpc_asfem.methods.bounds import Amount, with_amount
from hpc_asfem.methods.system import System
from hpc_asfem.parallel import Array, total
from hpc_asfem.remeshing.sampling import Sampler
from hpc_asfem.transient.stepper import Stepper

#: The kinds of field that hold the state: u, u⁺, and the error that the steps have left in u.
U, RICHER, TIME_ERROR = KINDS = ("u", "richer", "time error")
_MARGIN = 8  # Cells are joined while their indicators stay so many times below the typical one.
_WORTHWHILE = 0.3  # Of the cells, before bisection's closure about doubles them.


class _Integrals:
    """Those of one species. The pairs are for u and for u⁺."""

    def __init__(self, index: int, equations: Sequence[Equations], old: Any) -> None:
        pair = [each.species[index] for each in equations]
        scheme = pair[0].scheme
        data = scheme.data
        self.resolve = Subdivider(
            scheme.comm, data.domain, "cell", [data.capacity * data.initial], 1e-5, 5
        )
        pieces = ["cell"] * (self.resolve.is_needed or "cell" in scheme.subdivided)
        self.from_initial, self.from_old = (
            [
                Integral(
                    scheme.comm,
                    data.domain,
                    partial(each.forms.mass, u=function),
                    [each.element],
                    pieces,
                    data.weight,
                )
                for each in pair
            ]
            for function in (data.initial, old)
        )
        own = data.binder.unknowns.symbols[data.name]
        density = data.capacity * own if data.stored is None else data.stored
        self.mass = scheme.integral(
            lambda kind: scheme.forms.amount(kind, 1, density), subdivided=True
        )


class Transfer:
    def __init__(self, mixture: Mixture, equations: Sequence[Equations]) -> None:
        """`equations` are those of u and of u⁺."""
        self._mixture, self._equations, self._degree = mixture, equations, equations[1].degree
        self._old = mixture.binder.symbol(self._degree)
        self._species = [_Integrals(i, equations, self._old) for i in range(len(mixture.names))]

    def mass(self, index: int, system: System, u: Array) -> float:
        """The stored amount of a species that is given by cell; the system has the others."""
        cells = system.stage.cells.including({self._mixture.symbols[index]: u})
        return total(
            system.stage.grid.comm, self._species[index].mass.local_sum(cells, system.regions)
        )

    def _amount(self, index: int, systems: Sequence[System], u: Array) -> Amount:
        space = systems[0].trial
        system = self._mixture.frozen(systems, [space.on_cells([values]) for values in u])[index]
        return lambda values: self.mass(index, system, space.on_cells([values]))

    def nonlinear_amount(self, index: int, systems: Sequence[System], u: Array) -> Amount | None:
        """The amount as a function of one species' owned values; None if it is ∫ c u."""
        is_linear = self._mixture.schemes[index].data.stored is None
        return None if is_linear else self._amount(index, systems, u)

    def initial(self, systems: Sequence[System]) -> tuple[Grid, Array]:
        """The grid with the projected initial state, and its cells that are too coarse for that."""
        grid, state = systems[0].stage.grid, {}
        too_coarse = np.zeros(grid.owned, bool)
        with ExitStack() as stack:
            steppers = [stack.enter_context(closing(Stepper(e, systems))) for e in self._equations]
            for index, (name, own) in enumerate(
                zip(self._mixture.names, self._species, strict=True)
            ):
                stage, regions = systems[index].stage, dict(systems[index].regions)
                if own.resolve.is_needed:
                    regions["cell"] = stage.subdivide("cell", own.resolve)
                too_coarse[regions["cell"].too_coarse // (grid.dim + 1)] = True
                for kind, stepper, load in zip(
                    (U, RICHER), steppers, own.from_initial, strict=True
                ):
                    with self._mixture.speaking_of(index):
                        values = stepper.project(index, load, stage.cells, regions)
                    state[state_field(name, kind)] = _field(stepper, values)
                u = state[state_field(name)]
                state[state_field(name, TIME_ERROR)] = u._replace(values=0 * u.values)
        return grid.with_fields({**grid.fields, **state}), too_coarse

    def coarsened(self, level: Level) -> Grid:
        """The level's grid, or if much of it is no longer needed, one made anew from the given."""
        old, given = level.state.grid, self._mixture.given
        comm = old.comm
        volumes, squares = simplex.measures(old.vertices[: old.owned]), level.state.squares
        typical = total(comm, squares**2) / (total(comm, squares) or 1) / _MARGIN
        room = typical / np.maximum(level.state.marking, 1e-30 * typical + 1e-300)
        wanted = volumes * np.maximum(room, 1) ** (1 / indicator_decay(self._degree - 1, old.dim))
        cells = total(comm, volumes / wanted) + given.cell_map.size_global / 2
        if cells > _WORTHWHILE * level.cells:
            return old
        grid, centres = given, old.vertices[: old.owned].mean(axis=1)
        while True:
            allowed = Sampler(grid).least(centres, wanted)
            marked = simplex.measures(grid.vertices[: grid.owned]) > 1.2 * allowed
            if not total(comm, marked):
                return self.carried(level, grid)
            grid = refine(grid, marked, bisect=True)
            self._mixture.schemes[0].data.curves.project(grid)
            grid = balanced(grid)

    def carried(self, level: Level, grid: Grid) -> Grid:
        """By L² projection. What its quadrature loses of the mass is given back in proportion."""
        systems, names = self._mixture.systems(grid), self._mixture.names
        samples = iter(self._sampled(level.state.grid, grid))
        state = {}
        with ExitStack() as stack:
            steppers = [stack.enter_context(closing(Stepper(e, systems))) for e in self._equations]
            for index, (name, system) in enumerate(zip(names, systems, strict=True)):
                for kind in KINDS:
                    stepper, load = (
                        steppers[kind == RICHER],
                        self._species[index].from_old[kind == RICHER],
                    )
                    cells = system.stage.cells.including({self._old: next(samples)})
                    values = stepper.project(index, load, cells, system.regions)
                    state[state_field(name, kind)] = _field(stepper, values)
        grid = systems[0].stage.grid
        return self._with_masses(level, grid.with_fields({**grid.fields, **state}), systems)

    def refined(self, level: Level, grid: Grid) -> Grid:
        """Refinement keeps the state, but changes the quadrature of a nonlinear amount."""
        if all(scheme.data.stored is None for scheme in self._mixture.schemes):
            return grid
        return self._with_masses(level, grid, self._mixture.systems(grid))

    def _with_masses(self, level: Level, grid: Grid, systems: Sequence[System]) -> Grid:
        fields, names = dict(grid.fields), list(map(state_field, self._mixture.names))
        u = np.array([systems[0].nodes.owned_values(*fields[name][:2]) for name in names])
        for index, (name, part) in enumerate(zip(names, level.parts, strict=True)):
            u[index] = with_amount(
                u[index], np.abs(u[index]), self._amount(index, systems, u), part.mass
            )
            fields[name] = fields[name]._replace(values=systems[0].trial.on_cells([u[index]]))
        return grid.with_fields(fields)

    def _sampled(self, old: Grid, grid: Grid) -> list[Array]:
        """The state's best fit on each owned cell of the grid, by species and kind."""
        dim, degree = grid.dim, self._degree
        rule = basix.make_quadrature(
            simplex.CELL_TYPES[dim], 2 * degree, basix.QuadratureType.gauss_jacobi
        )
        points, roots = simplex.barycentric(np.asarray(rule[0])), np.sqrt(np.asarray(rule[1]))
        basis = simplex.basis_at(simplex.lagrange(dim, degree), points)
        fit = (np.linalg.pinv(basis * roots[:, None]) * roots).T
        fields = [
            old.fields[state_field(name, kind)] for name in self._mixture.names for kind in KINDS
        ]
        raised = np.dstack(
            [f.values @ simplex.interpolation(dim, f.degree, degree) for f in fields]
        )
        count = len(fields)
        field = Field(raised.reshape(len(raised), count * fit.shape[1]), degree, (count,))
        samples = Sampler(old).at(field, grid, points).reshape(grid.owned, len(points), count)
        return [samples[..., index] @ fit for index in range(count)]


def _field(stepper: Stepper, values: Array) -> Field:
    return Field(stepper.discrete.space.on_cells([values]), stepper.discrete.equations.degree)
