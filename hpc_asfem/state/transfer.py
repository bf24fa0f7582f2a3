"""A state on another mesh. Every function here is collective.

Bisection carries the fields exactly. Onto any other mesh a steady state, which is only a guess, is
interpolated if Newton's method needs it, and one in time is projected in L² and keeps its mass.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpc_asfem.assembly.degrees import with_degree
from hpc_asfem.assembly.integral import Integral, Regions, Terms
from hpc_asfem.assembly.matrices import BlockMatrix, Patterns
from hpc_asfem.assembly.spaces import Space
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Field, Grid
from hpc_asfem.kernels.kernel import Cells
from hpc_asfem.linalg.square import solve_mass
from hpc_asfem.model.discretisation import Discretisation
from hpc_asfem.model.limiter import with_amount
from hpc_asfem.model.model import Model
from hpc_asfem.model.system import System, lagrange_space
from hpc_asfem.parallel import Array, smallest, total
from hpc_asfem.remeshing.sampling import Sampler
from hpc_asfem.state.state import ENRICHED, TIME_ERROR, State, U


class _Projection:
    """The projection of one species onto one degree, weighted by the capacity."""

    def __init__(self, scheme: Discretisation, degree: int, old: Any, is_rough: bool) -> None:
        data, self._degree = scheme.data, degree
        self._key = data.keys("time.initial")
        element = simplex.lagrange(data.dim, degree)
        pieces = ["cell"] * is_rough + scheme.subdivided

        def terms(kind: str, v: Any, u: Any) -> Terms:
            rule = 2 * degree + scheme.forms.extra_degree["cell"]
            return [with_degree(data.capacity * u * v, rule)] * (kind == "cell")

        self._mass = scheme.integral(terms, [element] * 2, subdivided=True)
        self.of_initial, self.of_old = (
            Integral(data.comm, data.domain, partial(terms, u=u), [element], pieces, data.weight)
            for u in (data.initial, old)
        )

    def __call__(self, system: System, load: Integral, cells: Cells, regions: Regions) -> Field:
        space = self.space(system)
        (rhs,) = space.assemble(load.chunks(cells, regions), system.grid.dim + 1)
        if total(system.grid.comm, ~np.isfinite(rhs)):
            raise InputError(
                f"{self._key}: it is not finite at the start. Look for a division by zero, as by t."
            )
        return self.solved(system, space, rhs)

    def space(self, system: System) -> Space:
        is_own = self._degree == system.degree
        return system.trial if is_own else lagrange_space(system.grid, self._degree)

    def solved(self, system: System, space: Space, rhs: Array) -> Field:
        mass = BlockMatrix(Patterns(grid := system.grid), space, space, across_facets=False)
        mass.add(self._mass.chunks(system.snapshot.cells, system.regions))
        solution = solve_mass(grid.comm, mass.release()[0, 0], rhs)
        return Field(space.on_cells([solution]), self._degree)


class Transfer:
    """Moves a state to another mesh, and projects the initial data onto any."""

    def __init__(self, model: Model) -> None:
        self._model, degree = model, model.method.p
        self._old = model.binder.symbol(degree + 1)
        self._resolvers: list[Subdivider] = []
        self._projections: list[dict[str, _Projection]] = []
        for scheme in model.schemes if model.span else ():
            data, rtol = scheme.data, scheme.cell_rtol
            amount = data.capacity * data.initial
            cut = Subdivider(data.comm, data.domain, "cell", [amount], rtol, 5, degree=degree)
            own, enriched = (
                _Projection(scheme, degree + n, self._old, cut.is_needed) for n in (0, 1)
            )
            self._resolvers.append(cut)
            self._projections.append({U: own, ENRICHED: enriched, TIME_ERROR: own})
        #: The cells of the last initial state that are too coarse for it.
        self.too_coarse = np.zeros(0, bool)

    def __call__(self, state: State, grid: Grid) -> State:
        """Move a state to a grid that is new, or has come from `state.packed()` by bisection."""
        model, moved = self._model, State.unpacked(grid, state.time, state.names)
        is_carried = len(moved.fields) == len(state.fields)
        if model.span is None:
            if is_carried or not model.is_coupled:
                return moved
            sample = Sampler(state.grid)
            fields = {k: [sample(f, grid) for f in each] for k, each in state.fields.items()}
            return replace(moved, fields=fields)
        if state.time == model.span.start:
            return self.initial(moved.grid)
        # The quadrature of an amount that is not linear changes with the mesh.
        if is_carried and all(scheme.data.stored is None for scheme in model.schemes):
            return moved
        before = self._systems(state)
        masses = {kind: model.masses(before, state.fields[kind]) for kind in (U, ENRICHED)}
        systems = self._systems(moved)
        if not is_carried:
            moved = self._projected(state, moved, systems)
        for kind, wanted in masses.items():
            moved = moved.including(kind, self._with_masses(systems, moved.fields[kind], wanted))
        return moved

    def _systems(self, state: State) -> list[System]:
        return self._model.on(state.grid, state.time).exactly_at(state.time)

    def initial_systems(self, grid: Grid) -> list[System]:
        """Give the systems with the initial data, and with cells in pieces that resolve those."""
        model, found = self._model, []
        assert model.span is not None
        systems = model.on(grid, model.start_time).at(model.start_time)
        for system, resolver in zip(systems, self._resolvers, strict=True):
            system = system.including(model.binder.values_at(grid, model.span.start))
            if resolver.is_needed:
                pieces = system.snapshot.subdivide("cell", resolver)
                system = replace(system, regions={**system.regions, "cell": pieces})
            found.append(system)
        return found

    def representatives(self, systems: Sequence[System], functionals: Array) -> list[Field]:
        """Give the Riesz representatives of functionals of u⁺, in its projection's product."""
        return [
            each[ENRICHED].solved(system, each[ENRICHED].space(system), rhs)
            for each, system, rhs in zip(self._projections, systems, functionals, strict=True)
        ]

    def initial(self, grid: Grid) -> State:
        """The projection of the initial data."""
        model = self._model
        fields: dict[str, list[Field]] = {U: [], ENRICHED: []}
        assert model.span is not None
        discrete, self.too_coarse = model.on(grid, model.start_time), np.zeros(grid.owned, bool)
        for index, system in enumerate(self.initial_systems(grid)):
            cells, regions = system.snapshot.cells, system.regions
            self.too_coarse[regions["cell"].too_coarse // (grid.dim + 1)] = True
            system = replace(system, regions=discrete.at(model.start_time)[index].regions)
            for kind, found in fields.items():
                project = self._projections[index][kind]
                found.append(project(system, project.of_initial, cells, regions))
        fields[TIME_ERROR] = [u._replace(values=0 * u.values) for u in fields[U]]
        return State(discrete.grid, model.span.start, model.names, fields)

    def _projected(self, state: State, moved: State, systems: Sequence[System]) -> State:
        """Give the `moved` state the projections of all fields of the old one."""
        everyone = [each for fields in state.fields.values() for each in fields]
        fits = iter(Sampler(state.grid).fitted(everyone, moved.grid, self._model.method.p + 1))
        for kind in state.fields:
            fields = []
            for system, projections in zip(systems, self._projections, strict=True):
                cells = system.snapshot.cells.including({self._old: next(fits)})
                project = projections[kind]
                fields.append(project(system, project.of_old, cells, system.regions))
            moved = moved.including(kind, fields)
        return moved

    def _with_masses(
        self, systems: list[System], u: Sequence[Field], wanted: Sequence[float]
    ) -> list[Field]:
        """What is missing is made up in proportion to how far u is from its least magnitude."""
        u = list(u)
        for index, field in enumerate(u):
            way = np.abs(field.values) - smallest(self._model.comm, np.abs(field.values))
            mass = partial(self._model.mass_with, systems, u, index)
            u[index] = field._replace(values=with_amount(field.values, way, mass, wanted[index]))
        return u
