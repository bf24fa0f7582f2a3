"""One species' checked data, with the forms, spaces and quadrature of a method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import polynomial_degree, with_degree
from hpc_asfem.assembly.integral import Integral, Regions, Terms
from hpc_asfem.assembly.spaces import Numbering, Space
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.grid import simplex
from hpc_asfem.grid.grid import Grid
from hpc_asfem.linalg.block_ilu import compile_factorisation
from hpc_asfem.model.data import Data
from hpc_asfem.model.expressions import is_scalar, largest_parts
from hpc_asfem.model.forms import Forms, UpwindForms
from hpc_asfem.model.goal import BoundGoal, GoalFunctional, GoalIntegrands
from hpc_asfem.model.separation import spatial_parts
from hpc_asfem.model.snapshot import Snapshot
from hpc_asfem.model.survey import survey
from hpc_asfem.model.system import System
from hpc_asfem.model.unknowns import Unknowns
from hpc_asfem.parallel import Array
from hpc_asfem.settings import Method, Solver

# Quadrature may leave this share of the accuracy, by a bound that is far above its true error.
_QUADRATURE_SHARE = 1e-2
# Coefficients that whole cells of the given mesh integrate to this share need no subdivision, as
# refinement then reduces their error faster than that of u.
_SMOOTH = 1e-3


class Discretisation:
    """The forms, spaces and quadrature of one block. Every function here is collective."""

    def __init__(
        self,
        data: Data,
        goals: Mapping[str, BoundGoal],
        snapshot: Snapshot,
        method: Method,
        solver: Solver,
        everyone: Sequence[Data],
        accuracy: float,
        is_coupled: bool,
    ) -> None:
        """`snapshot` has the data on the given mesh.

        All species share a quadrature, so that what one loses another gains.
        """
        self.problem, self.given, self.minimises = data.problem, snapshot, method.name != "cip"
        self.data, self.comm = data, data.comm
        self.method = method.resolved(data.dim)
        self.solver = solver.resolved(method, data.dim)
        #: The relative error that quadrature may leave.
        self.cell_rtol = max(1e-5, _QUADRATURE_SHARE * accuracy)
        self.survey = survey(data, snapshot)
        compile_factorisation(self.comm)
        if data.dim > 1 and data.is_steady and data.diffuses:
            _ = snapshot.flatness.kernel  # It is compiled now, and not in the middle of a solve.
        self.forms = forms = (UpwindForms if method.name == "dg" else Forms)(
            data, self.method, self.survey
        )
        self._subdividers = self._make_subdividers(snapshot, everyone)
        self.subdivided = [kind for kind, cut in self._subdividers.items() if cut.is_needed]
        integrands = {
            key: GoalIntegrands(data, snapshot, goal, forms)
            for key, goal in goals.items()
            if goal.by_kind
        }
        #: The goal's integrands, if it is of this species and not at a point, and its symbols.
        self.goal, self.bound_goal = integrands.pop("goal", None), goals.get("goal")
        #: Whether the goal's adjoint is the minimiser's own, and not that of u⁺.
        is_plain = self.minimises and data.is_steady and not (is_coupled or data.binder.parameters)
        is_plain &= not (data.flow or data.exchanges.zones.lines or data.is_unfitted)
        self.has_saddle_adjoint = bool(is_plain and self.goal and not goals["goal"].goal.accuracy)
        self._goal = self.goal_functional(forms.test_element) if self.has_saddle_adjoint else None
        self.integrals = {
            name: GoalFunctional(each, forms.trial_element)
            for name, each in zip(data.problem.integrals, integrands.values(), strict=True)
        }
        for each in integrands.values():  # This refuses an empty region before anything is solved.
            each.quadrature(snapshot)
        #: ∫ c v for each basis function v, which the limiter needs.
        self.masses = None
        if method.given_bounds or method.keeps_proved_range:
            self.masses = self.integral(
                lambda kind, v: forms.amount(kind, v, data.capacity), [forms.trial_element], True
            )

    def goal_functional(self, element: Any) -> GoalFunctional:
        """Compile the problem's goal for a space with this element."""
        assert self.goal is not None
        return GoalFunctional(self.goal, element)

    def system(
        self, snapshot: Snapshot, trial: Space, test: Space, others: Sequence[System]
    ) -> System:
        """Set up the system on a mesh, with the goal's vector.

        It shares the quadrature of the `others`, which are the systems of the species before it.
        """
        system = System(snapshot, self.regions(snapshot, others), self.method.p, trial, test)
        if not self.goal:
            return system
        quadrature = self.goal.quadrature(snapshot)
        goal = self._goal.assemble(snapshot, test, quadrature) if self._goal else None
        return replace(system, goal=goal, goal_quadrature=quadrature)

    def integral(self, terms: Any, elements: Any = (), subdivided: bool = False) -> Integral:
        """Compile a form; `subdivided` if it is to be integrated over a system's regions."""
        kinds = self.subdivided if subdivided else ()
        return Integral(self.comm, self.data.domain, terms, elements, kinds, self.data.weight)

    def integral_on(self, kind: str, *terms: tuple[Any, int], subdivided: bool = False) -> Integral:
        """Compile the integral of some terms, each with its degree, over one kind of entity."""
        return self.integral(lambda asked: list(terms) if asked == kind else [], (), subdivided)

    def numbers(
        self, integrands: Mapping[str, Sequence[Any]], degree: int, pieces: Any = None
    ) -> Integral:
        """One pass for several integrals on each kind of entity, by a rule of this degree.

        `pieces` are the kinds that are subdivided, by default those of a system's regions.
        """
        count = max(map(len, integrands.values()))

        def terms(kind: str, outputs: Any) -> Terms:
            whole = sum(each * outputs[i] for i, each in enumerate(integrands.get(kind, ())))
            return [with_degree(whole, degree + self.forms.extra_degree[kind])]

        element = simplex.lagrange(self.data.dim, 0, (count,))
        kinds = self.subdivided if pieces is None else pieces
        return Integral(self.comm, self.data.domain, terms, [element], kinds, self.data.weight)

    def _make_subdividers(
        self, snapshot: Snapshot, everyone: Sequence[Data]
    ) -> dict[str, Subdivider]:
        data, forms, unknowns = self.data, self.forms, self.data.unknowns
        given = [datum for each in everyone for datum in _coefficients(each)]
        coefficients = _to_watch(unknowns, given)
        trial_run = Subdivider(self.comm, data.domain, "cell", coefficients, _SMOOTH, 5)
        in_cells = _to_watch(unknowns, [each.own_source for each in everyone])
        in_cells += [datum for each in everyone for datum in each.exchanges.rates]
        in_cells += coefficients * snapshot.needs_subdivision(trial_run)
        in_cells += data.binder.parameters.hidden_by_zeros([*in_cells, *coefficients])
        if any(polynomial_degree(datum) is None for datum in in_cells):
            forms.extra_degree["cell"] = 4
        elif unknowns.used_in(given, [each.source for each in everyone]):
            forms.extra_degree["cell"] = 2
        # A computed flow may turn inwards on specks of the boundary, which are no data to resolve.
        value, inflow = (
            (data.value, data.admits_flow) if data.flow else (forms.acting_value, forms.inflow)
        )
        on_boundary = [
            inflow,
            data.has_value,
            inflow * value,
            forms.normal_diffusion * value,
            data.flux,
            data.transfer,
            data.is_wall,
        ]
        on_boundary += data.binder.parameters.hidden_by_zeros(on_boundary)
        in_cells = spatial_parts(data.binder, in_cells)
        on_boundary = spatial_parts(data.binder, _to_watch(unknowns, on_boundary))
        rtol, order = (1e-10, 9) if data.dim == 2 else (max(1e-4, self.cell_rtol), 5)
        timed = data.binder.series
        return {
            "cell": Subdivider(
                self.comm, data.domain, "cell", in_cells, self.cell_rtol, 5, changing=timed
            ),
            "boundary": Subdivider(
                self.comm, data.domain, "boundary", on_boundary, rtol, order, changing=timed
            ),
        }

    def regions(
        self, snapshot: Snapshot, others: Sequence[System] = (), before: System | None = None
    ) -> Regions:
        """The cells and facets, in pieces that resolve the data.

        `others` are other species' systems, and `before` is this one's at another time.
        """
        regions = dict(before.regions) if before else snapshot.regions()
        for kind, subdivider in self._subdividers.items():
            if others and kind == "cell":
                regions[kind] = others[0].regions[kind]
            elif subdivider.changes or not before:
                regions[kind] = snapshot.subdivide(kind, subdivider)
        return regions

    def coefficient(self, element: Any) -> Any:
        """A placeholder for a function with this element."""
        return ufl.Coefficient(ufl.FunctionSpace(self.data.domain, element))

    def dofs(self, system: System) -> int:
        return system.trial.size + self.minimises * system.test.size

    def test_space(self, grid: Grid, trial: Space) -> Space:
        """The trial space, that with bubbles, or the discontinuous one."""
        if self.forms.has_bubbles:
            bubbles = self.forms.test_element.dim - trial.width
            return Space([Numbering.cell_by_cell(grid, bubbles), *trial.blocks])
        return Space([Numbering.cell_by_cell(grid, trial.width)]) if self.minimises else trial

    def on_trial_space(self, system: System, functional: list[Array]) -> Array:
        """A functional on the test space, as one on the trial space."""
        if self.method.name != "dg":
            return functional[-1]
        grid = system.grid
        by_cell = functional[0].reshape(grid.owned, system.trial.width)
        return system.trial.assemble([(grid.cell_slots(), by_cell)], grid.dim + 1)[0]

    def in_lagrange_basis(self, values: Array, degree: int) -> Array:
        """A test function's values at the Lagrange nodes of a degree."""
        nodes = simplex.nodes(self.data.dim, degree)
        return values @ simplex.basis_at(self.forms.test_element, nodes).T


class Energy:
    """∫ κ∇w·∇w on each owned cell, for functions w of the degree of u⁺. Collective throughout."""

    def __init__(self, scheme: Discretisation, diffusion: Any) -> None:
        degree, binder = scheme.method.p + 1, scheme.data.binder
        self._function = w = binder.symbol(degree)
        density = ufl.dot(diffusion * ufl.grad(w), ufl.grad(w))
        term = with_degree(density, 2 * degree)
        self._integral = scheme.integral_on("cell", term, subdivided=True)

    def __call__(self, snapshot: Snapshot, regions: Regions, values: Array) -> Array:
        cells = snapshot.cells.including({self._function: values})
        return np.abs(self._integral.by_cell(snapshot.grid, cells, regions))


def _to_watch(unknowns: Unknowns, data: Sequence[Any]) -> list[Any]:
    """The data at typical values of the unknowns, and their largest parts that are free of those.

    A rate at typical values can be far larger than it ever is, and would hide a narrow source.
    """
    nonlinear = [datum for datum in data if unknowns.used_in(datum)]
    free = largest_parts(nonlinear, lambda node: is_scalar(node) and not unknowns.used_in(node))
    rough = dict.fromkeys(part for part in free if polynomial_degree(part) is None)
    return [*map(unknowns.typical, data), *rough]


def _coefficients(data: Data) -> list[Any]:
    # A site's flow is a polynomial in each cell, so only its lengths can make the dispersion jump.
    tensor = data.molecular_diffusion if data.carries_water else data.diffusion
    pairs = [(i, j) for i in range(data.dim) for j in range(i + 1)]
    diffusion = [tensor[pair] for pair in pairs] if tensor.ufl_shape else [tensor]
    diffusion += [*data.dispersivities.values()] * data.carries_water
    further = [data.capacity] * (not data.is_steady) + [data.weight] * data.is_layer
    return [*data.velocity, data.own_reaction, *further, *diffusion]
