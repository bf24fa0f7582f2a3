"""What the three methods share: the checked problem, the trial space, a and l."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import ufl

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.integral import Integral, Regions
from hpc_asfem.assembly.spaces import Space
from hpc_asfem.assembly.subdivision import Subdivider
from hpc_asfem.data.bad_load import report_bad_load
from hpc_asfem.data.binding import Binder
from hpc_asfem.data.goal import BoundGoal, GoalFunctional, GoalIntegrands
from hpc_asfem.data.stage import Stage
from hpc_asfem.data.survey import survey
from hpc_asfem.data.symbols import Data
from hpc_asfem.errors import warn
from hpc_asfem.grid.grid import Grid
from hpc_asfem.grid.partition import balanced
from hpc_asfem.linalg.block_ilu import compile_factorisation
from hpc_asfem.linalg.transport import TransportPlan
from hpc_asfem.methods.forms import Forms
from hpc_asfem.methods.system import System, lagrange_space
from hpc_asfem.parallel import Array, total
from hpc_asfem.problem import Problem
from hpc_asfem.settings import Method, Solver

_SMOOTH = 1e-3  # Coefficients that the given mesh resolves this well need no subdivision.


class Posed(NamedTuple):
    """A problem in symbols, on its given mesh."""

    data: Data
    goals: dict[str, BoundGoal]
    stage: Stage
    everyone: Sequence[Data]
    """Of all species. They share a quadrature, so that what one loses another gains."""


def bind(problem: Problem, binder: Binder) -> tuple[Data, dict[str, BoundGoal]]:
    """The data, and the goal and integrals by their keys. Collective."""
    data = Data(problem, binder)
    goals = {f"output.integral.{name}": goal for name, goal in problem.integrals.items()}
    goals |= {"goal": problem.goal} if problem.goal else {}
    return data, {key: BoundGoal(data, key, g, problem.tagged_domain) for key, g in goals.items()}


class Discretisation:
    """The spaces and forms of a method for one problem. Every function here is collective."""

    forms_type: type[Forms] = Forms

    def __init__(
        self, problem: Problem, method: Method, solver: Solver, posed: Posed | None = None
    ) -> None:
        if posed is None:
            data, bound = bind(problem, Binder(problem))
            posed = Posed(data, bound, data.stage(balanced(data.binder.initial_grid())), [data])
        data, bound, stage, everyone = posed
        self.data, self.comm = data, data.comm
        self.method = method.resolved(data.dim)
        self.solver = solver.resolved(method, data.dim)
        self.survey = survey(data, stage)
        self.plan = TransportPlan(data.dim, self.survey.diffusion_dominates)
        compile_factorisation(self.comm)
        self.forms = forms = self.forms_type(data, self.method, self.survey)
        self._subdividers = self._make_subdividers(stage, everyone)
        self.subdivided = [kind for kind, cut in self._subdividers.items() if cut.is_needed]
        self._load = self.integral(forms.load, [forms.test_element], subdivided=True)
        integrands = {
            key: GoalIntegrands(data, stage, goal, forms.outward_flux)
            for key, goal in bound.items()
        }
        self._goal_integrands = integrands.pop("goal", None)
        self._goal = self._goal_integrands and self.goal_functional(forms.test_element)
        self.integrals = {
            name: GoalFunctional(data, each, forms.trial_element)
            for name, each in zip(problem.integrals, integrands.values(), strict=True)
        }
        for functional in self.integrals.values():
            functional.integrands.quadrature(stage)

        #: The given mesh with its vectors, whose assembly is the last check of the data.
        self.initial = self._vectors(stage.grid)
        quadrature = self.initial.goal_quadrature
        if quadrature and (unresolved := quadrature.error) > 1e-7:
            warn(
                "the mesh does not follow the goal's region or weight. Cut cells are subdivided, "
                f"which leaves a relative error of up to {unresolved:.0e} that goal_estimate "
                "includes. For more digits, put the region's edges in the mesh."
            )

    def goal_functional(self, element: Any) -> GoalFunctional:
        """Compile the problem's goal for a space with this element."""
        assert self._goal_integrands is not None
        return GoalFunctional(self.data, self._goal_integrands, element)

    def system(self, grid: Grid) -> System:
        """A level's spaces and vectors. The first call gives up `initial`, to free its memory."""
        initial: System | None = self.__dict__.pop("initial", None)
        return initial if initial and initial.stage.grid is grid else self._vectors(grid)

    def integral(self, terms: Any, elements: Any = (), subdivided: bool = False) -> Integral:
        """Compile a form; `subdivided` if it is to be integrated over a system's regions."""
        kinds = self.subdivided if subdivided else ()
        return Integral(self.comm, self.data.domain, terms, elements, kinds, self.data.weight)

    def _make_subdividers(self, stage: Stage, everyone: Sequence[Data]) -> dict[str, Subdivider]:
        data, forms, unknowns = self.data, self.forms, self.data.binder.unknowns
        given = [datum for each in everyone for datum in _coefficients(each)]
        coefficients = list(map(unknowns.typical, given))
        trial_run = Subdivider(self.comm, data.domain, "cell", coefficients, _SMOOTH, 5)
        in_cells = [unknowns.typical(each.source) for each in everyone]
        in_cells += coefficients * stage.needs_subdivision(trial_run)
        if any(polynomial_degree(datum) is None for datum in in_cells):
            forms.extra_degree["cell"] = 4
        elif unknowns.used_in(*given, *(each.source for each in everyone)):
            forms.extra_degree["cell"] = 2
        value = forms.acting_value
        on_boundary = [
            forms.inflow,
            data.has_value,
            forms.inflow * value,
            forms.normal_diffusion * value,
            data.flux,
            data.transfer,
            data.is_wall,
        ]
        on_boundary = list(map(unknowns.typical, on_boundary))
        rtol, order = (1e-10, 9) if data.dim == 2 else (1e-4, 5)
        return {
            "cell": Subdivider(self.comm, data.domain, "cell", in_cells, 1e-5, 5),
            "boundary": Subdivider(self.comm, data.domain, "boundary", on_boundary, rtol, order),
        }

    def regions(self, stage: Stage, like: Regions | None = None) -> Regions:
        """The cells and facets, in pieces that resolve the data. `like` is another species'."""
        cells = like["cell"] if like else stage.subdivide("cell", self._subdividers["cell"])
        boundary = stage.subdivide("boundary", self._subdividers["boundary"])
        return stage.regions() | {"cell": cells, "boundary": boundary}

    def _vectors(self, grid: Grid) -> System:
        """The spaces and the vectors l and q."""
        stage = self.data.stage(grid)
        grid, regions = stage.grid, self.regions(stage)
        trial = lagrange_space(grid, self.method.degree)
        test = self.test_space(grid, trial)
        load = self.assemble_load(self._load, self.forms.test_element, stage, regions, test)
        if total(self.comm, [np.count_nonzero(~np.isfinite(part)) for part in load]):
            report_bad_load(self._load, stage, regions)
        goal = quadrature = None
        if self._goal:
            quadrature = self._goal.integrands.quadrature(stage)
            goal = self._goal.assemble(stage, test, quadrature)
        return System(stage, regions, self.method.degree, trial, test, load, goal, quadrature)

    def assemble_load(
        self, load: Integral, element: Any, stage: Stage, regions: Regions, space: Space
    ) -> list[Array]:
        """With the point sources."""
        points = self.data.point_sources.load(stage.point_sources, element)
        return space.assemble(chain(load.chunks(stage.cells, regions), points), stage.grid.dim + 1)

    def coefficient(self, element: Any) -> Any:
        """A placeholder for a function with this element."""
        return ufl.Coefficient(ufl.FunctionSpace(self.data.domain, element))

    def dofs(self, system: System) -> int:
        return system.trial.size

    def test_space(self, grid: Grid, trial: Space) -> Space:
        return trial

    def on_trial_space(self, system: System, functional: list[Array]) -> Array:
        """A functional on the test space, as one on the trial space."""
        return functional[-1]


def _coefficients(data: Data) -> list[Any]:
    tensor = data.diffusion
    pairs = [(i, j) for i in range(data.dim) for j in range(i + 1)]
    diffusion = [tensor[pair] for pair in pairs] if tensor.ufl_shape else [tensor]
    return [*data.velocity, data.reaction, *[data.capacity] * (not data.is_steady), *diffusion]
